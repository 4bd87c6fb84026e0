"""What a live drive has that is not mended yet: its whole sweeps and its poses, in segments of a few seconds.

Times here are microseconds from the drive's first cloud. They rise from sweep to sweep, whatever the stamps do.
"""

import struct
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ground_refl_ros.config import Poses, Sensors, load_config
from ground_refl_ros.errors import InputError, MapError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.parts import Part, Record
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.layouts import CLOUD
from ground_refl_ros.sensing.poses import PoseConverter
from ground_refl_ros.sensing.sensor import FULL_SCALE, Columns, Sensor
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.store.returns import pack_columns, unpack_columns
from ground_refl_ros.vehicle.motion_source import ERRORS, IMU, POSES, WHEELS, Imu, MotionSource, PoseDefect

MICROSECONDS = 10**6
SEGMENT = 2_500_000  # No segment reaches across a multiple of this. A killed mapper loses the one that is open.
_WIDTHS = {POSES: 8, ERRORS: 3, WHEELS: 8, IMU: 11}  # of their rows, which begin with a stamp
_ROWS_AROUND = 5.0  # seconds of them on either side of the sweeps, for a clock that is off
_MOST_DROPPED = 10**7  # sweeps, which is days of them
_STAMP = struct.Struct("<d")
_CURE = "delete it; its seconds are then left out"


@dataclass
class Segment:
    start: int
    sweeps: list[tuple[int, str, bytes]] = field(default_factory=list)  # the time, the topic and the body
    rows: dict[str, list[Array]] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)  # sweeps, by reason


def pack_sweep(stamp: float, returns: Columns) -> tuple[bytes, Columns]:
    """Also the returns as they will be read."""
    body, as_stored = pack_columns(returns)
    return _STAMP.pack(stamp) + body, as_stored


def write_segment(folder: MapFolder, drive: str, segment: Segment, motion: MotionSource, *, geodetic: bool) -> None:
    tables = (np.vstack([np.zeros((0, width)), *segment.rows.get(name, ())]) for name, width in _WIDTHS.items())
    rows = files.pack(table.astype("<f8").reshape(-1).view("<u4") for table in tables)
    header = {
        "motion": _of_motion(motion) | {"geodetic": geodetic},
        "rows": len(rows),
        "sweeps": [[time, topic, len(body)] for time, topic, body in segment.sweeps],
        "dropped": segment.dropped,
    }
    path = folder.journal_file(drive, segment.start, "sweeps")
    files.write_packet(path, header, [rows, *(body for _, _, body in segment.sweeps)])


def sweeps_from(folder: MapFolder, drive: str, seconds: float) -> int:
    """How many the journal has from then on."""
    count, since = 0, round(seconds * MICROSECONDS)
    for path in folder.journal_files(drive, "sweeps"):
        if int(path.stem) >= since:
            with suppress(MapError), files.reading(path) as file:
                count += len(files.read_header(file)["sweeps"])
    return count


def discard(folder: MapFolder, drive: str, kind: str, before: float = np.inf) -> None:
    """The files of that kind which begin before so many seconds."""
    for path in folder.journal_files(drive, kind):
        if int(path.stem) / MICROSECONDS < before:
            path.unlink(missing_ok=True)


def journal_drive(folder: MapFolder, drive: str, record: DriveRecord, span: tuple[float, float]) -> Drive:
    """Those seconds of a live drive, as a recording of them would give them. Its pieces count from 0 s."""
    first, last = (round(seconds * MICROSECONDS) for seconds in span)
    around = round(_ROWS_AROUND * MICROSECONDS)
    near = [path for path in folder.journal_files(drive, "sweeps") if first - around <= int(path.stem) < last + around]
    bag = _Journal(folder.journal_path(drive), tuple(near), (first, last))
    stamp, seconds = record.stamp + bag.start / 1e9, (bag.end - bag.start) / 1e9
    rows = {name: bag.rows(name, stamp - _ROWS_AROUND, stamp + seconds + _ROWS_AROUND) for name in _WIDTHS}
    config, motion = load_config(overrides=record.settings), _motion_of(bag.motion)
    poses = Poses(
        max_gap=config.poses.max_gap, accuracy=config.poses.accuracy, check_heading=config.poses.check_heading
    )
    sensors = {
        one.topic: Sensor(slot, one.topic, one.frame, one.matrix, FULL_SCALE) for slot, one in enumerate(record.sensors)
    }
    return Drive(
        bag=bag,
        config=replace(config, poses=poses),
        identity=drive,
        start=bag.start,
        origin=0,
        stamp=stamp,
        seconds=seconds,
        sensors=sensors,
        motion=replace(motion, wheel_converter=PoseConverter(Poses())),
        notes=(),
        cloud_digests=[],
        first_pose=np.array([stamp, 0, 0, 0, 0, 0, 0, 1]),
        poses=PoseFile(rows[POSES], errors=rows[ERRORS]),
        wheels=PoseFile(rows[WHEELS]) if len(rows[WHEELS]) else None,
        imu=rows[IMU],
        fix=np.zeros(3) if bag.motion["geodetic"] else None,
        georeference=folder.description.georeference,
        framed=record.framed,
    )


