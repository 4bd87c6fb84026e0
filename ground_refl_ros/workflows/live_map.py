"""A map that is added to as the vehicle drives. It is the mapper node, less ROS."""

import math
import time
import uuid
from array import array
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import log
from ground_refl_ros.findings import PROBLEM, WARNING, Finding, Kind, at_level
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clocks import date_of
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.geodesy import Georeference, choose_georeference, shares_frame
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.sensor import GroundPoints, Sensor, usable_returns
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.store.catalog import Catalog
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.journal import pack_sweep
from ground_refl_ros.store.records import ASIDE, DriveRecord
from ground_refl_ros.vehicle.live import Adjustment, LiveFeed
from ground_refl_ros.vehicle.motion_source import POSES
from ground_refl_ros.workflows.backlog import Backlog
from ground_refl_ros.workflows.learning import Learnt, learnt_before
from ground_refl_ros.workflows.recorder import Recorder
from ground_refl_ros.workflows.stretches import StretchResult
from ground_refl_ros.workflows.upkeep import Upkeep

# Seconds by which the stamps may step within one drive. With no poses, only odometry bridges a step.
_BACK, _AHEAD, _AHEAD_BY_LIDAR = 1.0, 10.0, 1.5
_STRAY = "their stamps are far from the other sensors'"
_REPEATED = "they are in the map already"
_REMEMBERED = 6000  # poses of the odometry, about ten minutes
_FOUND_ELSEWHERE = 3.0  # metres


@dataclass
class LiveStatus:
    """What has come of the drives of this run."""

    sweeps: int = 0  # stored
    lost: int = 0  # to the disk
    behind: float = 0.0  # seconds of driving that are not mended
    seeking: bool = False  # whether the vehicle has yet to be found on the map
    outcome: StretchResult = field(default_factory=StretchResult)  # of the latest stretch
    findings: list[Finding] = field(default_factory=list)
    fault: str = ""

    @property
    def problems(self) -> list[Finding]:
        return at_level(self.findings, PROBLEM)


