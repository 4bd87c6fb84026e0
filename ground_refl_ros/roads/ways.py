"""The ways that a map's drives took, on its ground."""

import functools
import math
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.markings.extraction import CACHED_TILES
from ground_refl_ros.roads import curves
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder

STATION = 1.0  # metres between a way's points
_STEP, _GAP = 0.3, 15.0  # metres: less is standing, and more is a hole in the drive
_SHORTEST = 5.0  # metres, as of a manoeuvre


def driven_ways(folder: MapFolder) -> list[Array]:
    """Each runs forwards, and is cut where the vehicle turned back."""
    heights = _Heights(folder)
    ways = (part for drive in folder.merged() for part in _legs(track_of(folder, drive)))
    return [heights.under(curves.resampled(one, STATION)) for one in ways if curves.length(one) > _SHORTEST]


def track_of(folder: MapFolder, drive: str) -> Array:
    """(N, 3). Older formats have no poses of some drives, and then their pieces may tell the way, with no height."""
    if (path := folder.poses_path(drive)).exists():
        return read_track(path)
    rows = sorted(row for piece in folder.pieces(drive) for row in piece.facts.way)
    return np.array([(x, y, np.nan) for _, x, y in rows]).reshape(-1, 3)


def read_track(path: Path) -> Array:
    """The places in a file of poses, less those at which the vehicle stood."""
    kept: list[list[float]] = []
    with files.reading(path) as file:
        for line in file:
            x, y, z = map(float, line.split()[1:4])
            if not math.isfinite(x + y + z):
                raise ValueError("a pose is not a number")
            if not kept or math.dist((x, y), kept[-1][:2]) > _STEP:
                kept.append([x, y, z])
    return np.array(kept).reshape(-1, 3)


def _legs(track: Array) -> list[Array]:
    """At a cusp one leg was driven in reverse, and that is taken to be the shorter."""
    steps = np.diff(track[:, :2], axis=0)
    legs = []
    for part in np.split(track, np.flatnonzero(np.hypot(*steps.T) > _GAP) + 1):
        if len(part) > 1:
            steps = np.diff(part[:, :2], axis=0)
            some = np.split(part, np.flatnonzero((steps[1:] * steps[:-1]).sum(axis=1) < 0) + 1)
            legs += max(some[::2], some[1::2], key=lambda own: sum(map(curves.length, own)))
    return legs


class _Heights:
    def __init__(self, folder: MapFolder) -> None:
        self._tile, self._resolution = functools.lru_cache(CACHED_TILES)(folder.tile), folder.resolution

    def under(self, way: Array) -> Array:
        """The way, with the height of the road that it is on."""
        heights = np.full(len(way), np.nan)
        keys, cells = np.divmod(np.floor(way[:, :2] / self._resolution).astype(int), TILE)
        for index, (key, (column, row), own) in enumerate(zip(keys.tolist(), cells, way[:, 2], strict=True)):
            if tile := self._tile(tuple(key)):
                heights[index] = tile.surface(tile.depth_at(own) if np.isfinite(own) else 0).height[row, column]
        steps, known = np.arange(len(way)), np.isfinite(heights)
        heights = np.interp(steps, steps[known], heights[known]) if known.any() else np.nan_to_num(way[:, 2])
        return np.column_stack([way[:, :2], heights])
