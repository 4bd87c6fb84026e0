"""Which laser made each return, for a cloud that does not say.

Elevation tells the lasers apart only if they share a centre, lie well apart, and the cloud is not corrected for motion.
The order of the points tells them whatever their geometry: they come laser by laser, or else firing by firing.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.sensing.ground import bearing

LEAST_LASERS = 8
_MOST_IN_A_FIRING = 128
_SAME_LASER = math.radians(0.08)  # of elevation, from one of a laser's returns to its next
_SEAM_BINS = 2**16  # in a turn: far finer than a laser's returns are spaced
_BACKSTEP = _SEAM_BINS // 10  # by which correction for motion may put a near return behind the one before
_ALIKE, _OFTEN = 0.9, 0.005  # shares: of a firing that must repeat in the next, and of a cloud in which it must
# The least share of a merged cloud that is one sensor's; returns that are judged as one
_A_SENSOR, _STRETCH = 0.12, 256
_JUMP, _FARTHEST = 4.0, 8.0  # in a laser's scatter: the cost of leaving the firing order, and the most for one return
# In the lasers' spacing, at each round in which the cones are learnt: at first the order counts for most.
_LEAST_SCATTERS = (8.0, 8.0, 4.0, 2.0, 1.0, 0.5)
_SINES = 8192  # steps from 0 to 1 in a table, which is quicker than an arc sine
_DEGREES = np.degrees(np.arcsin((np.arange(2 * _SINES) + 0.5) / _SINES - 1))
_BIN_OF_SINE = np.rint(3 * (_DEGREES + 60)).clip(0, limits.LASERS_PER_SENSOR - 1).astype(np.uint8)

Cone = tuple[float, float, float]  # on which a laser's returns lie: its slope, the height of its tip, and their scatter


class RingFinder(Protocol):
    @property
    def told_by(self) -> str: ...

    def rings(self, x: Array, y: Array, z: Array) -> Array:
        """uint8, for returns about the lasers' centre. A laser has the same number in every sweep."""


def find_lasers(x: Array, y: Array, z: Array) -> RingFinder:
    """From one sweep of a sensor."""
    real = _real(x, y, z)
    x, y, z = x[real], y[real], z[real]
    elevation = _elevation(x, y, z)
    if len(x) < LEAST_LASERS * _MOST_IN_A_FIRING or _bins_are_pure(ByElevation().rings(x, y, z), elevation):
        return ByElevation()
    if np.median(abs(np.diff(elevation))) < _SAME_LASER and _laps(x, y, z) is not None:
        return LaserByLaser()
    return FiringByFiring.learnt(x, y, z) or ByElevation()


@dataclass(frozen=True)
class ByElevation:
    """Bins of a third of a degree, on whose centres an HDL-32E's lasers lie. A laser split over two does no harm."""

    told_by: str = "elevation"

    def rings(self, x: Array, y: Array, z: Array) -> Array:
        with np.errstate(all="ignore"):
            sines = (z / np.sqrt(x * x + y * y + z * z) + 1) * _SINES
            ring: Array = _BIN_OF_SINE.take(sines.astype(np.int32), mode="clip")
        return ring


@dataclass(frozen=True)
class LaserByLaser:
    """The points go round once for each laser, as KITTI's do."""

    told_by: str = "the order of the points, laser by laser"

    def rings(self, x: Array, y: Array, z: Array) -> Array:
        real, ring = _real(x, y, z), np.zeros(len(x), np.uint8)
        laps = _laps(x[real], y[real], z[real])
        if laps is None:
            return ByElevation().rings(x, y, z)
        ring[real] = laps
        return ring


