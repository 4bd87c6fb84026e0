"""An HDL-32E: its firing pattern, each laser's response, and the rays' way through the scene."""

import math
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.simulation.road import KERB, PAINT, Road, across, half_width, reflectivity, surface

LASERS = 32
FIRING_SECONDS, LASER_SECONDS = 46.08e-6, 1.152e-6
TURN_SECONDS = 0.1
FIRINGS = round(TURN_SECONDS / FIRING_SECONDS)
ELEVATIONS = np.radians(-30.67 + np.arange(LASERS) * 4 / 3)
FIRING_ORDER = np.arange(LASERS) % 16 * 2 + np.arange(LASERS) // 16  # low and high lasers alternate
_REACH = 60.0


@dataclass(frozen=True)
class TrueResponses:
    """How each of a sensor's lasers answers a reflectivity. Arrays are (32,)."""

    offset: Array
    gain: Array
    gamma: Array
    noise: Array
    falloff: Array  # change of gain with the logarithm of range
    ripple: Array  # complex: an offset that varies round the turn, as the housing's window gives

    @classmethod
    def draw(cls, random: np.random.Generator, *, curved: bool, gain: float = 1.0) -> "TrueResponses":
        blind = random.permutation(LASERS) < 3
        return cls(
            offset=gain * random.uniform(0, 40, LASERS),
            gain=gain * np.where(blind, random.uniform(0.03, 0.12, LASERS), random.uniform(0.5, 1.5, LASERS)),
            gamma=np.exp(random.uniform(-1, 1, LASERS) * (0.55 if curved else 0.05)),
            noise=random.uniform(2, 6, LASERS),
            falloff=random.uniform(-0.35, -0.1, LASERS),
            ripple=random.uniform(0, 1, LASERS) * np.exp(2j * np.pi * random.random(LASERS)),
        )

    def read(self, true: Array, distance: Array, azimuth: Array, random: np.random.Generator) -> Array:
        """Whole numbers 0..255 for (firings, 32) hits."""
        f = np.float32
        light = np.log(np.maximum(true, f(0.1)) / f(PAINT)) * self.gamma.astype(f)
        light += np.log(distance / f(8)) * self.falloff.astype(f)
        value = self.offset.astype(f) + (self.gain * PAINT).astype(f) * np.exp(light)
        value += np.outer(np.cos(2 * azimuth), self.ripple.real) + np.outer(np.sin(2 * azimuth), self.ripple.imag)
        read: Array = np.clip(np.rint(value + self.noise.astype(f) * random.standard_normal(value.shape, f)), 0, 255)
        return read


@kernel
def cast(road: Road, origins: Array, turns: Array, rays: Array, boxes: Array, times: Array) -> tuple[Array, Array]:
    """Distance (NaN for a miss) and true reflectivity of each ray, both (firings, 32).

    `origins` (firings, 3) and `turns` (firings, 3, 3) place the sensor at each firing, and `rays` (firings, 32, 3)
    are in its frame. A row of `boxes` is the centre, the heading, three half sizes, a reflectivity and a velocity.
    """
    distance, true = np.full(rays.shape[:2], np.nan, np.float32), np.zeros(rays.shape[:2], np.float32)
    c, n = math.cos(road.heading), math.sin(road.heading)
    near, world = np.empty((len(boxes), 9)), np.empty((LASERS, 3))
    for f in range(len(rays)):
        for k in range(LASERS):
            for j in range(3):
                world[k, j] = (
                    turns[f, j, 0] * rays[f, k, 0] + turns[f, j, 1] * rays[f, k, 1] + turns[f, j, 2] * rays[f, k, 2]
                )
        count = _boxes_near_fan(boxes, times[f], origins[f], world, near)
        u, v = c * origins[f, 0] + n * origins[f, 1], c * origins[f, 1] - n * origins[f, 0]
        for k in range(LASERS):
            dx, dy, dz = world[k, 0], world[k, 1], world[k, 2]
            best, value = _REACH, 0.0
            for b in range(count):
                reach = _hit_box(near[b], dx, dy, dz)
                if reach < best:
                    best, value = reach, near[b, 8]
            du, dv = c * dx + n * dy, c * dy - n * dx
            reach = _hit_ground(road, u, v, origins[f, 2], du, dv, dz)
            if reach < best:
                best, value = reach, reflectivity(road, u + reach * du, v + reach * dv)
            if best < _REACH:
                distance[f, k], true[f, k] = best, value
    return distance, true


@kernel
def _boxes_near_fan(boxes: Array, time: float, origin: Array, world: Array, near: Array) -> int:
    """Fill `near` with the boxes that one firing may hit, each with the sensor's position in the box's axes."""
    a, b, count = world[0], world[LASERS - 1], 0
    nx, ny, nz = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    length = math.sqrt(nx * nx + ny * ny + nz * nz)
    for box in boxes:
        x, y, z = origin[0] - box[0] - box[8] * time, origin[1] - box[1] - box[9] * time, origin[2] - box[2]
        size = math.sqrt(box[4] ** 2 + box[5] ** 2 + box[6] ** 2) + 0.2
        behind = x * world[16, 0] + y * world[16, 1] + z * world[16, 2]
        if abs(x * nx + y * ny + z * nz) < size * length and behind < size:
            c, n = math.cos(box[3]), math.sin(box[3])
            near[count, 0], near[count, 1], near[count, 2] = c * x + n * y, c * y - n * x, z
            near[count, 3], near[count, 4] = c, n
            for j in range(4):
                near[count, 5 + j] = box[4 + j]
            count += 1
    return count


@kernel
def _hit_box(box: Array, dx: float, dy: float, dz: float) -> float:
    enter, leave = 0.0, _REACH
    for axis in range(3):
        step = dz if axis == 2 else box[3] * dx + box[4] * dy if axis == 0 else box[3] * dy - box[4] * dx
        low, high = (-box[5 + axis] - box[axis]) / step, (box[5 + axis] - box[axis]) / step
        enter, leave = max(enter, min(low, high)), min(leave, max(low, high))
    return enter if 0 < enter < leave else _REACH


@kernel
def _hit_height(road: Road, u: float, v: float, z: float, du: float, dv: float, dz: float) -> float:
    before, clear_before, reach = 0.0, z - surface(road, u, v), 5.0
    for _ in range(6):  # the secant method
        clear = z + reach * dz - surface(road, u + reach * du, v + reach * dv)
        if abs(clear) < 2e-4:
            return reach
        before, clear_before, reach = reach, clear, reach - clear * (reach - before) / (clear - clear_before)
        if not 0 < reach < 3 * _REACH:
            break
    return _REACH


@kernel
def _hit_ground(road: Road, u: float, v: float, z: float, du: float, dv: float, dz: float) -> float:
    edge = half_width(road)
    low = _hit_height(road, u, v, z, du, dv, dz)
    outer = abs(across(road, u + low * du, v + low * dv))
    if outer <= edge:
        return low
    high = _hit_height(road, u, v, z - KERB, du, dv, dz)
    inner = abs(across(road, u + high * du, v + high * dv))
    return high if inner >= edge else high + (low - high) * (edge - inner) / (outer - inner)  # the kerb's face
