"""One layer of a map, as the exporters read it: a tile at a time."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Layer:
    folder: MapFolder
    keys: list[Key]
    load: Callable[[Key], Array | None]

    @classmethod
    def of(
        cls, folder: MapFolder, name: str = "reflectivity", region: Region | None = None, depth: int = HIGHEST
    ) -> "Layer":
        """`depth` chooses the road, where several cross."""
        folder.check_has_tiles()
        keys, size = folder.keys(), TILE * folder.resolution
        if region is not None:
            x0, y0, x1, y1 = (value / size for value in region)
            keys = [(x, y) for x, y in keys if x0 < x + 1 and x < x1 and y0 < y + 1 and y < y1]
            if not keys:
                raise ConfigError("--region holds no tile; 'ground-refl inspect' shows the map's extent")
        return cls(folder, keys, lambda key: getattr(tile.surface(depth), name) if (tile := folder.tile(key)) else None)

    def paint(self, settings: Markings) -> "Layer":
        return Layer(self.folder, self.keys, tile_extractor(self.folder.tile, self.folder.description, settings))

    def watched(self, progress: Progress) -> "Layer":
        done = itertools.count(1)

        def load(key: Key) -> Array | None:
            progress("Exporting", next(done), len(self.keys))
            return self.load(key)

        return Layer(self.folder, self.keys, load)

    @property
    def shape(self) -> tuple[int, int]:
        low, high = bounds(self.keys)
        return (high[1] - low[1] + 1) * TILE, (high[0] - low[0] + 1) * TILE

    def raster(self) -> Raster:
        rows, columns = self.shape
        if rows * columns > limits.IMAGE_CELLS:
            raise MapError(
                f"an image of {columns} x {rows} cells is over the limit of {limits.IMAGE_CELLS}; "
                "export to .tif, or choose a part with --region"
            )
        keys = set(self.keys)
        return stitch(lambda key: self.load(key) if key in keys else None, *bounds(keys), self.folder.resolution)


def display_range(values: Array) -> tuple[float, float]:
    """The reflectivities to draw as black and as white."""
    some = values.reshape(-1)[:: values.size // 2_000_000 | 1]
    some = some[np.isfinite(some)]
    if not len(some):
        return 0.0, 255.0
    low, high = np.quantile(some, [0.01, 0.997])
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
