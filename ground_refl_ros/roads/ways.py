"""The ways that a map's drives took, on its ground."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.roads import curves
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.tiles import HIGHEST, Tile

STATION = 1.0  # metres between a way's points
_STEP, _GAP = 0.3, 15.0  # metres: less is standing, and more is a hole in the drive
_SHORTEST = 5.0  # metres, as of a manoeuvre


def driven_ways(tracks: Iterable[Array], load: Callable[[Key], Tile | None], resolution: float) -> list[Array]:
    """Each runs forwards, and is cut where the vehicle turned back."""
    legs = (leg for track in tracks for leg in _legs(track))
    ways = (curves.resampled(leg, STATION) for leg in legs if curves.length(leg) > _SHORTEST)
    return [_on_the_ground(way, load, resolution) for way in ways]


def parts_on(way: Array, load: Callable[[Key], Tile | None], resolution: float) -> list[Array]:
    """Those of a way that are on these tiles' level, and not above or below it."""
    heights = _on_the_ground(way, load, resolution)[:, 2]
    parts = (way[start:end] for start, end in curves.runs(abs(heights - way[:, 2]) < curves.OTHER_LEVEL))
    return [one for one in parts if curves.length(one) > _SHORTEST]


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


def unbroken(track: Array) -> list[Array]:
    """Its parts between the holes in the drive."""
    holes = np.flatnonzero(np.hypot(*np.diff(track[:, :2], axis=0).T) > _GAP)
    return [part for part in np.split(track, holes + 1) if len(part) > 1]


def _legs(track: Array) -> list[Array]:
    """At a cusp one leg was driven in reverse, and that is taken to be the shorter."""
    legs = []
    for part in unbroken(track):
        steps = np.diff(part[:, :2], axis=0)
        some = np.split(part, np.flatnonzero((steps[1:] * steps[:-1]).sum(axis=1) < 0) + 1)
        legs += max(some[::2], some[1::2], key=lambda own: sum(map(curves.length, own)))
    return legs


def _on_the_ground(way: Array, load: Callable[[Key], Tile | None], resolution: float) -> Array:
    heights = np.full(len(way), np.nan)
    keys, cells = np.divmod(np.floor(way[:, :2] / resolution).astype(int), TILE)
    for index, ((x, y), (column, row), own) in enumerate(zip(keys.tolist(), cells, way[:, 2], strict=True)):
        if tile := load((x, y)):
            heights[index] = tile.surface(tile.depth_at(own) if np.isfinite(own) else HIGHEST).height[row, column]
    steps, known = np.arange(len(way)), np.isfinite(heights)
    heights = np.interp(steps, steps[known], heights[known]) if known.any() else np.nan_to_num(way[:, 2])
    return np.column_stack([way[:, :2], heights])
