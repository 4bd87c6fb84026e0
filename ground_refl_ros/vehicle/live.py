"""Live messages to ground points. The vehicle is set up as a recording's is, again and again until that is settled."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import (
    ClockError,
    GroundReflError,
    NoMountError,
    NoPosesError,
    NoReflectivityError,
    ReadingError,
    log,
)
from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.inertia import Inertia
from ground_refl_ros.odometry.pose_prior import PosePrior
from ground_refl_ros.odometry.relay import Relay
from ground_refl_ros.odometry.streaming import LiveNavigator
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.geodesy import Georeference, choose_georeference
from ground_refl_ros.sensing.intake import PATIENCE, Intake
from ground_refl_ros.sensing.messages import deserialize
from ground_refl_ros.sensing.mounts import Lookup
from ground_refl_ros.sensing.packets import decode_sweep
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.poses import PoseConverter
from ground_refl_ros.sensing.quirks import Quirks
from ground_refl_ros.sensing.sensor import FULL_SCALE, GroundPoints, Sensor
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.vehicle.buffering import Buffers, Topic
from ground_refl_ros.vehicle.judge import SURE
from ground_refl_ros.vehicle.motion_source import ERRORS, IMU, POSES, WHEELS, MotionSource
from ground_refl_ros.vehicle.navigating import navigator_for, relay_for
from ground_refl_ros.vehicle.registered import Registration
from ground_refl_ros.vehicle.setup import VehicleSetup, set_up
from ground_refl_ros.vehicle.stream import Stream

Place = Callable[[Array | None], Georeference]  # the map's, for the first geodetic fix; for None if there is none
_HELD = 30  # sweeps kept while the vehicle cannot be set up, and for if it has to be set up otherwise
_PASSING = (NoMountError, NoPosesError, ClockError, ReadingError)  # faults that later messages may cure
_JUMP = 1.0  # seconds
_REASONS = 50
_MOVING, _TRIES = 1.0, 12  # m/s; set-ups at that speed after which the LiDAR is not waited for any longer
_REST, _HURRIED_REST = 0.25, 0.6  # shares of the longest gap that the poses may have


@dataclass(frozen=True)
class Adjustment:
    """What is known better than the vehicle was set up with. It shapes the ground points, and not what is kept."""

    mounts: Mapping[str, Array] = field(default_factory=dict)  # by frame
    clock: float = 0.0  # seconds that are added to the poses' stamps
    move: Pose = IDENTITY  # the map from the poses' world

    def applied_to(self, rows: Array) -> Array:
        if not self.clock and self.move is IDENTITY:
            return rows
        return np.column_stack([rows[:, 0] + self.clock, self.move.compose(Pose.from_columns(rows[:, 1:])).columns()])


class Keeper(Protocol):
    """A mapper is given all that a later mending needs, before any of it is placed."""

    def add_rows(self, name: str, rows: Array) -> None: ...

    def add_sweep(self, sweep: Sweep, sensor: Sensor) -> Sweep | None:
        """It returns the sweep with its intensities at full scale, or None if that is not to be placed."""

    def odometry_lost(self, stamp: float) -> None: ...

    def take_back(self) -> None:
        """All that it has been given was read wrongly."""


class LiveFeed:
    """A map keeps every sweep and refuses poses that do not fit. A localizer skips to the newest, and mends them.

    One thread feeds it. Others may read its attributes.
    """

    def __init__(
        self, config: Config, lookup: Lookup, place: Place | None = None,
        on_navigated: Callable[[Array, float], None] = lambda rows, sent: None, *, mapping: bool,
        keeper: Keeper | None = None,
    ) -> None:  # fmt: skip
        self._config, self._mapping, self._on_navigated = config, mapping, on_navigated
        self._keeper, self.adjustment = keeper, Adjustment()
        self.hurried = False  # whether sweeps are waiting
        self.placing = True  # False while there is only time to keep the sweeps
        self._place = place or (lambda fix: choose_georeference(None, config.poses, fix))
        self.buffers = Buffers(config, lookup)
        self.vehicle: VehicleSetup | None = None
        self.converter: PoseConverter | None = None  # for the poses that it uses
        self._navigator: LiveNavigator | None = None  # a mapper's
        self.relay: Relay | None = None  # a localizer's
        self._navigated: tuple[Array, float] | None = None  # rows that have not been told of, and when they were sent
        self.restarts = 0  # how often all the ground so far has turned out to be wrongly placed
        self.streams: dict[str, Stream] = {}
        self.dropped, self.unusable_poses = Counter[str](), 0
        self.left_out: dict[str, str] = {}  # why, for each topic that was not asked for and cannot be used
        self.awaited = -np.inf  # the pose stamp at which there is work again
        self.intake = self._new_intake()
        self._faults: dict[str, GroundReflError] = {}  # why each topic's sweeps are not being used; "" for the set-up
        self._held, self._used = deque[Sweep](), deque[Sweep](maxlen=_HELD * mapping)
        self._errors: dict[str, Array] = {}  # the latest row of those that each topic states
        self._due, self._tries, self._said = False, 0, set[str]()

    @property
    def settled(self) -> bool:
        return self.buffers.frozen

    @property
    def navigator(self) -> LiveNavigator | None:
        """While the LiDAR navigates."""
        return self.relay.navigator if self.relay else self._navigator

    @property
    def sensors(self) -> Mapping[str, Sensor]:
        return self.vehicle.sensors if self.vehicle else {}

    @property
    def fault(self) -> str:
        """Why some topic's sweeps are refused, if they are."""
        faults = [str(error) for error in self._faults.copy().values() if not isinstance(error, NoPosesError)]
        return next(iter(faults or ([] if self.sensors else self.left_out.copy().values())), "")

    def drop(self, reason: str, count: int = 1) -> None:
        known = reason in self.dropped or len(self.dropped) < _REASONS
        self.dropped[reason if known else "other faults"] += count

    def skip(self, topic: str, reason: str) -> None:
        """A sweep that came, and is not even decoded."""
        self.streams.setdefault(topic, Stream()).note(math.nan)
        self.drop(reason)

    def add_rows(self, topic: Topic, rows: Array, received: Array, errors: Sequence[float] = (0.0, 0.0)) -> None:
        """Raw poses with the errors that the last of them states, or `imu_row`s."""
        self._errors[topic.name] = np.array([[rows[-1, 0], *errors]])
        before = self.buffers.rows(topic.name)[-1:, 0]
        self._note_steps(np.diff(np.append(before, rows[:, 0])))
        self.buffers.add_rows(topic, rows, received)
        self._due |= self._awaits_set_up()
        if self.vehicle and self.converter and topic.name == self.vehicle.motion.poses:
            self._take_poses(self.converter, rows)
        if self._keeper:
            for name, kept in self._kept_rows(topic.name, rows).items():
                self._keeper.add_rows(name, kept)

    def recent_rows(self) -> dict[str, Array]:
        """What a keeper would have been given, since the stamps last went back."""
        found: dict[str, Array] = {}
        for topic in self._errors:
            rows = self.buffers.rows(topic)
            found |= self._kept_rows(topic, rows[np.flatnonzero(np.diff(rows[:, 0], prepend=np.inf) < -_JUMP)[-1] :])
        return found

    def adjust(self, adjustment: Adjustment) -> None:
        before, self.adjustment = self.adjustment, adjustment
        change = Adjustment({}, adjustment.clock - before.clock, adjustment.move.compose(before.move.inverse()))
        self.intake.trajectory.rows = change.applied_to(self.intake.trajectory.rows)

    def add_message(self, topic: str, kind: str, data: bytes, received: float) -> None:
        try:
            sweep = replace(decode_sweep(deserialize(data, kind), kind, topic, self._config.sensors), received=received)
        except GroundReflError as error:
            in_use = topic in self.sensors or any(one.topic == topic for one in self._held)
            if isinstance(error, NoReflectivityError) and not (in_use or self._config.sensors.topics):
                self.left_out[topic] = str(error)
                self._say([f"left out {error}"])
            else:
                self._faults[topic] = error
                self.drop(str(error))
            return
        stream = self.streams.setdefault(topic, Stream())
        self._note_steps(np.array([sweep.stamp - stream.stamp]))
        stream.note(sweep.stamp)
        self._held.append(sweep)
        unknown = topic not in self.sensors and (topic not in self.left_out or stream.count % _HELD == 0)
        self._due |= self.buffers.add_sweep(sweep) or (unknown if self.vehicle else self._awaits_set_up())

    def ready(self) -> Iterator[GroundPoints]:
        if self._due and self._held:
            self._due = False
            self._set_up()
        for _ in range(len(self._held)):
            sweep = self._held.popleft()
            try:
                self._admit(sweep)
            except GroundReflError as error:
                if isinstance(error, _PASSING) and len(self._held) < _HELD:
                    self._held.append(sweep)
                else:
                    self.drop(str(error))
        yield from self.intake.ready()
        self.awaited = self.intake.awaited
        if self._navigated:  # After the sweeps that they place, so that they go out with the newest match.
            navigated, self._navigated = self._navigated, None
            self._on_navigated(*navigated)

    def _kept_rows(self, topic: str, raw: Array) -> dict[str, Array]:
        motion = self.vehicle.motion if self.vehicle else MotionSource()
        if self.converter and topic == motion.poses:
            stated = self._errors[topic] + [self.converter.settings.time_offset, 0, 0]
            return {POSES: self.converter(raw), ERRORS: stated}
        if motion.wheel_converter and topic == motion.wheels:
            return {WHEELS: motion.wheel_converter(raw)}
        return {IMU: raw} if motion.imu and motion.by_lidar and topic == motion.imu.topic else {}

    def _awaits_set_up(self) -> bool:
        """Only a new pair of sweeps can change how the poses are read."""
        return self.vehicle is None and not isinstance(self._faults.get(""), ReadingError)

    def _note_steps(self, steps: Array) -> None:
        """A delay passes by itself. A wrong clock is cured by a jump, and what came before that must not be used."""
        if isinstance(doubt := self._faults.get(""), ClockError) and self._held and (abs(steps) > _JUMP).any():
            self.drop(str(doubt), len(self._held))
            self._held.clear()

    def _set_up(self) -> None:
        earlier = self.vehicle
        try:
            vehicle = self._judged()
            if earlier is None or vehicle.meaning != earlier.meaning:
                self._start(vehicle)
        except GroundReflError as error:
            self._faults[""] = error
            if earlier and isinstance(error, ReadingError) and not self.settled:
                self._start(None)
            return
        self.vehicle = vehicle
        self._faults.pop("", None)
        self.left_out = {
            topic: why for topic, why in (self.left_out | vehicle.left_out).items() if topic not in vehicle.sensors
        }
        self._say([*vehicle.notes])
        self._tries += self.intake.trajectory.speed > _MOVING
        if vehicle.witnesses >= SURE or self._tries >= _TRIES:
            self.buffers.frozen = True
            self._used = deque(maxlen=0)

    def _judged(self) -> VehicleSetup:
        probe, config = self.buffers.probe(fresh=self.vehicle is None), self._config
        try:
            return set_up(probe, config, self.vehicle)
        except ReadingError:
            if self._mapping:
                raise
        return set_up(probe, replace(config, poses=replace(config.poses, check_heading=False)), self.vehicle)

    def _start(self, vehicle: VehicleSetup | None) -> None:
        """The latest sweeps are used again, if they were placed otherwise."""
        converter = vehicle.converter(self._place(vehicle.reading.fix)) if vehicle and vehicle.reading else None
        self.restarts += self.vehicle is not None
        if self._keeper and self.vehicle:
            self._keeper.take_back()
        self._held.extendleft(reversed(self._used))
        self._used.clear()
        self.vehicle, self.converter, self._navigator, self.intake = vehicle, converter, None, self._new_intake()
        self.relay = None
        if vehicle and not self._mapping:
            self.relay = relay_for(
                vehicle.motion, next(iter(vehicle.sensors.values())).mount, self._config.poses.max_gap
            )
        if vehicle and converter:
            self._take_poses(converter, self.buffers.rows(vehicle.motion.poses))
            if vehicle.motion.by_lidar:
                self._say([f"{vehicle.motion.reason}, so they only guide LiDAR odometry"])

    def _new_intake(self) -> Intake:
        max_gap, max_range = self._config.poses.max_gap, self._config.sensors.max_range
        return Intake(Trajectory(max_gap), max_range, self.dropped, skip_stale=not self._mapping)

    def _take_poses(self, converter: PoseConverter, raw: Array) -> None:
        rows = converter(raw)
        self.unusable_poses += len(raw) - len(rows)
        if self.vehicle and not self.vehicle.motion.by_lidar:
            self.intake.add_poses(self.relay.add_poses(rows) if self.relay else self.adjustment.applied_to(rows))

    def _say(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self._said and len(self._said) < _REASONS:
                self._said.add(note)
                log.warning("%s", note)

    def _admit(self, given: Sweep) -> None:
        vehicle, sensor = self.vehicle, self.sensors.get(given.topic)
        if vehicle is None or sensor is None:
            if vehicle and given.topic in self.left_out:
                return
            raise self._faults.get("", NoPosesError("the vehicle is not set up yet")).with_traceback(None)
        sweep = given
        if vehicle.reading and sweep.frame in vehicle.registered:
            raw = self.buffers.rows(vehicle.motion.poses)
            sweep = Registration.of(vehicle.registered, vehicle.base, vehicle.reading, raw).undone(sweep)
        self._faults.pop(sweep.topic, None)
        self._used.append(given)
        sweep, sensor = sensor.quirks.mended(sweep), replace(sensor, quirks=Quirks())
        kept = self._keeper.add_sweep(sweep, sensor) if self._keeper else sweep
        if (self.relay or vehicle.motion.by_lidar) and sensor.slot == 0 and self.placing:
            self._navigate(vehicle, sweep, sensor.mount)
        if kept and self.placing:
            scale = FULL_SCALE if self._keeper else sensor.intensity_max
            mount = self.adjustment.mounts.get(sensor.frame, sensor.mount)
            self.intake.add_sweep(kept, replace(sensor, mount=mount, intensity_max=scale))

    def _navigate(self, vehicle: VehicleSetup, sweep: Sweep, mount: Array) -> None:
        if self.relay:
            overdue = time.monotonic() - sweep.received > PATIENCE
            rows = self.relay.add_sweep(sweep, mount, lambda: self._aids(vehicle.motion), overdue=overdue)
        else:
            self._navigator = self._navigator or navigator_for(vehicle.motion, mount)
            # A mapper's odometry only shows the drive until it is mended, so it leaves the cores to the mending.
            rest = self._config.poses.max_gap * (_HURRIED_REST if self.hurried else _REST) if self._keeper else 0.0
            rows = self._navigator.add(sweep, self._aids(vehicle.motion), rest)
            if self._keeper:
                self._keeper.odometry_lost(self._navigator.lost_at)
        if len(rows):
            self.intake.add_poses(self.adjustment.applied_to(rows))
            self._navigated = rows, sweep.received

    def _aids(self, motion: MotionSource) -> Aids:
        def prior(topic: str, converter: PoseConverter | None, oriented: bool) -> PosePrior:
            rows = Trajectory(0.0, converter(self.buffers.rows(topic)) if converter else None).rows
            return PosePrior(rows, oriented=oriented)

        imu = Inertia.of(self.buffers.rows(motion.imu.topic), motion.imu.time_offset) if motion.imu else None
        poses = prior(motion.poses, self.converter, motion.oriented)
        return Aids(poses, prior(motion.wheels, motion.wheel_converter, True), imu, motion.imu_axes)
