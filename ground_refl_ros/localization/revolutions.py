"""Sweeps thinned to samples, and gathered into revolutions of all the sensors together."""

from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.sensing.sensor import PER_SENSOR, GroundPoints

# A sample is the mean of one laser's returns over a few centimetres of its arc. Its place is kept as the
# vehicle's place at that time plus an arm, because an INS's heading and its track can be wrong apart.
SAMPLE = np.dtype([("x", "f4"), ("y", "f4"), ("time", "f4"), ("reading", "f4"), ("count", "u2"), ("perspective", "u2")])
_ARC = 0.085
_SHORTEST_TURN, _USUAL_TURN = 0.045, 0.095
_SILENCE = 0.7  # seconds after which a sensor is no longer waited for


@dataclass(frozen=True)
class Scan:
    slot: int
    stamp: float
    pose: Array  # (7,) from the INS
    velocity: Array  # (2,)
    samples: Array  # (N,) SAMPLE, arms along the INS's world axes


@dataclass(frozen=True)
class Revolution:
    scans: list[Scan]
    stamp: float
    pose: Array  # (7,) from the INS, at the stamp


@kernel
def _thin(xyz: Array, intensity: Array, perspective: Array, time: Array, pose: Array, velocity: Array) -> Array:
    sums, count = np.zeros((len(xyz), 6), np.float32), np.uint32(0)
    first, open_run = np.full((PER_SENSOR, 2), np.float32(1e6)), np.zeros(PER_SENSOR, np.uint32)
    for i in range(len(xyz)):
        x = np.float32(xyz[i, 0] - pose[0] - velocity[0] * time[i])
        y = np.float32(xyz[i, 1] - pose[1] - velocity[1] * time[i])
        laser = np.uint32(perspective[i] & (PER_SENSOR - 1))
        dx, dy = x - first[laser, 0], y - first[laser, 1]
        fresh = np.uint32(dx * dx + dy * dy > np.float32(_ARC * _ARC))
        index = np.uint32(open_run[laser] + fresh * (count - open_run[laser]))
        first[laser, 0], first[laser, 1] = (x if fresh else first[laser, 0]), (y if fresh else first[laser, 1])
        open_run[laser], count = index, np.uint32(count + fresh)
        run = sums[index]
        run[0], run[1], run[2], run[3] = run[0] + x, run[1] + y, run[2] + time[i], run[3] + intensity[i]
        run[4], run[5] = run[4] + np.float32(1), perspective[i]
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
        self._scans: list[Scan] = []
        self._heard: dict[int, float] = {}
        self._since: dict[int, float] = {}  # each sensor's stamp when the last revolution ended
        self._period: dict[int, float] = {}
        self._last = -np.inf

    def add(self, points: GroundPoints) -> Revolution | None:
        slot, stamp = points.slot, points.stamp
        if stamp < self._heard.get(slot, stamp) - _SILENCE:  # Time went back.
            self._scans, self._heard, self._since, self._last = [], {}, {}, -np.inf
        samples = _thin(points.xyz, points.intensity, points.perspective, points.time, points.pose, points.velocity)
        self._scans.append(Scan(slot, stamp, points.pose, points.velocity, samples))
        span = float(-points.time.min()) if slot not in self._heard and len(points.time) else 0.0
        self._period[slot] = stamp - self._heard[slot] if slot in self._heard else span or _USUAL_TURN
        self._since.setdefault(slot, stamp - self._period[slot])
        self._heard[slot] = stamp
        running = [one for one, heard in self._heard.items() if heard > stamp - _SILENCE]
        complete = all(self._turns(one) >= 1 for one in running) and len(self._heard) >= self._expected
        lapped = self._turns(slot) >= 2 and sum(scan.slot == slot for scan in self._scans) > 1
        newest = max(self._scans, key=lambda scan: scan.stamp)
        if not (complete or lapped or len(self._scans) > 4000) or newest.stamp <= self._last:
            self._scans = self._scans[-4000:]
            return None
        scans, self._scans, self._last, self._expected = self._scans, [], newest.stamp, 1
        self._since = dict(self._heard)
        return Revolution(scans, newest.stamp, newest.pose)

    def _turns(self, slot: int) -> float:
        elapsed, period = self._heard[slot] - self._since[slot], self._period[slot]
        if period < _SHORTEST_TURN:
            return elapsed / _USUAL_TURN
        return sum(scan.slot == slot for scan in self._scans)
