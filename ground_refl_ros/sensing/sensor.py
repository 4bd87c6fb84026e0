"""One sensor's sweeps to ground points in the world."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.config import Sensors
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array, kernel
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
    way, scale = _Way(poses.matrix[:, :3] @ sensor.mount, first, last), 255 / sensor.intensity_max
    returns = _Returns(sweep.x, sweep.y, sweep.z, sweep.intensity, sweep.ring, sweep.time)
    ground, standing = (
        _place(returns, chosen, way, scale, sensor.slot, sensor.canted)
        for chosen in split_returns(sweep.x, sweep.y, sweep.z, sensor.mount, max_range)
    )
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
def _place(
    returns: _Returns, chosen: Array, way: _Way, scale: float, slot: int, canted: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """The chosen returns in the world: places, intensities, perspectives, times and indices, as in `GroundPoints`."""
    (x, y, z, intensity, ring, time), (knots, first, last) = returns, way
    xyz, values = np.empty((len(chosen), 3)), np.empty(len(chosen), np.float32)
    perspective, times = np.empty(len(chosen), np.uint16), np.empty(len(chosen), np.float32)
    indices = np.empty(len(chosen), np.uint32)
    previous = np.zeros((limits.LASERS_PER_SENSOR, 2), np.float32)
    rate, count = (len(knots) - 1) / max(last - first, 1e-9), np.uint64(0)
    flat, top = knots.reshape(-1), len(knots) - 1.000001
    for i in chosen:
        px, py, pz, laser = x[i], y[i], z[i], ring[i]
        repeated = px == previous[laser, 0] and py == previous[laser, 1]  # a dual return of one surface
        previous[laser, 0], previous[laser, 1] = px, py
        if repeated or not (first - 3e-3 <= time[i] <= last + 3e-3 and intensity[i] >= 0):
            continue
        position = min(max((time[i] - first) * rate, 0.0), top)
        k = np.uint64(position)
        share = position - k
        for axis in range(3):
            j = k * np.uint64(12) + np.uint64(4 * axis)
            before = flat[j] * px + flat[j + np.uint64(1)] * py + flat[j + np.uint64(2)] * pz + flat[j + np.uint64(3)]
            j += np.uint64(12)
            after = flat[j] * px + flat[j + np.uint64(1)] * py + flat[j + np.uint64(2)] * pz + flat[j + np.uint64(3)]
            xyz[count, axis] = before + share * (after - before)
        band = 0
        if canted:
            for edge in _BAND_EDGES:
                band += px * px + py * py + pz * pz > edge
        perspective[count] = slot * PER_SENSOR + laser * BANDS + band
        values[count], times[count] = min(intensity[i] * scale, 255.0), time[i] - last
        indices[count], count = i, count + np.uint64(1)
    return xyz[:count], values[:count], perspective[:count], times[:count], indices[:count]
