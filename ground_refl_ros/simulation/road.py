"""A road's shape and reflectivity, as functions of position.

Road coordinates are s, along the centre line, and d, to its left. Reflectivity is on the HDL-32E's scale.
"""

import math
from typing import NamedTuple

import numpy as np

from ground_refl_ros.kernels import Array, kernel

BARE, DASHED, SOLID = 0, 1, 2
LANE = 3.6
KERB = 0.14
PAVEMENT = 2.2
ASPHALT, PAINT = 20.0, 62.0
CORNER = 12.0  # radius of the centre line at a block's corners
_CROWN = 0.02
_LINE = 0.075  # half a line's width


class Road(NamedTuple):
    paint: int = DASHED
    lanes: int = 2
    verge: float = 2.4  # between the outer lane and the kerb, where cars park
    curvature: float = 0.0  # 1/m, to the left
    heading: float = 0.35  # of the centre line at the origin, so that no line follows the map's grid
    grade: float = 0.03
    texture: float = 1.0  # patches, grain and cracks
    wear: float = 0.5
    hidden: float = 0.0  # share of the paint under dirt
    seed: int = 1
    block_length: float = 0.0  # if not 0, the road goes left round a block, along straights this long
    block_width: float = 0.0  # and this long, in turn
    elevation: float = 0.0  # metres, at the origin
    snow: bool = False  # over everything, with wheel tracks in each lane
    repaved_from: float = 0.0  # between these values of s the asphalt is new, and the paint has moved
    repaved_to: float = 0.0
    wet: float = 0.0  # 0 to 1: darker all over, with puddles
    urban: bool = False  # with wheel tracks, bright gutters, stop lines that touch the kerb, and faint, short dashes


@kernel
def half_width(road: Road) -> float:
    return road.lanes * LANE / 2 + road.verge


def lap_length(road: Road) -> float:
    return 2 * (road.block_length + road.block_width + math.pi * CORNER)


def _round_the_block(road: Road, s: Array, d: Array) -> tuple[Array, Array, Array]:
    """u, v and the turn so far. Each of four sides is a straight and then a corner."""
    straights = np.array([road.block_length, road.block_width] * 2)
    starts = np.concatenate([[0], np.cumsum(straights + CORNER * math.pi / 2)])
    centres = np.cumsum(straights * 1j ** np.arange(4)) + 1j * CORNER
    laps, s = np.divmod(s, starts[-1])
    side = np.minimum(np.searchsorted(starts, s, "right") - 1, 3)
    past = s - starts[side] - straights[side]  # the start of the corner
    bend = side * math.pi / 2 + np.maximum(past, 0) / CORNER
    place = centres[side] + np.exp(1j * bend) * (np.minimum(past, 0) - 1j * (CORNER - d))
    return place.real, place.imag, bend + 2 * math.pi * laps


def to_world(road: Road, s: Array, d: Array) -> tuple[Array, Array, Array]:
    """x, y and the road's heading."""
    bend = s * road.curvature
    u, v = s, d
    if road.block_length:
        u, v, bend = _round_the_block(road, s, d)
    elif road.curvature:
        radius = 1 / road.curvature
        u, v = (radius - d) * np.sin(bend), radius - (radius - d) * np.cos(bend)
    c, n = math.cos(road.heading), math.sin(road.heading)
    return c * u - n * v, n * u + c * v, road.heading + bend


@kernel
def across(road: Road, u: float, v: float) -> float:
    """d, from coordinates turned by the road's heading."""
    if road.block_length:
        a = abs(u - road.block_length / 2) - road.block_length / 2
        b = abs(v - CORNER - road.block_width / 2) - road.block_width / 2
        return CORNER - math.sqrt(max(a, 0.0) ** 2 + max(b, 0.0) ** 2) - min(max(a, b), 0.0)
    if road.curvature == 0:
        return v
    return 1 / road.curvature - math.hypot(u, v - 1 / road.curvature)


@kernel
def along(road: Road, u: float, v: float) -> float:
    if road.block_length:
        a, b = min(max(u, 0.0), road.block_length), min(max(v - CORNER, 0.0), road.block_width)
        bend = math.atan2(u - a, CORNER + b - v) % (2 * math.pi)
        straight = a + b if bend < math.pi else 2 * (road.block_length + road.block_width) - a - b
        return straight + CORNER * bend
    return u if road.curvature == 0 else math.atan2(u, 1 / road.curvature - v) / road.curvature


@kernel
def surface(road: Road, u: float, v: float) -> float:
    """Height of the carriageway: a grade, gentle hills and a crown."""
    phase = u / 150 - math.floor(u / 150) - 0.5
    hills = road.elevation + road.grade * (u + 100 * phase * (0.5 - abs(phase)))
    return hills - _CROWN * min(abs(across(road, u, v)), half_width(road))


@kernel
def heights(road: Road, x: Array, y: Array) -> Array:
    c, n = math.cos(road.heading), math.sin(road.heading)
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = surface(road, c * x[i] + n * y[i], c * y[i] - n * x[i])
    return out


@kernel
def _random(i: int, j: int, seed: int) -> float:
    """-1..1, fixed for each lattice point."""
    h = np.uint64(i * 73856093 + j * 19349663 + seed * 83492791) * np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return float(np.int64(h) * 2.0**-63)


