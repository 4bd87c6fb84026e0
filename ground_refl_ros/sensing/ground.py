"""Which returns are ground.

The work is done in the vehicle's axes about the sensor, so the pose's height, pitch and roll play no part. A plane
is fitted to the nearby road. Then the ground is followed outwards in narrow sectors, over kerbs and changes of
grade, and past anything that stands upright.
"""

import math
from typing import NamedTuple

import numpy as np

from ground_refl_ros.kernels import Array, kernel

SECTORS = 256
STEP = 0.25  # metres of range in a bin
UPRIGHT = 0.22  # a bin with returns this far apart in height holds an object; a kerb is lower
HEADROOM = 2.2  # branches and bridges above this hide nothing
KERB = 0.17
GRADE_CHANGE = 0.05
MAX_RISE = 0.4
THICKNESS = 0.07
ABOVE_CARS = (1.7, 3.2)  # metres over the road between which a return is from a wall, a pole or a trunk

_NEAR, _FAR = 2.5, 14.5  # the ring in which the plane is fitted: past the vehicle's own body
_COARSE_SECTORS, _COARSE_RINGS = 48, 12
_LEVELS, _LEVEL_STEP = 160, 0.1
_SAMPLES = 4000
_OWN_RACK = 2.5  # metres within which what is that high may be the vehicle itself
_NONE = np.float32(1e9)


@kernel
def bearing(x: float, y: float) -> float:
    """Rises from 0 to 1 around the circle like the azimuth, at the cost of one division."""
    share = y / (abs(x) + abs(y) + np.float32(1e-6))
    return float((np.float32(1) + share if x >= 0 else np.float32(3) - share) * np.float32(0.24999))


@kernel
def fit_plane(x: Array, y: Array, z: Array, turn: Array) -> Array:
    """(a, b, c) of z = a x + b y + c, about the sensor in the vehicle's axes. NaN if no ground is in sight."""
    lowest = np.full((_COARSE_SECTORS * _COARSE_RINGS, 3), 1e9)
    # A prime stride visits every laser, whatever the order of the points.
    for i in range(0, len(x), 17 if len(x) > 8 * _SAMPLES else 7 if len(x) > 2 * _SAMPLES else 1):
        bx = turn[0, 0] * x[i] + turn[0, 1] * y[i] + turn[0, 2] * z[i]
        by = turn[1, 0] * x[i] + turn[1, 1] * y[i] + turn[1, 2] * z[i]
        bz = turn[2, 0] * x[i] + turn[2, 1] * y[i] + turn[2, 2] * z[i]
        reach = math.sqrt(bx * bx + by * by)
        if _NEAR <= reach < _FAR and abs(bz) < 7.5:
            cell = int(bearing(bx, by) * _COARSE_SECTORS) * _COARSE_RINGS + int(reach - _NEAR)
            if bz < lowest[cell, 2]:
                lowest[cell, 0], lowest[cell, 1], lowest[cell, 2] = bx, by, bz
    votes = np.zeros(_LEVELS)
    for cell in range(len(lowest)):
        if lowest[cell, 2] < 1e8:
            level = int(lowest[cell, 2] / _LEVEL_STEP + _LEVELS / 2)
            for k in range(level - 2, level + 3):
                votes[k] += (3 - abs(k - level)) / (_NEAR + cell % _COARSE_RINGS)
    best = 0
    for k in range(_LEVELS):
        best = k if votes[k] > votes[best] else best
    a, b, c = 0.0, 0.0, (best + 0.5 - _LEVELS / 2) * _LEVEL_STEP
    for band in (0.3, 0.2, 0.15, 0.1, 0.08):
        n = sx = sy = sz = xx = xy = yy = xz = yz = 0.0
        for cell in range(len(lowest)):
            px, py, pz = lowest[cell, 0], lowest[cell, 1], lowest[cell, 2]
            if pz < 1e8 and abs(pz - a * px - b * py - c) < band:
                w = 1 / (_NEAR + cell % _COARSE_RINGS)
                n, sx, sy, sz = n + w, sx + w * px, sy + w * py, sz + w * pz
                xx, xy, yy = xx + w * px * px, xy + w * px * py, yy + w * py * py
                xz, yz = xz + w * px * pz, yz + w * py * pz
        if n == 0:
            return np.full(3, np.nan)
        # The added n pulls the slope to zero where a partial revolution leaves it open.
        xx, xy, yy = xx - sx * sx / n + n, xy - sx * sy / n, yy - sy * sy / n + n
        xz, yz = xz - sx * sz / n, yz - sy * sz / n
        a, b = (xz * yy - yz * xy) / (xx * yy - xy * xy), (yz * xx - xz * xy) / (xx * yy - xy * xy)
        c = (sz - a * sx - b * sy) / n
    return np.array([a, b, c])


