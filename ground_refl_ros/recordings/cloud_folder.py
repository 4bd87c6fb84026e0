"""A folder with a file for each sweep: PCD, or KITTI's or nuScenes' .bin. It is presented as one cloud topic."""

import bisect
import re
from collections.abc import Iterator, Set
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError, one_line
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.parts import NEVER, Part, Record, check_size
from ground_refl_ros.sensing.clocks import units_per_second
from ground_refl_ros.sensing.clouds import TIME_FIELDS, TURN_SECONDS
from ground_refl_ros.sensing.layouts import CLOUD
from ground_refl_ros.sensing.messages import cloud_of, header_of, typestore
from ground_refl_ros.textfiles import read_text

TOPIC, FRAME = "/points", "lidar"
_SUFFIXES = (".pcd", ".bin")
_TIMES_FILES = ("times.txt", "timestamps.txt")
_BIN_FIELDS = ("x", "y", "z", "intensity", "ring")  # KITTI has the first four
_EPOCH = 1e8  # seconds; a smaller whole number counts the files, and a smaller point time is from the stamp
_MOST_SKIPPED = 5  # turns from one file to the next. More, and they are rather keyframes, which poses must still join.
_TIME_IN_NAME = re.compile(r"(\d{10})_(\d{3,9})(?!\d)|(\d+)(?:\.(\d+))?")


def find_clouds(folder: Path) -> list[Path]:
    """Its own, or else those of the one folder within it that has any, as in a KITTI sequence."""
    for pattern in ("[!.]*", "*/[!.]*", "*/*/[!.]*"):
        files = [path for path in folder.glob(pattern) if path.suffix.lower() in _SUFFIXES and path.is_file()]
        if len(holders := sorted({str(path.parent) for path in files})) > 1:
            raise InputError(f"{folder} holds several folders of clouds; name one of: {', '.join(holders[:5])}")
        if files:
            return sorted(files, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name))
    return []


class CloudFolder(Part):
    def __init__(self, path: Path, files: list[Path]) -> None:
        super().__init__(path)
        self.folder, self.topics = files[0].parent, {TOPIC: CLOUD}
        self.stamps = self._stamps(files)  # nanoseconds, in the order of the names
        self._sweeps = sorted(one for one in zip(self.stamps, files, strict=True) if 0 <= one[0] < NEVER)
        if not self._sweeps:
            raise InputError(f"{path}: no cloud has a usable time")
        self.damaged |= len(self._sweeps) < len(files)
        self.start, self.end = self._sweeps[0][0], self._sweeps[-1][0]

    def _stamps(self, files: list[Path]) -> list[int]:
        stamps = _listed_times(self.folder, len(files)) or _named_times(files)
        own = _time_of_points(files[0])
        if own >= 0 and not (stamps and abs(stamps[0] - own) < 0.5e9):
            return [_time_of_points(path) for path in files]
        if not stamps:
            self.notes.append(
                f"{self.path.name} has no times in its points, its names or a times.txt, so it is taken to be at "
                f"{1 / TURN_SECONDS:g} Hz from time 0"
            )
        return stamps or [round(turns * TURN_SECONDS * 1e9) for turns in _counted_turns(files)]

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        low, high = (bisect.bisect_left(self._sweeps, time, key=lambda one: one[0]) for time in (start, stop))
        for stamp, path in self._sweeps[low:high]:
            try:
                cloud = cloud_of(header_of(stamp, FRAME), _read(path))
            except InputError:
                self.damaged = True
            else:
                yield Record(stamp, TOPIC, typestore().serialize_cdr(cloud, CLOUD))


def _read(path: Path) -> Array:
    """Structured, in one row."""
    check_size(path.stat().st_size, path)
    if path.suffix.lower() == ".bin":
        values = np.fromfile(path, "<f4")
        rings = values[4::5] if len(values) % 5 == 0 else np.array([np.nan])
        width = 5 if np.isin(rings, np.arange(limits.LASERS_PER_SENSOR)).all() else 4
        if len(values) % width:
            raise InputError(f"{path} is not a .bin of 4 or 5 float32 a point")
        points: Array = values.view([(name, "<f4") for name in _BIN_FIELDS[:width]])
        return points
    from pypcd4.pypcd4 import PointCloud

    try:
        return np.atleast_1d(PointCloud.from_path(path).pc_data)
    except Exception as error:  # Damaged bytes fail anywhere in the library.
        raise InputError(f"{path} is not a readable PCD file: {one_line(error)}") from error


def _time_of_points(path: Path) -> int:
    """Of the last, if they have times of their own. Else -1."""
    with suppress(InputError):
        points = _read(path)
        for name in points.dtype.names or ():
            if name.lower() in TIME_FIELDS and points[name].itemsize == 8 and len(points):
                last = float(np.nan_to_num(np.quantile(np.nan_to_num(points[name]), 0.99)))
                if last > 10 * _EPOCH:
                    return round(last / units_per_second(last) * 1e9)
    return -1


def _named_times(files: list[Path]) -> list[int]:
    stamps = []
    for path in files:
        *_, parts = [("",) * 4, *_TIME_IN_NAME.findall(path.stem)]
        whole, fraction = parts[0] or parts[2], parts[1] or parts[3]
        if not whole or (not fraction and int(whole) < _EPOCH):
            return []
        stamps.append(_nanoseconds(f"{whole}.{fraction}"))
    return stamps


def _counted_turns(files: list[Path]) -> list[float]:
    """From the first file to each. Where their numbers skip, sweeps were dropped."""
    numbers = [int(["0", *re.findall(r"\d{1,9}", path.stem)][-1]) for path in files]
    steps = np.diff(numbers)
    turns = np.minimum(steps / steps.min(), _MOST_SKIPPED) if len(steps) and steps.min() > 0 else np.ones(len(steps))
    return [0.0, *np.cumsum(turns).tolist()]


def _listed_times(folder: Path, count: int) -> list[int]:
    """A line for each file: seconds, or a date and a time in UTC."""
    found = [
        one / name for one in (folder, folder.absolute().parent) for name in _TIMES_FILES if (one / name).is_file()
    ]
    if not found:
        return []
    lines = [line.strip() for line in read_text(found[0]).split("\n") if line.strip() and not line.startswith("#")]
    if len(lines) != count:
        raise InputError(f"{found[0]} has {len(lines)} times for {count} clouds")
    try:
        return [
            int(np.datetime64(line, "ns").astype(np.int64)) if ":" in line else _nanoseconds(line.split()[-1])
            for line in lines
        ]
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"{found[0]} must hold seconds, or a date and a time, on each line") from error


def _nanoseconds(number: str) -> int:
    return int(Decimal(number) * 10**9 / units_per_second(float(number)))