@kernel
def _noise(u: float, v: float, size: float, seed: int) -> float:
    i, j = math.floor(u / size), math.floor(v / size)
    a, b = u / size - i, v / size - j
    a, b = a * a * (3 - 2 * a), b * b * (3 - 2 * b)
    low = _random(i, j, seed) * (1 - a) + _random(i + 1, j, seed) * a
    return low * (1 - b) + (_random(i, j + 1, seed) * (1 - a) + _random(i + 1, j + 1, seed) * a) * b


@kernel
def _faint(road: Road, s: float, d: float) -> bool:
    """The two rows of short dashes that mark a crossing."""
    return road.urban and abs(abs(s % 63 - 24) - 1.5) < 0.06 and d % 0.7 < 0.5 and abs(d) < half_width(road)


@kernel
def painted(road: Road, s: float, d: float) -> bool:
    if road.repaved_from < s < road.repaved_to:
        s, d = s + 4.0, d + 0.5
    if road.urban and ((-half_width(road) <= d < 0 and 20 < s % 63 < 20.45) or _faint(road, s, d)):
        return True
    lane = d / LANE + road.lanes / 2
    line = round(lane)
    if road.paint == BARE or line < 0 or line > road.lanes:
        return False
    if abs(lane - line) * LANE < _LINE:
        return road.paint == SOLID or line == 0 or line == road.lanes or s % 9 < 3
    if road.paint == SOLID or lane < 0 or lane > road.lanes:
        return False
    ahead, aside = (s - 31 - 7 * (road.seed % 3)) % 63, abs(lane % 1 - 0.5) * LANE
    if road.lanes > 2 and 30 < ahead < 33:
        return d % 1.0 < 0.5  # a crossing
    return (ahead < 3 and aside < 0.1) or (3 <= ahead < 4.6 and aside < (4.6 - ahead) * 0.28)  # an arrow


@kernel
def reflectivity(road: Road, u: float, v: float) -> float:
    if road.snow:
        rut = abs(abs((across(road, u, v) / LANE + road.lanes / 2) % 1 - 0.5) * LANE - 0.8 + 0.2 * _noise(u, v, 9.0, 1))
        return 50 + 2 * _noise(u, v, 0.4, 2) + 4 * _noise(u, v, 2.7, 3) - 18 * max(1 - (rut / 0.3) ** 2, 0.0)
    if road.wet:
        return _dry(road, u, v) * (1 - road.wet * (0.4 + 0.4 * min(max(2 * _noise(u, v, 3.7, 4) - 0.6, 0.0), 1.0)))
    return _dry(road, u, v)


@kernel
def _dry(road: Road, u: float, v: float) -> float:
    s, d, seed = along(road, u, v), across(road, u, v), road.seed * 16
    fresh = road.repaved_from < s < road.repaved_to and abs(d) <= half_width(road)
    seed += 8 * fresh
    grain = road.texture * (2.4 * _noise(u, v, 0.23, seed) + 2.2 * _noise(v, u, 0.71, seed + 1))
    if abs(d) > half_width(road):
        return 31 + grain if abs(d) < half_width(road) + PAVEMENT else 38 + 2.5 * grain
    patches = _noise(u, v, 3.1, seed + 2)
    value = ASPHALT + grain + 2.5 * road.texture * patches - 5 * fresh
    if road.urban:
        rut, gutter = abs((d / LANE + road.lanes / 2) % 1 - 0.5) * LANE - 0.8, half_width(road) - abs(d) < 0.25
        value += 9 * gutter - 6 * math.exp(-((rut / 0.35) ** 2)) * (abs(d) < road.lanes * LANE / 2)
    if _faint(road, s, d):
        return value + 0.5 * (PAINT - ASPHALT)
    if painted(road, s, d) and _noise(u, v, 2.3, seed + 3) > 4 * (road.hidden - 0.5) - 1e-9:
        worn = road.wear * (0.45 + 0.4 * _noise(u, v, 4.3, seed + 4) + 0.35 * _noise(u, v, 0.3, seed + 5))
        return value + (PAINT - ASPHALT) * (1 - worn)
    if patches < -0.1 and abs(_noise(u + 0.3 * _noise(u, v, 0.6, seed + 6), v, 2.6, seed + 7)) < 0.014:
        return value - 10 * road.texture  # a crack
    return value


@kernel
def render(road: Road, x0: float, y0: float, columns: int, rows: int, cell: float) -> tuple[Array, Array, Array]:
    """Each cell's mean reflectivity, share of paint, and whether it lies between the kerbs. Row 0 is at y0."""
    mean, paint = np.full((rows, columns), np.nan, np.float32), np.zeros((rows, columns), np.float32)
    inside = np.zeros((rows, columns), np.bool_)
    c, n = math.cos(road.heading), math.sin(road.heading)
    for row in range(rows):
        for column in range(columns):
            x, y = x0 + (column + 0.5) * cell, y0 + (row + 0.5) * cell
            d = abs(across(road, c * x + n * y, c * y - n * x))
            if d > half_width(road) + 8:
                continue
            total = 0.0
            for k in range(49):
                px, py = x + (k % 7 - 3) * cell / 7, y + (k // 7 - 3) * cell / 7
                u, v = c * px + n * py, c * py - n * px
                total += reflectivity(road, u, v)
                paint[row, column] += painted(road, along(road, u, v), across(road, u, v)) / 49
            mean[row, column], inside[row, column] = total / 49, d < half_width(road) - cell
    return mean, paint, inside
