"""A live drive written to its journal as it happens, with rough pieces to show until it is mended."""

import math
import time
from collections import Counter, deque
from dataclasses import dataclass, replace

from ground_refl_ros.errors import MapError
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store import journal
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.journal import MICROSECONDS, SEGMENT, Segment
from ground_refl_ros.store.pieces import Piece, read_piece
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import ASIDE, DriveRecord, PieceFacts, SensorRecord
from ground_refl_ros.vehicle.setup import VehicleSetup
from ground_refl_ros.workflows.accumulation import PieceMaker
from ground_refl_ros.workflows.sharpness import Sharpness

PIECE_SECONDS = SEGMENT / MICROSECONDS
_HELD = 12  # segments that are kept in memory while the disk refuses them
_JUDGED = 8  # the latest rough pieces, whose sharpness is reported
_ROWS_KEPT = 5.0  # seconds of poses that are of use before a sweep, or after one


@dataclass
class _Open:
    """What is not on the disk yet."""

    segment: Segment
    maker: PieceMaker
    since: float = math.inf  # the steady time from which it has held anything that should be


class Recorder:
    """The caller holds the WRITER lock. `record` is the drive's, as the folder has it or will first be given it."""

    def __init__(self, folder: MapFolder, drive: str, record: DriveRecord, vehicle: VehicleSetup) -> None:
        self.folder, self.drive, self.record, self.vehicle = folder, drive, record, vehicle
        self.sweeps = self.lost = 0  # that are stored, and that the disk would not take
        self.fault, self.sharpness = "", Sharpness([])
        self.tiles: set[Key] = set()  # that its rough pieces have reached since the caller last took them
        self._time = -1  # of the latest sweep, as in the journal
        self._open, self._held = self._opened(), deque[_Open]()
        self._judged = deque[Piece](maxlen=_JUDGED)
        self._tried, self._begun = -math.inf, False

    @property
    def stamp(self) -> float:
        """The latest that any sweep has had."""
        return self.record.stamp + max(self._time, 0) / MICROSECONDS

    @property
    def stored(self) -> bool:
        """Whether all its sweeps are on the disk."""
        return not (self._held or self._open.segment.sweeps)

    def add_sweep(self, topic: str, stamp: float, body: bytes) -> None:
        moment = max(round((stamp - self.record.stamp) * MICROSECONDS), self._time + 1)
        if self._open.segment.sweeps and moment // SEGMENT != self._open.segment.start // SEGMENT:
            self.flush()
        if not self._open.segment.sweeps:
            moment = self._open.segment.start = max(moment, self._time + 1)
        self._open.segment.sweeps.append((moment, topic, body))
        self._time, self._open.since = moment, min(self._open.since, time.monotonic())

    def add_rows(self, name: str, rows: Array) -> None:
        """While no sweeps come, only the latest are kept."""
        parts = self._open.segment.rows.setdefault(name, [])
        parts.append(rows)
        if rows[0, 0] < self.stamp + _ROWS_KEPT:
            self._open.since = min(self._open.since, time.monotonic())
        while self._open.since == math.inf and abs(rows[-1, 0] - parts[0][-1, 0]) > _ROWS_KEPT:
            del parts[0]

    def add_dropped(self, reasons: Counter[str]) -> None:
        self._open.segment.dropped = dict(reasons + Counter(self._open.segment.dropped))

    def add_ground(self, points: GroundPoints) -> None:
        if self.record.state != ASIDE:
            self._open.maker.add(points)
            self._open.since = min(self._open.since, time.monotonic())

    def forget_ground(self) -> None:
        """The drive has been found elsewhere than its rough pieces lie."""
        for one in (*self._held, self._open):
            one.maker = PieceMaker(self.folder.resolution)
        journal.discard(self.folder, self.drive, "piece")

    @property
    def due(self) -> bool:
        return time.monotonic() - min(self._open.since, self._tried if self._held else math.inf) >= PIECE_SECONDS

    def flush(self) -> None:
        """A refusal is kept in `fault`, and the sweeps for the next try."""
        if self._open.since < math.inf:
            if not self._open.segment.sweeps:
                self._time = self._open.segment.start = self._time + 1
            self._held.append(self._open)
            self._open = self._opened()
        self._tried = time.monotonic()
        try:
            while self._held:
                self._write(self._held[0])
                self._held.popleft()
            self.fault = ""
        except MapError as error:
            self.fault = str(error)
            while len(self._held) > _HELD:
                self.lost += len(self._held.popleft().segment.sweeps)

    def _opened(self) -> _Open:
        return _Open(Segment(0), PieceMaker(self.folder.resolution))

    def _write(self, one: _Open) -> None:
        """The record goes first and last: no data is ever without one, and whoever watches it finds the data there."""
        folder, segment, vehicle = self.folder, one.segment, self.vehicle
        if not self._begun:
            folder.save()
            folder.save_drive(self.drive, self.record)
            self._begun = True
        geodetic = bool(vehicle.reading and vehicle.reading.fix is not None)
        journal.write_segment(folder, self.drive, segment, vehicle.motion, geodetic=geodetic)
        path = folder.journal_file(self.drive, segment.start, "piece")
        if rough := one.maker.sweeps and self.record.state != ASIDE:
            one.maker.write(path, PieceFacts(), Placement())
        seconds = segment.sweeps[-1][0] / MICROSECONDS if segment.sweeps else self.record.seconds
        sensors = [SensorRecord.of(sensor) for sensor in vehicle.sensors.values()]
        record = replace(self.record, seconds=seconds, sensors=sensors, sweeps=self.record.sweeps + len(segment.sweeps))
        if record != self.record or rough:
            folder.save_drive(self.drive, record)
        self.record, self.sweeps = record, self.sweeps + len(segment.sweeps)
        if rough:
            self._judged.append(piece := read_piece(path))
            self.tiles.update(piece.blocks)
            self.sharpness = Sharpness.within(self._judged)
