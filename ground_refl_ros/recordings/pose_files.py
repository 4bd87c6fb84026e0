"""Poses from TUM, CSV and SBET files, as raw rows for `PoseConverter`."""

import bisect
import csv
import functools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clocks import GPS_EPOCH, WEEK, leap_seconds
from ground_refl_ros.textfiles import read_text

_SBET_SUFFIXES = (".sbet", ".out")
_SBET_FIELDS = 17

_ALIASES = {
    "time": "time t stamp timestamp timestamps seconds headerstamp",
    "x": "x tx px posx positionx east easting",
    "y": "y ty py posy positiony north northing",
    "z": "z tz pz posz positionz up",
    **{f"q{axis}": f"q{axis} quat{axis} orientation{axis}" for axis in "xyzw"},
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "height": "height altitude alt h",
    "roll": "roll",
    "pitch": "pitch",
    "yaw": "yaw",
    "heading": "heading",
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
_TUM = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
_EULER = ("time", "x", "y", "z", "roll", "pitch", "yaw")
_GEODETIC = ("time", "latitude", "longitude", "height", "roll", "pitch", "heading")
_UNIT = re.compile(r"[\s_(\[]+(deg|degrees|rad|radians|°|m|s|ms|us|ns)[)\]]?$")


@dataclass(frozen=True)
class PoseFile:
    rows: Array  # (N, 8), in time order
    geodetic: bool
    source: tuple[Path, float, int]  # the file, a stamp of the recording, and when the file was last changed

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process reads the file once for itself. Sent with every job, hours of poses would swamp a cluster."""
        return _reread, self.source

    def around(self, time: float, reach: float) -> Array:
        low, high = (bisect.bisect(self.rows, one, key=lambda row: row[0]) for one in (time - reach, time + reach))
        return self.rows[low:high]


def read_pose_file(path: Path, near: float = 0.0) -> PoseFile:
    """`near` is a stamp of the recording: it tells the week of an SBET's seconds."""
    if path.suffix.lower() in _SBET_SUFFIXES:
        rows, geodetic = _read_sbet(path, near), True
    else:
        rows, geodetic = _read_table(path)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < 2:
        raise InputError(f"{path} holds fewer than two poses")
    if geodetic and abs(rows[:, 1]).max() > 90:
        raise InputError(f"{path} holds a latitude past 90 degrees")
    source = path.absolute(), near, path.stat().st_mtime_ns
    return PoseFile(rows[np.argsort(rows[:, 0], kind="stable")], geodetic, source)


@functools.lru_cache(maxsize=2)
def _reread(path: Path, near: float, changed: int) -> PoseFile:
    return read_pose_file(path, near)


def _read_sbet(path: Path, near: float) -> Array:
    try:
        values = np.fromfile(path, "<f8")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    records = values[: len(values) // _SBET_FIELDS * _SBET_FIELDS].reshape(-1, _SBET_FIELDS)
    time, latitude, longitude, height, _, _, _, roll, pitch, heading, wander = records[:, :11].T
    if (
        not len(time)
        or not ((time >= 0) & (time < 2 * WEEK)).all()
        or not (abs(records[:, [1, 2, 7, 8, 9, 10]]) < 13).all()
    ):
        raise InputError(f"{path} is not an SBET file: expected records of 17 float64, with GPS seconds and radians")
    time = time + WEEK * np.cumsum(np.diff(time, prepend=time[0]) < -WEEK / 2)
    if near > 2 * WEEK:
        time = time + GPS_EPOCH - leap_seconds(near)
        time += WEEK * round((near - time[0]) / WEEK)
    angles = np.degrees([roll, pitch, heading - wander])
    return np.column_stack([time, np.degrees(latitude), np.degrees(longitude), height, *angles, 0 * time])


def _read_table(path: Path) -> tuple[Array, bool]:
    lines = [
        (number, line.strip()) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(' \t,;"')
    ]
    data = [line for _, line in lines if _is_data(line)]
    if not data:
        raise InputError(
            f"{path} holds no poses: expected TUM rows (t x y z qx qy qz qw), a CSV with a header, or .sbet"
        )
    delimiter = _delimiter(data[0])
    columns: dict[str, int] = {}
    units: dict[str, str] = {}
    names: tuple[str, ...] = _TUM
    rows: list[list[float]] = []
    for number, line in lines:
        if not _is_data(line):
            if not rows and (header := _header(line, delimiter)):
                columns, units = header
                names = _layout(columns, path)
            elif rows and not line.startswith(("#", "%")) and not _header(line, delimiter):
                raise InputError(f"{path}, line {number}: expected numbers, not '{line[:40]}'")
            continue
        cells = _cells(line, delimiter)
        if not columns and len(cells) != len(_TUM):
            raise InputError(f"{path}, line {number}: {len(cells)} values where TUM has 8; other layouts need a header")
        try:
            wanted = [cells[columns[name]] for name in names] if columns else cells
            rows.append([float(cell.replace(",", ".").replace("\u2212", "-")) for cell in wanted])
        except (ValueError, IndexError):
            raise InputError(f"{path}, line {number}: a value is missing or is not a number in '{line[:60]}'") from None
    table = np.array(rows)
    table = table[np.isfinite(table).all(axis=1)]
    return _raw_rows(table, names, units, path) if len(table) else np.zeros((0, 8)), names == _GEODETIC


def _is_data(line: str) -> bool:
    return not line.startswith(("#", "%")) and len(re.findall(r"(?<![^\s,;|\"])[-+\u2212]?[.,]?\d", line)) >= 5


def _delimiter(line: str) -> str:
    marked = next((mark for mark in ";\t|" if line.count(mark) >= 4), None)
    spaced = len(line.split()) >= 7 and not re.search(r",\s|\s,", line)
    return marked or ("," if "," in line and not spaced else " ")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter in " \t" and "\t\t" not in line and re.fullmatch(r"[-+\d\s.,eE]*", line):
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _header(line: str, delimiter: str) -> tuple[dict[str, int], dict[str, str]] | None:
    line = re.sub(r"^[#% ]*([\w ]+:)?\s*", "", line).lower()
    line = re.sub(r" +(?=[(\[])", "", line)  # A unit belongs to the name before it.
    columns: dict[str, int] = {}
    units: dict[str, str] = {}
    for index, cell in enumerate(line.split() if delimiter == " " else _cells(line, delimiter)):
        unit = _UNIT.search(cell)
        if name := _NAMES.get(re.sub(r"[\s_.\-]", "", cell[: unit.start()] if unit else cell)):
            columns.setdefault(name, index)
            units.setdefault(name, unit[1] if unit else "")
    return (columns, units) if len(columns) >= 4 else None


def _layout(columns: dict[str, int], path: Path) -> tuple[str, ...]:
    if "height" in columns:
        columns.setdefault("z", columns["height"])
    names = min((_TUM, _EULER, _GEODETIC), key=lambda layout: len(set(layout) - set(columns)))
    if missing := [name for name in names if name not in columns]:
        raise InputError(f"{path}: the header lacks {', '.join(missing)}; expected the columns {', '.join(names)}")
    return names


def _raw_rows(table: Array, names: tuple[str, ...], units: dict[str, str], path: Path) -> Array:
    size = abs(table[0, 0])
    guess = 1e9 if size > 1e17 else 1e6 if size > 1e14 else 1e3 if size > 1e11 else 1.0
    table[:, 0] /= {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}.get(units.get("time", ""), guess)
    if names == _TUM:
        return table
    unit = next(filter(None, (units[name] for name in names[4:])), "")
    if not unit and names == _EULER and abs(table[:, 4:]).max() < 6.3:
        raise InputError(f"{path}: the angles could be degrees or radians; name the column yaw_deg or yaw_rad")
    angles = np.degrees(table[:, 4:]) if unit.startswith("rad") else table[:, 4:]
    if names == _EULER:
        return np.column_stack([table[:, :4], rigid.from_euler(*np.radians(angles.T))])
    if units["latitude"].startswith("rad"):
        table[:, 1:3] = np.degrees(table[:, 1:3])
    return np.column_stack([table[:, :4], angles, np.zeros(len(table))])
