"""The last few revolutions as one small map, made on the fly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.localization.correction import Correction
from ground_refl_ros.localization.layers import BLUR
from ground_refl_ros.localization.prior import sample
from ground_refl_ros.localization.responses import locate
from ground_refl_ros.localization.revolutions import ThinnedSweep
from ground_refl_ros.mapping.accumulator import Accumulator
from ground_refl_ros.mapping.fusion import add_gradients
from ground_refl_ros.mapping.levelling import CAP, effective
from ground_refl_ros.mapping.perspectives import CELLS, MARGIN, SIDE, TILE
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.ground import ABOVE_CARS
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import PERSPECTIVES, GroundPoints
from ground_refl_ros.store.mosaic import Raster

CELL = 0.1
_SIDE = 640
_NOWHERE = _SIDE * _SIDE  # a spare cell, whose slot stays 0
_COARSE = 4
_LEAST_TURN, _GOLDEN = 0.2, 6.180339887  # radians; turns a second that spread revolutions' angles evenly
_AS_READ = np.tile(np.array([0, 1, 1], np.float32), (PERSPECTIVES, 1))
_EFFECTIVE = effective(np.arange(32.0), CAP).astype(np.float32)


@dataclass(frozen=True)
class LocalMap:
    """Cells as a list, all float32. Each lies at its returns' centroid, so it shares no lattice with the map."""

    xy: Array  # (N, 2) metres from the vehicle, along the map's axes
    value: Array  # (N,)
    weight: Array  # (N,) 0..1

    def every(self, most: int) -> "LocalMap":
        step = len(self.value) // most + 1
        places = self.xy.view(np.complex64)[::step].copy()  # NumPy copies one column far faster than two.
        return LocalMap(places.view(np.float32), self.value[::step].copy(), self.weight[::step].copy())

    def where(self, kept: Array) -> "LocalMap":
        return LocalMap(self.xy[kept], self.value[kept], self.weight[kept])

    def image(self, position: Array) -> Raster:
        """The 40 m around the vehicle, to look at."""
        corner = np.floor(position / CELL) - TILE // 2
        cells = np.floor((self.xy + position) / CELL - corner).astype(np.int64)
        inside = ((cells >= 0) & (cells < TILE)).all(axis=1)
        values = np.full((TILE, TILE), np.nan, np.float32)
        values[cells[inside, 1], cells[inside, 0]] = self.value[inside]
        return Raster(values, (corner[0] * CELL, corner[1] * CELL), CELL)


class _Canvas(NamedTuple):
    """Slots are handed out from 1, to the cells in the order that they are first hit."""

    slots: Array  # (_SIDE ** 2,) each cell's slot, or 0
    cells: Array  # each slot's cell
    sums: Array  # each slot's weighted x, y and value, and its weight


