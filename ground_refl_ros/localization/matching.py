"""The nearest peak of the score, finer than a cell, and how sharp it is."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.localization.local_map import LocalMap
from ground_refl_ros.localization.nmi import normalized_mutual_information
from ground_refl_ros.localization.prior import Patch
from ground_refl_ros.sensing.rigid import turn

Score = Callable[[Array, Array, Array, Array], Array]
MIN_CELLS = 300
SHIFT = 0.45  # metres: far enough that a mark no longer overlaps itself
CELLS = 7000
_LEVER = 5.0  # metres past which a cell is also prized for what it says of the heading
_STEP = 0.04  # metres between the points that a quadratic is fitted to
_WHOLE = 2**16  # the credit that draws one cell
_AXES = np.eye(3)
_STENCIL = np.array(
    [
        np.zeros(3),
        *_AXES,
        *-_AXES,
        *(sign * (a + b) * 0.7 for a, b in itertools.combinations(_AXES, 2) for sign in (1, -1)),
    ]
)
_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
_FIT = np.linalg.pinv(
    np.column_stack([np.ones(len(_STENCIL)), _STENCIL, *(_STENCIL[:, i] * _STENCIL[:, j] for i, j in _PAIRS)])
)


@dataclass(frozen=True)
class Match:
    offset: Array  # (3,) x, y and heading by which the local map must move, about the vehicle
    score: float
    axes: Array  # (3, 3) columns: moves of about a metre on the ground, from the flattest to the sharpest
    curvature: Array  # (3,) of the log-likelihood along each, were the cells independent


def moves(patch: Patch, position: Array, offsets: Array) -> Array:
    """Offsets (M, 3) about a position in the map, as `read_map` takes them."""
    scale = 1 / patch.resolution
    return np.column_stack(
        [patch.origin(position + offsets[:, :2]), np.cos(offsets[:, 2]) * scale, np.sin(offsets[:, 2]) * scale]
    )


@dataclass(frozen=True)
class Features:
    local: LocalMap
    image: Array  # the patch's of the same kind
    score: Score = normalized_mutual_information
    cells: int = CELLS  # how many are drawn
    by_merit: bool = True  # whether they are drawn by the ground's merit, or evenly


def refine(
    features: Features, patch: Patch, position: Array, start: Array, *, steps: int = 4, ridge: bool = True
) -> Match | None:
    """Newton's method from `start`. None if too little of the local map lies on the map."""
    local, image, score = features.local, features.image, features.score
    if features.by_merit:
        move = moves(patch, position, start[None])[0]
        xy, value = _informative(local.xy, local.value, local.weight, patch.merit, move, features.cells)
        if len(value) < MIN_CELLS:
            return None
    else:
        some = local.every(features.cells)
        xy, value = some.xy, some.value
    # Turning about the cells' centre, by their radius, makes the three axes alike and nearly independent.
    x, y = xy.T.astype(np.float64, order="C")
    centre, radius = np.array([x.mean(), y.mean()]), max(math.sqrt(x.var() + y.var()), 1.0)
    centre = turn(start[2]) @ centre
    basis = np.array([[1, 0, centre[1] / radius], [0, 1, -centre[0] / radius], [0, 0, 1 / radius]])
    offset = start.astype(np.float64)
    for _ in range(steps):
        scores = score(image, xy, value, moves(patch, position, offset + _STEP * _STENCIL @ basis.T))
        terms = _FIT @ scores[:, 0]
        hessian = np.zeros((3, 3))
        for (i, j), term in zip(_PAIRS, terms[4:], strict=True):
            hessian[i, j] -= term
            hessian[j, i] -= term
        curvature, axes = np.linalg.eigh(hessian)
        slope = axes.T @ terms[1:4]
        # Where the surface is flat or curves the wrong way, the step is short and uphill.
        step = slope / np.maximum(curvature, np.maximum(abs(slope) / 1.5, 0.02 * abs(curvature).max()) + 1e-12)
        offset = offset + _STEP * basis @ axes @ step
        if abs(step).max() < 0.5:
            break
    if ridge:
        axes = _follow_ridge(
            lambda steps: score(image, xy, value, moves(patch, position, offset + steps @ basis.T))[:, 0], axes
        )
    return Match(offset, float(scores[0, 0]), basis @ axes, np.maximum(curvature, 0) * scores[0, 1] / _STEP**2)


def _follow_ridge(score: Callable[[Array], Array], axes: Array) -> Array:
    """Curvature gives the flattest axis only to some degrees, and a line would pass for texture if shifted askew.

    So the axis is turned until the score a SHIFT away on either side is as high as it can be.
    """
    flat, others = SHIFT * axes[:, 0], axes[:, 1:].T
    for _ in range(4):
        tries = flat + 1.5 * _STEP * np.array([0 * flat, *others, *-others])
        pairs = score(np.vstack([np.zeros(3), tries, -tries]))[1:].reshape(2, -1).mean(axis=0)
        slope, bend = (pairs[1:3] - pairs[3:]) / 2, 2 * pairs[0] - pairs[1:3] - pairs[3:]
        step = slope / (np.maximum(bend, abs(slope)) + 1e-12)
        flat = flat + 1.5 * _STEP * step @ others
        if abs(step).max() < 0.3:
            break
    turned: Array = np.linalg.qr(np.column_stack([flat, *others]))[0]
    return turned


@kernel
def _informative(xy: Array, value: Array, weight: Array, worth: Array, move: Array, most: int) -> tuple[Array, Array]:
    """An even draw of cells, in proportion to how well they were seen and how steep the map is under them."""
    x0, y0, c, s = np.float32(move[0] + 0.5), np.float32(move[1] + 0.5), np.float32(move[2]), np.float32(move[3])
    rows, columns, flat = np.float32(worth.shape[0]), np.float32(worth.shape[1]), xy.reshape(-1)
    merit, under = np.empty(len(value), np.float32), np.empty(len(value), np.uint32)
    for i in range(len(value)):  # This loop vectorizes as long as it does not read the map.
        u, v = flat[2 * i], flat[2 * i + 1]
        x, y = x0 + c * u - s * v, y0 + s * u + c * v
        inside = (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
        under[i] = np.int32(y) * np.int32(worth.shape[1]) + np.int32(x) if inside else np.int32(0)
        merit[i] = weight[i] * np.sqrt(np.float32(1) + (u * u + v * v) * np.float32(_LEVER**-2)) * np.float32(inside)
    cells, total = worth.reshape(-1), np.float32(0)
    for i in range(len(value)):
        here = cells[under[i]]
        merit[i] *= here if here == here else np.float32(0)
        total += merit[i]
    rate, earned = np.float32(_WHOLE * most / (total + 1e-20)), np.empty(len(value), np.uint32)
    for i in range(len(value)):
        earned[i] = np.int32(min(merit[i] * rate + np.float32(0.5), np.float32(_WHOLE)))
    chosen, credit = np.empty(len(value) + 1, np.uint32), np.uint64(0)
    for i in range(len(value)):  # The last cell to be written to a place is the one that filled it.
        chosen[credit // np.uint64(_WHOLE)] = i
        credit += earned[i]
    count = min(int(np.int64(credit) // _WHOLE), most)
    places, values = np.empty((count, 2), np.float32), np.empty(count, np.float32)
    for k in range(count):
        places[k, 0], places[k, 1], values[k] = xy[chosen[k], 0], xy[chosen[k], 1], value[chosen[k]]
    return places, values
