"""Live messages to ground points. It makes the checks that a bag gets, as soon as the data allows each."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import (
    ClockError,
    GroundReflError,
    HeadingError,
    InputError,
    NoMountError,
    NoPosesError,
    NoReflectivityError,
    log,
)
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import checks, clocks, heading
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.footing import LEVELLED, level_sensor_poses
from ground_refl_ros.sensing.intake import NO_POSE, Intake
from ground_refl_ros.sensing.lacks import UNORIENTED, Lack
from ground_refl_ros.sensing.live_poses import LivePoses, MakeNavigator
from ground_refl_ros.sensing.live_sensors import LiveSensors
from ground_refl_ros.sensing.messages import deserialize
from ground_refl_ros.sensing.mounts import Lookup
from ground_refl_ros.sensing.packets import decode_sweep
from ground_refl_ros.sensing.quirks import is_world_frame, moved_back
from ground_refl_ros.sensing.rigging import FOOTED, Rigging
from ground_refl_ros.sensing.sensor import GroundPoints, time_span
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.sensing.uprights import find_uprights

_HELD = 30  # sweeps kept while a mount or the first pose is awaited, or the clocks are in doubt
_JUMP = 1.0  # seconds
_REASONS = 50
_WITNESSES = 6
_MOUNT_AWAITED = 12  # sweeps, before a sensor with no poses is stood on the ground


@dataclass
class Stream:
    """One topic's rate and gaps."""

    count: int = 0
    missed: int = 0
    stamp: float = np.nan
    heard: float = -np.inf  # steady seconds
    _steps: deque[float] = field(default_factory=lambda: deque(maxlen=15))

    @property
    def rate(self) -> float:
        """Messages a second of stamp time."""
        steps = sorted(self._steps.copy())
        return 1 / steps[len(steps) // 2] if steps else 0.0

    def note(self, stamp: float) -> None:
        if 0 < (step := stamp - self.stamp) < 60:
            self.missed += max(round(step * self.rate) - 1, 0) if len(self._steps) > 3 else 0
            self._steps.append(step)
        self.count, self.stamp, self.heard = self.count + 1, stamp, time.monotonic()


@dataclass(frozen=True)
class Vehicle:
    """What a feed asks of whoever runs it."""

    mount: Callable[[str], Array]  # a frame's; it raises if there is none
    navigator: MakeNavigator
    lookup: Lookup = lambda target, source: None
    frames: Callable[[], tuple[str, str]] = lambda: ("", "")  # the poses' world, and the base
    on_navigated: Callable[[Array, float], None] = lambda rows, sent: None


class LiveFeed:
    """A map keeps every sweep and checks the heading. A localizer skips to the newest, and mends a heading."""

    def __init__(self, config: Config, vehicle: Vehicle, *, mapping: bool) -> None:
        self.config, self._vehicle = config, vehicle
        self.intake = Intake(Trajectory(config.poses.max_gap), config.sensors.max_range, skip_stale=not mapping)
        self.poses, self._sensors = LivePoses(config, vehicle.navigator), LiveSensors(config)
        self.rigging = Rigging(vehicle.mount, vehicle.lookup, may_foot=False)
        self.sensors = self._sensors.known
        self.streams: dict[str, Stream] = {}
        self.left_out: dict[str, str] = {}  # why, for each topic that was not asked for and has no reflectivity
        self._faults: dict[str, tuple[type, str]] = {}  # why each topic's sweeps are not being used
        self.heading_sure = not (mapping and config.poses.check_heading)
        self._held: deque[Sweep] = deque()
        self._track = np.zeros((0, 8))
        self._witnesses: deque[heading.Witness] = deque(maxlen=_WITNESSES)
        self._last_sweep: Sweep | None = None
        self._clocks_agree = self.poses.lack is Lack.POSES
        self._latest_pose: float | None = None  # its stamp
        self._arrived_with = math.nan, math.nan  # when the newest sweep ended, and the latest pose's stamp at the time
        self.awaited = -np.inf  # the pose stamp at which there is work again; other threads may read it

    @property
    def dropped(self) -> Counter[str]:
        return self.intake.dropped

    @property
    def misled(self) -> bool:
        """Whether the ground so far was placed by poses that have turned out wrong."""
        if self.poses.lack and not len(self.intake.trajectory.rows):
            return True
        return any(kind is HeadingError for kind, _ in self._faults.values())

    @property
    def fault(self) -> str:
        """Why some topic's sweeps are refused, if they are. Other threads may read it."""
        faults = [text for kind, text in self._faults.copy().values() if kind is not NoPosesError]
        return next(iter(faults or ([] if self.sensors else self.left_out.copy().values())), "")

    def drop(self, reason: str, count: int = 1) -> None:
        known = reason in self.dropped or len(self.dropped) < _REASONS
        self.dropped[reason if known else "other faults"] += count

    def skip(self, topic: str, reason: str) -> None:
        """A sweep that came, and is not even decoded."""
        self.streams.setdefault(topic, Stream()).note(math.nan)
        self.drop(reason)

    def add_poses(self, rows: Array) -> None:
        self._note_steps(np.diff(rows[:, 0], prepend=self._latest_pose or rows[0, 0]))
        self._latest_pose, rows = rows[-1, 0], self.poses.usable(rows)
        if self.poses.lack and not self.poses.navigator:
            self.intake.trajectory = Trajectory(self.config.poses.max_gap)
        self.intake.add_poses(rows)
        if not self.heading_sure:
            for row in rows:
                if not len(self._track) or np.hypot(*(row[1:3] - self._track[-1, 1:3])) > 0.15:
                    self._track = np.vstack([self._track[-500:], row])

    def add_message(self, topic: str, kind: str, data: bytes, received: float, pose_stamp: float) -> None:
        """`pose_stamp` is that of the latest pose when this message came, or NaN."""
        try:
            sweep = decode_sweep(deserialize(data, kind), kind, topic, self.config.sensors)
        except GroundReflError as error:
            if not self._leave_out(topic, error):
                self._faults[topic] = type(error), str(error)
                self.drop(str(error))
            return
        stream = self.streams.setdefault(topic, Stream())
        self._note_steps(np.array([sweep.stamp - stream.stamp]))
        stream.note(sweep.stamp)
        self._held.append(replace(sweep, received=received))
        self._arrived_with = sweep.stamp + time_span(sweep)[1], pose_stamp

    def _note_steps(self, steps: Array) -> None:
        """A delay passes by itself. A wrong clock is cured by a jump, and what came before that must not be used."""
        doubts = [text for kind, text in self._faults.values() if kind is ClockError]
        if doubts and self._held and (abs(steps) > _JUMP).any():
            self.drop(doubts[0], len(self._held))
            self._held.clear()

    def _leave_out(self, topic: str, error: GroundReflError) -> bool:
        if not isinstance(error, NoReflectivityError) or self.config.sensors.topics:
            return False
        if topic not in self.left_out:
            log.warning("left out %s", error)
        self.left_out[topic] = str(error)
        return True

    def ready(self) -> Iterator[GroundPoints]:
        for _ in range(len(self._held)):
            sweep = self._held.popleft()
            try:
                self._admit(sweep)
                self._faults.pop(sweep.topic, None)
                self.left_out.pop(sweep.topic, None)
            except InputError as error:
                if self._leave_out(sweep.topic, error):
                    continue
                self._faults[sweep.topic] = type(error), str(error)
                if isinstance(error, NoMountError | NoPosesError | ClockError) and len(self._held) < _HELD:
                    self._held.append(sweep)
                else:
                    self.drop(str(error))
        yield from self.intake.ready()
        self.awaited = self.intake.awaited

    def _admit(self, sweep: Sweep) -> None:
        if not self._clocks_agree:
            self._check_clocks(sweep)
        sweep, stream = self._in_own_frame(sweep), self.streams[sweep.topic]
        if not (self.heading_sure or self.poses.lack):
            self._take_witness(sweep)
            self.heading_sure = heading.check_heading([self._track], lambda: pairwise(self._witnesses), least=0.5)
        if sweep.topic not in self.sensors:
            self._sensors.set_up(sweep, self._mount)
        self._sensors.review(sweep, stream.count, stream.rate, self.intake.trajectory.speed)
        sensor = self.sensors[sweep.topic]
        if (
            self.poses.lack
            and sensor.slot == 0
            and len(rows := self.poses.navigated(sensor.quirks.mended(sweep), sensor.mount))
        ):
            self.intake.add_poses(rows)
            self._vehicle.on_navigated(rows, sweep.received)
        self.intake.add_sweep(sweep, sensor)

    def _check_clocks(self, sweep: Sweep) -> None:
        if not len(rows := self.poses.given):
            raise NoPosesError("no poses have come yet")
        (stamp, pose_stamp), settings = self._arrived_with, self.config.poses
        if math.isnan(pose_stamp):  # No sweep has come since the poses began.
            stamp, pose_stamp = sweep.stamp + time_span(sweep)[1], rows[0, 0]
        clocks.check_clocks(stamp, pose_stamp - settings.time_offset, settings, stamp)
        checks.check_upright(rows)
        self._clocks_agree = True

    def _in_own_frame(self, sweep: Sweep) -> Sweep:
        (world, base), settings, trajectory = self._vehicle.frames(), self.config.poses, self.intake.trajectory
        if not is_world_frame(sweep.frame, world, base):
            return sweep
        if self.poses.lack or (settings.world, settings.body) != ("enu", "flu"):
            raise InputError(f"{sweep.topic} is in the world's frame '{sweep.frame}'; use the driver's own topic")
        if (poses := trajectory.at(np.array([sweep.stamp]))) is None:
            raise (NoPosesError if trajectory.end < sweep.stamp else InputError)(NO_POSE)
        return moved_back(sweep, poses[0], base)

    def _mount(self, sweep: Sweep) -> Array:
        poses, rigging = self.poses, self.rigging
        rigging.may_foot = poses.lack in UNORIENTED and self.streams[sweep.topic].count >= _MOUNT_AWAITED
        mount = rigging.sensor_mount(sweep.frame, [sweep])
        if rigging.footed and not self.sensors:
            log.warning("%s %s", sweep.topic, FOOTED)
        if not (poses.lack or poses.levelling or self.sensors) and np.allclose(mount, np.eye(4)):
            poses.levelling = level_sensor_poses([sweep], self.intake.trajectory.rows)
            if poses.levelling:
                self.intake.trajectory.rows = poses.levelling(self.intake.trajectory.rows)
                log.warning("%s %s", sweep.topic, LEVELLED)
        return poses.levelling.mount(mount) if poses.levelling else mount

    def _take_witness(self, sweep: Sweep) -> None:
        """The sweep before this one is judged, because this one's pose has seldom come yet."""
        if sweep.topic != next(iter(self.sensors), sweep.topic):
            return
        before, self._last_sweep = self._last_sweep, sweep
        if before is None or (poses := self.intake.trajectory.at(np.array([before.stamp]))) is None:
            return
        if not self._witnesses or math.dist(poses.xy[0], self._witnesses[-1].pose.xy) > heading.WITNESS_SPACING:
            self._witnesses.append(heading.Witness(find_uprights(before, self._mount(before)), poses[0]))
