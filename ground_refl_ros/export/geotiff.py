"""GeoTIFF, written and read a tile at a time."""

import math
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import RasterioError, RasterioIOError
from rasterio.transform import Affine
from rasterio.warp import reproject
from rasterio.windows import Window

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError, MapError, one_line
from ground_refl_ros.export.layer import Box, Layer
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.store import files

_MOST_WITH_OVERVIEWS, _SHRUNK = 500_000_000, 16  # cells; and times by which a larger one's first overview is smaller
_GDAL = {"GDAL_CACHEMAX": 64 * 2**20, "SPARSE_OK_OVERVIEW": "ON", "GDAL_TIFF_OVR_BLOCKSIZE": 512}


def box_transform(box: Box, resolution: float) -> Affine:
    """From the column and row of its image, north up, to the map."""
    return Affine(resolution, 0, box.left * resolution, 0, -resolution, box.top * resolution)


def _is_utf8(name: str) -> bool:
    return os.fsencode(name) == name.encode(errors="replace")


@contextmanager
def _in_utf8(path: Path) -> Iterator[Path]:
    """Rasterio takes no other paths, so one that is not is reached through links."""
    if _is_utf8(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="ground-refl-") as scratch:
        (folder := Path(scratch, "folder")).symlink_to(path.parent.absolute())
        if _is_utf8(path.name):
            yield folder / path.name
            return
        beside = {path.name, *(name for name in os.listdir(folder) if name.startswith(f"{path.stem}."))}  # world files
        links = {name: Path(scratch, f"raster{quote(os.fsencode(name.removeprefix(path.stem)))}") for name in beside}
        for name, link in links.items():
            link.symlink_to(folder / name)
        yield links[path.name]


def _blocks(layer: Layer) -> Iterator[tuple[Box, list[Key]]]:
    """The file's own blocks that hold anything, each with its tiles. A compressed block must be written whole."""
    box, blocks = layer.box, dict[tuple[int, int], list[Key]]()
    for key in layer.keys:
        tile = Box.of_tiles([key])
        for column in {(tile.left - box.left) // TILE, (tile.right - 1 - box.left) // TILE}:
            for row in {(box.top - tile.top) // TILE, (box.top - 1 - tile.bottom) // TILE}:
                blocks.setdefault((column, row), []).append(key)
    for (column, row), keys in sorted(blocks.items()):
        left, top = box.left + column * TILE, box.top - row * TILE
        if box.left <= left < box.right and box.bottom < top <= box.top:
            yield Box(left, max(top - TILE, box.bottom), min(left + TILE, box.right), top), keys


def write_geotiff(bands: Mapping[str, Layer], path: Path, *, smooth: bool = True) -> None:
    """Float32 bands with NaN as no-data. Where there is no tile, nothing is stored. Codes are not `smooth`."""
    first = next(iter(bands.values()))
    rows, columns = first.box.shape
    if max(rows, columns) > limits.GEOTIFF_CELLS_PER_SIDE:
        raise MapError(
            f"a GeoTIFF of {columns} x {rows} cells is over the limit of {limits.GEOTIFF_CELLS_PER_SIDE} a side; "
            "choose a part with --region"
        )
    beside, resampling = path.with_name(f"{path.name}.ovr"), Resampling.average if smooth else Resampling.nearest
    if rows * columns <= _MOST_WITH_OVERVIEWS:
        _write(bands, path, resampling)
        beside.unlink(missing_ok=True)
        return
    # GDAL would pass over all the empty land between the roads, which takes many times as long as the rest.
    with files.replacing(beside) as partial:
        _write({name: one.shrunk(_SHRUNK, smooth=smooth) for name, one in bands.items()}, partial, resampling)
        _write(bands, path, None)


def _write(bands: Mapping[str, Layer], path: Path, overviews: Resampling | None) -> None:
    first = next(iter(bands.values()))
    box, (rows, columns), description = first.box, first.box.shape, first.folder.description
    profile = {
        "driver": "GTiff", "dtype": "float32", "nodata": np.nan, "count": len(bands), "width": columns, "height": rows,
        "crs": description.georeference.crs or None,
        "transform": box_transform(box, description.resolution),
        "tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band", "compress": "deflate",
        "sparse_ok": True, "bigtiff": "yes" if len(first.keys) * len(bands) > 5000 else "no",
    }  # fmt: skip
    try:
        with files.replacing(path) as partial, _in_utf8(partial) as name, rasterio.Env(**_GDAL):
            with rasterio.open(name, "w", **profile) as out:
                out.descriptions = tuple(bands)
                written = _write_blocks(out, list(bands.values()))
                factors = [2**power for power in range(1, math.ceil(math.log2(max(rows, columns) / TILE)) + 1)]
                if overviews is not None:
                    out.build_overviews(factors, overviews)
            # GDAL does not raise for what it fails to write when it closes the file, as on a full disk.
            with rasterio.open(name) as back:
                if overviews is not None:
                    back.read(out_shape=(1, 1))  # from those that were written last
                if any(_checksum(back.read(band, window=window)) != known for band, window, known in written):
                    raise OSError("it does not read back whole; the disk may be full")
    except (RasterioError, RasterioIOError, CPLE_BaseError) as error:  # Making overviews raises GDAL's own errors.
        raise MapError(f"cannot write {path}: {one_line(error)}") from error


def _write_blocks(out: Any, bands: list[Layer]) -> list[tuple[int, Window, int]]:
    """Returns the band, the window and the checksum of each."""
    box, written = bands[0].box, []
    for block, keys in _blocks(bands[0]):
        window = Window(block.left - box.left, box.top - block.top, *block.shape[::-1])
        for band, layer in enumerate(bands, 1):
            values = layer.part(block, keys).values[::-1]
            out.write(values, band, window=window)
            written.append((band, window, _checksum(values)))
    return written


def _checksum(values: Array) -> int:
    return zlib.crc32(np.nan_to_num(values.astype(np.float32), nan=np.inf).tobytes())


@contextmanager
def reference_tiles(path: Path, resolution: float) -> Iterator[Callable[[Key], Array]]:
    """A loader of band 1 of a raster in the map's coordinates, resampled to the map's tiles."""
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        with _in_utf8(path) as name, rasterio.open(name) as source:

            def load(key: Key) -> Array:
                out, grid = np.full((TILE, TILE), np.nan, np.float32), box_transform(Box.of_tiles([key]), resolution)
                crs = source.crs or "EPSG:3857"  # Any will do: both share it.
                reproject(
                    rasterio.band(source, 1), out, src_crs=crs, dst_crs=crs, dst_transform=grid, dst_nodata=np.nan
                )
                return out[::-1]

            yield load
    # In rasterio 1.3 a RasterioIOError is no RasterioError. GDAL's message may quote a link's target.
    except (RasterioError, RasterioIOError, UnicodeDecodeError) as error:
        raise InputError(f"cannot read {path} as a raster: {one_line(error)}") from error
