"""The default method: levelled lasers, fused gradients, a screened Poisson solve and edge-preserving denoising."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping import denoising
from ground_refl_ros.mapping.edges import straighten
from ground_refl_ros.mapping.levelling import CAP, Levels, effective, segments
from ground_refl_ros.mapping.perspectives import CELLS, SIDE, Entries, Perspectives
from ground_refl_ros.mapping.poisson import Field, solve

_BLOCK = 8  # cells between the nodes of a laser's local offset; it divides both the tile and its margin
_NODES = SIDE // _BLOCK + 1
_CORNER = (np.arange(CELLS) // SIDE // _BLOCK * _NODES + np.arange(CELLS) % SIDE // _BLOCK).astype(np.uint16)
_OFFSET_PRIOR = 6.0  # cells at which half of a local offset is believed


@dataclass(frozen=True)
class Recipe:
    """The steps of the method. They are not settings: only the ablation benchmark changes them."""

    cap: float = CAP
    weighted: bool = True
    local_offsets: bool = True
    screening: float = 1.0
    gradients: float = 0.15
    denoising: bool = True


class _Pilot(NamedTuple):
    """What a first, rough map says of each cell."""

    segment: Array  # (CELLS,) uint8: where on their curves the lasers stood
    within: Array  # (CELLS,) the variance of the ground inside the cell


class _Weighing(NamedTuple):
    cap: np.float32
    dark: np.float32  # the least level that a reading of 0 stands for
    weighted: bool


def reconstruct(legs: Sequence[tuple[Perspectives, Levels]], recipe: Recipe = Recipe()) -> tuple[Array, Array]:
    """(CELLS,) reflectivity and its inverse variance. Each leg is a stretch of one vehicle's drive."""
    images = [Entries(one.starts, one.cell, np.empty_like(one.mean), np.empty_like(one.mean)) for one, _ in legs]

    def level_all(pilot: Array | None) -> Array:
        sums = np.zeros((CELLS, 2), np.float32)
        within = np.zeros(CELLS, np.float32) if pilot is None else denoising.variance_within(pilot)
        for (one, levels), image in zip(legs, images, strict=True):
            segment = (
                np.full(CELLS, len(levels.knots) + 1, np.uint8) if pilot is None else segments(pilot, levels.knots)
            )
            weighing = _Weighing(np.float32(recipe.cap), np.float32(levels.dark), recipe.weighted)
            _level(one.entries, levels.rows(one.ids), _Pilot(segment, within), weighing, image, sums)
        return sums

    # Each laser's single line gives a pilot, which says where on its curve the laser stood, and where edges are.
    typical = np.mean([levels.typical for _, levels in legs], axis=0)
    sums = level_all(denoising.shrink(level_all(None), typical)[0])
    trust = np.ones(1, np.float32)
    if recipe.local_offsets:
        sums, trust = _without_local_offsets(images, sums[:, 0] / np.maximum(sums[:, 1], np.float32(1e-30)))
        sums *= trust[:, None]
    start, prior = denoising.shrink(sums, typical)
    confidence = np.ascontiguousarray(sums[:, 1])

    edges = np.zeros((CELLS, 4), np.float32)
    for image in images:
        add_gradients(image, edges)
    screen, fuse = (confidence + prior) * np.float32(recipe.screening), np.float32(recipe.gradients) * trust
    weight = np.array([screen, edges[:, 1] * fuse, edges[:, 3] * fuse])
    field = Field(weight, np.array([screen * start, edges[:, 0] * fuse, edges[:, 2] * fuse]), SIDE)
    tolerance = 1e-3 * float(typical[1])
    level = solve(field, start, tolerance=tolerance)
    if recipe.denoising:
        smooth = denoising.denoise(field, level, confidence + prior, tolerance)
        level = straighten(*(one.reshape(SIDE, SIDE) for one in (smooth, level, confidence))).reshape(-1)
        level = denoising.temper(level, confidence, typical)
    return np.where(confidence > 0, np.clip(level, 0, 255), np.float32(np.nan)), confidence


