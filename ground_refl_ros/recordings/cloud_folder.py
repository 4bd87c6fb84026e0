"""A folder with a file for each sweep, as one topic of clouds."""

import bisect
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from pathlib import Path

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.cloud_files import SUFFIXES, read_points
from ground_refl_ros.recordings.parts import NEVER, Part, Record
from ground_refl_ros.recordings.stamps import SECOND, read_times, times_in
from ground_refl_ros.sensing.clocks import units_per_second
from ground_refl_ros.sensing.clouds import TIME_FIELDS, TURN_SECONDS
from ground_refl_ros.sensing.layouts import CLOUD

TOPIC, FRAME = "/points", "lidar"
_DEPTHS = ("[!.]*", "*/[!.]*", "*/*/[!.]*", "*/*/*/[!.]*")
_TIMES_FILES = ("times.txt", "timestamps.txt", "times.csv", "timestamps.csv")
_MOST_SKIPPED = 5  # turns from one file to the next. More, and they are rather keyframes, which poses must still join.
_NAMED_STRAYS = 5


def find_clouds(folder: Path) -> tuple[list[Path], list[Path]]:
    """The sweeps, which are the nearest series of like names, and the other clouds that were passed on the way."""
    passed: list[Path] = []
    for pattern in _DEPTHS:
        files = sorted(path for path in folder.glob(pattern) if path.suffix.lower() in SUFFIXES and path.is_file())
        passed += files
        series = defaultdict(list)
        for path in files:
            series[path.parent, re.sub(r"\d[\d.]*", "0", path.stem)].append(path)
        longest = max(series.values(), key=len, default=[])
        if len(longest) > 1:
            _check_one_folder(folder, [one[0] for one in series.values() if 2 * len(one) > len(longest)])
            sweeps = _one_of_each_name(longest)
            return sweeps, sorted(set(passed) - set(sweeps))
    _check_one_folder(folder, passed)
    return passed, []


def _check_one_folder(folder: Path, files: Sequence[Path]) -> None:
    if len(holders := sorted({str(path.parent) for path in files})) > 1:
        raise InputError(f"{folder} holds several folders of clouds; name one of: {', '.join(holders[:5])}")


def _one_of_each_name(files: list[Path]) -> list[Path]:
    """A sweep may lie there in two formats. In the order of the numbers in the names."""
    formats = Counter(path.suffix for path in files)
    chosen = {path.stem: path for path in sorted(files, key=lambda path: formats[path.suffix])}
    return sorted(chosen.values(), key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name))


class CloudFolder(Part):
    """`pose_times` time the clouds if nothing else does. There is one for each, but perhaps the last."""

    def __init__(self, path: Path, files: list[Path], strays: Sequence[Path] = (), pose_times: Sequence[int] = ()):
        super().__init__(path)
        self.folder, self.topics, self.untimed = files[0].parent, {TOPIC: CLOUD}, False
        named = times_in([file.stem for file in files])
        if named:
            named, files = map(list, zip(*sorted(zip(named, files, strict=True)), strict=True))
        self.numbers = [int(["0", *re.findall(r"\d{1,18}", file.stem)][-1]) for file in files]
        self.stamps = self._stamps(files, self._listed_times() or named, pose_times)  # nanoseconds, one for each file
        self._sweeps = sorted(one for one in zip(self.stamps, files, strict=True) if 0 <= one[0] < NEVER)
        if not self._sweeps:
            raise InputError(f"{path}: no cloud has a usable time")
        self.damaged |= len(self._sweeps) < len(files)
        self.start, self.end = self._sweeps[0][0], self._sweeps[-1][0]
        self._period = min(float(np.median([*np.diff(self.stamps) / SECOND, TURN_SECONDS])), 1.1 * TURN_SECONDS)
        if strays:
            names = [one.name for one in strays[:_NAMED_STRAYS]] + ["and more"] * (len(strays) > _NAMED_STRAYS)
            self.notes.append(f"skipped, as not of the series of {files[0].name}: {', '.join(names)}")

    def rows_by_number(self, count: int) -> list[int]:
        """Each cloud's row in a list of the whole drive, of which this may be an excerpt. Empty if it cannot be."""
        rising = len(set(self.numbers)) == len(self.numbers)
        return self.numbers if rising and max(self.numbers) < count else []

    def _stamps(self, files: list[Path], stamps: list[int], pose_times: Sequence[int]) -> list[int]:
        own = _time_of_points(files[0])
        if own >= 0 and not (stamps and abs(stamps[0] - own) < SECOND / 2):
            return [_time_of_points(path) for path in files]
        if stamps:
            return stamps
        self.untimed = not pose_times
        if pose_times:
            self.notes.append(f"{self.path.name} has no times, so each cloud is paired with a pose, in their order")
            return [*pose_times, 2 * pose_times[-1] - pose_times[-2]][: len(files)]
        self.notes.append(
            f"{self.path.name} has no times in its points, its names or a times.txt, so it is taken to be at "
            f"{1 / TURN_SECONDS:g} Hz from time 0"
        )
        return [round(turns * TURN_SECONDS * SECOND) for turns in _counted_turns(self.numbers)]

    def _listed_times(self) -> list[int]:
        paths = (folder / name for folder in (self.folder, self.folder.absolute().parent) for name in _TIMES_FILES)
        if (path := next(filter(Path.is_file, paths), None)) is None:
            return []
        times = read_times(path)
        if len(times) == len(self.numbers):
            return times
        if rows := self.rows_by_number(len(times)):
            self.notes.append(f"{path} has {len(times)} times, which are matched to the clouds by their numbers")
        else:
            self.notes.append(f"{path} has {len(times)} times for {len(self.numbers)} clouds, so it is set aside")
        return [times[row] for row in rows]

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        low, high = (bisect.bisect_left(self._sweeps, time, key=lambda one: one[0]) for time in (start, stop))
        for stamp, path in self._sweeps[low:high]:
            try:
                points = read_points(path)
            except InputError as error:
                self.damaged, self.fault = True, self.fault or str(error)
            else:
                yield Record(stamp, TOPIC, b"", self._timed(points))

    def _timed(self, points: Array) -> Array:
        """KITTI's raw sweeps are not corrected for motion, and are stamped as the clockwise turn passes ahead."""
        if self.folder.absolute().parts[-2:] != ("velodyne_points", "data") or "ring" in (points.dtype.names or ()):
            return points
        timed = np.empty(len(points), [*points.dtype.descr, ("time", "f4")])
        timed[list(points.dtype.names or ())] = points
        timed["time"] = np.arctan2(points["y"], points["x"]) * (-self._period / (2 * np.pi))
        return timed


def _time_of_points(path: Path) -> int:
    """Of the last, if they are Unix times. Else -1."""
    with suppress(InputError):
        points = read_points(path)
        for name in points.dtype.names or ():
            if name in TIME_FIELDS and points[name].itemsize == 8 and len(points):
                last = float(np.nan_to_num(np.quantile(np.nan_to_num(points[name]), 0.99)))
                if last > 1e9:
                    return round(last / units_per_second(last) * SECOND)
    return -1


def _counted_turns(numbers: list[int]) -> list[float]:
    """From the first file to each. Where their numbers skip, sweeps were dropped."""
    steps = np.diff(numbers)
    turns = np.minimum(steps / steps.min(), _MOST_SKIPPED) if len(steps) and steps.min() > 0 else np.ones(len(steps))
    return [0.0, *np.cumsum(turns).tolist()]
