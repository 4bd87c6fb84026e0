"""Ground points to perspectives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.perspectives import CELLS, MARGIN, SIDE, TILE, Key, Perspectives
from ground_refl_ros.sensing.sensor import PER_SENSOR, PERSPECTIVES, GroundPoints, Uprights

# A run is one laser's consecutive returns in one cell. Cells count from the sweep's own corner.
RUN = np.dtype([("x", "u2"), ("y", "u2"), ("perspective", "u2"), ("count", "u2"), ("sum", "f4"), ("z", "f4")])
_PLACED = np.dtype([("cell", "u4"), ("count", "f4"), ("sum", "f4")])
_REACH = 2**14  # cells from the vehicle to a sweep's corner
_CORNERS, _JOINED = 64, 16  # cells between the corners that sweeps may have; the most sweeps that are filed as one
_WAY_STEP = 0.15  # seconds
_SOLID = 4  # times more returns from above than from the ground, in a cell where something stands and did not just pass


class _Filed(NamedTuple):
    """Some sweeps' runs, and the cells from a tile's margin to their corner."""

    runs: Array
    dx: int
    dy: int


class _Shelf:
    """Runs by tile. Sweeps in a row are filed as one, because each call of a kernel makes threads wait for the GIL."""

    def __init__(self, resolution: float) -> None:
        self._resolution = resolution
        self._tiles: dict[Key, list[_Filed]] = {}
        self._corner = (0, 0)
        self._loose: list[tuple[Array, tuple[int, int, int, int]]] = []  # as from `_runs`

    def add(self, points: GroundPoints | Uprights, vehicle: Array) -> None:
        x0, y0 = (int(value // self._resolution) // _CORNERS * _CORNERS - _REACH for value in vehicle)
        if (x0, y0) != self._corner or len(self._loose) == _JOINED:
            self._file()
            self._corner = x0, y0
        if len(xyz := np.ascontiguousarray(points.xyz)):
            self._loose.append(_runs(xyz, points.intensity, points.perspective, 1 / self._resolution, x0, y0))

    def by_tile(self) -> dict[Key, list[_Filed]]:
        self._file()
        return self._tiles

    def _file(self) -> None:
        if not self._loose:
            return
        runs = np.concatenate([runs.view(np.uint8) for runs, _ in self._loose]).view(RUN)  # Bytes copy faster.
        (x0, y0), (left, low, right, high) = self._corner, zip(*(box for _, box in self._loose), strict=True)
        for x in range((x0 + min(left) - MARGIN) // TILE, (x0 + max(right) + MARGIN) // TILE + 1):
            for y in range((y0 + min(low) - MARGIN) // TILE, (y0 + max(high) + MARGIN) // TILE + 1):
                filed = _Filed(runs, x0 - x * TILE + MARGIN, y0 - y * TILE + MARGIN)
                self._tiles.setdefault((x, y), []).append(filed)
        self._loose = []


class Accumulator:
    """Keeps each sweep as runs, which is a third of its size, and sorts them into tiles on demand."""

    def __init__(self, resolution: float) -> None:
        self._ground, self._standing = _Shelf(resolution), _Shelf(resolution)
        self.sweeps = 0
        self.way: list[tuple[float, float, float]] = []  # stamps and places, a few a second

    def add(self, points: GroundPoints) -> None:
        self.sweeps += 1
        if not self.way or abs(points.stamp - self.way[-1][0]) > _WAY_STEP:
            x, y = points.pose.xy.round(2).tolist()
            self.way.append((round(float(points.stamp), 3), x, y))
        self._ground.add(points, points.pose.xy)
        self._standing.add(points.uprights, points.pose.xy)

    def tiles(self, only: Key | None = None) -> Iterator[tuple[Key, Perspectives]]:
        for key, sweeps in sorted(self._ground.by_tile().items()):
            if only not in (None, key):
                continue
            sizes, heights = np.zeros(PERSPECTIVES + 1, np.int64), np.zeros((CELLS, 2))
            inside = [_select(sweep, sizes) for sweep in sweeps]
            ends = np.cumsum(sizes)
            if ends[-1]:
                placed, ids = np.empty(ends[-1], _PLACED), np.flatnonzero(sizes[1:])
                for sweep, chosen in zip(sweeps, inside, strict=True):
                    _scatter(sweep, chosen, ends, placed, heights)
                uprights = np.zeros(CELLS, np.uint16)
                for sweep in self._standing.by_tile().get(key, ()):
                    _count(sweep, uprights)
                uprights *= uprights > _SOLID * heights[:, 1]
                yield key, Perspectives(ids, *_reduce(placed, ends[ids], heights), uprights)


@kernel
def _count(sweep: _Filed, counts: Array) -> None:
    runs, dx, dy = sweep
    for run in runs:
        x, y = run["x"] + dx, run["y"] + dy
        if 0 <= x < SIDE and 0 <= y < SIDE:
            counts[y * SIDE + x] = min(counts[y * SIDE + x] + run["count"], 65535)


@kernel
def _runs(
    xyz: Array, intensity: Array, perspective: Array, scale: float, x0: int, y0: int
) -> tuple[Array, tuple[int, int, int, int]]:
    """The runs and the box around them. In three passes, so that no write's address waits for a read."""
    flat, cells = xyz.reshape(-1), np.empty(len(xyz), np.uint32)
    left, low, right, high = np.int32(2 * _REACH), np.int32(2 * _REACH), np.int32(0), np.int32(0)
    for i in range(len(xyz)):
        x, y = np.int32(flat[3 * i] * scale - x0), np.int32(flat[3 * i + 1] * scale - y0)
        left, low, right, high = min(left, x), min(low, y), max(right, x), max(high, y)
        cells[i] = y << 16 | x
    last_cell, last_run = np.zeros(PER_SENSOR, np.uint32), np.zeros(PER_SENSOR, np.uint32)
    index, count = np.empty(len(xyz), np.uint32), np.uint32(0)
    for i in range(len(xyz)):
        laser = np.uint32(perspective[i] & (PER_SENSOR - 1))
        fresh = np.uint32(cells[i] != last_cell[laser])
        # Arithmetic, because a branch here cannot be predicted.
        index[i] = last_run[laser] = np.uint32(last_run[laser] + fresh * (count - last_run[laser]))
        last_cell[laser], count = cells[i], np.uint32(count + fresh)
    runs = np.zeros(count, RUN)
    for i in range(len(xyz)):
        run = runs[index[i]]
        run["x"], run["y"], run["perspective"], run["z"] = cells[i] & 0xFFFF, cells[i] >> 16, perspective[i], xyz[i, 2]
        run["count"] += 1
        run["sum"] += intensity[i]
    return runs, (int(left), int(low), int(right), int(high))