@dataclass(frozen=True)
class FiringByFiring:
    """All lasers fire in a fixed order, again and again, but those with no return may be left out.

    A cloud that was merged from several sensors has an order for each.
    """

    orders: tuple[tuple[Cone, ...], ...]
    numbers: tuple[int, ...]  # of the cones, from the lowest
    told_by: str = "the order of the points, firing by firing"

    @classmethod
    def learnt(cls, x: Array, y: Array, z: Array) -> "FiringByFiring | None":
        orders, left = list[tuple[Cone, ...]](), np.arange(len(x))
        returns, elevation = np.array(_slope_and_nearness(x, y, z)), _elevation(x, y, z)
        while len(left) > _A_SENSOR * len(x) and (firing := _fullest_firing(elevation[left])):
            reach = int(_A_SENSOR * len(x))
            around = left[max(firing.start - reach, 0) : firing.stop + reach]
            start = returns[0, left[firing]]
            own = _following(returns[:, left], _learnt_order(start, returns[:, around]))
            if own.sum() < reach or sum(map(len, orders)) + len(start) > limits.LASERS_PER_SENSOR:
                break
            orders.append(_learnt_order(start, returns[:, left[own]]))
            left = left[~own]
        if not orders:
            return None
        # By the returns themselves: a cone's slope is uncertain where the height of its tip is.
        lasers, cones = _lasers_of(returns, orders), [cone for order in orders for cone in order]
        seen = (returns[0, lasers == index] for index in range(len(cones)))
        slopes = [np.median(own) if len(own) else cone[0] for own, cone in zip(seen, cones, strict=True)]
        return cls(tuple(orders), tuple(np.argsort(slopes).argsort().tolist()))

    def rings(self, x: Array, y: Array, z: Array) -> Array:
        real, ring = _real(x, y, z), np.zeros(len(x), np.uint8)
        ring[real] = np.take(self.numbers, _lasers_of(_slope_and_nearness(x[real], y[real], z[real]), self.orders))
        return ring


def warm_up() -> None:
    for lasers in (LaserByLaser(), FiringByFiring((((0.0, 0.0, 1.0),),), (0,))):
        lasers.rings(*np.ones((3, LEAST_LASERS * _MOST_IN_A_FIRING), np.float32))