@kernel
def polar_bins(x: Array, y: Array, z: Array, turn: Array, plane: Array, steps: int) -> tuple[Array, Array]:
    """Each return's bin (the spare last one if out of range or NaN) and its height above the plane."""
    bins, height = np.empty(len(x), np.uint32), np.empty(len(x), np.float32)
    xx, xy, xz, yx, yy, yz = turn[0, 0], turn[0, 1], turn[0, 2], turn[1, 0], turn[1, 1], turn[1, 2]
    zx, zy, zz = turn[2, 0], turn[2, 1], turn[2, 2]
    a, b, c = np.float32(plane[0]), np.float32(plane[1]), np.float32(plane[2])
    for i in range(len(x)):
        bx, by = xx * x[i] + xy * y[i] + xz * z[i], yx * x[i] + yy * y[i] + yz * z[i]
        height[i] = zx * x[i] + zy * y[i] + zz * z[i] - a * bx - b * by - c
        step = np.sqrt(bx * bx + by * by) * np.float32(1 / STEP)
        inside = (step < np.float32(steps)) & (step > np.float32(2)) & (abs(height[i]) < np.float32(100))
        sector = np.float32(bearing(bx, by)) * np.float32(SECTORS) if inside else np.float32(SECTORS)
        bins[i] = np.int32(sector) * np.int32(steps) + np.int32(step if inside else np.float32(0))
    return bins, height


@kernel
def follow_ground(bins: Array, height: Array, steps: int) -> Array:
    """The indices of the ground returns."""
    low, high = np.full(SECTORS * steps + 1, _NONE), np.full(SECTORS * steps + 1, -_NONE)
    for i in range(len(bins)):
        at, rise = bins[i], height[i]
        lowest, highest = low[at], high[at]
        low[at], high[at] = min(lowest, rise), max(highest, rise if rise < np.float32(HEADROOM) else -_NONE)
    ceiling = np.full(len(low), np.float32(np.nan))  # No height, however wild, lies under NaN.
    for sector in range(SECTORS):
        level, slope, last = 0.0, 0.0, -1
        for step in range(1, steps):
            here = sector * steps + step
            if low[here] == _NONE:
                continue
            # A wall's foot may fall just across a bin's edge from the rest of it.
            top = max(high[here - 1], high[here], high[here + 1])
            if top - low[here] > UPRIGHT:
                continue
            gap = (step - last) * STEP if last >= 0 else step * STEP * 0.2
            rise = low[here] - level - slope * gap
            if -KERB - 2 * GRADE_CHANGE * gap < rise < min(KERB + GRADE_CHANGE * gap * 0.5, MAX_RISE):
                # The road and whatever is a kerb above it set the level; a slow climb up an object does not.
                if abs(rise) > KERB / 2 and low[here] > KERB + 0.1 + 3 * GRADE_CHANGE * max(step * STEP - 4, 0):
                    continue
                if last >= 0:
                    slope += min(max(rise / gap, -GRADE_CHANGE), GRADE_CHANGE) * gap / (gap + 1.5)
                level, last = low[here], step
                ceiling[here] = low[here] + THICKNESS
    kept = np.empty(len(bins), np.uint8)
    for i in range(len(bins)):
        kept[i] = height[i] <= ceiling[bins[i]]
    chosen, count = np.empty(len(bins) + 1, np.uint32), np.uint64(0)
    for i in range(len(bins)):
        chosen[count] = i
        count += kept[i]
    return chosen[:count]


@kernel
def _above_cars(bins: Array, height: Array, steps: int) -> Array:
    chosen, count = np.empty(len(bins), np.uint32), 0
    for i in range(len(bins)):
        if (height[i] > np.float32(ABOVE_CARS[0])) & (height[i] < np.float32(ABOVE_CARS[1])):
            chosen[count] = i
            count += bins[i] % np.uint32(steps) > _OWN_RACK / STEP  # The spare bin is a sector's first.
    return chosen[:count]


@kernel
def _split(x: Array, y: Array, z: Array, turn: Array, steps: int) -> tuple[Array, Array, Array]:
    plane = fit_plane(x, y, z, turn)
    bins, height = polar_bins(x, y, z, turn, plane, steps)
    return follow_ground(bins, height, steps), _above_cars(bins, height, steps), plane


class Split(NamedTuple):
    ground: Array  # indices
    uprights: Array
    plane: Array  # as in `fit_plane`


def split_returns(x: Array, y: Array, z: Array, mount: Array, max_range: float) -> Split:
    """Of returns in the sensor's frame."""
    return Split(*_split(x, y, z, mount[:3, :3].astype(np.float32), math.ceil(max_range / STEP)))