@kernel
def _select(sweep: _Filed, sizes: Array) -> Array:
    runs, dx, dy = sweep
    chosen, count = np.empty(len(runs) + 1, np.uint32), np.uint64(0)
    for i in range(len(runs)):
        chosen[count] = i
        count += np.uint64(max(np.uint64(runs[i]["x"] + dx), np.uint64(runs[i]["y"] + dy)) < np.uint64(SIDE))
    for i in chosen[:count]:
        sizes[runs[i]["perspective"] + np.uint16(1)] += 1
    return chosen[:count].copy()


@kernel
def _scatter(sweep: _Filed, chosen: Array, cursor: Array, placed: Array, heights: Array) -> None:
    """A counting sort by perspective. It leaves each cursor at its perspective's end."""
    runs, dx, dy = sweep
    for i in chosen:
        run = runs[i]
        cell = np.uint32((run["y"] + dy) * SIDE + run["x"] + dx)
        out = placed[np.uint64(cursor[run["perspective"]])]
        out["cell"], out["count"], out["sum"] = cell, run["count"], run["sum"]
        cursor[run["perspective"]] += 1
        heights[cell, 0] += np.float64(run["z"]) * run["count"]
        heights[cell, 1] += run["count"]


_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_BIT = np.argsort([((int(_DE_BRUIJN) << bit) % 2**64) >> 58 for bit in range(64)]).astype(np.uint32)


@kernel
def _reduce(placed: Array, ends: Array, heights: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Add up the runs of each perspective and cell. A bitmap of the cells seen puts them in order without a sort."""
    starts, cell = np.zeros(len(ends) + 1, np.int64), np.empty(len(placed), np.uint32)
    mean, count = np.empty(len(placed), np.float32), np.empty(len(placed), np.float32)
    sums, seen = np.zeros((CELLS, 2), np.float32), np.zeros(CELLS // 64, np.uint64)
    n, one = np.uint64(0), np.uint64(1)
    for p in range(len(ends)):
        for run in placed[ends[p - 1] if p else 0 : ends[p]]:
            sums[run["cell"], 0] += run["sum"]
            sums[run["cell"], 1] += run["count"]
            seen[run["cell"] >> np.uint32(6)] |= one << np.uint64(run["cell"] & 63)
        for word in range(len(seen)):
            bits, seen[word] = seen[word], 0
            while bits:
                lowest = bits & (~bits + one)
                here = np.uint32(word * 64 + _BIT[(lowest * _DE_BRUIJN) >> np.uint64(58)])
                cell[n], mean[n], count[n] = here, sums[here, 0] / sums[here, 1], sums[here, 1]
                sums[here, 0] = sums[here, 1] = 0
                bits, n = bits ^ lowest, n + one
        starts[p + 1] = n
    height = np.empty(CELLS, np.float32)
    for i in range(CELLS):
        height[i] = heights[i, 0] / heights[i, 1]
    return starts, cell[:n], mean[:n], count[:n], height
