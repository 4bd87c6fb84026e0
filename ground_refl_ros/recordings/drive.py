"""A checked recording, as a stream of ground points."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, log
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.parts import NEVER, Record
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.recordings.pose_sources import TopicPoses
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.geodesy import Georeference, choose_georeference, shares_frame
from ground_refl_ros.sensing.intake import Arrival, Intake
from ground_refl_ros.sensing.poses import Convention, Levelling, PoseConverter
from ground_refl_ros.sensing.sensor import GroundPoints, Sensor
from ground_refl_ros.sensing.trajectory import Trajectory, find_gaps
from ground_refl_ros.vehicle.motion_source import MotionSource
from ground_refl_ros.vehicle.registered import Registration

PIECE = 10 * SECOND  # of a recording, which one job reads
_LONGEST_PAUSE = 3600.0  # seconds
_FILE_SPAN = 12.0  # seconds of a pose file that are converted at a time, on either side of a sweep
_FILE_RESERVE = 2.0  # seconds of those that must be left
_FILE_MARGIN = 120.0  # seconds on either side of the recording, across which a gap may still be bridged
_BATCH = 100  # poses, at the most


@dataclass(frozen=True)
class Drive:
    """All that is needed to read any span of the recording, in this process or another."""

    bag: Bag
    config: Config
    identity: str  # of the first clouds, so that a renamed or converted copy is still known
    start: int  # receive time of the first cloud, in nanoseconds
    stamp: float  # its stamp
    seconds: float  # from there to the last cloud's
    sensors: dict[str, Sensor]
    motion: MotionSource
    notes: tuple[str, ...]
    cloud_digests: list[str]  # of each sensor's first cloud
    first_pose: Array  # raw
    poses: TopicPoses | PoseFile = field(default_factory=lambda: PoseFile(np.zeros((0, 8))))
    wheels: TopicPoses | PoseFile | None = None
    imu: Array | None = None  # its `imu_row`s, unless they are in the bag
    origin: int | None = None  # the receive time from which the pieces count, unless that is the start
    convention: Convention = field(default_factory=Convention)
    fix: Array | None = None  # the first latitude, longitude and height, if the poses are geodetic
    delay: float = 0.0  # the most that poses and the clouds they cover are received apart, in seconds
    pose_digest: str = ""  # of a sample of the poses
    levelling: Levelling | None = None
    registration: Registration | None = None
    georeference: Georeference = field(default_factory=Georeference)
    framed: bool = True  # whether its poses are in the map's frame
    refined: bool = False  # whether the poses and mounts have been corrected
    calibrated: bool = False  # whether its mounts and clock are those that the stretch before it was mended with
    mapped: range | None = None  # the pieces that go into the map, if the others only help to mend them
    wanted: Callable[[str, float], bool] | None = None  # by its topic and stamp: whether a sweep is worth decoding
    first_pass: Callable[[int], Path] | None = None  # by piece: where its returns are stored when it is first read

    @property
    def converter(self) -> PoseConverter:
        return PoseConverter(self.config.poses, self.convention, self.georeference, self.levelling)

    def pieces(self) -> list[int]:
        """Which pieces, counted from the start, hold messages. A clock may leap by years."""
        zero = self._span(0)[0]
        busy = ((max(low - zero, 0) // PIECE, (high - zero) // PIECE) for low, high in self.bag.busy())
        return sorted({index for low, high in busy for index in range(low, high + 1)})

    @property
    def leaps(self) -> bool:
        """Whether the clouds' clock jumps so far that the drive cannot be treated as one."""
        return not 0 <= self.seconds < _LONGEST_PAUSE + len(self.pieces()) * PIECE / SECOND

    def _span(self, piece: int) -> tuple[int, int]:
        zero = self.start if self.origin is None else self.origin
        return zero + piece * PIECE, zero + (piece + 1) * PIECE

    def seconds_of(self, piece: int) -> tuple[float, float]:
        """Its start and its end, from the first cloud."""
        start, end = self._span(piece)
        return (start - self.start) / SECOND, (end - self.start) / SECOND

    def _readable(self, record: Record, dropped: Counter[str]) -> Sweep | None:
        if self.wanted and (stamp := self.bag.stamp(record)) is not None and not self.wanted(record.topic, stamp):
            return None
        try:
            sweep = self.bag.sweep(record, self.config.sensors)
            return self.registration.undone(sweep) if self.registration else sweep
        except InputError as error:
            dropped[str(error)] += 1
            return None

    def sweeps(self, piece: int, topics: Collection[str] = (), dropped: Counter[str] | None = None) -> Iterator[Sweep]:
        """Those that can be decoded, without poses."""
        return self.sweeps_between(*self._span(piece), topics, dropped)

    def sweeps_between(
        self, start: int, stop: int, topics: Collection[str] = (), dropped: Counter[str] | None = None
    ) -> Iterator[Sweep]:
        """By the times at which they were received."""
        for record in self.bag.records(topics or self.sensors, start, stop):
            if sweep := self._readable(record, Counter() if dropped is None else dropped):
                yield self.sensors[record.topic].quirks.mended(sweep)

    def raw_poses(self) -> Array:
        """A file may hold hours more than the recording, which are left out."""
        if not isinstance(self.poses, PoseFile):
            return self.poses.all_rows(self.bag)
        first = self.stamp - self.config.poses.time_offset
        return (
            self.poses.rows
            if self.leaps
            else self.poses.between(first - _FILE_MARGIN, first + self.seconds + _FILE_MARGIN)
        )

    def all_poses(self) -> Array:
        """Rows in the map's conventions, in rising time."""
        return Trajectory(self.config.poses.max_gap, self.converter(self.raw_poses())).rows

    def gaps(self) -> Array:
        """(N, 2) seconds from the first cloud."""
        return (
            find_gaps(self.all_poses(), self.stamp, self.stamp + self.seconds, self.config.poses.max_gap) - self.stamp
        )

    def placed_on(self, stored: Georeference | None) -> "Drive":
        """In the frame of a map that has this georeference, or of a new one. Where that cannot be, in its own."""
        poses = self.config.poses
        framed = stored is None or (self.motion.has_frame and shares_frame(stored, poses, self.fix))
        return replace(
            self, georeference=choose_georeference(stored if framed else None, poses, self.fix), framed=framed
        )

    def arrivals(self, dropped: Counter[str], pieces: range | None = None) -> Iterator[Arrival]:
        """The sweeps of some pieces or of all, with the poses around them. Those that cannot be decoded are counted."""
        start, stop = (self._span(pieces[0])[0], self._span(pieces[-1])[1]) if pieces else (0, NEVER)
        if isinstance(self.poses, PoseFile):
            return self._with_file(self.poses, self.bag.records(self.sensors, start, stop), dropped)
        return self._with_topic(self.poses.fresh(), start, stop, dropped)

    def _with_topic(self, source: TopicPoses, start: int, stop: int, dropped: Counter[str]) -> Iterator[Arrival]:
        margin, convert = int((self.delay + self.config.poses.max_gap) * SECOND), self.converter
        raw, spent = list[list[float]](), 0.0
        for record in self.bag.records(
            [*self.sensors, source.topic], max(start - margin, 0), min(stop + margin, NEVER)
        ):
            began, sweep = time.perf_counter(), None
            if record.topic == source.topic:
                raw += source.rows(self.bag, record)
            elif start <= record.received < stop:
                sweep = self._readable(record, dropped)
            spent += time.perf_counter() - began
            # Poses are converted in batches, one for each cloud.
            if record.topic != source.topic or len(raw) >= _BATCH:
                began, poses = time.perf_counter(), convert(raw)
                spent += time.perf_counter() - began
                yield Arrival(poses, self._sensed(sweep), trailing=record.received >= stop, seconds=spent)
                raw, spent = [], 0.0
        yield Arrival(convert(raw))

    def _with_file(self, file: PoseFile, records: Iterator[Record], dropped: Counter[str]) -> Iterator[Arrival]:
        convert, loaded = self.converter, np.inf
        for record in records:
            began, poses = time.perf_counter(), np.zeros((0, 8))
            if (sweep := self._readable(record, dropped)) is None:
                continue
            if anew := not abs(sweep.stamp - loaded) < _FILE_SPAN - _FILE_RESERVE:
                loaded, middle = sweep.stamp, sweep.stamp - self.config.poses.time_offset
                poses = convert(file.between(middle - _FILE_SPAN, middle + _FILE_SPAN))
            yield Arrival(poses, self._sensed(sweep), anew=anew, seconds=time.perf_counter() - began)

    def _sensed(self, sweep: Sweep | None) -> tuple[Sweep, Sensor] | None:
        return (sweep, self.sensors[sweep.topic]) if sweep else None

    def intake(self, dropped: Counter[str]) -> Intake:
        return Intake(Trajectory(self.config.poses.max_gap), self.config.sensors.max_range, dropped)

    def ground_of_piece(self, piece: int, dropped: Counter[str] | None = None) -> Iterator[GroundPoints]:
        """Sweeps that cannot be used are counted by reason."""
        dropped = Counter() if dropped is None else dropped
        return self.intake(dropped).ground(self.arrivals(dropped, range(piece, piece + 1)))

    def warn(self, warnings: list[str], dropped: Counter[str]) -> None:
        """Say what had to be assumed, and what was left out."""
        for note in dict.fromkeys([*self.notes, *warnings]):
            log.warning("%s", note)
        for reason, count in dropped.most_common(5):
            log.warning("%s: %d sweep%s left out: %s", self.bag.path, count, "s" * (count != 1), reason)