def _without_local_offsets(images: Sequence[Entries], consensus: Array) -> tuple[Array, Array]:
    """Each cell's sums, and how much more than their noise foretold the lasers can be trusted there.

    A laser may err alike on every pass. So legs that disagree lower the trust, but only a leg's own lasers raise it.
    """
    sums, among_all, within_legs = np.zeros((3, CELLS, 2), np.float32)
    for image in images:
        own, scatter = np.zeros((2, CELLS, 2), np.float32)
        _remove_local_offsets(image, consensus, _CORNER, own, scatter)
        sums += own
        among_all += scatter
        in_common = (own[:, 0] - consensus * own[:, 1]) ** 2 / np.maximum(own[:, 1], np.float32(1e-30))
        within_legs[:, 0] += np.maximum(scatter[:, 0] - in_common, 0)
        within_legs[:, 1] += np.maximum(scatter[:, 1] - 1, 0)
    among_all[:, 1] -= among_all[:, 1] > 0
    return sums, np.minimum(denoising.scatter_factor(among_all), denoising.scatter_factor(within_legs))


@kernel
def _level(readings: Entries, table: Array, pilot: _Pilot, weighing: _Weighing, out: Entries, sums: Array) -> None:
    """Each entry as a level and its inverse variance, and their sums in each cell.

    A laser crosses only a part of a cell, so on an edge of paint even the best one errs, and the lasers count more
    alike. A reading of 0 says only that the echo was weak, as it is from smooth asphalt far away.
    """
    starts, cell, mean, count = readings
    (segment, within), (cap, dark, weighted), value, weight = pilot, weighing, out.value, out.weight
    for p in range(len(table)):
        offset, gain = table[p, :, 0].copy(), np.float32(1) / table[p, :, 1]
        variance = gain * gain / table[p, :, 2] if weighted else np.float32(1) / table[p, :, 2]
        for i in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            k = segment[cell[i]]
            value[i] = (mean[i] - offset[k]) * (gain[k] if weighted else min(gain[k], np.float32(4)))
            value[i] = value[i] if mean[i] > 0 else max(value[i], dark)
            weight[i] = np.float32(1) / (variance[k] / effective(count[i], cap) + within[cell[i]])
            sums[cell[i], 0] += weight[i] * value[i]
            sums[cell[i], 1] += weight[i]


@kernel
def _remove_local_offsets(levels: Entries, consensus: Array, corner: Array, sums: Array, residuals: Array) -> None:
    """Take from each laser what it disagrees with the others by over a metre or two: range, incidence, wet glass."""
    starts, cell, value, weight = levels
    blocks = np.zeros((_NODES * _NODES + 2 * _NODES + 2, 3), np.float32)
    inner, offset = blocks[_NODES + 1 :], np.zeros(_NODES * _NODES, np.float32)
    for p in range(len(starts) - 1):
        blocks[:] = 0
        for i in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            block = corner[cell[i]]
            inner[block, 0] += weight[i] * (value[i] - consensus[cell[i]])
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
                offset[block] = error / total * entries / (entries + _OFFSET_PRIOR)
        for i in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            value[i] -= offset[corner[cell[i]]]
            sums[cell[i], 0] += weight[i] * value[i]
            sums[cell[i], 1] += weight[i]
            residuals[cell[i], 0] += weight[i] * (value[i] - consensus[cell[i]]) ** 2
            residuals[cell[i], 1] += np.float32(1)


@kernel
def add_gradients(images: Entries, edges: Array) -> None:
    """Add each perspective's forward differences to (CELLS, 4) sums of weight * dx, weight, weight * dy, weight.

    A difference exists only where one laser saw both cells, so that laser's offset cancels.
    """
    starts, cell, value, weight = images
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
