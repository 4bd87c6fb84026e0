"""The map around the vehicle, as the images that matching needs. It is only ever read."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ground_refl_ros.errors import MapError, log
from ground_refl_ros.kernels import Array, inlined
from ground_refl_ros.localization.layers import Layers
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import around, stitch, tile_of
from ground_refl_ros.store.tiles import HIGHEST, Tile

_PREPARED_TILES = 20
_REACH = 36.0  # metres of map that are always at hand around the vehicle


@dataclass(frozen=True)
class Patch:
    """Float32 images, row 0 at the lowest y, NaN where unknown. Each is made when it is first asked for."""

    corner: Array  # (2,) metres
    resolution: float
    make: Callable[[str], Array]

    @functools.cached_property
    def reflectivity(self) -> Array:
        return self.make("reflectivity")

    @functools.cached_property
    def detail(self) -> Array:
        """Reflectivity less its blur."""
        return self.make("detail")

    @functools.cached_property
    def trust(self) -> Array:
        """0..1: how well a cell was seen, against the rest of its tile."""
        return self.make("trust")

    @functools.cached_property
    def plain(self) -> Array:
        """The trust, where the ground is even. A kerb ends wherever a car hid it, and a wheel is no mark."""
        return self.make("plain")

    @functools.cached_property
    def merit(self) -> Array:
        """How much a cell can say about the pose."""
        return self.make("merit")

    @functools.cached_property
    def gradient(self) -> Array:
        """The magnitude of the forward differences, which the paper matches."""
        return self.make("gradient")

    @functools.cached_property
    def uprights(self) -> Array:
        """0..1: a ridge along each wall, and a peak on each pole."""
        return self.make("uprights")

    @functools.cached_property
    def has_uprights(self) -> bool:
        return bool((self.uprights > 0).any())

    def origin(self, position: Array) -> Array:
        """A place in the map as column and row, where cell centres are whole numbers."""
        cells: Array = (position - self.corner) / self.resolution - 0.5
        return cells


@inlined
def sample(image: Array, x: Any, y: Any) -> np.float32:
    """Bilinear, at a float32 column and row. NaN outside."""
    inside = (x >= 0) & (x < np.float32(image.shape[1] - 1)) & (y >= 0) & (y < np.float32(image.shape[0] - 1))
    column, row = np.int32(x if inside else np.float32(0)), np.int32(y if inside else np.float32(0))
    a, b = x - np.float32(column), y - np.float32(row)
    left, right, low, high = np.uint32(column), np.uint32(column + 1), np.uint32(row), np.uint32(row + 1)
    below = image[low, left] + a * (image[low, right] - image[low, left])
    above = image[high, left] + a * (image[high, right] - image[high, left])
    return np.float32(below + b * (above - below) if inside else np.float32(np.nan))


class PriorMap:
    """Where roads cross, it gives the one that is nearest to a height."""

    def __init__(self, folder: MapFolder) -> None:
        self.open(folder)

    def open(self, folder: MapFolder) -> None:
        """All that was read before is forgotten."""
        self.folder, keys = folder, np.array(folder.keys() or [(0, 0)])
        self._corners = np.array([keys.min(axis=0), keys.max(axis=0) + 1]) * TILE * folder.resolution
        self._reach = int(np.ceil(_REACH / (TILE * folder.resolution)))
        cached = functools.lru_cache(max(_PREPARED_TILES, (2 * self._reach + 2) ** 2))
        # Neither refers to this object, so its tiles are freed with it and do not wait for the cycle collector.
        self._tile = functools.partial(_read, folder, set())
        self._surface = cached(functools.partial(_prepare, self._tile, folder.resolution))
        self._centre: Key | None = None
        self._depths: dict[Key, int] = {}
        self._crossings: dict[Key, Tile] = {}  # the tiles at hand that have several surfaces
        self._patch: Patch

    def farthest(self, position: Array) -> float:
        """Metres from there to the far end of the map."""
        return float(np.hypot(*abs(self._corners - position).max(axis=0)))

    @property
    def crossing_heights(self) -> list[float]:
        """Of the roads in the last patch, if they cross."""
        return max((list(tile.crossing_heights) for tile in self._crossings.values()), key=len, default=[])

    def patch(self, position: Array, height: float = np.inf) -> Patch:
        resolution = self.folder.resolution
        moved = self._centre is None or abs(position / (TILE * resolution) - self._centre - 0.5).max() > 0.55
        if moved or self._centre is None:
            self._centre = tile_of(position[0], position[1], resolution)
            (x0, y0), (x1, y1) = around(self._centre, self._reach)
            tiles = {(x, y): self._tile((x, y)) for x in range(x0, x1 + 1) for y in range(y0, y1 + 1)}
            self._crossings = {key: tile for key, tile in tiles.items() if tile and tile.below}
        depths = {key: tile.depth_at(height) for key, tile in self._crossings.items()}
        if moved or depths != self._depths:
            (low, high), surface = around(self._centre, self._reach), self._surface

            def make(layer: str) -> Array:
                def load(key: Key) -> Array | None:
                    return getattr(surface(key, depths.get(key, HIGHEST)), layer, None)

                return stitch(load, low, high, resolution).values

            self._depths, self._patch = depths, Patch(np.array(low) * TILE * resolution, resolution, make)
        return self._patch

    def look_ahead(self, place: Array) -> None:
        """Prepare one more of the tiles around a place that the vehicle is heading for. All at once is a stall."""
        (x0, y0), (x1, y1) = around(tile_of(place[0], place[1], self.folder.resolution), self._reach)
        for key in itertools.product(range(x0, x1 + 1), range(y0, y1 + 1)):
            made = self._surface.cache_info().misses
            if self._surface(key, HIGHEST) and self._surface.cache_info().misses > made:
                return

    def heights(self, xy: Array) -> Array:
        """The ground's under (N, 2) places, on the surfaces of the last patch. NaN where unknown."""
        keys, cells = np.divmod(np.floor(xy / self.folder.resolution).astype(np.int64), TILE)
        found, codes = np.full(len(xy), np.nan), keys[:, 0] + 1j * keys[:, 1]
        for code in np.unique(codes):
            if tile := self._tile(key := (int(code.real), int(code.imag))):
                columns, rows = cells[codes == code].T
                found[codes == code] = tile.surface(self._depths.get(key, HIGHEST)).height[rows, columns]
        return found


def _read(folder: MapFolder, damaged: set[Key], key: Key) -> Tile | None:
    try:
        return None if key in damaged else folder.tile(key)
    except MapError as error:
        damaged.add(key)
        log.warning("%s; it counts as unmapped", error)
        return None


def _prepare(read: Callable[[Key], Tile | None], resolution: float, key: Key, depth: int) -> Layers | None:
    tile = read(key)
    return Layers(tile.surface(depth), resolution) if tile and (tile.confidence > 0).any() else None