class LocalMapper:
    """Keeps its buffers between revolutions."""

    def __init__(self) -> None:
        size = _SIDE * _SIDE + 1
        self._canvas = _Canvas(np.zeros(size, np.uint32), np.zeros(size, np.uint32), np.zeros((size, 4), np.float32))

    def reflectivity(
        self, sweeps: Sequence[ThinnedSweep], correction: Correction, lines: Array, table: Array | None = None
    ) -> LocalMap:
        """Levelled by `lines`, or calibrated by `table` if there is one."""
        return self._draw([(sweep, sweep.samples) for sweep in sweeps], correction, lines, table)

    def uprights(self, sweeps: Sequence[ThinnedSweep], correction: Correction) -> LocalMap:
        """A value is the share of the returns that are from above a van's roof."""
        view = self._draw([(sweep, sweep.uprights) for sweep in sweeps], correction, _AS_READ, None)
        lean = (np.mean(ABOVE_CARS) * correction.lean).astype(np.float32)
        return replace(view, xy=view.xy + lean)

    def _draw(
        self, parts: list[tuple[ThinnedSweep, Array]], correction: Correction, lines: Array, table: Array | None
    ) -> LocalMap:
        middle = correction.placement(parts[len(parts) // 2][0], np.zeros(2), CELL)[:, 3]
        origin, count = _SIDE / 2 - np.rint(middle), 0
        lookup = np.zeros((0, 0), np.float32) if table is None else table
        for sweep, samples in parts:
            placement = correction.placement(sweep, origin, CELL)
            count = _splat(samples, placement, lines, lookup, self._canvas, count)
        return LocalMap(*_collect(self._canvas, count, np.float32(origin[0]), np.float32(origin[1])))


def detail(local: LocalMap) -> LocalMap:
    """Less its own blur, which takes away wet patches, slopes and whatever else changes slowly."""
    low = local.xy[0] - _SIDE * CELL if len(local.xy) else np.zeros(2, np.float32)
    grid = _coarse_sums(local.xy, local.value, local.weight, low)
    x, y, width, height = cv2.boundingRect((grid[..., 1] > 0).view(np.uint8))
    used = np.s_[max(y - 1, 0) : y + height + 1, max(x - 1, 0) : x + width + 1]
    smooth = cv2.GaussianBlur(grid[used], (0, 0), BLUR / (_COARSE * CELL))
    blurred = np.zeros(grid.shape[:2], np.float32)
    blurred[used] = smooth[..., 0] / (smooth[..., 1] + np.float32(1e-12))
    return replace(local, value=_subtract(local.xy, local.value, blurred, low))


def gradient_magnitudes(sweeps: Sequence[ThinnedSweep], correction: Correction, resolution: float) -> LocalMap:
    """The paper's features: the raw perspectives' gradients, fused with uniform weights, on one tile.

    The tile is turned, anew each time. On the map's own lattice, the steps that it makes in a slanting line would
    catch on the map's. Each magnitude is taken at a corner of four cells, where its two differences meet.
    """
    accumulator, middle = Accumulator(1.0), np.full(2, TILE / 2)
    turn = rigid.turn(_LEAST_TURN + (np.pi / 2 - 2 * _LEAST_TURN) * (correction.stamp * _GOLDEN % 1))
    vehicle = Pose.shifted(*middle)
    for sweep in sweeps:
        one, matrix = sweep.samples, turn @ correction.placement(sweep, np.zeros(2), resolution)
        xy = np.column_stack([one["x"], one["y"], one["time"]]) @ matrix[:, :3].T + matrix[:, 3] + middle
        readings, lasers = one["reading"].copy(), one["perspective"].copy()
        accumulator.add(
            GroundPoints(sweep.slot, 0.0, vehicle, middle, np.pad(xy, ((0, 0), (0, 1))), readings, lasers, readings)
        )
    edges = np.zeros((CELLS, 4), np.float32)
    for _, tile in accumulator.tiles(only=(0, 0)):
        add_gradients(tile.entries._replace(weight=np.ones_like(tile.mean)), edges)
    grid = edges.reshape(SIDE, SIDE, 4)
    along, up = grid[:-1, :-1, :2] + grid[1:, :-1, :2], grid[:-1, :-1, 2:] + grid[:-1, 1:, 2:]
    rows, columns = np.nonzero(along[..., 1] + up[..., 1] > 0)
    sums, weights = np.stack([along[rows, columns], up[rows, columns]]).T
    magnitude, seen = np.hypot(*(sums / np.maximum(weights, 1e-9)).T), np.minimum(*weights.T) + 0.05
    xy = (np.column_stack([columns, rows]) + 1 - MARGIN - middle) @ turn * resolution
    return LocalMap(
        xy.astype(np.float32, order="C"), magnitude.astype(np.float32), (seen / (seen + 1)).astype(np.float32)
    )


@kernel
def _splat(samples: Array, placement: Array, lines: Array, table: Array, canvas: _Canvas, count: int) -> int:
    """In three passes. In one, each write's address would wait for the read before it."""
    index, cells, sums = canvas
    terms, where = np.empty((len(samples), 4), np.float32), np.empty(len(samples), np.uint32)
    for i in range(len(samples)):
        one = samples[i]
        (x, y), p = locate(one, placement), one["perspective"]
        value = lines[p, 0] + lines[p, 1] * one["reading"]
        weight = lines[p, 2] * _EFFECTIVE[min(one["count"], np.uint16(len(_EFFECTIVE) - 1))]
        if len(table):
            value, weight = table[p, round(one["reading"])], np.float32(one["count"])
        used = (x >= 0) & (x < _SIDE) & (y >= 0) & (y < _SIDE) & (lines[p, 2] > 0)
        where[i] = np.int32(y) * np.int32(_SIDE) + np.int32(x) if used else _NOWHERE
        terms[i, 0], terms[i, 1], terms[i, 2], terms[i, 3] = weight * x, weight * y, weight * value, weight
    slots, last = np.empty_like(where), np.uint32(count)
    for i in range(len(where)):
        cell = where[i]
        fresh = np.uint32((index[cell] == 0) & (cell != _NOWHERE))
        last = np.uint32(last + fresh)
        index[cell] = slots[i] = np.uint32(index[cell] + fresh * last)
    for i in range(len(where)):
        slot = slots[i]
        cells[slot] = where[i]
        for k in range(4):
            sums[slot, k] += terms[i, k]
    return int(last)


@kernel
def _collect(canvas: _Canvas, count: int, x0: np.float32, y0: np.float32) -> tuple[Array, Array, Array]:
    """Empties the canvas as it reads it."""
    index, cells, sums = canvas
    xy, value, weight = np.empty((count, 2), np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    typical = np.float32(0)
    for k in range(count):
        row, share = sums[k + 1], np.float32(1) / sums[k + 1, 3]
        xy[k, 0], xy[k, 1] = (row[0] * share - x0) * np.float32(CELL), (row[1] * share - y0) * np.float32(CELL)
        value[k], weight[k] = row[2] * share, row[3]
        typical += row[3] / np.float32(count)
    sums[: count + 1] = 0
    for k in range(count):
        weight[k] /= weight[k] + typical
    for cell in cells[1 : count + 1]:
        index[cell] = 0
    return xy, value, weight


@kernel
def _coarse_sums(xy: Array, value: Array, weight: Array, low: Array) -> Array:
    side, scale = 2 * _SIDE // _COARSE + 2, np.float32(1 / (_COARSE * CELL))
    grid = np.zeros((side, side, 2), np.float32)
    for i in range(len(value)):
        row = np.uint32((xy[i, 1] - low[1]) * scale + np.float32(0.5))
        column = np.uint32((xy[i, 0] - low[0]) * scale + np.float32(0.5))
        grid[row, column, 0] += weight[i] * value[i]
        grid[row, column, 1] += weight[i]
    return grid


@kernel
def _subtract(xy: Array, value: Array, blurred: Array, low: Array) -> Array:
    out, scale = np.empty_like(value), np.float32(1 / (_COARSE * CELL))
    for i in range(len(value)):
        out[i] = value[i] - sample(blurred, (xy[i, 0] - low[0]) * scale, (xy[i, 1] - low[1]) * scale)
    return out
