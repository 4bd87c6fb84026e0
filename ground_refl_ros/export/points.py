"""The ground as points, one for each cell, written a tile at a time."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ground_refl_ros.errors import MapError, one_line
from ground_refl_ros.export.layer import Box, Layer
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.progress import Progress
from ground_refl_ros.store import files

FLOAT32_REACH = 2.0**17  # metres within which float32 holds a place to 4 mm
_MILLIMETRE, _GROUND = 0.001, 2  # LAS's unit here, and its class
_LAS_REACH = 2**31 * _MILLIMETRE


def ground_points(layer: Layer, depth: int | None, progress: Progress, stride: int = 1) -> Iterator[Array]:
    """(N, 4) of x, y, z and reflectivity, within the layer's box. With no `depth`, they are of every level."""
    box, folder = layer.box, layer.folder
    for done, key in enumerate(layer.keys, 1):
        if tile := folder.tile(key):
            rows, columns = np.indices((TILE, TILE)) + np.array(key[::-1])[:, None, None] * TILE
            wanted = (box.left <= columns) & (columns < box.right) & (box.bottom <= rows) & (rows < box.top)
            wanted &= (rows % stride == 0) & (columns % stride == 0)
            above = np.full((TILE, TILE), np.nan)
            for surface in [tile, *tile.below] if depth is None else [tile.surface(depth)]:
                own = wanted & np.isfinite(surface.reflectivity + surface.height) & ~(abs(surface.height - above) <= 1)
                places = (np.column_stack([columns[own], rows[own]]) + 0.5) * folder.resolution
                yield np.column_stack([places, surface.height[own], surface.reflectivity[own]])
                above = surface.height
        progress("Exporting", done, len(layer.keys))


def reach(box: Box, resolution: float) -> float:
    """The greatest x or y, in size."""
    return max(map(abs, (box.left, box.right, box.bottom, box.top))) * resolution


def write_pcd(points: Iterable[Array], layer: Layer, path: Path) -> None:
    """Binary, in the map's frame. Its x and y are doubles where floats would be too coarse."""
    size = 4 if reach(layer.box, layer.folder.resolution) < FLOAT32_REACH else 8
    layout = np.dtype([("x", f"<f{size}"), ("y", f"<f{size}"), ("z", "<f4"), ("intensity", "<f4")])
    crs = " ".join(layer.folder.description.georeference.crs.split())

    def header(count: int) -> bytes:
        lines = [f"# CRS: {crs or 'none'}", "VERSION 0.7", "FIELDS x y z intensity", f"SIZE {size} {size} 4 4"]
        lines += ["TYPE F F F F", "COUNT 1 1 1 1", f"WIDTH {count:012d}", "HEIGHT 1", "VIEWPOINT 0 0 0 1 0 0 0"]
        return "\n".join([*lines, f"POINTS {count:012d}", "DATA binary\n"]).encode()

    with files.replacing(path) as partial, partial.open("wb") as file:
        file.write(header(count := 0))
        for some in points:
            file.write(np.rec.fromarrays(list(some.T), dtype=layout).tobytes())
            count += len(some)
        file.seek(0)
        file.write(header(count))


def write_laz(points: Iterable[Array], layer: Layer, path: Path) -> None:
    """LAS 1.4, with the map's CRS and with heights as they were given."""
    import laspy
    import lazrs
    import pyproj

    box, description = layer.box, layer.folder.description
    if max(box.shape) * description.resolution > _LAS_REACH:
        raise MapError("a .laz file cannot span so far; choose a part with --region")
    header, georeference = laspy.LasHeader(point_format=6, version="1.4"), description.georeference
    header.scales = np.full(3, _MILLIMETRE)
    header.offsets = np.floor(np.array([box.left, box.bottom, 0]) * description.resolution)
    if georeference:
        header.add_crs(pyproj.CRS(georeference.crs))
    try:
        with (
            files.replacing(path) as partial,
            partial.open("wb") as file,
            laspy.open(file, "w", header=header, do_compress=True, closefd=False) as out,
        ):
            for some in filter(len, points):
                record = laspy.ScaleAwarePointRecord.zeros(len(some), header=header)
                record.x, record.y, record.z = some[:, 0], some[:, 1], georeference.ellipsoidal(some[:, 2])
                record.intensity = np.clip(np.rint(some[:, 3] * 256), 0, 2**16 - 1).astype(np.uint16)
                record.classification[:] = _GROUND
                record.return_number[:] = record.number_of_returns[:] = 1
                out.write_points(record)
    except lazrs.LazrsError as error:
        raise MapError(f"cannot write {path}: {one_line(error)}") from error
