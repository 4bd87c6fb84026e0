"""Holds each sweep until the poses that cover it have come. Bags and nodes both feed one of these."""

import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.sensor import (
    GroundPoints,
    Returns,
    Sensor,
    ground_points,
    knot_times,
    select_returns,
    time_span,
)
from ground_refl_ros.sensing.trajectory import TOLERANCE, Trajectory

NO_POSE = "no poses cover them"
TOO_SLOW, POSES_LATE = "the node is too slow for the data", "their poses came late"
PATIENCE = 0.3  # seconds that a localizer lets a sweep wait while newer ones are at hand; a search takes half of it
_SAME_REVOLUTION = 0.1  # seconds
_WAITING_POINTS = 6_000_000
_WAITING_SWEEPS = 2_000


@dataclass(frozen=True)
class Arrival:
    """One step through a recording: the poses since the last step, and perhaps a sweep."""

    poses: Array  # rows, as in `Trajectory`
    sweep: tuple[Sweep, Sensor] | None = None
    anew: bool = False  # whether the poses replace all before them
    trailing: bool = False  # whether no sweep follows, so that only those which still wait need this
    seconds: float = 0.0  # that decoding it took


class Intake:
    """With `skip_stale`, sweeps that have waited too long give way to the newest. A map needs them all; a pose not."""

    def __init__(
        self, trajectory: Trajectory, max_range: float, dropped: Counter[str] | None = None, *, skip_stale: bool = False
    ) -> None:
        self.trajectory = trajectory
        self.dropped: Counter[str] = Counter() if dropped is None else dropped
        self.waiting: deque[tuple[Sweep, tuple[float, float], Sensor]] = deque()
        self._max_range, self._skip_stale = max_range, skip_stale
        self._looked_at = -float("inf")  # when the newest sweep of the last round was sent

    @property
    def awaited(self) -> float:
        """The time that the poses must reach for a waiting sweep to be ready."""
        return min((sweep.stamp + span[1] - TOLERANCE for sweep, span, _ in self.waiting), default=float("inf"))

    def ground(self, arrivals: Iterable[Arrival]) -> Iterator[GroundPoints]:
        return map(ground_points, self.returns(arrivals))

    def returns(self, arrivals: Iterable[Arrival]) -> Iterator[Returns]:
        """A recording's way in."""
        for arrival in arrivals:
            if arrival.anew:
                self.trajectory = Trajectory(self.trajectory.max_gap, arrival.poses)
            else:
                self.add_poses(arrival.poses)
            if arrival.sweep:
                self.add_sweep(*arrival.sweep)
            yield from self._covered()
            if arrival.trailing and not self.waiting:
                break
        self.give_up()

    def add_poses(self, rows: Array) -> None:
        if self.trajectory.extend(rows):
            self.give_up(after=self.trajectory.end + 1)

    def add_sweep(self, sweep: Sweep, sensor: Sensor) -> None:
        sweep = sensor.quirks.mended(sweep)
        self.waiting.append((sweep, time_span(sweep), sensor))
        while len(self.waiting) > _WAITING_SWEEPS or sum(len(one[0].x) for one in self.waiting) > _WAITING_POINTS:
            self.waiting.popleft()
            self.dropped[NO_POSE] += 1

    def ready(self) -> Iterator[GroundPoints]:
        return map(ground_points, self._covered())

    def _covered(self) -> Iterator[Returns]:
        """Of each waiting sweep that the poses have passed. One with a wild stamp holds up no other."""
        end = self.trajectory.end + TOLERANCE if len(self.trajectory.rows) > 1 else -float("inf")  # One covers nothing.
        looked_at = self._looked_at
        newest = max((sweep.received for sweep, span, _ in self.waiting if sweep.stamp + span[1] <= end), default=0.0)
        self._looked_at = max((sweep.received for sweep, _, _ in self.waiting), default=looked_at)
        for _ in range(len(self.waiting)):
            sweep, span, sensor = self.waiting.popleft()
            stale = sweep.received < min(time.monotonic() - PATIENCE, newest - _SAME_REVOLUTION)
            if sweep.stamp + span[1] > end:
                self.waiting.append((sweep, span, sensor))
            elif self._skip_stale and stale:
                self.dropped[POSES_LATE if sweep.received <= looked_at else TOO_SLOW] += 1
            elif poses := self.trajectory.at(knot_times(sweep.stamp, span)):
                yield select_returns(sweep, span, sensor, poses, self._max_range)
            else:
                self.dropped[NO_POSE] += 1

    def give_up(self, after: float = -float("inf")) -> None:
        """Count the waiting sweeps stamped after a time as dropped."""
        kept = deque(one for one in self.waiting if one[0].stamp <= after)
        self.dropped += Counter({NO_POSE: len(self.waiting) - len(kept)})
        self.waiting = kept