def _real(x: Array, y: Array, z: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.flatnonzero(np.isfinite(x * x + y * y + z * z) & (abs(x) + abs(y) > 1e-3))


def _elevation(x: Array, y: Array, z: Array) -> Array:
    elevation: Array = np.arctan2(z, np.sqrt(x * x + y * y))
    return elevation


def _bins_are_pure(bins: Array, elevation: Array) -> bool:
    """Whether nearly every return has the very elevation of its bin's others."""
    means = np.bincount(bins, elevation) / np.maximum(np.bincount(bins), 1)
    return bool(np.quantile(abs(elevation - means[bins]), _ALIKE) < _SAME_LASER / 4)


def _laps(x: Array, y: Array, z: Array) -> Array | None:
    """Each return's lap, counted from the lowest laser's, because a sweep may lack upper ones that saw only sky."""
    if len(x) < LEAST_LASERS * _MOST_IN_A_FIRING:
        return None
    slope = _slope_and_nearness(x, y, z)[0]
    onwards = np.sign(np.median(x[:-1:97] * y[1::97] - y[:-1:97] * x[1::97]))
    upwards = np.sign(np.diff([np.median(half) for half in np.array_split(slope[::97], 2)])[0])
    laps = _count_laps(x, y * np.float32(onwards), slope * np.float32(upwards))
    laps = laps - laps[0] if upwards > 0 else laps[-1] - laps
    return laps if LEAST_LASERS - 1 <= laps.max() < limits.LASERS_PER_SENSOR else None


@kernel
def _count_laps(x: Array, y: Array, slope: Array) -> Array:
    """For returns that go anticlockwise and upwards. The seam is where most laps step up to the next laser.

    The edge of a wall leaves such a step too, and so does correction for motion, where the sweep ended. So the seam is
    looked for between the cloud's last return and its first, where it must be unless the laps overlap.
    """
    reached, votes = np.empty(len(x), np.int64), np.zeros(2 * _SEAM_BINS, np.int32)  # bins, and changes of their votes
    before = travelled = reached[0] = int(bearing(x[0], y[0]) * _SEAM_BINS)
    for i in range(1, len(x)):
        here = int(bearing(x[i], y[i]) * _SEAM_BINS)
        travelled += (here - before + _BACKSTEP) % _SEAM_BINS - _BACKSTEP
        before, reached[i] = here, max(travelled, reached[i - 1])
        if abs(slope[i] - slope[i - 1]) > _SAME_LASER:
            start, vote = reached[i - 1] % _SEAM_BINS, 1 if slope[i] > slope[i - 1] else -1
            votes[start] += vote
            votes[start + reached[i] - reached[i - 1]] -= vote
    for k in range(1, len(votes)):
        votes[k] += votes[k - 1]
    seam, most, gap = 0, -len(x), (reached[0] - reached[-1] - 1) % _SEAM_BINS + 1
    for step in range(_SEAM_BINS if gap > _SEAM_BINS - _BACKSTEP else gap):
        k = (reached[-1] + step) % _SEAM_BINS
        count = votes[k] + votes[k + _SEAM_BINS]
        if count > most:
            seam, most = k + 1, count
    for i in range(len(x)):
        reached[i] = (reached[i] - seam) // _SEAM_BINS
    return reached


def _fullest_firing(elevation: Array) -> slice | None:
    """The longest run of returns whose elevations come again at once, and do not repeat within it."""
    found, taken = None, np.zeros(len(elevation), bool)
    for size in range(LEAST_LASERS, _MOST_IN_A_FIRING + 1):
        alike = np.cumsum(abs(elevation[size:] - elevation[:-size]) < _SAME_LASER)
        shares = (alike[size:] - alike[:-size]) / size * ~taken[: -2 * size]
        if (shares > _ALIKE).sum() > _OFTEN * len(elevation):
            first = int(shares.argmax()) + 1
            found = slice(first, first + size)
        taken[: -2 * size] |= shares > 0.5
    return found


def _slope_and_nearness(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    nearness = (1 / np.sqrt(x * x + y * y)).astype(np.float32)
    return (z * nearness).astype(np.float32), nearness


def _learnt_order(start: Array, returns: Array) -> tuple[Cone, ...]:
    """From the slopes of one firing, and (2, N) slopes and nearnesses of that sensor's returns."""
    spacing = max(float(np.median(np.diff(np.sort(start)))), _SAME_LASER)
    cones = [(float(slope), 0.0, 0.0) for slope in start]
    for least in _LEAST_SCATTERS:
        cones = [(slope, height, max(scatter, least * spacing)) for slope, height, scatter in cones]
        laser = _lasers_of(returns, [cones])
        for k in np.flatnonzero(np.bincount(laser) > LEAST_LASERS):
            cones[k] = _cone(*returns[:, laser == k])
    return tuple(cones)


def _following(returns: Array, order: Sequence[Cone]) -> Array:
    """Which returns lie among others that mostly come in this order."""
    in_order = np.diff(_lasers_of(returns, [order]), prepend=0) % len(order) == 1
    own: Array = np.convolve(in_order, np.ones(_STRETCH) / _STRETCH, "same") > 0.5
    return own


def _lasers_of(returns: Iterable[Array], orders: Sequence[Sequence[Cone]]) -> Array:
    """Each return's place in the orders, laid end to end."""
    cones = np.array([cone for order in orders for cone in order], np.float32)
    ends = np.cumsum([len(order) for order in orders])
    before = np.concatenate([np.roll(own, 1) for own in np.split(np.arange(len(cones)), ends[:-1])])
    slope, nearness = map(np.ascontiguousarray, returns)
    return _likeliest_lasers(slope, nearness, cones.T.copy(), before)


def _cone(slope: Array, nearness: Array) -> Cone:
    """A laser that meets the ground at one range does not show the height of its tip, which then stays near 0."""
    weights = np.ones(len(slope))
    for _ in range(3):
        covariance = np.cov(nearness, slope, aweights=weights)
        height = covariance[0, 1] / (covariance[0, 0] + 1e-6)
        own = slope - height * nearness
        off = abs(own - np.median(own)) + _SAME_LASER / 4
        weights = 1 / off
    return float(np.median(own)), float(height), float(off.mean())


@kernel
def _likeliest_lasers(slope: Array, nearness: Array, cones: Array, follows: Array) -> Array:
    """By Viterbi's algorithm: each return should lie on its laser's cone, and follow the laser that fires before."""
    lasers = cones.shape[1]
    jumped, cheapest = np.empty((len(slope), lasers), np.bool_), np.zeros(len(slope) + 1, np.int64)
    before, costs, scale = np.zeros(lasers, np.float32), np.empty(lasers, np.float32), np.float32(1) / cones[2]
    for i in range(len(slope)):
        for k in range(lasers):
            off = abs(slope[i] - cones[0, k] - cones[1, k] * nearness[i]) * scale[k]
            jumped[i, k] = before[k] > np.float32(_JUMP)
            costs[k] = min(before[k], np.float32(_JUMP)) + min(off, np.float32(_FARTHEST) + off * np.float32(0.01))
        best = 0
        for k in range(lasers):
            best = k if costs[k] < costs[best] else best
        cheapest[i + 1], least = best, costs[best]
        for k in range(lasers):
            before[k] = costs[follows[k]] - least
    laser, k = np.empty(len(slope), np.int64), cheapest[len(slope)]
    for i in range(len(slope) - 1, -1, -1):
        laser[i] = k
        k = cheapest[i] if jumped[i, k] else follows[k]
    return laser