class LiveMap:
    """One thread uses it, and the caller holds the WRITER lock. `feed` is to be set before the first sweep.

    A drive ends where the stamps leap, at a pause, and where odometry that nothing guides is lost. The next sweep
    begins another, which goes on with the map as any later drive does.
    """

    feed: LiveFeed

    def __init__(self, path: Path, config: Config) -> None:
        self._path, self._config = path, config
        if found := MapFolder.find(path):
            found.finish_change()
        self.folder = found = MapFolder.find(path)
        self.recorder: Recorder | None = None
        self.paused = False
        self._ended: list[Recorder] = []  # that the disk has not taken all of
        self._records: dict[str, DriveRecord] = {}  # of the drives that this run has had a part in, oldest first
        self._backlog, self._standing = Backlog(self._mended), LiveStatus()
        self._georeference, self._reached, self._wanted = Georeference(), 0.0, -math.inf
        self._stamps: dict[str, float] = {}  # each sensor's latest
        self._hashes, self._earlier = array("q"), set[int]()  # of this drive's sweeps, and of this run's other drives'
        self._losses = Counter[str]()  # that the journal has been told of
        self._odometry = deque[Array](maxlen=_REMEMBERED)
        if found:
            self.folder = MapFolder.for_writing(path, found, config, found.description.georeference)
            Upkeep(self.folder).update_pieces()
            Catalog(self.folder).index()  # A map that cannot be added to is refused before the drive, not after it.
            self._records = {drive: one for drive, one in found.drives().items() if one.mended is not None}

    def place(self, fix: Array | None) -> Georeference:
        """That of the map if the poses can be put in its frame, and else their own."""
        stored = self.folder.description.georeference if self.folder else None
        shared = stored is not None and shares_frame(stored, self._config.poses, fix)
        self._georeference = choose_georeference(stored if shared else None, self._config.poses, fix)
        return self._georeference

    def add_rows(self, name: str, rows: Array) -> None:
        if self.recorder and len(rows):
            self.recorder.add_rows(name, rows)

    def add_sweep(self, sweep: Sweep, sensor: Sensor) -> Sweep | None:
        """As it is stored. None if it is not."""
        before, self._stamps[sweep.topic] = self._stamps.get(sweep.topic, math.nan), sweep.stamp
        if self.paused:
            return None
        if self.recorder and not self._follows(sweep.stamp, self.recorder.stamp):
            if not (math.isnan(before) or self._follows(sweep.stamp, before)):
                self.end_drive()
            elif abs(sweep.stamp - self.recorder.stamp) > _AHEAD:
                self.feed.drop(_STRAY)
                return None
        body, as_stored = pack_sweep(sweep.stamp, usable_returns(sweep, sensor))
        # A looping bag brings the same returns again, and their noise would pass for ground that two drives agree on.
        if (hashed := hash(body)) in self._earlier:
            self.end_drive()
            self.feed.drop(_REPEATED)
            return None
        self._hashes.append(hashed)
        recorder = self.recorder or self._begin(sweep.stamp)
        assert self.feed.vehicle is not None
        recorder.vehicle = self.feed.vehicle
        recorder.add_sweep(sweep.topic, sweep.stamp, body)
        return replace(sweep, **as_stored._asdict())

    def add_ground(self, points: GroundPoints) -> None:
        if self.recorder:
            self.recorder.add_ground(points)
            if points.slot == 0 and not self.recorder.vehicle.motion.has_frame:
                own = self.feed.adjustment.move.between(points.pose)
                self._odometry.append(np.append(points.stamp, own.columns()))

    def note_losses(self, losses: Counter[str]) -> None:
        """All the sweeps so far that never came to `add_sweep`, by reason."""
        if self.recorder and not self.paused:
            self.recorder.add_dropped(losses - self._losses)
        self._losses = losses

    def odometry_lost(self, stamp: float) -> None:
        if self.recorder and self.recorder.record.stamp <= stamp:
            self.end_drive()

    def take_back(self) -> None:
        """The vehicle has had to be set up otherwise."""
        if recorder := self.recorder:
            self._backlog.cancel(recorder.drive)
            recorder.folder.forget(recorder.drive)
            self._records.pop(recorder.drive, None)
            self.recorder, self._hashes = None, array("q")

    def end_drive(self) -> None:
        if self.recorder:
            self._ended.append(self.recorder)
            self.recorder.flush()
            self._earlier.update(self._hashes)
            self.recorder, self._hashes = None, array("q")

    def flush(self) -> None:
        for recorder in self._recorders:
            recorder.flush()
        self._gather()

    def finish(self) -> None:
        """Have all that has come so far mended, however short its last stretch is."""
        self.flush()
        self._backlog.hurry()
        self._wanted = self.recorder.record.seconds if self.recorder else -math.inf

    @property
    def finished(self) -> bool:
        """Whether what `finish` asked for is done."""
        own = self.recorder.drive if self.recorder else ""
        if self._ended or any(one.mended is not None for drive, one in self._records.items() if drive != own):
            return False
        return not self.recorder or (self.recorder.record.mended or 0.0) > self._wanted

    @property
    def write_fault(self) -> str:
        """Why some sweeps are not on the disk, if they should be."""
        return next((one.fault for one in self._recorders if one.fault), "")

    @property
    def mending(self) -> bool:
        return self._backlog.busy

    @property
    def failures(self) -> int:
        return self._backlog.failures

    @property
    def drives(self) -> list[str]:
        return list(self._records)

    def step(self, *, idle: bool) -> None:
        """`idle` says that the sweeps have stopped."""
        for recorder in self._recorders:
            if recorder.due:
                recorder.flush()
        if self.recorder and self.recorder.record != self._records.get(self.recorder.drive):
            self._reached = min(self.recorder.record.seconds, self.feed.awaited - self.recorder.record.stamp)
        self._gather()
        asked = self.recorder is None or (self.recorder.stored and self._wanted == self.recorder.record.seconds)
        if idle and not (asked or self.write_fault):
            self.finish()
        self._mend(idle=idle)

    def standing(self) -> LiveStatus:
        recorder, own = self.recorder, self._standing
        behind = sum(one.seconds - (one.mended or 0.0) for one in self._records.values() if one.unmended)
        if recorder and not recorder.stored:
            behind += recorder.stamp - recorder.record.stamp - recorder.record.seconds
        findings = [one for record in self._records.values() for one in record.findings]
        return replace(
            own,
            sweeps=own.sweeps + sum(one.sweeps for one in self._recorders),
            lost=own.lost + sum(one.lost for one in self._recorders),
            behind=behind,
            seeking=bool(recorder and recorder.record.state == ASIDE and not recorder.record.pieces),
            findings=own.findings + findings,
            fault=self.write_fault or self._backlog.fault,
        )

    def close(self) -> None:
        """Store every sweep. What is not mended stays in its journal."""
        self._backlog.cancel()
        self.end_drive()
        self.flush()
        for drive, record in list(self._records.items()):
            if self.folder and record.mended is not None:
                self.folder.clear_refining(drive)
                if not record.unmended and all(one.drive != drive for one in self._ended):
                    self._close(self.folder, drive)

    @property
    def _recorders(self) -> list[Recorder]:
        return [*self._ended, *filter(None, [self.recorder])]

    def _follows(self, stamp: float, before: float) -> bool:
        has_frame = self.feed.vehicle and self.feed.vehicle.motion.has_frame
        return -_BACK <= stamp - before <= (_AHEAD if has_frame else _AHEAD_BY_LIDAR)

    def _begin(self, stamp: float) -> Recorder:
        vehicle, config, rows = self.feed.vehicle, self._config, self.feed.recent_rows()
        assert vehicle is not None
        reading, others = vehicle.reading, self.folder and any(one.stored for one in self.folder.drives().values())
        if self.folder is None or not (others or self._ended):
            first = rows[POSES][-1:] if POSES in rows else None
            self.folder = MapFolder.for_writing(self._path, None, config, self._georeference, first)
        framed = not (others or self._ended) or bool(
            reading and shares_frame(self.folder.description.georeference, config.poses, reading.fix)
        )
        name, drive = time.strftime("live %Y-%m-%d %H:%M:%S UTC", time.gmtime(max(stamp, 0))), _new_identity()
        record = DriveRecord.of(
            name, stamp, vehicle.sensors.values(), replace(config, poses=reading.settings) if reading else config
        )
        record = replace(record, recorded=date_of(stamp, time.time()), framed=framed, mended=0.0)
        self.recorder = Recorder(self.folder, drive, replace(record, state="" if framed else ASIDE), vehicle)
        for kind, some in rows.items():
            self.add_rows(kind, some)
        self._reached, self._wanted = 0.0, -math.inf
        self._odometry.clear()
        self._adjust(learnt_before(self.folder, drive, record), IDENTITY)
        return self.recorder

    def _gather(self) -> None:
        """Take in the records that have been written, and let go of the drives that have ended and are stored."""
        self._records |= {one.drive: one.record for one in self._recorders if one.sweeps}
        for recorder in [one for one in self._ended if one.stored]:
            self._standing.sweeps += recorder.sweeps
            self._standing.lost += recorder.lost
            self._ended.remove(recorder)

    def _mend(self, *, idle: bool) -> None:
        recording = {one.drive for one in self._recorders}
        for drive, record in list(self._records.items()):
            if self.folder is None or record.mended is None:
                continue
            if not (record.unmended or drive in recording):
                self._close(self.folder, drive)
                continue
            own = self.recorder is not None and drive == self.recorder.drive
            reached = math.inf if not own or record.mended <= self._wanted else self._reached
            self._backlog.step(self.folder, drive, record, reached, idle=idle)
            return

    def _close(self, folder: MapFolder, drive: str) -> None:
        record = self._records[drive]
        folder.close_journal(drive, record)
        self._records[drive] = replace(record, mended=None)
        if not record.pieces and not folder.drives():
            folder.unsave()

    def _mended(self, drive: str, record: DriveRecord, outcome: StretchResult) -> None:
        known = {(one.kind, one.span) for one in self._records[drive].findings}
        for one in record.findings:
            if (one.kind, one.span) not in known and one.kind is not Kind.NOT_SHOWN:
                (log.warning if at_level([one], WARNING, PROBLEM) else log.info)("%s: %s", record.name, one.advice)
        self._records[drive], self._standing.outcome = record, outcome
        for recorder in (one for one in self._recorders if one.drive == drive):
            recorder.record = record
        if self.recorder and self.recorder.drive == drive and outcome.pose:
            self._follow(self.recorder, outcome)

    def _follow(self, recorder: Recorder, outcome: StretchResult) -> None:
        """The sweeps that come next are shown where the mended drive has got to."""
        stamp, placed, record = outcome.pose[0], Pose.from_columns(outcome.pose[1:]), recorder.record
        placement = recorder.folder.placement(recorder.drive, record)
        move = Pose.shifted(*placement.offsets(np.array([stamp]))[0, :3]).compose(placement.frame)
        if not recorder.vehicle.motion.has_frame:
            own = Trajectory(np.inf, np.array(self._odometry).reshape(-1, 8)).at(np.array([stamp]))
            move = placed.levelled().compose(own[0].levelled().inverse()) if own else self.feed.adjustment.move
        elsewhere = self.feed.adjustment.move.compose(move.between(placed)).position - placed.position
        if record.state == ASIDE or np.linalg.norm(elsewhere) > _FOUND_ELSEWHERE:
            recorder.forget_ground()
        self._adjust(Learnt.of(record), move)

    def _adjust(self, learnt: Learnt, move: Pose) -> None:
        """Live odometry keeps its own sensor as it was given, so then only how the others stand to that is used."""
        vehicle, mounts = self.feed.vehicle, dict(learnt.mounts)
        assert vehicle is not None
        main = next(iter(vehicle.sensors.values()))
        if vehicle.motion.by_lidar and main.frame in mounts:
            back = main.mount @ np.linalg.inv(mounts[main.frame])
            mounts = {frame: back @ mount for frame, mount in mounts.items()}
        self.feed.adjust(Adjustment(mounts, 0.0 if vehicle.motion.by_lidar else learnt.clock, move))


def _new_identity() -> str:
    return f"live-{uuid.uuid4().hex[:12]}"
