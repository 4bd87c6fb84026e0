"""Columns of numbers from text, as people and their tools write it. It is read line by line, however long."""

import array
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.stamps import date_in
from ground_refl_ros.textfiles import read_lines

TUM = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
MATRIX = ("r11", "r12", "r13", "x", "r21", "r22", "r23", "y", "r31", "r32", "r33", "z")
_UNTITLED = {8: TUM, 12: MATRIX, 16: MATRIX, 13: ("time", *MATRIX), 17: ("time", *MATRIX)}  # by the values on a line
_ALIASES = {
    "time": "time t stamp timestamp timestamps seconds sec secs gpstime gpsseconds tow utc utctime datetime unixtime",
    "nanoseconds": "nsec nsecs nanosec nanosecs nanoseconds",
    "x": "x tx px posx positionx east easting",
    "y": "y ty py posy positiony north northing",
    "z": "z tz pz posz positionz up height altitude alt h elevation ellheight hell",
    "down": "down",
    **{f"q{axis}": f"q{axis} quat{axis} orientation{axis} q{index}" for index, axis in enumerate("wxyz")},
    "number": "frame index idx id",
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "roll": "roll phi",  # Beside it, theta is no yaw, and the pitch is found to be missing.
    "pitch": "pitch",
    "yaw": "yaw theta",
    "heading": "heading azimuth",
    "status": "statusstatus fixstatus status",
    **{name: name for name in MATRIX if name[0] == "r"},
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
_UNITS = "deg|degrees|rad|radians|°|m|km|cm|mm|ft|feet|s|ms|us|ns"
_UNIT = re.compile(rf"[\s_(\[]+({_UNITS}|(?<=\[))[)\]]?$|\s*[(\[][^(\[]*[)\]]$")
_STAMP = re.compile(r"header[._]?stamp[._]?(\w*)")
# Longer names, such as field.pose.position.x and q_RS_w, by what they begin with and their axis.
_PARTS = {
    "": re.compile(r"(?:^p|position|translation)[_.](?:\w+_)?([xyz])$"),
    "q": re.compile(r"(?:^q|orientation|rotation)[_.](?:\w+_)?([xyzw])$"),
}
_NUMBER = re.compile(r"(?<![^\s,;|\"])[-+\u2212]?(?:[.,]?\d|nan\b|inf\b)", re.IGNORECASE)
_ARC = re.compile(r"(-?)(\d+(?:\.\d+)?)[°: ]*(?:(\d+(?:\.\d+)?)['\u2032: ]*(?:([\d.]+)[\"\u2033 ]*)?)?([NSEW]?)")
_LEAST_COLUMNS, _MOST_TITLES = 3, 1000


@dataclass
class Table:
    columns: dict[str, Array]  # (N,) each, by their usual names
    units: dict[str, str] = field(default_factory=dict)
    unknown: int = 0  # columns whose names mean nothing here
    unreadable: int = 0  # rows that are left out


@dataclass
class _Header:
    cells: dict[str, slice]  # of a row, for each name. Degrees, minutes and seconds take three.
    units: dict[str, str] = field(default_factory=dict)
    width: int = 0  # 0 if the file has no header

    def widen_arcs(self) -> None:
        starts = [self.cells[name].start for name in ("latitude", "longitude")]
        for name, own in self.cells.items():
            start = own.start + 2 * sum(other < own.start for other in starts)
            self.cells[name] = slice(start, start + (3 if own.start in starts else 1))
        self.width += 4


def usual_name(cell: str) -> str | None:
    longer = (prefix + found[1] for prefix, part in _PARTS.items() if (found := part.search(cell)))
    return _NAMES.get(re.sub(r"[\s_.\-]", "", cell)) or next(longer, None)


def read_table(path: Path) -> Table:
    lines = ((number, line.strip()) for number, line in enumerate(read_lines(path), 1) if line.strip(' \t,;"'))
    titles: list[str] = []
    for number, line in itertools.islice(lines, _MOST_TITLES):
        if _is_data(line):
            delimiter = _delimiter(line)
            header = _find_header(titles, delimiter, _cells(line, delimiter), path)
            values = _read_rows(itertools.chain([(number, line)], lines), header, delimiter, path)
            cut = sum(bool(re.match(r"\d+[.,]\d|\d{9}", title)) for title in titles)
            unknown = max(header.width - sum(one.stop - one.start for one in header.cells.values()), 0)
            return Table(dict(zip(header.cells, values, strict=True)), header.units, unknown, cut)
        titles.append(line)
    raise InputError(f"{path} holds no poses: expected TUM rows (t x y z qx qy qz qw), a CSV with a header, or .sbet")


def _read_rows(lines: Iterator[tuple[int, str]], header: _Header, delimiter: str, path: Path) -> list[Array]:
    columns = [array.array("d") for _ in header.cells]
    width = 0
    for number, line in lines:
        if not (line[0].isdigit() or _is_data(line)):
            if not line.startswith(("#", "%")) and not _header(line, delimiter):
                raise InputError(f"{path}, line {number}: expected numbers, not '{line[:40]}'")
            continue
        cells = _cells(line, delimiter)
        width = width or len(cells)
        if not header.width and len(cells) != width:
            raise InputError(f"{path}, line {number}: {len(cells)} values, where the lines before it have {width}")
        try:
            for column, (name, own) in zip(columns, header.cells.items(), strict=True):
                column.append(_value(" ".join(cells[own]), name))
        except ValueError:
            raise InputError(f"{path}, line {number}: a value is missing or is not a number in '{line[:60]}'") from None
    return [np.frombuffer(column) for column in columns]


def _value(cell: str, name: str) -> float:
    try:
        return float(cell)
    except ValueError:
        plain = cell.replace(",", ".").replace("\u2212", "-")
    if name in ("status", "number"):  # These may be words.
        return 0.0
    if name == "time" and (date := date_in(cell)):
        return date
    if name in ("latitude", "longitude") and (arc := _ARC.fullmatch(plain)):
        size = sum(float(part or 0) / 60**power for power, part in enumerate(arc.groups()[1:4]))
        return -size if arc[1] or arc[5] in ("S", "W") else size
    return float(plain)


def _find_header(titles: list[str], delimiter: str, row: Sequence[str], path: Path) -> _Header:
    """A line that names the columns in unknown words is never passed over."""
    for index in reversed(range(len(titles))):
        if header := _header(titles[index], delimiter):
            for below in titles[index + 1 :]:
                _add_units(header, below)
            extra = len(row) - header.width
            if extra == 4 and {"latitude", "longitude"} <= header.cells.keys():
                header.widen_arcs()
            elif extra > 0 and any(map(_NUMBER.match, row[header.width :])):
                raise InputError(
                    f"{path}: the rows have {len(row)} values and the header {header.width}; name them all"
                )
            return header
    for line in titles[-1:]:
        cells = _header_cells(line, delimiter)
        prose = line.startswith(("#", "%")) and sum(len(cell) < 3 or "_" in cell for cell in cells) <= _LEAST_COLUMNS
        if len(cells) == len(row) and not (prose and delimiter == " ") and not line[0].isdigit():
            raise InputError(f"{path}: the header '{line[:60]}' is not understood; name the columns {', '.join(TUM)}")
    if len(row) not in _UNTITLED:
        raise InputError(f"{path}: {len(row)} values where TUM has 8; other layouts need a header")
    return _Header({name: slice(index, index + 1) for index, name in enumerate(_UNTITLED[len(row)])})


def _add_units(header: _Header, line: str) -> None:
    """From a line of their own, under the names."""
    words = re.findall(r"\([^()]*\)|\[[^\[\]]*\]|[^\s,;|#%\"]+", line.lower())
    for name, own in header.cells.items():
        if len(words) == header.width and re.fullmatch(_UNITS, unit := words[own.start].strip("()[]")):
            header.units[name] = unit


def _is_data(line: str) -> bool:
    """A title may hold a few numbers too, but it does not begin with one."""
    least = _LEAST_COLUMNS + 2 * (not _NUMBER.match(line.lstrip('"')))
    return not line.startswith(("#", "%")) and len(_NUMBER.findall(line)) >= least and not _header(line, " ")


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


def _header(line: str, delimiter: str) -> _Header | None:
    cells = _header_cells(line, delimiter)
    header = _Header({}, width=len(cells))
    for index, cell in enumerate(cells):
        unit = _UNIT.search(cell)
        bare = (cell[: unit.start()] if unit else cell).removeprefix("field.")
        stamp = _STAMP.fullmatch(bare)  # It goes before the time of receipt.
        name = usual_name(stamp[1] or "time") if stamp else usual_name(bare)
        if name and (stamp or name not in header.cells):
            header.cells[name], header.units[name] = slice(index, index + 1), (unit and unit[1]) or ""
    return header if len(header.cells) >= _LEAST_COLUMNS else None
