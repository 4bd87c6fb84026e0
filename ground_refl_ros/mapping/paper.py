"""Castorena's method on one tile: gradients, selection, denoising, fusion, a reference set, and Poisson."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ground_refl_ros.config import Paper
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping import baselines
from ground_refl_ros.mapping.fista import fista, soft_threshold
from ground_refl_ros.mapping.perspectives import CELLS, SIDE, Perspectives
from ground_refl_ros.mapping.poisson import Field, solve
from ground_refl_ros.mapping.selection import select

NESTEROV_STEPS = 256
_THRESHOLD = 0.5  # of a perspective's median absolute gradient
_MODE_BINS = 64


@dataclass(frozen=True)
class Gradients:
    """The entries of all perspectives, with (2, N) forward differences in x and y, NaN where not both seen."""

    image: Array
    cell: Array
    mean: Array
    difference: Array

    @classmethod
    def of(cls, legs: Sequence[Perspectives]) -> "Gradients":
        firsts = np.cumsum([0, *(len(one.ids) for one in legs)])
        image = np.concatenate([one.image + first for one, first in zip(legs, firsts, strict=False)])
        cell, mean = (
            np.concatenate([one.cell for one in legs]).astype(np.int64),
            np.concatenate([one.mean for one in legs]),
        )
        key, difference = image * 2 * CELLS + cell, []
        for step, inside in ((1, cell % SIDE < SIDE - 1), (SIDE, True)):
            other = np.minimum(np.searchsorted(key, key + step), len(key) - 1)
            difference.append(np.where((key[other] == key + step) & inside, mean[other] - mean, np.nan))
        return cls(image, cell, mean, np.array(difference))

    def gram(self) -> Array:
        """Inner products of the perspectives' gradient magnitudes."""
        magnitude = np.sqrt(np.nansum(self.difference.astype(np.float64) ** 2, axis=0))
        matrix = sparse.csr_matrix((magnitude, (self.image, self.cell)), (self.image[-1] + 1, CELLS))
        return np.asarray((matrix @ matrix.T).todense())


def reconstruct(legs: Sequence[Perspectives], settings: Paper) -> tuple[Array, Array]:
    """(CELLS,) reflectivity, and the returns in each cell."""
    gradients = Gradients.of(legs)
    gram = gradients.gram()
    weights = select(gram, settings.perspectives)
    difference = _denoised(gradients) if settings.denoise else gradients.difference
    known, fused = fuse(gradients, difference, weights)
    mean, returns = baselines.reconstruct([(one, None) for one in legs])
    pinned, values = reference_set(gradients, int(np.argmax(gram.diagonal())))
    # Cells that no gradient ties to the reference stay near this start. The reference is moved to the level of the
    # plain mean, or each tile would carry the offset of whichever laser was strongest on it.
    start = np.nan_to_num(mean)
    start[pinned] = values - np.mean(values - mean[pinned])
    image = integrate(known, fused, start, pinned, SIDE, settings.solver)
    return np.where(returns > 0, image, np.nan).astype(np.float32), returns


def _denoised(gradients: Gradients) -> Array:
    bounds = np.searchsorted(gradients.image, np.arange(1, gradients.image[-1] + 1))
    sizes = [abs(part[np.isfinite(part)]) for part in np.split(gradients.difference, bounds, axis=1)]
    noise = np.array([np.median(size) if len(size) else 0.0 for size in sizes])
    return soft_threshold(gradients.difference, _THRESHOLD * noise[gradients.image])


def fuse(gradients: Gradients, difference: Array, weights: Array) -> tuple[Array, Array]:
    """(2, CELLS): which edges are known, and their weighted mean over the perspectives that saw them."""
    weight = np.where(np.isfinite(difference), weights[gradients.image], 0)
    total = np.array([np.bincount(gradients.cell, one, CELLS) for one in weight])
    sums = np.array([np.bincount(gradients.cell, one, CELLS) for one in weight * np.nan_to_num(difference)])
    return total > 0, sums / np.where(total > 0, total, 1)


def reference_set(gradients: Gradients, strongest: int) -> tuple[Array, Array]:
    """The cells where one perspective has its most common value, to the width of a bin, and its values there."""
    cell, mean = gradients.cell[gradients.image == strongest], gradients.mean[gradients.image == strongest]
    bins = np.rint(mean / max(float(np.quantile(mean, 0.99)) / _MODE_BINS, 1e-3)).astype(np.int64)
    common = bins == np.argmax(np.bincount(bins))
    return cell[common], mean[common]


def integrate(
    known: Array, gradient: Array, start: Array, pinned: Array, columns: int, solver: str, steps: int = 0
) -> Array:
    """The image in 0..255 whose differences best fit the known gradients, equal to `start` on the pinned cells."""
    size = len(start)
    free = np.ones(size, bool)
    free[pinned] = False
    if solver == "nesterov":
        return _nesterov(known, gradient, start, free, columns, steps or NESTEROV_STEPS)
    # An edge to a pinned cell observes its other end directly, which makes the constraint exact.
    weight, weighted = np.zeros((3, size), np.float32), np.zeros((3, size), np.float32)
    for axis, step in enumerate((1, columns)):
        low = np.flatnonzero(known[axis])
        high, change = low + step, gradient[axis, low]
        both = free[low] & free[high]
        weight[axis + 1, low[both]], weighted[axis + 1, low[both]] = 1, change[both]
        for end, other, sign in ((low, high, -1), (high, low, 1)):
            tied = free[end] & ~free[other]
            weight[0, end[tied]] += 1
            weighted[0, end[tied]] += start[other[tied]] + sign * change[tied]
    # The faintest pull to the start settles the islands, whose level float32 would otherwise let wander.
    weight[0] += 1e-5
    weighted[0] += 1e-5 * start
    return np.clip(solve(Field(weight, weighted, columns), start, tolerance=2e-4, steps=steps or 2000), 0, 255)


def _nesterov(known: Array, gradient: Array, start: Array, free: Array, columns: int, steps: int) -> Array:
    """Algorithm 2: projected descent on the squared residual of Poisson's equation over the free cells."""
    size = len(start)
    blocks = [
        (sparse.eye(size, k=step) - sparse.eye(size)).tocsr()[known[axis]] for axis, step in enumerate((1, columns))
    ]
    differences = sparse.vstack(blocks)
    laplacian = (differences.T @ differences).tocsr()[free]
    right = (differences.T @ gradient[known])[free] - laplacian[:, ~free] @ start[~free]
    operator = laplacian[:, free]
    image = start.astype(np.float64)
    image[free] = fista(
        lambda x: operator @ (operator @ x - right), lambda x: np.clip(x, 0, 255), image[free], 8.0**2, steps=steps
    )
    return np.clip(image, 0, 255)
