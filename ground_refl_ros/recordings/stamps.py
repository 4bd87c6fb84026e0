"""Times as people and tools spell them, in the names of files and in lists. Dates with no zone are UTC."""

import calendar
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clocks import units_per_second
from ground_refl_ros.textfiles import read_lines

SECOND = 10**9
_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)\D?(\d\d)\D?(\d\d)\D{0,2}(\d\d)\D?(\d\d)\D?(\d\d)(?:[-.,_:]?(\d{1,9}))?"
    r"(?: ?([-+])(\d\d):(\d\d))?"
)
_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d)(?:[.,:](\d{1,9}))?")
_SINCE_EPOCH = re.compile(r"(?<![\d.])(\d{9,19})(?:(?:[-.,;_\s]|_?n(?:ano)?secs?_?)(\d{1,9}))?(?![\deE])")
_DECIMAL = re.compile(r"\d+[.,]\d+(?:[eE][-+]?\d{1,2})?")
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]?\d{1,2})?")
_LONGEST = 200  # characters of a text that are looked at
_IRREGULAR = 3.0  # the most that one step counts against a reading, as a logarithm

_Time = tuple[int, str]  # nanoseconds, and the digits of a fraction of a second that follow


def date_in(text: str) -> float | None:
    """As Unix time, or else as seconds of the day: a date that does not begin with its year can be read two ways."""
    found = _date(text) or _time_of_day(text)
    return found and found[0] / SECOND + float(f"0.{found[1]}")


def times_in(texts: Sequence[str], *, listed: bool = False) -> list[int]:
    """Nanoseconds, by the reading that makes them most even. Empty if the texts hold no times.

    Names come in any order, and a small whole number in them only counts. `listed` texts come in order.
    """
    readings = list(_readings([text[:_LONGEST] for text in texts], listed))
    scores = [_irregularity(np.diff(np.array(one if listed else sorted(one), float))) for one in readings]
    return readings[int(np.argmin(scores))] if min(scores, default=np.inf) < np.inf else []


def read_times(path: Path) -> list[int]:
    """A line for each time, perhaps with an index or a name beside it, under any titles."""
    lines = [line.strip(' \t"') for line in read_lines(path) if not line.startswith(("#", "%"))]
    lines = [line for line in lines if _NUMBER.search(line)]
    return times_in([line for line in lines if line[0].isdigit()] or lines, listed=True)


def _readings(texts: list[str], listed: bool) -> Iterator[list[int]]:
    for read in (_since_epoch, _date, _time_of_day, _decimal, *[_number] * listed):
        times = [found for found in map(read, texts) if found]
        if texts and len(times) == len(texts):
            yield [whole + int(digits.ljust(9, "0")) for whole, digits in times]
            # A count of milli-, micro- or nanoseconds may have lost its leading zeros.
            width = -(-max(len(digits) for _, digits in times) // 3) * 3
            yield [whole + int(digits.rjust(width, "0").ljust(9, "0")) for whole, digits in times]


def _irregularity(steps: Array) -> float:
    if not len(steps):
        return 0.0
    if (usual := np.median(steps)) <= 0:
        return np.inf
    return round(float(np.minimum(abs(np.log(steps.clip(1) / usual)), _IRREGULAR).mean()), 2)


def _date(text: str) -> _Time | None:
    if found := _DATE.search(text):
        *parts, digits, sign, hours, minutes = found.groups("")
        zone = int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes)) if sign else 0
        year, month, day, hour, minute, second = map(int, parts)
        with suppress(ValueError):
            return (
                calendar.timegm(datetime(year, month, day, hour, minute, second).timetuple()) - zone
            ) * SECOND, digits
    return None


def _time_of_day(text: str) -> _Time | None:
    if found := _TIME_OF_DAY.search(text):
        hours, minutes, seconds, digits = found.groups("")
        return (3600 * int(hours) + 60 * int(minutes) + int(seconds)) * SECOND, digits
    return None


def _since_epoch(text: str) -> _Time | None:
    """KITTI's ten digits only count the files."""
    for whole, digits in reversed(_SINCE_EPOCH.findall(text)):
        if int(whole) >= 10**8 and not _date(whole):
            return _nanoseconds(whole), digits if units_per_second(int(whole)) == 1 else ""
    return None


def _decimal(text: str) -> _Time | None:
    found = _DECIMAL.findall(text if "." not in text else text.replace(",", " "))
    return (_nanoseconds(found[-1].replace(",", ".")), "") if found else None


def _number(text: str) -> _Time | None:
    found = _NUMBER.findall(text)
    return (_nanoseconds(found[-1]), "") if found else None


def _nanoseconds(number: str) -> int:
    return int(Decimal(number) * SECOND / units_per_second(float(number)))
