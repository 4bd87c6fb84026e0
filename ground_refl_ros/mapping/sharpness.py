"""How well different views of the same ground agree. It needs no truth.

Each view is split into its even and its odd lasers. What those two halves share is the texture that the view sees,
free of noise. *Sharpness* is the share of that texture which two views also have in common: 1 when they lie exactly on
each other, whatever the road and however noisy the lasers, and 0 when they are a few cells apart.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.blurs import box_blur, occupied
from ground_refl_ros.mapping.perspectives import SIDE, Perspectives
from ground_refl_ros.mapping.surfaces import GAP
from ground_refl_ros.sensing.sensor import BANDS, PER_SENSOR, PERSPECTIVES, GroundPoints

# What is compared: ahead with behind, near with far, one sensor with another, and one visit with another.
KINDS = LASERS, RANGES, SENSORS, PASSES = "lasers", "ranges", "sensors", "passes"
POOR = 0.9  # exact surveys stay above 0.95, and 3 cm between the views gives about this
BLURRED = 0.8  # squares with kerbs and the remains of cars stay above this
APART = 0.007  # metres between views that cost a third of a decibel; exact surveys stay under 0.003
_CELL, _SQUARE = 0.2, 200  # metres; cells a side of the squares that are judged
_REACH = 16.0  # metres: farther returns are too sparse to share cells
_NEAR = 8.0  # metres
_ODD_LASER, _BEHIND, _ODD_SENSOR, _FAR = 1, 2, 4, 8  # the bits of a reading's view
_RETURNS_A_SECOND = 60_000  # of each sensor
_ENOUGH_CELLS = 3000
_FILL, _BACKGROUND = 0.6, 9  # cells: the blur that bridges scan lines, and the width of the one that is taken away
_LEAST_TEXTURE = 8.0  # times what chance would give, for a comparison to mean anything
_CORRELATED_CELLS = 4.0  # blurred cells that count as one
_READING = np.dtype([("x", "i4"), ("y", "i4"), ("value", "f4"), ("perspective", "u2"), ("view", "u1")], align=True)


class Agreement(NamedTuple):
    """Two views of one square of ground, as sums of products over the cells that both saw."""

    between: str
    x: float  # metres: the middle of those cells
    y: float
    cells: int
    shared: float  # one view's lasers with the other's
    texture: float  # a view's even lasers with its odd ones
    power: float  # lasers with themselves, so with their noise
    gap: float  # metres by which the views lie apart at least. It sees what is too little to lower the sharpness.

    @property
    def sharpness(self) -> float:
        return self.shared / self.texture

    @property
    def doubt(self) -> float:
        """The standard error of the sharpness."""
        return self.power / math.sqrt(self.cells / _CORRELATED_CELLS) / self.texture if self.texture > 0 else math.inf

    @property
    def telling(self) -> bool:
        return self.doubt < 1 / _LEAST_TEXTURE

    @property
    def blurred(self) -> bool:
        return self.telling and self.sharpness + 3 * self.doubt < BLURRED


def pooled(agreements: Iterable[Agreement]) -> Agreement | None:
    """Several squares as one. Each counts by its cells, so that one with bright paint does not drown the others."""
    parts = [one for one in agreements if one.power > 0]
    if not parts:
        return None
    x, y, cells, shared, texture, power, gap = np.array([one[1:] for one in parts]).T
    weight = cells / power
    x, y, gap = (float(np.average(column, weights=cells)) for column in (x, y, gap))
    shared, texture, power = (float(weight @ column) for column in (shared, texture, power))
    return Agreement(parts[0].between, x, y, int(cells.sum()), shared, texture, power, gap)


def by_kind(agreements: Iterable[Agreement]) -> dict[str, Agreement]:
    listed = list(agreements)
    return {kind: whole for kind in KINDS if (whole := pooled(one for one in listed if one.between == kind))}


def least_sharpness(agreements: Iterable[Agreement]) -> float | None:
    """That of the kind of view that agrees least. None if the ground has too little texture or overlap to tell."""
    return min((min(max(one.sharpness, 0.0), 1.0) for one in witnesses(agreements)), default=None)


def widest_gap(agreements: Iterable[Agreement]) -> float:
    return max((one.gap for one in witnesses(agreements)), default=0.0)


def witnesses(agreements: Iterable[Agreement]) -> list[Agreement]:
    """Near and far returns differ in more than their place, so they are heard only if nothing else tells."""
    kinds = by_kind(one for one in agreements if one.telling)
    return [one for kind, one in kinds.items() if kind != RANGES or len(kinds) == 1]


class Meter:
    """Takes a few seconds of sweeps, and compares the views ahead with those behind, and sensor with sensor."""

    def __init__(self) -> None:
        self._readings: list[Array] = []
        self._stamps: dict[int, float] = {}  # each sensor's last

    def add(self, points: GroundPoints) -> None:
        seconds = min(max(points.stamp - self._stamps.get(points.slot, points.stamp - 0.1), 1e-3), 1.0)
        self._stamps[points.slot] = points.stamp
        heading, stride = points.pose.heading(), int(len(points.xyz) / seconds / _RETURNS_A_SECOND) | 1
        vehicle = np.array([*points.pose.xy, math.cos(heading), math.sin(heading)])
        self._readings.append(_read(points.xyz, points.intensity, points.perspective, vehicle, stride))

    def agreements(self) -> list[Agreement]:
        if not sum(map(len, self._readings)):
            return []
        readings = np.concatenate([one.view(np.uint8) for one in self._readings]).view(_READING)  # Bytes copy faster.
        _standardize(readings)
        squares = _squares(readings)

        def split(between: str, bit: int) -> list[Agreement]:
            found = (_compare(between, _draw(readings, at[0], at[1], bit), at * _CELL, _CELL) for at in squares)
            return [one for one in found if one]

        # A vehicle that hardly moves never has behind it what it had ahead.
        lasers = split(LASERS, _BEHIND)
        if sum(one.cells for one in lasers) < _ENOUGH_CELLS:
            lasers += split(RANGES, _FAR)
        return lasers + (split(SENSORS, _ODD_SENSOR) if (readings["view"] & _ODD_SENSOR).any() else [])


def warm_up() -> None:
    """A made-up sweep shares too few cells to reach this kernel."""
    _gap(np.zeros((4, _SQUARE, _SQUARE), np.float32))


def compare_passes(first: Perspectives, second: Perspectives, corner: Array, resolution: float) -> Agreement | None:
    """Two visits' perspectives of one tile, whose margin begins at `corner`."""
    images, merged = [], max(round(_CELL / resolution), math.ceil(SIDE / _SQUARE / 1.1))
    if (apart := abs(first.height - second.height) > GAP).any():
        near = cv2.dilate(apart.view(np.uint8).reshape(SIDE, SIDE), np.ones((2 * _BACKGROUND,) * 2, np.uint8))
        first = first.within(near.reshape(-1) == 0)
    for one in (first, second):
        readings = np.zeros(len(one.cell), _READING)
        readings["y"], readings["x"] = (axis // merged for axis in np.divmod(one.cell, SIDE))
        readings["value"], readings["perspective"] = one.mean, one.ids[one.image]
        _standardize(readings)
        images.append(_draw(readings, 0, 0, _BEHIND)[0])
    return _compare(PASSES, np.array(images), corner, merged * resolution)


def _compare(between: str, images: Array, corner: Array, cell: float) -> Agreement | None:
    """From (view, parity, rows, columns, 2) sums and counts."""
    if images[..., 1].sum(axis=(2, 3)).min() < _SQUARE:
        return None
    box = occupied(images[0, 0, ..., 1] > 0, _BACKGROUND)
    details = np.array([_detail(image[box]) for view in images for image in view])
    rows, columns = np.nonzero(np.isfinite(details).all(axis=0))
    if len(rows) < _SQUARE:
        return None
    common = details[:, rows, columns].astype(np.float64)
    products = np.einsum("in,jn->ij", common, common)
    texture = math.sqrt(max(products[0, 1], 0) * max(products[2, 3], 0))
    power = math.sqrt((products[0, 0] + products[1, 1]) * (products[2, 2] + products[3, 3])) / 2
    x, y = corner + np.array([box[1].start + columns.mean(), box[0].start + rows.mean()]) * cell
    sums = (products[0, 3] + products[1, 2]) / 2, texture, power, _gap(details) * cell
    return Agreement(between, round(float(x), 1), round(float(y), 1), len(rows), *(float(f"{one:.5g}") for one in sums))


def _detail(image: Array) -> Array:
    """NaN in cells that were not seen."""
    near, wide = cv2.GaussianBlur(image, (3, 3), _FILL), box_blur(image, _BACKGROUND)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(image[..., 1] > 0, near[..., 0] / near[..., 1] - wide[..., 0] / wide[..., 1], np.float32("nan"))


def _squares(readings: Array) -> list[Array]:
    """The corners, in cells, of those with enough readings."""
    some = readings[::61]
    keys, counts = np.unique(some["x"] // _SQUARE + 1j * (some["y"] // _SQUARE), return_counts=True)
    return [np.array([key.real, key.imag], np.int64) * _SQUARE for key in keys[counts * 61 > 20 * _SQUARE]]


@kernel
def _read(xyz: Array, intensity: Array, perspective: Array, vehicle: Array, stride: int) -> Array:
    """`vehicle` is x, y and the heading's cosine and sine."""
    readings, count = np.empty(len(xyz) // stride + 1, _READING), 0
    for i in range(0, len(xyz), stride):
        dx, dy, one = xyz[i, 0] - vehicle[0], xyz[i, 1] - vehicle[1], readings[count]
        one["x"], one["y"] = math.floor(xyz[i, 0] / _CELL), math.floor(xyz[i, 1] / _CELL)
        one["value"], one["perspective"] = intensity[i], perspective[i]
        behind = dx * vehicle[2] + dy * vehicle[3] < 0
        far, sensor = dx * dx + dy * dy > _NEAR**2, perspective[i] // PER_SENSOR
        one["view"] = behind * _BEHIND + sensor % 2 * _ODD_SENSOR + far * _FAR
        count += dx * dx + dy * dy < _REACH**2
    return readings[:count]


@kernel
def _standardize(readings: Array) -> None:
    """Each laser to a mean of 0 and a spread of 1. What it then still gets wrong is not shared, so it cancels.

    Every other laser of those present is marked as odd, for a recording may hold only some of a sensor's rings.
    """
    sums = np.zeros((PERSPECTIVES, 3))
    for one in readings:
        laser = sums[one["perspective"]]
        laser[0], laser[1], laser[2] = laser[0] + 1, laser[1] + one["value"], laser[2] + one["value"] ** 2
    for laser in sums:
        laser[1] /= laser[0]
        laser[2] = 1 / math.sqrt(abs(laser[2] / laser[0] - laser[1] ** 2) + 1e-6)
    odd, present = np.zeros(PERSPECTIVES // BANDS, np.uint8), 0
    for ring in range(len(odd)):
        heard = False
        for band in range(BANDS):
            heard |= sums[ring * BANDS + band, 0] > 0
        present += heard
        odd[ring] = present % 2
    for one in readings:
        laser = sums[one["perspective"]]
        one["view"] |= odd[one["perspective"] // BANDS] * _ODD_LASER
        one["value"] = min(max((one["value"] - laser[1]) * laser[2], -4.0), 4.0)


@kernel
def _draw(readings: Array, left: int, low: int, bit: int) -> Array:
    """(view, parity, rows, columns, 2) sums and counts, where that bit tells the two views apart."""
    images = np.zeros((2, 2, _SQUARE, _SQUARE, 2), np.float32)
    for one in readings:
        column, row = one["x"] - left, one["y"] - low
        if 0 <= column < _SQUARE and 0 <= row < _SQUARE:
            view, parity = int(one["view"] & bit > 0), one["view"] & _ODD_LASER
            images[view, parity, row, column, 0] += one["value"]
            images[view, parity, row, column, 1] += 1
    return images


@kernel
def _gap(details: Array) -> float:
    """In cells: how far the views lie apart beyond doubt, by one step of Lucas-Kanade on (4, rows, columns) details."""
    pulls, noises, steepness = np.zeros(2), np.zeros(2), 0.0
    for row in range(1, details.shape[1] - 1):
        for column in range(1, details.shape[2] - 1):
            change = (
                details[0, row, column] + details[1, row, column] - details[2, row, column] - details[3, row, column]
            )
            for up in range(2 if not math.isnan(change) else 0):
                ahead, behind = details[:, row + up, column + 1 - up], details[:, row - up, column - 1 + up]
                # Two slopes from different lasers, whose product has no part from noise.
                first, second = ahead[0] + ahead[3] - behind[0] - behind[3], ahead[1] + ahead[2] - behind[1] - behind[2]
                pull = change / 2 * (first + second) / 8
                if not math.isnan(pull):
                    pulls[up], noises[up], steepness = (
                        pulls[up] + pull,
                        noises[up] + pull**2,
                        steepness + first * second / 32,
                    )
    sure = math.hypot(pulls[0], pulls[1]) - 3 * math.sqrt(max(noises[0], noises[1]) * _CORRELATED_CELLS / 2)
    return max(sure, 0.0) / steepness if steepness > 0 else 0.0
