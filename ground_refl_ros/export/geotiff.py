"""GeoTIFF, written and read a tile at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioError
from rasterio.transform import Affine
from rasterio.warp import reproject
from rasterio.windows import Window

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError, MapError, one_line
from ground_refl_ros.export.layer import Layer
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.store import files
from ground_refl_ros.store.mosaic import bounds


def tile_transform(key: Key, resolution: float) -> Affine:
    """From the column and row of an image whose top left tile is `key`, to the map."""
    return Affine(resolution, 0, key[0] * TILE * resolution, 0, -resolution, (key[1] + 1) * TILE * resolution)


def write_geotiff(bands: Mapping[str, Layer], path: Path) -> None:
    """Float32 bands with NaN as no-data. Where there is no tile, nothing is stored."""
    first = next(iter(bands.values()))
    (rows, columns), (low, high) = first.shape, bounds(first.keys)
    if max(rows, columns) > limits.GEOTIFF_CELLS_PER_SIDE:
        raise MapError(
            f"a GeoTIFF of {columns} x {rows} cells is over the limit of {limits.GEOTIFF_CELLS_PER_SIDE} a side; "
            "choose a part with --region"
        )
    description = first.folder.description
    profile = {
        "driver": "GTiff", "dtype": "float32", "nodata": np.nan, "count": len(bands), "width": columns, "height": rows,
        "crs": description.georeference.crs or None,
        "transform": tile_transform((low[0], high[1]), description.resolution),
        "tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band", "compress": "deflate",
        "sparse_ok": True, "bigtiff": "yes" if len(first.keys) * len(bands) > 5000 else "no",
    }  # fmt: skip
    try:
        with (
            files.replacing(path) as partial,
            rasterio.Env(GDAL_CACHEMAX=64 * 2**20),
            rasterio.open(partial, "w", **profile) as out,
        ):
            out.descriptions = tuple(bands)
            for key in first.keys:
                window = Window((key[0] - low[0]) * TILE, (high[1] - key[1]) * TILE, TILE, TILE)
                for band, layer in enumerate(bands.values(), 1):
                    if (values := layer.load(key)) is not None:
                        out.write(values[::-1], band, window=window)
    except RasterioError as error:
        raise MapError(f"cannot write {path}: {one_line(error)}") from error


@contextmanager
def reference_tiles(path: Path, resolution: float) -> Iterator[Callable[[Key], Array]]:
    """A loader of band 1 of a raster in the map's coordinates, resampled to the map's tiles."""
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        with rasterio.open(path) as source:

            def load(key: Key) -> Array:
                out, grid = np.full((TILE, TILE), np.nan, np.float32), tile_transform(key, resolution)
                crs = source.crs or "EPSG:3857"  # Any will do: both share it.
                reproject(
                    rasterio.band(source, 1), out, src_crs=crs, dst_crs=crs, dst_transform=grid, dst_nodata=np.nan
                )
                return out[::-1]

            yield load
    except RasterioError as error:
        raise InputError(f"cannot read {path} as a raster: {one_line(error)}") from error
