"""Poses from text, as people and their tools write it."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clocks import units_per_second
from ground_refl_ros.sensing.receivers import NO_ORIENTATION
from ground_refl_ros.textfiles import read_text

_ALIASES = {
    "time": "time t stamp timestamp timestamps seconds",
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
_UNIT = re.compile(r"[\s_(\[]+(deg|degrees|rad|radians|°|m|s|ms|us|ns|(?<=\[))[)\]]?$")
# Longer names, such as field.pose.position.x and q_RS_w, by what they begin with and their axis.
_PARTS = {
    "": re.compile(r"(?:^p|position|translation)[_.](?:\w+_)?([xyz])$"),
    "q": re.compile(r"(?:^q|orientation|rotation)[_.](?:\w+_)?([xyzw])$"),
}
_NUMBER = re.compile(r"(?<![^\s,;|\"])[-+\u2212]?(?:[.,]?\d|nan\b|inf\b)", re.IGNORECASE)
_LEAST_COLUMNS = 4


@dataclass(frozen=True)
class Table:
    rows: Array  # (N, 8) raw
    geodetic: bool
    unreadable: int  # rows that are left out


def read_table(path: Path) -> Table:
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [(number, line.strip()) for number, line in numbered if line.strip(' \t,;"')]
    first = next((index for index, (_, line) in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise InputError(
            f"{path} holds no poses: expected TUM rows (t x y z qx qy qz qw), a CSV with a header, or .sbet"
        )
    delimiter, titles = _delimiter(lines[first][1]), [line for _, line in lines[:first]]
    columns, units = _find_header(titles, delimiter, len(_cells(lines[first][1], delimiter)), path)
    names, rows = _layout(columns, path) if columns else _TUM, []
    for number, line in lines[first:]:
        if not _is_data(line):
            if not line.startswith(("#", "%")) and not _header(line, delimiter):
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
    table = np.array(rows)[np.isfinite(rows).all(axis=1)]
    unreadable = len(rows) - len(table) + sum(bool(re.match(r"\d+[.,]\d|\d{9}", line)) for line in titles)
    return Table(
        _raw_rows(table, names, units, path) if len(table) else np.zeros((0, 8)), "latitude" in names, unreadable
    )


def _find_header(titles: list[str], delimiter: str, width: int, path: Path) -> tuple[dict[str, int], dict[str, str]]:
    """Each name's column and unit. A line that names the columns in unknown words is never passed over."""
    if header := next(filter(None, (_header(line, delimiter) for line in reversed(titles))), None):
        return header
    for line in titles[-1:]:
        cells = _header_cells(line, delimiter)
        prose = line.startswith(("#", "%")) and sum(len(cell) < 3 or "_" in cell for cell in cells) < _LEAST_COLUMNS
        if len(cells) == width and not (prose and delimiter == " ") and not line[0].isdigit():
            raise InputError(f"{path}: the header '{line[:60]}' is not understood; name the columns {', '.join(_TUM)}")
    return {}, {}


def _is_data(line: str) -> bool:
    """A title may hold a few numbers too, but it does not begin with one."""
    least = _LEAST_COLUMNS + (not _NUMBER.match(line.lstrip('"')))
    return not line.startswith(("#", "%")) and len(_NUMBER.findall(line)) >= least


def _delimiter(line: str) -> str:
    marked = next((mark for mark in ";\t|" if line.count(mark) >= _LEAST_COLUMNS - 1), None)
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


def _header_cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"^[#% ]*([\w ]+:)?\s*", "", line).lower()
    line = re.sub(r" +(?=[(\[])", "", line)  # A unit belongs to the name before it.
    return line.split() if delimiter == " " else _cells(line, delimiter)


def _header(line: str, delimiter: str) -> tuple[dict[str, int], dict[str, str]] | None:
    columns: dict[str, int] = {}
    units: dict[str, str] = {}
    for index, cell in enumerate(_header_cells(line, delimiter)):
        unit = _UNIT.search(cell)
        bare = (cell[: unit.start()] if unit else cell).removeprefix("field.")
        if re.fullmatch(r"header[._]?stamp", bare):  # It goes before the time of receipt.
            columns["time"], units["time"] = index, unit[1] if unit else ""
        elif name := _name(bare):
            columns.setdefault(name, index)
            units.setdefault(name, unit[1] if unit else "")
    return (columns, units) if len(columns) >= _LEAST_COLUMNS else None


def _name(cell: str) -> str | None:
    longer = (prefix + found[1] for prefix, part in _PARTS.items() if (found := part.search(cell)))
    return _NAMES.get(re.sub(r"[\s_.\-]", "", cell)) or next(longer, None)


def _layout(columns: dict[str, int], path: Path) -> tuple[str, ...]:
    if "height" in columns:
        columns.setdefault("z", columns["height"])
    turned = columns.keys() & {*_TUM[4:], *_EULER[4:], *_GEODETIC[4:]}
    layouts = (_TUM, _EULER, _GEODETIC) if turned else (_TUM[:4], _GEODETIC[:4])
    names = min(layouts, key=lambda layout: len(set(layout) - set(columns)))
    if missing := [name for name in names if name not in columns]:
        raise InputError(f"{path}: the header lacks {', '.join(missing)}; expected the columns {', '.join(names)}")
    return names


def _raw_rows(table: Array, names: tuple[str, ...], units: dict[str, str], path: Path) -> Array:
    known = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
    table[:, 0] /= known.get(units.get("time", ""), units_per_second(table[0, 0]))
    if units.get("latitude", "").startswith("rad"):
        table[:, 1:3] = np.degrees(table[:, 1:3])
    if len(names) == _LEAST_COLUMNS:
        return np.hstack(
            [table, np.tile([*NO_ORIENTATION, 0] if "latitude" in names else [0, 0, 0, 1], (len(table), 1))]
        )
    if names == _TUM:
        return table
    unit = next(filter(None, (units[name] for name in names[4:])), "")
    if not unit and names == _EULER and abs(table[:, 4:]).max() < 6.3:
        raise InputError(f"{path}: the angles could be degrees or radians; name the column yaw_deg or yaw_rad")
    angles = np.degrees(table[:, 4:]) if unit.startswith("rad") else table[:, 4:]
    if names == _EULER:
        return np.column_stack([table[:, :4], rigid.from_euler(*np.radians(angles.T))])
    return np.column_stack([table[:, :4], angles, np.zeros(len(table))])
