"""Poses from TUM, CSV and SBET files, as raw rows for `PoseConverter`."""

import bisect
import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.pose_tables import read_table
from ground_refl_ros.sensing.clocks import GPS_EPOCH, WEEK, leap_seconds

_SBET_SUFFIXES = (".sbet", ".out")
_SBET_FIELDS = 17


@dataclass(frozen=True)
class PoseFile:
    rows: Array  # (N, 8), in time order
    geodetic: bool
    # The file, a stamp of the recording, and when the file was last changed. None for poses that were worked out.
    source: tuple[Path, float, int] | None = None
    unreadable: int = 0  # rows that were left out
    errors: Array = field(default_factory=lambda: np.zeros((0, 3)))  # rows of t and a receiver's `stated_errors`

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process reads the file once for itself. Sent with every job, hours of poses would swamp a cluster."""
        return (_reread, self.source) if self.source else (PoseFile, (self.rows, self.geodetic))

    def around(self, time: float, reach: float) -> Array:
        low, high = (bisect.bisect(self.rows, one, key=lambda row: row[0]) for one in (time - reach, time + reach))
        return self.rows[low:high]


def read_pose_file(path: Path, near: float = 0.0) -> PoseFile:
    """`near` is a stamp of the recording: it tells the week of an SBET's seconds."""
    if path.suffix.lower() in _SBET_SUFFIXES:
        read, geodetic, unreadable = _read_sbet(path, near), True, 0
    else:
        table = read_table(path)
        read, geodetic, unreadable = table.rows, table.geodetic, table.unreadable
    rows = read[np.isfinite(read).all(axis=1)]
    if len(rows) < 2:
        raise InputError(f"{path} holds fewer than two poses")
    if geodetic and abs(rows[:, 1]).max() > 90:
        raise InputError(f"{path} holds a latitude past 90 degrees")
    source = path.absolute(), near, path.stat().st_mtime_ns
    return PoseFile(rows[np.argsort(rows[:, 0], kind="stable")], geodetic, source, unreadable + len(read) - len(rows))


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
