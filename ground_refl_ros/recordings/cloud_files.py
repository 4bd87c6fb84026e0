"""One file of points, as a structured array: PCD, PLY, LAS, LAZ, or KITTI's or nuScenes' .bin."""

import io
import re
import struct
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError, one_line
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.parts import check_size

_BIN_FIELDS = ("x", "y", "z", "intensity", "ring")  # KITTI has the first four
_PCD_DATA = re.compile(rb"^DATA[ \t]+(\w+)[^\n]*\n", re.MULTILINE)
_NO_SPACE = re.compile(rb"\S")
_LAS_COUNTS_AT = 96  # bytes into the header: where the points start, and how many records come before them
_PCD_LISTS = ("FIELDS", "SIZE", "TYPE", "COUNT")

Columns = Mapping[str, Array]


def read_points(path: Path) -> Array:
    """In one row. CloudCompare's `scalar_` is taken off the names."""
    try:
        check_size(path.stat().st_size, path)
        with np.errstate(all="ignore"):
            columns = _READERS[path.suffix.lower()](path)
        named = {name.lower().removeprefix("scalar_"): np.reshape(column, -1) for name, column in columns.items()}
        points = np.empty(len(named["x"]), [(name, one.dtype.newbyteorder("=")) for name, one in named.items()])
        for name, column in named.items():
            points[name] = column
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Damaged bytes fail anywhere in the libraries, and Rust's panic is no Exception.
        raise InputError(f"{path} is not a readable {path.suffix[1:].upper()} file: {one_line(error)}") from error
    return points


def _check_count(count: int, path: Path) -> None:
    if count > limits.POINTS_PER_CLOUD:
        raise InputError(f"{path}: {count} points in a cloud is over the limit of {limits.POINTS_PER_CLOUD}")


def _bin(path: Path) -> Columns:
    values = np.fromfile(path, "<f4")
    rings = values[4::5] if len(values) % 5 == 0 else np.array([np.nan])
    width = 5 if np.isin(rings, np.arange(limits.LASERS_PER_SENSOR)).all() else 4
    if len(values) % width:
        raise InputError(f"{path} is not a .bin of 4 or 5 float32 a point")
    return dict(zip(_BIN_FIELDS, values.reshape(-1, width).T, strict=False))


def _pcd(path: Path) -> Columns:
    """The library is given a header that is sane and has no empty fields, and text with single spaces."""
    from pypcd4.pypcd4 import PointCloud

    data = path.read_bytes()
    if (end := _PCD_DATA.search(data)) is None:
        raise ValueError("it has no DATA line")
    lines = (line.split() for line in data[: end.start()].decode("latin-1").split("\n"))
    header = {words[0]: words[1:] for words in lines if words and not words[0].startswith("#")}
    counts = [int(count) for count in header.setdefault("COUNT", ["1"] * len(header["FIELDS"]))]
    if sum(map(abs, counts)) > limits.FIELDS_PER_POINT:
        raise InputError(f"{path}: its COUNT is over the limit of {limits.FIELDS_PER_POINT} values a point")
    count = int(header["POINTS"][0])
    _check_count(count, path)
    check_size(count * sum(counts), path)
    for key in _PCD_LISTS:
        header[key] = [word for word, values in zip(header[key], counts, strict=True) if values]
    if not count:
        return dict.fromkeys(header["FIELDS"], np.zeros(0, np.float32))
    if not _NO_SPACE.search(data, end.end()):
        raise ValueError("its points are missing")
    body: bytes | memoryview = memoryview(data)[end.end() :]
    if end[1] == b"ascii":
        body = b"\n".join(b" ".join(line.split()) for line in bytes(body).splitlines())
    head = "".join(f"{key} {' '.join(words)}\n" for key, words in header.items()).encode() + b"DATA %s\n" % end[1]
    points = np.atleast_1d(PointCloud.from_fileobj(io.BytesIO(head + body)).pc_data)  # type: ignore[arg-type]
    return {name: points[name] for name in points.dtype.names or () if name in header["FIELDS"]}


def _ply(path: Path) -> Columns:
    from trimesh.exchange.ply import load_ply

    with path.open("rb") as file:
        vertices = load_ply(file, skip_materials=True)["metadata"]["_ply_raw"]["vertex"]
    return {name: vertices["data"][name] for name in vertices["properties"]}


def _las(path: Path) -> Columns:
    """The libraries believe every count: one would read on for ever, and the other end the process."""
    import laspy

    data = path.read_bytes()
    start, records = struct.unpack_from("<II", data, _LAS_COUNTS_AT)
    if records > start or start > len(data):
        raise ValueError(f"its header claims {records} records in {start} bytes")
    with laspy.open(data, laz_backend=laspy.LazBackend.Lazrs, read_evlrs=False) as reader:
        _check_count(reader.header.point_count, path)
        check_size(reader.header.point_count * reader.header.point_format.size, path)
        if reader.header.are_points_compressed:
            (table,) = struct.unpack_from("<q", data, start)
            (table,) = (table,) if table > start else struct.unpack("<q", data[-8:])
            _check_count(struct.unpack_from("<II", data, table)[1], path)
        points = reader.read_points(-1)
    names = ["x", "y", "z", "intensity", *points.point_format.extra_dimension_names]
    columns = {name: np.asarray(points[name]) for name in names}
    if "gps_time" in points.point_format.dimension_names:
        columns.setdefault("time", np.asarray(points["gps_time"]))
    return columns


_READERS: dict[str, Callable[[Path], Columns]] = {".pcd": _pcd, ".bin": _bin, ".ply": _ply, ".las": _las, ".laz": _las}
SUFFIXES = tuple(_READERS)
