"""One sensor's sweeps to ground points in the world."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.config import Sensors
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array, inlined, kernel
from ground_refl_ros.sensing.clouds import Sweep, intensity_max, probe_times
from ground_refl_ros.sensing.ground import split_returns
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.quirks import Quirks
from ground_refl_ros.sensing.thinning import FARTHEST

# A perspective's number is (sensor * LASERS_PER_SENSOR + ring) * BANDS + range band.
BANDS = 8
PER_SENSOR = limits.LASERS_PER_SENSOR * BANDS
PERSPECTIVES = limits.SENSORS * PER_SENSOR

_BAND_EDGES = np.array([3.0, 4.2, 5.8, 8.0, 11.0, 15.0, 21.0], np.float32) ** 2
_CANTED = math.cos(math.radians(8))
KNOTS = 21  # poses of a sweep
FULL_SCALE = 255.0  # of the intensities in a map
_SLACK = 3e-3  # seconds by which a return may lie outside its sweep's span


@dataclass(frozen=True)
class Sensor:
    """What is fixed once for a sensor in a drive."""

    slot: int
    topic: str
    frame: str
    mount: Array  # (4, 4) body from sensor
    intensity_max: float
    quirks: Quirks = field(default_factory=Quirks)

    @property
    def canted(self) -> bool:
        """On a canted sensor one laser meets the ground at many ranges, so each range band is a perspective."""
        return _is_canted(self.mount)


def _is_canted(mount: Array) -> bool:
    return bool(abs(mount[2, 2]) < _CANTED)


def make_sensor(slot: int, sweep: Sweep, mount: Array, settings: Sensors, quirks: Quirks) -> Sensor:
    if slot >= limits.SENSORS:
        raise InputError(
            f"{sweep.topic} is past the limit of {limits.SENSORS} sensors; choose some with sensors.topics"
        )
    return Sensor(slot, sweep.topic, sweep.frame, mount, settings.intensity_max or intensity_max(sweep), quirks)


class Columns(NamedTuple):
    """Returns in their sensor's frame, as in a `Sweep`."""

    x: Array
    y: Array
    z: Array
    intensity: Array
    ring: Array
    time: Array


@dataclass(frozen=True)
class Returns:
    """What a map uses of one sweep, and the poses that place it. Intensities are scaled to 0..255."""

    slot: int
    mount: Array  # (4, 4) body from sensor
    stamp: float
    span: tuple[float, float]  # the first and the last return's seconds from the stamp
    poses: Pose  # the body in the world at each of `times`
    ground: Columns
    standing: Columns
    received: float = 0.0

    @property
    def times(self) -> Array:
        return knot_times(self.stamp, self.span)


@dataclass(frozen=True)
class Uprights:
    """The returns of one sweep from above the roofs of cars, as in `GroundPoints`."""

    xyz: Array = field(default_factory=lambda: np.zeros((0, 3)))
    intensity: Array = field(default_factory=lambda: np.zeros(0, np.float32))
    perspective: Array = field(default_factory=lambda: np.zeros(0, np.uint16))
    time: Array = field(default_factory=lambda: np.zeros(0, np.float32))


@dataclass(frozen=True)
class GroundPoints:
    """The ground returns of one sweep, each placed with the pose at its own time."""

    slot: int
    stamp: float  # the sweep's stamp, or its last point's time if that is later
    pose: Pose  # the body in the world at `stamp`
    velocity: Array  # (2,) m/s in the world, over the sweep
    xyz: Array  # (N, 3) float64 metres in the world
    intensity: Array  # (N,) float32, 0..255
    perspective: Array  # (N,) uint16
    time: Array  # (N,) float32 seconds from `stamp`
    received: float = 0.0
    source: Returns | None = None
    uprights: Uprights = field(default_factory=Uprights)
    mount: Array = field(default_factory=lambda: np.eye(4))  # the sensor's


