"""The default method: levelled lasers, fused gradients, a screened Poisson solve and edge-preserving denoising."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.denoising import denoise
from ground_refl_ros.mapping.levelling import CAP, Levels, effective, segments
from ground_refl_ros.mapping.perspectives import CELLS, SIDE, Perspectives
from ground_refl_ros.mapping.poisson import Field, solve

_BLOCK = 8  # cells between the nodes of a laser's local offset; it divides both the tile and its margin
_NODES = SIDE // _BLOCK + 1
_CORNER = (np.arange(CELLS) // SIDE // _BLOCK * _NODES + np.arange(CELLS) % SIDE // _BLOCK).astype(np.uint16)


@dataclass(frozen=True)
class Recipe:
    """The steps of the method. They are no settings: only the ablation benchmark changes them."""

    cap: float = CAP
    weighted: bool = True
    local_rounds: int = 1
    local_prior: float = 12.0
    screening: float = 1.0
    gradients: float = 0.5
    denoising: float = 1.0


def reconstruct(legs: Sequence[tuple[Perspectives, Levels]], recipe: Recipe = Recipe()) -> tuple[Array, Array]:  # noqa: B008
    """(CELLS,) reflectivity and its inverse variance. Each leg is a stretch of one vehicle's drive."""
    tables = [levels.rows(one.ids) for one, levels in legs]
    images = [(one.starts, one.cell, np.empty_like(one.mean), np.empty_like(one.mean)) for one, _ in legs]

    # Each laser's single line gives a first level, which says where on its curve the laser stood.
    level = np.zeros(CELLS, np.float32)
    for first in (True, False):
        sums = np.zeros((CELLS, 2), np.float32)
        for (one, levels), table, image in zip(legs, tables, images, strict=True):
            segment = np.full(CELLS, len(levels.knots) + 1, np.uint8) if first else segments(level, levels.knots)
            _level(*image, one.mean, one.count, table, segment, np.float32(recipe.cap), recipe.weighted, sums)
        level = _ratio(sums)

    for _ in range(recipe.local_rounds):
        before, sums = sums, np.zeros((CELLS, 2), np.float32)
        for image in images:
            _remove_local_offsets(*image, before, recipe.local_prior, _CORNER, sums)
        level = _ratio(sums)

    edges = np.zeros((CELLS, 4), np.float32)
    for image in images:
        add_gradients(*image, edges)
    scale = np.float32([[recipe.screening], [recipe.gradients], [recipe.gradients]])
    weight, weighted = (
        np.array([sums[:, 1], edges[:, 1], edges[:, 3]]),
        np.array([sums[:, 0], edges[:, 0], edges[:, 2]]),
    )
    field = Field(weight * scale, weighted * scale, SIDE)
    confidence = np.ascontiguousarray(sums[:, 1])
    tolerance = 0.003 / np.sqrt(max(float(confidence.sum()) / max(np.count_nonzero(confidence), 1), 1e-9))
    level = solve(field, level, tolerance=tolerance)
    if recipe.denoising:
        level = denoise(field, level, confidence, recipe.denoising, tolerance)
    return np.where(confidence > 0, np.clip(level, 0, 255), np.float32(np.nan)), confidence


def _ratio(sums: Array) -> Array:
    ratio: Array = sums[:, 0] / np.maximum(sums[:, 1], np.float32(1e-30))
    return ratio


@kernel
def _level(
    starts: Array, cell: Array, value: Array, weight: Array, mean: Array, count: Array,
    table: Array, segment: Array, cap: np.float32, weighted: bool, sums: Array,
) -> None:  # fmt: skip
    """Each entry as a level and its inverse variance, and their sums in each cell."""
    for p in range(len(table)):
        offset, gain = table[p, :, 0].copy(), np.float32(1) / table[p, :, 1]
        precision = table[p, :, 1] * table[p, :, 1] * table[p, :, 2]
        for i in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            k = segment[cell[i]]
            value[i] = (mean[i] - offset[k]) * gain[k]
            weight[i] = effective(count[i], cap) * (precision[k] if weighted else np.float32(0.04))
            sums[cell[i], 0] += weight[i] * value[i]
            sums[cell[i], 1] += weight[i]


@kernel
def _remove_local_offsets(
    starts: Array, cell: Array, value: Array, weight: Array, before: Array, prior: float, corner: Array, sums: Array
) -> None:
    """Take from each laser what it disagrees with the others by over a metre or two: range, incidence, wet glass."""
    blocks, offset = np.zeros((_NODES * _NODES + 2 * _NODES + 2, 3), np.float32), np.zeros(_NODES * _NODES, np.float32)
    inner = blocks[_NODES + 1 :]
    for p in range(len(starts) - 1):
        blocks[:] = 0
        for i in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            block = corner[cell[i]]
            inner[block, 0] += weight[i] * (value[i] - before[cell[i], 0] / before[cell[i], 1])
            inner[block, 1] += weight[i]
            inner[block, 2] += np.float32(1)
        for block in range(len(offset)):
            if inner[block, 2]:
                error = total = entries = np.float32(0)
                for row in range(3):
                    for column in range(3):
                        near, share = block + row * _NODES + column, np.float32((1 + row % 2) * (1 + column % 2) / 4)
                        error += share * blocks[near, 0]
                        total += share * blocks[near, 1]
                        entries += share * blocks[near, 2]
                offset[block] = error / total * entries / (entries + prior)
        for i in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            value[i] -= offset[corner[cell[i]]]
            sums[cell[i], 0] += weight[i] * value[i]
            sums[cell[i], 1] += weight[i]


@kernel
def add_gradients(starts: Array, cell: Array, value: Array, weight: Array, edges: Array) -> None:
    """Add each perspective's forward differences to (CELLS, 4) sums of weight * dx, weight, weight * dy, weight.

    A difference exists only where one laser saw both cells, so that laser's offset cancels.
    """
    dense, tiny = np.zeros((CELLS + SIDE, 2), np.float32), np.float32(1e-30)
    for p in range(len(starts) - 1):
        entries = range(np.uint64(starts[p]), np.uint64(starts[p + 1]))
        for i in entries:
            dense[cell[i], 0], dense[cell[i], 1] = value[i], weight[i]
        for i in entries:
            here, east, north = cell[i], cell[i] + np.uint32(1), cell[i] + np.uint32(SIDE)
            along = weight[i] * dense[east, 1] / (weight[i] + dense[east, 1] + tiny)
            up = weight[i] * dense[north, 1] / (weight[i] + dense[north, 1] + tiny)
            edges[here, 0] += along * (dense[east, 0] - value[i])
            edges[here, 1] += along
            edges[here, 2] += up * (dense[north, 0] - value[i])
            edges[here, 3] += up
            dense[here, 1] = 0  # No later entry looks back.
    for last in range(SIDE - 1, CELLS, SIDE):
        edges[last, 0] = edges[last, 1] = 0
