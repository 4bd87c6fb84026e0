"""One layer of a map, as the exporters read it: a tile at a time."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.config import Markings
from ground_refl_ros.errors import ConfigError, MapError
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.markings.extraction import tile_extractor
from ground_refl_ros.progress import Progress
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import Raster, bounds, stitch
from ground_refl_ros.store.tiles import HIGHEST

Region = tuple[float, float, float, float]  # lowest x and y, highest x and y
_HEADROOM = 2.0  # times the range of most cells, by which white may lie above them


@dataclass(frozen=True)
class Box:
    """Cells of the map's grid, from the lowest to just past the highest."""

    left: int
    bottom: int
    right: int
    top: int

    @classmethod
    def of_tiles(cls, keys: Iterable[Key]) -> "Box":
        low, high = bounds(keys)
        return cls(low[0] * TILE, low[1] * TILE, (high[0] + 1) * TILE, (high[1] + 1) * TILE)

    @classmethod
    def of_region(cls, region: Region, resolution: float) -> "Box":
        """The cells that it touches."""
        left, bottom, right, top = (round(value / resolution, 6) for value in region)
        return cls(math.floor(left), math.floor(bottom), math.ceil(right), math.ceil(top))

    @property
    def shape(self) -> tuple[int, int]:
        return self.top - self.bottom, self.right - self.left

    def touches(self, key: Key) -> bool:
        return (
            self.left // TILE <= key[0] <= (self.right - 1) // TILE
            and self.bottom // TILE <= key[1] <= (self.top - 1) // TILE
        )


@dataclass(frozen=True)
class Layer:
    folder: MapFolder
    keys: list[Key]
    load: Callable[[Key], Array | None]
    box: Box

    @classmethod
    def of(
        cls, folder: MapFolder, name: str = "reflectivity", region: Region | None = None, depth: int = HIGHEST
    ) -> "Layer":
        """Whole tiles. `depth` chooses the road, where several cross."""
        folder.check_has_tiles()
        keys = folder.keys()
        if region is not None:
            if not (
                all(abs(value) <= limits.COORDINATE_METRES for value in region)
                and region[0] < region[2]
                and region[1] < region[3]
            ):
                raise ConfigError("--region takes the lowest x and y, and then the highest")
            if not (keys := list(filter(Box.of_region(region, folder.resolution).touches, keys))):
                raise ConfigError("--region holds no tile; 'ground-refl inspect' shows the map's extent")

        def load(key: Key) -> Array | None:
            return getattr(tile.surface(depth), name) if (tile := folder.tile(key)) else None

        return cls(folder, keys, load, Box.of_tiles(keys))

    def cropped(self, region: Region | None = None) -> "Layer":
        """To a region exactly, or else to what is known."""
        if region is not None:
            return replace(self, box=Box.of_region(region, self.folder.resolution))
        return replace(self, box=Box(self._edge(0, 1), self._edge(1, 1), self._edge(0, -1) + 1, self._edge(1, -1) + 1))

    def _edge(self, axis: int, inwards: int) -> int:
        """The outermost known cell. Only the tiles at that edge are read."""
        for _, keys in itertools.groupby(sorted(self.keys, key=lambda key: inwards * key[axis]), lambda key: key[axis]):
            images = ((key, self.load(key)) for key in keys)
            cells = [
                key[axis] * TILE + np.flatnonzero(np.isfinite(one).any(axis=axis))
                for key, one in images
                if one is not None
            ]
            if len(known := np.concatenate([*cells, []])):
                return inwards * int((inwards * known).min())
        raise MapError(f"no ground is known in {self.folder.path}")

    def paint(self, settings: Markings) -> "Layer":
        return replace(self, load=tile_extractor(self.folder.tile, self.folder.description, settings))

    def watched(self, progress: Progress, task: str = "Exporting") -> "Layer":
        done = set[Key]()

        def load(key: Key) -> Array | None:
            done.add(key)
            progress(task, len(done), len(self.keys))
            return self.load(key)

        return replace(self, load=load)

    def shrunk(self, times: int, *, smooth: bool) -> "Layer":
        """Each of its tiles is so many of these a side, and `times` must divide TILE. Only the cells are of use."""
        side, own = TILE // times, set(self.keys)

        def small(key: Key) -> Array | None:
            if key not in own or (image := self.load(key)) is None:
                return None
            squares = image.reshape(side, times, side, times)
            with np.errstate(invalid="ignore"):
                mean: Array = np.nansum(squares, axis=(1, 3)) / np.isfinite(squares).sum(axis=(1, 3))
            return mean if smooth else squares[:, times // 2, :, times // 2]

        def load(key: Key) -> Array:
            x, y = key[0] * times, key[1] * times
            return stitch(small, (x, y), (x + times - 1, y + times - 1), 1.0, side).values

        box = Box(
            self.box.left // times, self.box.bottom // times, -(-self.box.right // times), -(-self.box.top // times)
        )
        return Layer(self.folder, sorted({(x // times, y // times) for x, y in own}), load, box)

    def raster(self) -> Raster:
        rows, columns = self.box.shape
        if rows * columns > limits.IMAGE_CELLS:
            raise MapError(
                f"an image of {columns} x {rows} cells is over the limit of {limits.IMAGE_CELLS}; "
                "export to .tif, or choose a part with --region"
            )
        return self.part(self.box, self.keys)

    def part(self, box: Box, keys: Iterable[Key]) -> Raster:
        """From those of some tiles that touch a box."""
        values, resolution = np.full(box.shape, np.nan, np.float32), self.folder.resolution
        for key in filter(box.touches, keys):
            if (image := self.load(key)) is not None:
                row, column = key[1] * TILE - box.bottom, key[0] * TILE - box.left
                target = values[max(row, 0) : row + TILE, max(column, 0) : column + TILE]
                target[:] = image[max(-row, 0) :, max(-column, 0) :][: target.shape[0], : target.shape[1]]
        return Raster(values, (box.left * resolution, box.bottom * resolution), resolution)


def display_range(values: Array) -> tuple[float, float]:
    """The reflectivities to draw as black and as white. A few very bright cells saturate, and darken nothing."""
    some = values.reshape(-1)[:: values.size // 2_000_000 | 1]
    some = some[np.isfinite(some)]
    if not len(some):
        return 0.0, 255.0
    low, dark, middle, light, high = np.quantile(some, [0.01, 0.1, 0.5, 0.9, 0.997])
    high = min(high, light + max(_HEADROOM * (light - dark), middle))
    return float(low - 0.1 * (high - low)), float(max(high, low + 1e-3))


def shades(values: Array, limits: tuple[float, float], top: int) -> Array:
    """Whole numbers from 0, dark, to `top`, bright; 0 where unknown."""
    out = np.empty(values.shape, np.uint8)
    for row in range(0, len(values), TILE):  # A band at a time, to spare memory.
        share = (values[row : row + TILE] - limits[0]) / (limits[1] - limits[0])
        out[row : row + TILE] = np.rint(np.nan_to_num(np.clip(share, 0, 1)) * top)
    return out


def occupancy(values: Array, limits: tuple[float, float]) -> Array:
    """int8 for an OccupancyGrid: paint is low, because 0 is drawn white, and -1 is unknown."""
    cells = (100 - shades(values, limits, 100)).view(np.int8)
    cells[np.isnan(values)] = -1
    return cells