class _Way(NamedTuple):
    """The sensor in the world during a sweep."""

    knots: Array  # (K, 3, 4) transforms, evenly spaced in time
    first: float  # seconds from the stamp, of the first knot
    last: float


def time_span(sweep: Sweep) -> tuple[float, float]:
    """First and last point time from the stamp, the stamp included. Absurd times are left outside."""
    probes = probe_times(sweep.time, sweep.x)
    if not len(probes):
        return 0.0, 0.0
    low, high = probes[len(probes) // 10], probes[-1 - len(probes) // 10]
    first, last = _extremes(sweep.time, np.float32(low - (high - low) / 2), np.float32(high + (high - low) / 2))
    # Drivers stamp a packet's start, so a sweep may run a fraction of a millisecond past its stamp.
    return min(float(first), 0.0), float(last) if last > 2e-3 else 0.0


def knot_times(stamp: float, span: tuple[float, float]) -> Array:
    return stamp + span[0] + np.arange(KNOTS) * ((span[1] - span[0]) / (KNOTS - 1))


def select_returns(sweep: Sweep, span: tuple[float, float], sensor: Sensor, poses: Pose, max_range: float) -> Returns:
    """`poses` are the body's at the sweep's `knot_times`."""
    whole = Columns(sweep.x, sweep.y, sweep.z, sweep.intensity, sweep.ring, sweep.time)
    split, scale = split_returns(sweep.x, sweep.y, sweep.z, sensor.mount, max_range), FULL_SCALE / sensor.intensity_max
    ground, standing = (_take(whole, chosen, span, np.float32(scale)) for chosen in (split.ground, split.uprights))
    return Returns(sensor.slot, sensor.mount, sweep.stamp, span, poses, ground, standing, sweep.received)


def usable_returns(sweep: Sweep, sensor: Sensor) -> Columns:
    """All that a map or a registration can use, with the intensities scaled."""
    whole = Columns(sweep.x, sweep.y, sweep.z, sweep.intensity, sweep.ring, sweep.time)
    return _take(whole, _in_range(whole), time_span(sweep), np.float32(FULL_SCALE / sensor.intensity_max))


@kernel
def _in_range(returns: Columns) -> Array:
    x, y, z, _, _, _ = returns
    chosen, count = np.empty(len(x), np.uint32), 0
    for i in range(len(x)):
        chosen[count] = i
        count += 0 < x[i] * x[i] + y[i] * y[i] + z[i] * z[i] < FARTHEST**2
    return chosen[:count]


def ground_points(returns: Returns) -> GroundPoints:
    poses, (first, last) = returns.poses, returns.span
    way, canted = _Way(poses.matrix[:, :3] @ returns.mount, first, last), _is_canted(returns.mount)
    ground, standing = (_place(one, way, returns.slot, canted) for one in (returns.ground, returns.standing))
    velocity = (poses.xy[-1] - poses.xy[0]) / max(last - first, 1e-3)
    return GroundPoints(
        returns.slot, returns.stamp + last, poses[-1], velocity, *ground,
        received=returns.received, source=returns, uprights=Uprights(*standing), mount=returns.mount,
    )  # fmt: skip


@kernel
def _extremes(time: Array, low: np.float32, high: np.float32) -> tuple[float, float]:
    # Whole microseconds, because the least and greatest of integers vectorize.
    first, last = np.int32(2**30), np.int32(-(2**30))
    for i in range(len(time)):
        inside = (time[i] >= low) & (time[i] <= high)
        tick = np.int32((time[i] if inside else (low + high) * np.float32(0.5)) * np.float32(1e6))
        first, last = min(first, tick), max(last, tick)
    return float(first * 1e-6), float(last * 1e-6)


@kernel
def _place(returns: Columns, way: _Way, slot: int, canted: bool) -> tuple[Array, Array, Array, Array]:
    """Places, intensities, perspectives and times, as in `GroundPoints`."""
    times = np.empty(len(returns.time), np.float32)
    for i in range(len(times)):
        times[i] = returns.time[i] - np.float32(way.last)
    return _in_world(returns, way), returns.intensity, _perspectives(returns, slot, canted), times


@kernel
def _take(returns: Columns, chosen: Array, span: tuple[float, float], scale: np.float32) -> Columns:
    """Those chosen returns that can be used. Intensities are scaled."""
    (x, y, z, intensity, ring, time), first, last = returns, span[0] - _SLACK, span[1] + _SLACK
    out, lasers, n = np.empty((5, len(chosen)), np.float32), np.empty(len(chosen), np.uint8), np.uint64(0)
    previous = np.zeros((limits.LASERS_PER_SENSOR, 2), np.float32)
    for i in chosen:
        px, py, laser, moment, reading = x[i], y[i], ring[i], time[i], intensity[i]
        repeated = px == previous[laser, 0] and py == previous[laser, 1]  # a dual return of one surface
        previous[laser, 0], previous[laser, 1] = px, py
        if not repeated and first <= moment <= last and reading >= 0:
            out[0, n], out[1, n], out[2, n] = px, py, z[i]
            out[3, n], out[4, n] = min(reading * scale, np.float32(255)), moment
            lasers[n] = laser
            n += np.uint64(1)
    return Columns(out[0][:n], out[1][:n], out[2][:n], out[3][:n], lasers[:n], out[4][:n])


@kernel
def _perspectives(returns: Columns, slot: int, canted: bool) -> Array:
    x, y, z, _, ring, _ = returns
    out = np.empty(len(ring), np.uint16)
    for i in range(len(ring)):
        out[i] = slot * PER_SENSOR + ring[i] * BANDS
    for edge in _BAND_EDGES[: len(_BAND_EDGES) * canted]:
        for i in range(len(ring)):
            out[i] += x[i] * x[i] + y[i] * y[i] + z[i] * z[i] > edge
    return out


@kernel
def _in_world(returns: Columns, way: _Way) -> Array:
    """Returns come in long runs between the same two knots, and the loop over one run vectorizes."""
    (x, y, z, _, _, time), (knots, first, last) = returns, way
    rate, top = np.float32((len(knots) - 1) / max(last - first, 1e-9)), np.float32(len(knots) - 1.0001)
    knot, share = np.empty(len(time), np.int32), np.empty(len(time), np.float32)
    for i in range(len(time)):
        position = min(max((time[i] - np.float32(first)) * rate, np.float32(0)), top)
        knot[i] = np.int32(position)
        share[i] = position - np.float32(np.int32(position))
    xyz, start = np.empty(3 * len(time)), 0
    while start < len(time):
        end = start + 1
        while end < len(time) and knot[end] == knot[start]:
            end += 1
        before, after = _rows(knots[knot[start]]), _rows(knots[knot[start] + 1])
        xs, ys, zs, shares, out = x[start:end], y[start:end], z[start:end], share[start:end], xyz[3 * start :]
        for i in range(end - start):
            point = xs[i], ys[i], zs[i]
            out[3 * i] = _between(before[0], after[0], point, shares[i])
            out[3 * i + 1] = _between(before[1], after[1], point, shares[i])
            out[3 * i + 2] = _between(before[2], after[2], point, shares[i])
        start = end
    return xyz.reshape(-1, 3)


@inlined
def _rows(m: Array) -> tuple[tuple[float, ...], ...]:
    """As plain numbers, which stay in registers."""
    return (
        (m[0, 0], m[0, 1], m[0, 2], m[0, 3]),
        (m[1, 0], m[1, 1], m[1, 2], m[1, 3]),
        (m[2, 0], m[2, 1], m[2, 2], m[2, 3]),
    )


@inlined
def _between(a: tuple[float, ...], b: tuple[float, ...], point: tuple[float, ...], share: float) -> float:
    """One coordinate of a point, between where two transforms' rows put it."""
    x, y, z = point
    before = a[0] * x + a[1] * y + a[2] * z + a[3]
    return before + share * (b[0] * x + b[1] * y + b[2] * z + b[3] - before)
