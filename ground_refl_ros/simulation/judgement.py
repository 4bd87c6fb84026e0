"""A map's sharpness and its shape, told apart: each square is compared with the truth where it fits that best.

It is the truth that is moved, from a finer picture of it. To move the map would blur it by more than a decibel.
Places are complex numbers, in metres.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from scipy import optimize

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.simulation.road import Road, across, half_width, reflectivity
from ground_refl_ros.store.mosaic import Raster

_SQUARE, _SEARCH = 100, 12  # cells
_FINE = 5  # samples of the truth along a cell


class MapAlignment(NamedTuple):
    """From the map's frame to the simulator's."""

    turn: complex = 1 + 0j
    shift: complex = 0j

    @classmethod
    def fit(cls, ours: Array, true: Array) -> "MapAlignment":
        turn = ((true - true.mean()) * (ours - ours.mean()).conj()).sum()
        turn = turn / abs(turn) if abs(turn) > 1 else 1 + 0j
        return cls(complex(turn), complex(true.mean() - turn * ours.mean()))

    @classmethod
    def of_drive(cls, poses: Array, truth: Array) -> "MapAlignment":
        """From rows of t x y, in the map and true."""
        true = np.interp(poses[:, 0], truth[:, 0], truth[:, 1] + 1j * truth[:, 2])
        return cls.fit(poses[:, 1] + 1j * poses[:, 2], true)


@dataclass(frozen=True)
class Judgement:
    decibels: float
    shape: float  # metres: the RMS of the squares' moves, after one rigid fit
    displacement: float  # metres: the same, without any fit


@dataclass(frozen=True)
class _Square:
    place: complex  # in the map
    true_place: complex
    values: Array
    true: Array


def judge(raster: Raster, road: Road, placement: MapAlignment) -> Judgement:
    """The placement must be right to a metre."""
    squares = list(_squares(raster, road, placement))
    ours, true = (np.concatenate([getattr(one, name) for one in squares]) for name in ("values", "true"))
    places, true_places = (np.array([getattr(one, name) for one in squares]) for name in ("place", "true_place"))
    turn, shift = MapAlignment.fit(places, true_places)
    moves = (math.sqrt(np.mean(abs(one - true_places) ** 2)) for one in (turn * places + shift, places))
    return Judgement(-10 * math.log10(1 - np.corrcoef(ours, true)[0, 1] ** 2), *moves)


def _squares(raster: Raster, road: Road, placement: MapAlignment) -> Iterator[_Square]:
    """Those that hold much road, nearly all of it mapped."""
    for row in range(0, len(raster.values) - _SQUARE + 1, _SQUARE):
        for column in range(0, raster.values.shape[1] - _SQUARE + 1, _SQUARE):
            values = raster.values[row : row + _SQUARE, column : column + _SQUARE]
            corner = complex(*raster.corner) + complex(column, row) * raster.resolution
            if np.isfinite(values).mean() > 0.2:
                local = MapAlignment(placement.turn * raster.resolution, placement.turn * corner + placement.shift)
                inside = _picture(road, local, 0, _SQUARE, 1)[1] < half_width(road) - 2 * raster.resolution
                if inside.mean() > 0.3 and np.isfinite(values[inside]).mean() > 0.7:
                    yield _fitted(np.where(inside, values, np.nan), road, corner, local)


def _fitted(values: Array, road: Road, corner: complex, local: MapAlignment) -> _Square:
    """`local` takes the square's cells to the simulator's frame."""
    used, picture = np.isfinite(values), _picture(road, local, -_SEARCH, _SQUARE + 2 * _SEARCH, _FINE)[0]
    fine = cv2.blur(picture, (_FINE, _FINE))
    coarse, template = fine[_FINE // 2 :: _FINE, _FINE // 2 :: _FINE].copy(), np.nan_to_num(values).astype(np.float32)
    scores = cv2.matchTemplate(coarse, template, cv2.TM_CCOEFF_NORMED, mask=used.astype(np.float32))
    start = np.array(np.unravel_index(np.nanargmax(scores), scores.shape))[::-1] - _SEARCH

    def moved(shift: Array) -> Array:
        to_fine = np.column_stack([np.eye(2) * _FINE, (_SEARCH + shift + 0.5) * _FINE - 0.5])
        return cv2.warpAffine(fine, to_fine, (_SQUARE, _SQUARE), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)[used]

    options = {"initial_simplex": start + np.array([[-0.3, -0.3], [0.5, 0], [0, 0.5]]), "xatol": 0.02}
    shift = optimize.minimize(
        lambda one: -np.corrcoef(moved(one), values[used])[0, 1], start, method="Nelder-Mead", options=options
    ).x
    middle = (0.5 + 0.5j) * _SQUARE
    true_place = local.turn * (middle + complex(*shift)) + local.shift
    return _Square(corner + middle * abs(local.turn), true_place, values[used], moved(shift))


@kernel
def _picture(road: Road, local: MapAlignment, first: int, cells: int, fine: int) -> Array:
    """(2, rows, columns): the reflectivity, and the distance from the centre line."""
    picture = np.empty((2, cells * fine, cells * fine), np.float32)
    back = complex(math.cos(road.heading), -math.sin(road.heading))
    for row in range(cells * fine):
        for column in range(cells * fine):
            cell = complex(first + (column + 0.5) / fine, first + (row + 0.5) / fine)
            place = back * (local.turn * cell + local.shift)
            picture[0, row, column] = reflectivity(road, place.real, place.imag)
            picture[1, row, column] = abs(across(road, place.real, place.imag))
    return picture
