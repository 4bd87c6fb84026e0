"""Sweeps thinned to samples, and gathered into revolutions of all the sensors together."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import PER_SENSOR, GroundPoints, Uprights

# A sample is the mean of one laser's returns over a few centimetres of its arc. Its place is kept as the
# vehicle's place at that time plus an arm, because an INS's heading and its track can be wrong apart.
SAMPLE = np.dtype([("x", "f4"), ("y", "f4"), ("time", "f4"), ("reading", "f4"), ("count", "u2"), ("perspective", "u2")])
_ARC = 0.085
_SHORTEST_TURN, _USUAL_TURN = 0.045, 0.095
_SILENCE = 0.7  # seconds after which a sensor is no longer waited for
_LONGEST_STEP = 1.1  # seconds between sweeps over which a rate is still taken
_RELIEF = 240  # returns of a sweep whose heights are kept
_VAN_HEIGHT = 2.85  # metres
_AGILITY = np.array([5.0, 5.0, 2.0])  # the most that a vehicle's velocity and rate of turn change in a second


@dataclass(frozen=True)
class InsState:
    """The vehicle at one moment, seen from above, as the INS has it."""

    stamp: float
    x: float
    y: float
    heading: float = 0.0
    rates: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of those three

    @cached_property
    def vector(self) -> Array:
        return np.array([self.stamp, self.x, self.y, self.heading, *self.rates], np.float64)


@dataclass(frozen=True)
class ThinnedSweep:
    slot: int
    motion: InsState
    pose: Pose  # from the INS
    velocity: Array  # (2,) over the sweep, which the samples' times go with
    samples: Array  # (N,) SAMPLE of the ground, arms along the INS's world axes
    uprights: Array = field(default_factory=lambda: np.zeros(0, SAMPLE))  # which read 1 above a van's roof, and else 0
    relief: Array = field(default_factory=lambda: np.zeros((0, 4)))  # x y z t of a few returns, in the INS's world
    mount: Array = field(default_factory=lambda: np.eye(4))
    clearance: float = 0.0  # metres of the body's origin above the ground

    @property
    def stamp(self) -> float:
        return self.motion.stamp


def _ground_plane(xyz: Array) -> Array:
    """a, b and c of z = a x + b y + c. Its slope is pulled to 0 where the points leave it open."""
    terms = np.column_stack([xyz[:, :2], np.ones(len(xyz))])
    return np.linalg.solve(terms.T @ terms + np.diag([1.0, 1.0, 1e-9]), terms.T @ xyz[:, 2])


@dataclass(frozen=True)
class Revolution:
    sweeps: list[ThinnedSweep]
    motion: InsState  # at its last sweep
    pose: Pose  # from the INS, at the same moment

    @property
    def stamp(self) -> float:
        return self.motion.stamp


@kernel
def _thin(xyz: Array, intensity: Array, perspective: Array, time: Array, vehicle: Array, velocity: Array) -> Array:
    arms, runs, count = np.empty((len(xyz), 2), np.float32), np.empty(len(xyz), np.uint32), np.uint32(0)
    first, open_run = np.full((PER_SENSOR, 2), np.float32(1e6)), np.zeros(PER_SENSOR, np.uint32)
    for i in range(len(xyz)):
        x = arms[i, 0] = np.float32(xyz[i, 0] - vehicle[0] - velocity[0] * time[i])
        y = arms[i, 1] = np.float32(xyz[i, 1] - vehicle[1] - velocity[1] * time[i])
        laser = np.uint32(perspective[i] & (PER_SENSOR - 1))
        dx, dy = x - first[laser, 0], y - first[laser, 1]
        fresh = np.uint32(dx * dx + dy * dy > np.float32(_ARC * _ARC))
        stale = np.float32(1) - np.float32(fresh)  # Arithmetic, because a branch here cannot be predicted.
        runs[i] = open_run[laser] = np.uint32(open_run[laser] + fresh * (count - open_run[laser]))
        first[laser, 0], first[laser, 1] = x - dx * stale, y - dy * stale
        count = np.uint32(count + fresh)
    sums = np.zeros((count, 6), np.float32)
    for i in range(len(xyz)):
        k = runs[i]
        sums[k, 0], sums[k, 1], sums[k, 2] = sums[k, 0] + arms[i, 0], sums[k, 1] + arms[i, 1], sums[k, 2] + time[i]
        sums[k, 3], sums[k, 4], sums[k, 5] = sums[k, 3] + intensity[i], sums[k, 4] + np.float32(1), perspective[i]
    samples = np.empty(count, SAMPLE)
    for k in range(count):
        one, share = samples[k], np.float32(1) / sums[k, 4]
        one["x"], one["y"] = sums[k, 0] * share, sums[k, 1] * share
        one["time"], one["reading"] = sums[k, 2] * share, sums[k, 3] * share
        one["count"], one["perspective"] = sums[k, 4], sums[k, 5]
    return samples


class Gatherer:
    """A revolution is complete when every sensor that is running has turned once, however it cuts its messages."""

    def __init__(self, sensors: int = 1) -> None:
        self._expected = sensors
        self._sweeps: list[ThinnedSweep] = []
        self._heard: dict[int, float] = {}
        self._since: dict[int, float] = {}  # each sensor's stamp when the last revolution ended
        self._period: dict[int, float] = {}
        self._last = -np.inf
        self._motions: dict[int, InsState] = {}  # each sensor's last
        self._rated: set[int] = set()  # those whose last motion has rates

    def add(self, points: GroundPoints) -> Revolution | None:
        slot, stamp = points.slot, points.stamp
        if stamp < self._heard.get(slot, stamp) - _SILENCE:  # Time went back.
            self._sweeps, self._heard, self._since, self._last = [], {}, {}, -np.inf
        self._sweeps.append(self._thinned_sweep(points))
        span = float(-points.time.min()) if slot not in self._heard and len(points.time) else 0.0
        self._period[slot] = stamp - self._heard[slot] if slot in self._heard else span or _USUAL_TURN
        self._since.setdefault(slot, stamp - self._period[slot])
        self._heard[slot] = stamp
        running = [one for one, heard in self._heard.items() if heard > stamp - _SILENCE]
        complete = all(self._turns(one) >= 1 for one in running) and len(self._heard) >= self._expected
        lapped = self._turns(slot) >= 2 and sum(sweep.slot == slot for sweep in self._sweeps) > 1
        newest = max(self._sweeps, key=lambda sweep: sweep.stamp)
        if not (complete or lapped or len(self._sweeps) > 4000) or newest.stamp <= self._last:
            self._sweeps = self._sweeps[-4000:]
            return None
        sweeps, self._sweeps, self._last, self._expected = self._sweeps, [], newest.stamp, 1
        self._since = dict(self._heard)
        return Revolution(sweeps, newest.motion, newest.pose)

    def _thinned_sweep(self, points: GroundPoints) -> ThinnedSweep:
        def thinned(some: GroundPoints | Uprights, readings: Array) -> Array:
            return _thin(some.xyz, readings, some.perspective, some.time, points.pose.xy, points.velocity)

        few = np.s_[:: len(points.xyz) // _RELIEF | 1]
        relief = np.column_stack([points.xyz[few], points.time[few]])
        plane, arms = _ground_plane(relief[:, :3] - points.pose.position), points.uprights.xyz - points.pose.position
        high = arms[:, 2] - arms[:, :2] @ plane[:2] - plane[2] > _VAN_HEIGHT
        clearance = -float(plane[2])
        samples = thinned(points, points.intensity), thinned(points.uprights, high.astype(np.float32))
        motion = self._motion(points)
        return ThinnedSweep(
            points.slot, motion, points.pose, points.velocity, *samples, relief, points.mount, clearance
        )

    def _motion(self, points: GroundPoints) -> InsState:
        """Its rates change no faster than a vehicle's can, whatever the INS's jitter and jumps."""
        slot, place = points.slot, np.array([*points.pose.xy, points.pose.heading()])
        before, rates = self._motions.get(slot), np.append(points.velocity, 0.0)
        if before and 0 < (seconds := points.stamp - before.stamp) < _LONGEST_STEP:
            step = place - before.vector[1:4]
            rates = np.array([step[0], step[1], rigid.wrap(step[2])]) / seconds
            if slot in self._rated:
                rates = before.rates + np.clip(rates - before.rates, -_AGILITY * seconds, _AGILITY * seconds)
            self._rated.add(slot)
        else:
            self._rated.discard(slot)
        self._motions[slot] = InsState(points.stamp, place[0], place[1], place[2], (rates[0], rates[1], rates[2]))
        return self._motions[slot]

    def _turns(self, slot: int) -> float:
        elapsed, period = self._heard[slot] - self._since[slot], self._period[slot]
        if period < _SHORTEST_TURN:
            return elapsed / _USUAL_TURN
        return sum(sweep.slot == slot for sweep in self._sweeps)
