"""A drive written to a map as it happens."""

import time
import uuid
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from ground_refl_ros.config import Config
from ground_refl_ros.errors import MapError
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.sensing.clocks import date_of
from ground_refl_ros.sensing.sensor import GroundPoints, Sensor, ground_points
from ground_refl_ros.store import pieces, returns
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import tile_of
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import DriveRecord, PieceFacts
from ground_refl_ros.vehicle.topics import NO_POSES
from ground_refl_ros.workflows.accumulation import PieceMaker
from ground_refl_ros.workflows.sharpness import Sharpness, Stretch
from ground_refl_ros.workflows.upkeep import save_poses

PIECE_SECONDS = 3.0  # the most that a killed mapper loses
_RETRY_SECONDS = 30.0  # of driving that is kept in memory while the disk refuses it
_JUDGED_PIECES = 10  # the latest, whose sharpness is reported


class Recorder:
    """The caller holds the WRITER lock."""

    def __init__(self, folder: MapFolder, config: Config) -> None:
        self.folder, self._config = folder, config
        self.drive = f"live-{uuid.uuid4().hex[:12]}"
        self.pieces = self.sweeps = self.lost = 0
        self.position: tuple[float, float] | None = None
        self.height, self.fault = 0.0, ""
        self._open: set[Key] = set()
        self._first_stamp, self._began = 0.0, time.time()
        self._judged: deque[list[Stretch]] = deque(maxlen=_JUDGED_PIECES)
        self.sharpness = Sharpness([])
        self.discard()

    def discard(self) -> None:
        self._maker, self._returns = PieceMaker(self.folder.resolution), list[returns.Packed]()
        self._since: tuple[float, float] | None = None  # stamp and steady time at which the next write was put off
        self._stamp, self._failures = 0.0, 0

    def add(self, points: GroundPoints) -> None:
        assert points.source is not None
        packed, as_stored = returns.pack(points.source)
        self._returns.append(packed)
        self._maker.add(ground_points(as_stored))
        self._first_stamp = self._first_stamp or points.stamp
        self._since, self._stamp = self._since or (points.stamp, time.monotonic()), points.stamp
        self.position, self.height = tuple(points.pose.xy.tolist()), points.pose.height

    @property
    def due(self) -> bool:
        return bool(
            self._since and max(abs(self._stamp - self._since[0]), time.monotonic() - self._since[1]) >= PIECE_SECONDS
        )

    def flush(self, sensors: Sequence[Sensor]) -> None:
        """Write what has been accumulated. A refusal is kept in `fault`, and the sweeps for the next try."""
        if not (sweeps := self._maker.sweeps):
            return
        record = DriveRecord.of(
            time.strftime("live %Y-%m-%d %H:%M:%S UTC", time.gmtime(max(self._first_stamp, 0))),
            self._first_stamp,
            sensors,
            self._config,
        )
        accuracy = [[self._first_stamp, self._config.poses.accuracy, 2 * self._config.poses.accuracy]]
        record = replace(record, recorded=date_of(self._first_stamp, self._began), movable=True)
        record = replace(record, accuracy=[] if self._config.poses.topic == NO_POSES else accuracy)
        path = self.folder.piece_path(self.drive, self.pieces)
        try:
            if not self.pieces:
                self.folder.save()
                self.folder.save_drive(self.drive, record)
            returns.write_returns(self.folder.returns_file(self.drive, self.pieces), self._returns, PieceFacts())
            self._maker.write(path, PieceFacts(), Placement())
            piece = pieces.read_piece(path)
            self.folder.save_drive(self.drive, replace(record, pieces=self.pieces + 1, sweeps=self.sweeps + sweeps))
        except MapError as error:
            self.fault, self._since, self._failures = str(error), (self._stamp, time.monotonic()), self._failures + 1
            if self._failures * PIECE_SECONDS >= _RETRY_SECONDS:
                self.lost += sweeps
                self.discard()
            return
        self.pieces, self.sweeps, self.fault = self.pieces + 1, self.sweeps + sweeps, ""
        self._open.update(piece.blocks)
        self._judged.append([Stretch(path.stem, one) for one in piece.facts.agreements])
        self.sharpness = Sharpness([one for stretches in self._judged for one in stretches])
        self.discard()

    def save_poses(self) -> None:
        if self.pieces:
            save_poses(self.folder, self.drive, returns.own_poses(self.folder, self.drive), Placement())

    def sort_tiles(self) -> tuple[list[Key], list[Key]]:
        """The tiles that the vehicle has left since the last call, and those that it can still add to."""
        if self.position is None:
            return [], []
        (x, y), reach = self.position, self._config.sensors.max_range + 5
        low, high = (tile_of(x + step, y + step, self.folder.resolution) for step in (-reach, reach))
        near = {(column, row) for column in range(low[0], high[0] + 1) for row in range(low[1], high[1] + 1)}
        finished, self._open = self._open - near, self._open & near
        return sorted(finished), sorted(near)