class _Segment(Part):
    """A sweep that was dropped is a record that cannot be read, so it is counted as a recording's would be."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with files.reading(path, _CURE) as file:
            header, size = files.read_header(file), path.stat().st_size
            if not all(0 <= one <= size for one in [header["rows"], *(sweep[2] for sweep in header["sweeps"])]):
                raise ValueError("a part is larger than the file")
            tables = files.unpack(file.read(header["rows"]), ["<u4"] * len(_WIDTHS))
            self.rows = {
                name: table.view("<f8").reshape(-1, width)
                for (name, width), table in zip(_WIDTHS.items(), tables, strict=True)
            }
            self.motion, self._first_body = dict(header["motion"]), file.tell()
            self._sweeps = [(1000 * int(time), str(topic), int(size)) for time, topic, size in header["sweeps"]]
            self._dropped = {str(reason): int(count) for reason, count in dict(header["dropped"]).items()}
            _motion_of(self.motion)
            self.motion["geodetic"] = bool(self.motion["geodetic"])
            if not all(0 <= time // 1000 - int(path.stem) <= SEGMENT for time, _, _ in self._sweeps):
                raise ValueError("a sweep is not of its time")
            if sum(map(abs, self._dropped.values())) > _MOST_DROPPED:
                raise ValueError("too many sweeps were dropped")
        self.topics = {topic: CLOUD for _, topic, _ in self._sweeps}
        if self._sweeps:
            self.start, self.end = self._sweeps[0][0], self._sweeps[-1][0]

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        if start <= self.start < stop and (topic := self._sweeps[0][1]) in topics:
            for reason, count in self._dropped.items():
                yield from [Record(self.start, topic, reason.encode())] * count
        with self.path.open("rb") as file:
            file.seek(self._first_body)
            yield from self._bodies(file, topics, start, stop)

    def _bodies(self, file: IO[bytes], topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        for time, topic, size in self._sweeps:
            if topic in topics and start <= time < stop:
                yield Record(time, topic, memoryview(file.read(size)))
            else:
                file.seek(size, 1)


class _Journal(Bag):
    """It has the rows of all these segments, and the sweeps of those that begin within `starts`."""

    def __init__(self, path: Path, paths: Sequence[Path], starts: tuple[int, int]) -> None:
        self._paths, self._starts, self._segments = paths, starts, list[_Segment]()
        super().__init__(path)
        self.motion = self._segments[-1].motion

    def __reduce__(self) -> tuple[Any, ...]:
        return _Journal, (self.path, self._paths, self._starts)

    def _open_all(self) -> Iterator[Part]:
        for path in self._paths:
            try:
                self._segments.append(_Segment(path))
            except MapError as error:
                self._unreadable.append(str(error))
        return (one for one in self._segments if self._starts[0] <= int(one.path.stem) < self._starts[1])

    def rows(self, name: str, first: float, last: float) -> Array:
        """In rising time. Those that a bag sent as it began again are left out."""
        rows = np.vstack([one.rows[name] for one in self._segments])
        rows = rows[(rows[:, 0] >= first) & (rows[:, 0] <= last)]
        rows = rows[rows[:, 0] > np.maximum.accumulate(rows[:, 0]) - 1]
        ordered: Array = rows[np.unique(rows[:, 0], return_index=True)[1]]
        return ordered

    def stamp(self, record: Record) -> float | None:
        return None if len(record.data) < _STAMP.size else float(_STAMP.unpack_from(record.data)[0])

    def sweep(self, record: Record, settings: Sensors) -> Sweep:
        if isinstance(record.data, bytes):
            raise InputError(record.data.decode())
        try:
            (stamp,), returns = _STAMP.unpack_from(record.data), unpack_columns(record.data[_STAMP.size :])
        except files.DAMAGE as error:
            raise InputError("they are damaged in the journal") from error
        return Sweep(record.topic, "", stamp, *returns)


def _of_motion(motion: MotionSource) -> dict[str, object]:
    imu, estimated_mount = motion.imu, motion.estimated_mount
    return {
        "lack": motion.defect.name.lower() if motion.defect else "",
        "antenna": motion.antenna.tolist(),
        "imu": imu and [imu.topic, None if imu.mount is None else imu.mount.tolist(), imu.time_offset],
        "footed": estimated_mount and [estimated_mount[0], estimated_mount[1].tolist()],
    }


def _motion_of(stored: dict[str, Any]) -> MotionSource:
    def matrix(values: Any) -> Array:
        return np.array(values, np.float64).reshape(4, 4)

    imu, estimated_mount = stored["imu"], stored["footed"]
    return MotionSource(
        PoseDefect[stored["lack"].upper()] if stored["lack"] else None,
        antenna=np.array(stored["antenna"], np.float64).reshape(3),
        imu=imu and Imu(str(imu[0]), imu[1] and matrix(imu[1]), float(imu[2])),
        estimated_mount=estimated_mount and (str(estimated_mount[0]), matrix(estimated_mount[1])),
    )
