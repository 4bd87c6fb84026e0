"""A map's sharpness and its shape, told apart: each square is compared with the truth where it fits that best.

It is the truth that is moved, from a finer picture of it. To move the map would blur it by more than a decibel.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import optimize

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.simulation.quality import Truth
from ground_refl_ros.simulation.road import Road, reflectivity
from ground_refl_ros.store.mosaic import Raster

_SQUARE, _SEARCH = 100, 20  # cells
_FINE = 5  # samples of the truth along a cell


@dataclass(frozen=True)
class Judgement:
    decibels: float
    shape: float  # metres: the RMS of the squares' moves, after one rigid fit
    displacement: float  # metres: the same, without that fit


@dataclass(frozen=True)
class _Square:
    place: complex  # metres
    move: complex
    values: Array
    true: Array


def judge(raster: Raster, truth: Truth, road: Road) -> Judgement:
    values = truth.under(raster)
    squares = [_fitted(values, truth, road, corner, raster.resolution) for corner in _corners(values, truth)]
    ours, true = (np.concatenate([getattr(one, name) for one in squares]) for name in ("values", "true"))
    places, moves = (np.array([getattr(one, name) for one in squares]) for name in ("place", "move"))
    arms = places - places.mean()
    bent = moves - moves.mean() - 1j * arms * (moves * arms.conj()).imag.sum() / max((abs(arms) ** 2).sum(), 1e-9)
    decibels = -10 * math.log10(1 - np.corrcoef(ours, true)[0, 1] ** 2)
    return Judgement(decibels, float(np.sqrt(np.mean(abs(bent) ** 2))), float(np.sqrt(np.mean(abs(moves) ** 2))))


def _corners(values: Array, truth: Truth) -> Iterator[tuple[int, int]]:
    """Of the squares that hold much road, nearly all of it mapped."""
    for row in range(_SEARCH, len(values) - _SQUARE - _SEARCH, _SQUARE):
        for column in range(_SEARCH, values.shape[1] - _SQUARE - _SEARCH, _SQUARE):
            box = np.s_[row : row + _SQUARE, column : column + _SQUARE]
            if truth.road[box].mean() > 0.3 and np.isfinite(values[box][truth.road[box]]).mean() > 0.7:
                yield row, column


def _fitted(values: Array, truth: Truth, road: Road, corner: tuple[int, int], cell: float) -> _Square:
    row, column = corner
    wide = values[row - _SEARCH : row + _SQUARE + _SEARCH, column - _SEARCH : column + _SQUARE + _SEARCH]
    box = np.s_[row : row + _SQUARE, column : column + _SQUARE]
    filled, true = np.nan_to_num(wide, nan=np.nanmedian(wide)), np.nan_to_num(truth.reflectivity[box])
    scores = cv2.matchTemplate(filled, true, cv2.TM_CCOEFF_NORMED, mask=truth.road[box].astype(np.float32))
    up, right = np.unravel_index(np.nanargmax(scores), scores.shape)
    ours = wide[up : up + _SQUARE, right : right + _SQUARE]
    used = truth.road[box] & np.isfinite(ours)

    x, y = truth.corner + (np.array([column, row]) - 2) * cell
    fine = cv2.blur(_picture(road, x, y, (_SQUARE + 4) * _FINE, cell / _FINE), (_FINE, _FINE))

    def moved(shift: Array) -> Array:
        to_fine = np.column_stack([np.eye(2) * _FINE, (2.5 - shift) * _FINE - 0.5])
        return cv2.warpAffine(fine, to_fine, (_SQUARE, _SQUARE), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)[used]

    options = {"initial_simplex": [[-0.3, -0.3], [0.5, 0], [0, 0.5]], "xatol": 0.02}
    shift = optimize.minimize(
        lambda one: -np.corrcoef(moved(one), ours[used])[0, 1], [0, 0], method="Nelder-Mead", options=options
    ).x
    move = complex(right - _SEARCH + shift[0], up - _SEARCH + shift[1])
    return _Square(complex(x, y), move * cell, ours[used], moved(shift))


@kernel
def _picture(road: Road, left: float, low: float, side: int, step: float) -> Array:
    picture, c, n = np.empty((side, side), np.float32), math.cos(road.heading), math.sin(road.heading)
    for row in range(side):
        for column in range(side):
            x, y = left + (column + 0.5) * step, low + (row + 0.5) * step
            picture[row, column] = reflectivity(road, c * x + n * y, c * y - n * x)
    return picture
