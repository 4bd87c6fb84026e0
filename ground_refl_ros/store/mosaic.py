"""Tiles stitched into one image."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.store.tiles import HIGHEST, Tile

BORDER = 48  # cells of its neighbours that a tile is looked at with


@dataclass(frozen=True)
class Raster:
    """An image on the map's grid. Row 0 is at the lowest y."""

    values: Array
    corner: tuple[float, float]  # x and y of the lower left corner of cell (0, 0), in metres
    resolution: float

    def window(self, corner: tuple[float, float], shape: tuple[int, int]) -> Array:
        """The cells of another image on the same grid; NaN outside this one."""
        column, row = (
            round((theirs - ours) / self.resolution) for theirs, ours in zip(corner, self.corner, strict=True)
        )
        out = np.full(shape, np.nan, np.float32)
        part = self.values[max(row, 0) : max(row + shape[0], 0), max(column, 0) : max(column + shape[1], 0)]
        out[max(-row, 0) :, max(-column, 0) :][: part.shape[0], : part.shape[1]] = part
        return out


def tile_of(x: float, y: float, resolution: float) -> Key:
    return int(x // (TILE * resolution)), int(y // (TILE * resolution))


def bounds(keys: Iterable[Key]) -> tuple[Key, Key]:
    """The lowest and the highest tile, along each axis."""
    xs, ys = zip(*keys, strict=True)
    return (min(xs), min(ys)), (max(xs), max(ys))


def around(key: Key, reach: int) -> tuple[Key, Key]:
    return (key[0] - reach, key[1] - reach), (key[0] + reach, key[1] + reach)


def stitch(load: Callable[[Key], Array | None], low: Key, high: Key, resolution: float, side: int = TILE) -> Raster:
    """The tiles from `low` to `high`, each `side` cells wide. NaN where `load` gives none."""
    values = np.empty(((high[1] - low[1] + 1) * side, (high[0] - low[0] + 1) * side), np.float32)
    for row, y in enumerate(range(low[1], high[1] + 1)):
        for column, x in enumerate(range(low[0], high[0] + 1)):
            image, cells = load((x, y)), np.s_[row * side : (row + 1) * side, column * side : (column + 1) * side]
            values[cells] = np.nan if image is None else image
    return Raster(values, (low[0] * TILE * resolution, low[1] * TILE * resolution), resolution * TILE / side)


def bordered(load: Callable[[Key], Tile | None], key: Key, layer: str, depth: int = HIGHEST) -> Array:
    """A tile's layer, with a BORDER from its neighbours."""
    whole = stitch(
        lambda other: getattr(tile.surface(depth), layer) if (tile := load(other)) else None, *around(key, 1), 1.0
    )
    near = slice(TILE - BORDER, 2 * TILE + BORDER)
    return np.ascontiguousarray(whole.values[near, near])
