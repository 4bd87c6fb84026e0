"""A file of control points: where each lies on the map, and where it is."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError
from ground_refl_ros.textfiles import read_lines

_ALIASES = {
    "name": "name id point label",
    "map_x": "mapx",
    "map_y": "mapy",
    "map_z": "mapz",
    "x": "x east easting",
    "y": "y north northing",
    "z": "z height altitude alt elevation",
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "sigma": "sigma accuracy",
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
_UNIT = re.compile(r"\s*[(\[](m|deg|degrees|°)[)\]]")
_NEEDED = "map_x, map_y, and either x, y or latitude, longitude"
_SIGMA = 0.02  # metres, of a point that states none
_LARGEST = {"latitude": 90.0, "longitude": 180.0}


@dataclass(frozen=True)
class ControlRow:
    name: str
    picked: tuple[float, ...]  # map_x, map_y and perhaps map_z
    target: tuple[float, ...]  # x and y, or latitude and longitude, and perhaps a height
    geodetic: bool
    sigma: float


def read_control_file(path: Path) -> list[ControlRow]:
    lines = ((number, line) for number, line in enumerate(read_lines(path), 1) if line.strip(' \t,;"'))
    header = next((line for _, line in lines if "mapx" in _plain(line)), "")
    header = _UNIT.sub("", header.lstrip("#% ").lower())
    delimiter = next((mark for mark in ";\t|," if mark in header), " ")
    names = [_NAMES.get(_plain(cell), "") for cell in _cells(header, delimiter, path)]
    geodetic = {"latitude", "longitude"} <= set(names)
    if not {"map_x", "map_y"} <= set(names) or geodetic == ({"x", "y"} <= set(names)):
        raise InputError(f"{path} needs a header with the columns {_NEEDED}, in metres and degrees")
    if repeated := next((name for name in names if name and names.count(name) > 1), ""):
        raise InputError(f"{path} has two columns for {repeated}")
    rows = []
    for number, line in (one for one in lines if not one[1].lstrip().startswith("#")):
        cells, where = _cells(line, delimiter, path), f"{path}, line {number}"
        if any(cells[len(names) :]):
            raise InputError(f"{where}: {len(cells)} values, where the header has {len(names)}")
        rows.append(_row(dict(zip(names, cells, strict=False)), f"line {number}", where, geodetic=geodetic))
        if len(rows) > limits.CONTROL_POINTS:
            raise InputError(f"{path} is over the limit of {limits.CONTROL_POINTS} control points")
    return rows


def _plain(text: str) -> str:
    return re.sub(r"[\s_.\-]", "", text.lower())


def _cells(line: str, delimiter: str, path: Path) -> list[str]:
    try:
        return [
            cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"{path}: cannot read the line '{line[:60]}'") from error


def _row(cells: dict[str, str], name: str, where: str, *, geodetic: bool) -> ControlRow:
    def number(column: str) -> float:
        try:
            value = float(cells.get(column, "").replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = math.nan
        if not abs(value) <= (largest := _LARGEST.get(column, limits.COORDINATE_METRES)):
            raise InputError(
                f"{where}: {column} must be a number within {largest:g}, not '{cells.get(column, '')[:30]}'"
            )
        return value

    def numbers(first: str, second: str, optional: str) -> tuple[float, ...]:
        return number(first), number(second), *([number(optional)] if cells.get(optional) else [])

    if (sigma := number("sigma") if cells.get("sigma") else _SIGMA) <= 0:
        raise InputError(f"{where}: sigma must be above 0")
    target = numbers("latitude", "longitude", "z") if geodetic else numbers("x", "y", "z")
    return ControlRow(cells.get("name") or name, numbers("map_x", "map_y", "map_z"), target, geodetic, sigma)
