"""Poses from TUM, CSV, KITTI, PCD and SBET files, as raw rows for `PoseConverter`."""

import bisect
import functools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings import cloud_files
from ground_refl_ros.recordings.pose_tables import MATRIX, TUM, Table, read_table, usual_name
from ground_refl_ros.sensing.clocks import GPS_EPOCH, WEEK, leap_seconds, units_per_second
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import GEODETIC_ROWS, RADIANS, Angles, Convention, Coordinates
from ground_refl_ros.sensing.receivers import NO_ORIENTATION

_SBET_SUFFIXES = (".sbet", ".out")
_SBET_FIELDS = 17
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_METRES = {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_FULL_TURN = 6.3  # radians
_NO_FIX = -1  # NavSatFix's status


@dataclass(frozen=True)
class PoseFile:
    rows: Array  # (N, 8), in time order
    convention: Convention = field(default_factory=Convention)
    # The file, a stamp of the recording, and when the file was last changed. None for poses that were worked out.
    source: tuple[Path, float, int] | None = None
    unreadable: int = 0  # rows that were left out
    errors: Array = field(default_factory=lambda: np.zeros((0, 3)))  # rows of t and a receiver's `stated_errors`
    timed: bool = True  # False if there is a row for each cloud, and the first column only counts them

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process reads the file once for itself. Sent with every job, hours of poses would swamp a cluster."""
        return (_reread, self.source) if self.source else (PoseFile, (self.rows, self.convention, None, 0, self.errors))

    def between(self, first: float, last: float) -> Array:
        """With the next row on either side."""
        low, high = (bisect.bisect(self.rows, one, key=lambda row: row[0]) for one in (first, last))
        return self.rows[max(low - 1, 0) : high + 1]


def read_written_poses(path: Path) -> PoseFile:
    """A file that this package has just written needs none of the care that a user's does."""
    return PoseFile(np.loadtxt(path, ndmin=2), source=(path.absolute(), 0.0, path.stat().st_mtime_ns))


def read_pose_file(path: Path, near: float = 0.0, *, judged: bool = False) -> PoseFile:
    """`near` is a stamp of the recording: it tells the week of an SBET's seconds.

    Only poses that will be `judged` by the LiDAR may leave the unit of their angles open, or have no times.
    """
    with np.errstate(all="ignore"):
        if path.suffix.lower() in _SBET_SUFFIXES:
            file = PoseFile(_read_sbet(path, near), GEODETIC_ROWS)
        else:
            table = _of_points(path) if path.suffix.lower() in cloud_files.SUFFIXES else read_table(path)
            file = _of_table(table, path, judged)
    rows = file.rows
    if not (finite := np.isfinite(rows).all(axis=1)).all():
        rows = rows[finite]
    if len(rows) < 2:
        raise InputError(f"{path} holds fewer than two poses")
    if file.convention.geodetic and abs(rows[:, 1]).max() > 90:
        raise InputError(f"{path} holds a latitude past 90 degrees")
    order = np.argsort(rows[:, 0], kind="stable")
    for column in rows.T:
        column[:] = column[order]
    source = path.absolute(), near, path.stat().st_mtime_ns
    return replace(file, rows=rows, source=source, unreadable=file.unreadable + len(file.rows) - len(rows))


@functools.lru_cache(maxsize=2)
def _reread(path: Path, near: float, changed: int) -> PoseFile:
    return read_pose_file(path, near, judged=True)


def _of_points(path: Path) -> Table:
    """As LIO-SAM and its kin keep their keyframes."""
    points = cloud_files.read_points(path)
    columns = {usual: points[name].astype(float) for name in points.dtype.names or () if (usual := usual_name(name))}
    return Table(columns, {"roll": "rad"}, unknown=1)


def _of_table(table: Table, path: Path, judged: bool) -> PoseFile:
    """The table's columns are let go as they are used, so that a long file is never held twice."""
    columns, count = table.columns, len(next(iter(table.columns.values())))
    if "down" in columns:
        columns.setdefault("z", -columns.pop("down"))
    timed, geodetic = "time" in columns, not {"x", "y"} <= columns.keys() and "latitude" in columns
    if "r11" in columns:
        _turn_matrices(columns, path)
    if judged and not (timed or table.unknown):
        columns["time"] = np.arange(count, dtype=float)
    turn = _angle_names(columns)
    names = ["time", *(["latitude", "longitude"] if geodetic else ["x", "y"]), "z", *turn]
    # What is not there is 0, unless it may be there under an unknown name.
    optional = {"z"} if not table.unknown else set()
    optional |= {"roll", "pitch"} if not table.unknown or columns.keys().isdisjoint({"roll", "pitch"}) else set()
    if missing := [name for name in names if name not in columns and name not in optional]:
        raise InputError(f"{path}: the header lacks {', '.join(missing)}; expected the columns {', '.join(names)}")
    rows = np.zeros((count, 8), order="F")
    for index, name in enumerate(names):
        rows[:, index] = columns.pop(name, 0.0)
    if timed:
        latest = np.nan_to_num(rows[:, 0], posinf=0).max(initial=0)
        rows[:, 0] *= _SECONDS.get(table.units.get("time", ""), 1 / units_per_second(latest))
        rows[:, 0] += 1e-9 * columns.get("nanoseconds", 0.0)
    for index, name in enumerate(names[1:4], 1):
        unit = table.units.get(name, "")
        rows[:, index] *= RADIANS if unit.startswith("rad") else _METRES.get(unit, 1.0)
    if geodetic:  # A receiver with no fix goes on sending.
        rows[(columns.get("status", 0) == _NO_FIX) | ~rows[:, 1:3].any(axis=1)] = np.nan
    convention = Convention(Coordinates.DEGREES if geodetic else Coordinates.METRES)
    if not turn:
        rows[:, 4:], convention = ([*NO_ORIENTATION, 0], GEODETIC_ROWS) if geodetic else ([0, 0, 0, 1], convention)
    elif "qw" not in turn:
        unit = next(filter(None, map(table.units.get, turn)), "")
        open_unit = not unit and "yaw" in turn and np.nanmax(abs(rows[:, 4:]), initial=0) < _FULL_TURN
        if open_unit and not judged:
            raise InputError(f"{path}: the angles could be degrees or radians; name the column yaw_deg or yaw_rad")
        angle_unit = RADIANS if open_unit or unit.startswith("rad") else 1.0
        convention = replace(convention, angles=Angles.EULER, compass="heading" in turn, angle_unit=angle_unit)
    return PoseFile(rows, convention, unreadable=table.unreadable, timed=timed)


def _angle_names(columns: dict[str, Array]) -> tuple[str, ...]:
    """Of the kinds of orientation that the columns hint at, the one that they come nearest to."""
    kinds = [TUM[4:], ("roll", "pitch", "yaw"), ("roll", "pitch", "heading")]
    hinted = [names for names in kinds if columns.keys() & set(names)]
    return min(hinted, key=lambda names: (names[-1] not in columns, len(set(names) - columns.keys())), default=())


def _turn_matrices(columns: dict[str, Array], path: Path) -> None:
    """To quaternions."""
    if not columns.keys() >= set(MATRIX):
        raise InputError(f"{path}: the header lacks {', '.join(name for name in MATRIX if name not in columns)}")
    quaternions = np.empty((4, len(columns["x"])))
    for start in range(0, quaternions.shape[1], 2**16):
        part = slice(start, start + 2**16)
        matrices = np.column_stack([columns[name][part] for name in MATRIX]).reshape(-1, 3, 4)
        if (abs(np.linalg.det(np.nan_to_num(matrices[..., :3])) - 1) < 0.01).mean() < 0.5:
            raise InputError(
                f"{path}: {len(columns)} values where TUM has 8, and they are no matrices; other layouts need a header"
            )
        quaternions[:, part] = Pose.of(matrices[..., 3], matrices[..., :3]).columns()[:, 3:].T
    for name in set(MATRIX) - set(TUM):
        del columns[name]
    columns.update(zip(TUM[4:], quaternions, strict=True))


def _read_sbet(path: Path, near: float) -> Array:
    fault = InputError(f"{path} is not an SBET file: expected records of 17 float64, with GPS seconds and radians")
    try:
        rows = np.zeros((path.stat().st_size // (8 * _SBET_FIELDS), 8), order="F")
        with path.open("rb") as file:
            for part in np.split(rows, range(2**16, len(rows), 2**16)):
                records = np.fromfile(file, "<f8", len(part) * _SBET_FIELDS).reshape(-1, _SBET_FIELDS)
                if not (abs(records[:, [1, 2, 7, 8, 9, 10]]) < 2 * _FULL_TURN).all():
                    raise fault
                records[:, 9] -= records[:, 10]  # The heading is the platform's, which wanders.
                part[:, :7] = records[:, [0, 1, 2, 3, 7, 8, 9]] * [1, RADIANS, RADIANS, 1, RADIANS, RADIANS, RADIANS]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    time = rows[:, 0]
    if not len(time) or not ((time >= 0) & (time < 2 * WEEK)).all():
        raise fault
    time += WEEK * np.cumsum(np.diff(time, prepend=time[0]) < -WEEK / 2)
    if near > 2 * WEEK:
        time += GPS_EPOCH - leap_seconds(near)
        time += WEEK * round((near - time[0]) / WEEK)
    return rows
