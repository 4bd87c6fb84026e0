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
from ground_refl_ros.sensing.trajectory import Trajectory

# A perspective's number is (sensor * LASERS_PER_SENSOR + ring) * BANDS + range band.
BANDS = 8
PER_SENSOR = limits.LASERS_PER_SENSOR * BANDS
PERSPECTIVES = limits.SENSORS * PER_SENSOR

_BAND_EDGES = np.array([3.0, 4.2, 5.8, 8.0, 11.0, 15.0, 21.0], np.float32) ** 2
_CANTED = math.cos(math.radians(8))
_KNOTS = 21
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
        return bool(abs(self.mount[2, 2]) < _CANTED)


def make_sensor(slot: int, sweep: Sweep, mount: Array, settings: Sensors, quirks: Quirks) -> Sensor:
    if slot >= limits.SENSORS:
        raise InputError(
            f"{sweep.topic} is past the limit of {limits.SENSORS} sensors; choose some with sensors.topics"
        )
    return Sensor(slot, sweep.topic, sweep.frame, mount, settings.intensity_max or intensity_max(sweep), quirks)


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
    source: tuple[Sweep, Array] | None = None  # the sweep, and these returns' indices in it
    uprights: Uprights = field(default_factory=Uprights)
    mount: Array = field(default_factory=lambda: np.eye(4))  # the sensor's


class _Returns(NamedTuple):
    """A `Sweep`'s columns, as kernels take them."""

    x: Array
    y: Array
    z: Array
    intensity: Array
    ring: Array
    time: Array


class _Lasers(NamedTuple):
    """A `Sensor`, as kernels take it."""

    slot: int
    canted: bool
    scale: np.float32  # of its intensities, to 0..255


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


def ground_points(
    sweep: Sweep, span: tuple[float, float], sensor: Sensor, trajectory: Trajectory, max_range: float
) -> GroundPoints | None:
    """None if the poses do not cover the sweep."""
    first, last = span
    poses = trajectory.at(sweep.stamp + first + np.arange(_KNOTS) * ((last - first) / (_KNOTS - 1)))
    if poses is None:
        return None
    way = _Way(poses.matrix[:, :3] @ sensor.mount, first, last)
    returns = _Returns(sweep.x, sweep.y, sweep.z, sweep.intensity, sweep.ring, sweep.time)
    lasers = _Lasers(sensor.slot, sensor.canted, np.float32(255 / sensor.intensity_max))
    split = split_returns(sweep.x, sweep.y, sweep.z, sensor.mount, max_range)
    ground, standing = (_place(returns, chosen, way, lasers) for chosen in (split.ground, split.uprights))
    velocity = (poses.xy[-1] - poses.xy[0]) / max(last - first, 1e-3)
    return GroundPoints(
        sensor.slot, sweep.stamp + last, poses[-1], velocity, *ground[:4],
        received=sweep.received, source=(sweep, ground[4]), uprights=Uprights(*standing[:4]), mount=sensor.mount,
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
def _place(whole: _Returns, chosen: Array, way: _Way, lasers: _Lasers) -> tuple[Array, Array, Array, Array, Array]:
    """The chosen returns in the world: places, intensities, perspectives, times and indices, as in `GroundPoints`."""
    returns, indices = _take(whole, chosen, way, lasers.scale)
    times = np.empty(len(indices), np.float32)
    for i in range(len(times)):
        times[i] = returns.time[i] - np.float32(way.last)
    perspective = _perspectives(returns, lasers.slot, lasers.canted)
    return _in_world(returns, way), returns.intensity, perspective, times, indices


@kernel
def _take(returns: _Returns, chosen: Array, way: _Way, scale: np.float32) -> tuple[_Returns, Array]:
    """The columns and the indices of those chosen returns that can be used. Intensities are scaled."""
    (x, y, z, intensity, ring, time), first, last = returns, way.first - _SLACK, way.last + _SLACK
    out, lasers = np.empty((5, len(chosen)), np.float32), np.empty(len(chosen), np.uint8)
    indices, n = np.empty(len(chosen), np.uint32), np.uint64(0)
    previous = np.zeros((limits.LASERS_PER_SENSOR, 2), np.float32)
    for i in chosen:
        px, py, laser, moment, reading = x[i], y[i], ring[i], time[i], intensity[i]
        repeated = px == previous[laser, 0] and py == previous[laser, 1]  # a dual return of one surface
        previous[laser, 0], previous[laser, 1] = px, py
        if not repeated and first <= moment <= last and reading >= 0:
            out[0, n], out[1, n], out[2, n] = px, py, z[i]
            out[3, n], out[4, n] = min(reading * scale, np.float32(255)), moment
            lasers[n], indices[n] = laser, i
            n += np.uint64(1)
    return _Returns(out[0][:n], out[1][:n], out[2][:n], out[3][:n], lasers[:n], out[4][:n]), indices[:n]


@kernel
def _perspectives(returns: _Returns, slot: int, canted: bool) -> Array:
    x, y, z, _, ring, _ = returns
    out = np.empty(len(ring), np.uint16)
    for i in range(len(ring)):
        out[i] = slot * PER_SENSOR + ring[i] * BANDS
    for edge in _BAND_EDGES[: len(_BAND_EDGES) * canted]:
        for i in range(len(ring)):
            out[i] += x[i] * x[i] + y[i] * y[i] + z[i] * z[i] > edge
    return out


@kernel
def _in_world(returns: _Returns, way: _Way) -> Array:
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
