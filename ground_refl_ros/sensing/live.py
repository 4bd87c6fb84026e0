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
    log,
)
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import checks, clocks, heading, topics
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.intake import Intake
from ground_refl_ros.sensing.messages import deserialize
from ground_refl_ros.sensing.packets import decode_sweep
from ground_refl_ros.sensing.quirks import Quirks
from ground_refl_ros.sensing.sensor import GroundPoints, Sensor, make_sensor, time_span
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.sensing.uprights import find_uprights

_HELD = 30  # sweeps kept while a mount or the first pose is awaited, or the clocks are in doubt
_JUMP = 1.0  # seconds
_REASONS = 50
_WITNESSES = 6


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


class LiveFeed:
    """`mount` gives a frame's mount or raises.

    For a map every sweep is kept and the heading is checked. A localizer skips to the newest, and mends a heading.
    """

    def __init__(self, config: Config, mount: Callable[[str], Array], *, mapping: bool) -> None:
        self.config, self._mount = config, mount
        self.intake = Intake(Trajectory(config.poses.max_gap), config.sensors.max_range, skip_stale=not mapping)
        self.sensors: dict[str, Sensor] = {}
        self.streams: dict[str, Stream] = {}
        self._faults: dict[str, tuple[type, str]] = {}  # why each topic's sweeps are not being used
        self.heading_sure = not (mapping and config.poses.check_heading)
        self._held: deque[Sweep] = deque()
        self._track = np.zeros((0, 8))
        self._witnesses: deque[heading.Witness] = deque(maxlen=_WITNESSES)
        self._last_sweep: Sweep | None = None
        self._clocks_agree = False
        self._arrived_with = math.nan, math.nan  # when the newest sweep ended, and the latest pose's stamp at the time
        self.awaited = -np.inf  # the pose stamp at which there is work again; other threads may read it

    @property
    def dropped(self) -> Counter[str]:
        return self.intake.dropped

    @property
    def heading_fault(self) -> bool:
        return any(kind is HeadingError for kind, _ in self._faults.values())

    @property
    def fault(self) -> str:
        """Why some topic's sweeps are refused, if they are. Other threads may read it."""
        return next((text for kind, text in self._faults.copy().values() if kind is not NoPosesError), "")

    def drop(self, reason: str, count: int = 1) -> None:
        known = reason in self.dropped or len(self.dropped) < _REASONS
        self.dropped[reason if known else "other faults"] += count

    def skip(self, topic: str, reason: str) -> None:
        """A sweep that came, and is not even decoded."""
        self.streams.setdefault(topic, Stream()).note(math.nan)
        self.drop(reason)

    def add_poses(self, rows: Array) -> None:
        self._note_steps(np.diff([*self.intake.trajectory.rows[-1:, 0], *rows[:, 0]]))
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

    def ready(self) -> Iterator[GroundPoints]:
        for _ in range(len(self._held)):
            sweep = self._held.popleft()
            try:
                self.intake.add_sweep(sweep, self._admit(sweep))
                self._faults.pop(sweep.topic, None)
            except InputError as error:
                self._faults[sweep.topic] = type(error), str(error)
                if isinstance(error, NoMountError | NoPosesError | ClockError) and len(self._held) < _HELD:
                    self._held.append(sweep)
                else:
                    self.drop(str(error))
        yield from self.intake.ready()
        self.awaited = self.intake.awaited

    def _admit(self, sweep: Sweep) -> Sensor:
        rows, settings = self.intake.trajectory.rows, self.config.poses
        if not len(rows):
            raise NoPosesError("no poses have come yet")
        if not self._clocks_agree:
            stamp, pose_stamp = self._arrived_with
            if math.isnan(pose_stamp):  # No sweep has come since the poses began.
                stamp, pose_stamp = sweep.stamp + time_span(sweep)[1], rows[0, 0]
            clocks.check_clocks(stamp, pose_stamp - settings.time_offset, settings, stamp)
            checks.check_upright(rows)
            self._clocks_agree = True
        if not self.heading_sure:
            self._take_witness(sweep)
            self.heading_sure = heading.check_heading([self._track], lambda: pairwise(self._witnesses), least=0.5)
        if sweep.topic not in self.sensors:
            if not self.config.sensors.topics:
                topics.check_distinct(
                    {**{name: one.frame for name, one in self.sensors.items()}, sweep.topic: sweep.frame}
                )
            sensor = make_sensor(len(self.sensors), sweep, self._mount(sweep.frame), self.config.sensors, Quirks())
            checks.check_ground([sweep], sensor.mount, self.config.sensors.max_range)
            self.sensors[sweep.topic] = sensor
            for note in sweep.notes:
                log.warning("%s %s", sweep.topic, note)
        return self.sensors[sweep.topic]

    def _take_witness(self, sweep: Sweep) -> None:
        """The sweep before this one is judged, because this one's pose has seldom come yet."""
        if sweep.topic != next(iter(self.sensors), sweep.topic):
            return
        before, self._last_sweep = self._last_sweep, sweep
        if before is None or (poses := self.intake.trajectory.at(np.array([before.stamp]))) is None:
            return
        if not self._witnesses or math.dist(poses[0, :2], self._witnesses[-1].pose[:2]) > heading.WITNESS_SPACING:
            self._witnesses.append(heading.Witness(find_uprights(before, self._mount(before.frame)), poses[0]))
