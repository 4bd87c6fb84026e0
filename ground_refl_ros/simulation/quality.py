"""A map against the simulator's truth."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage, optimize

from ground_refl_ros.kernels import Array
from ground_refl_ros.store.mosaic import Raster

_SQUARE, _SEARCH = 100, 20  # cells


@dataclass(frozen=True)
class Truth:
    """As `Simulation.true_map` gives it."""

    reflectivity: Array
    paint: Array
    road: Array
    corner: Array

    @classmethod
    def load(cls, bag: Path) -> "Truth":
        with np.load(f"{bag}.truth.npz") as stored:
            return cls(**stored)

    def under(self, raster: Raster) -> Array:
        """The raster on the truth's grid."""
        return raster.window((self.corner[0], self.corner[1]), (self.road.shape[0], self.road.shape[1]))

    def decibels(self, raster: Raster, cells: Array | None = None) -> float:
        """Signal to error on the road after the best gain and offset: -10 log10(1 - r^2)."""
        values = self.under(raster)
        used = self.road & np.isfinite(values) & (True if cells is None else cells)
        return -10 * math.log10(1 - np.corrcoef(values[used], self.reflectivity[used])[0, 1] ** 2)

    def judge(self, raster: Raster) -> "Judgement":
        """Sharpness and shape apart: each square of the map is first moved to where it fits the truth best."""
        values = self.under(raster)
        squares = [one for one in map(functools.partial(self._fitted, values), self._squares(values)) if one]
        ours, true = (np.concatenate([getattr(one, name) for one in squares]) for name in ("values", "true"))
        places, moves = (
            np.array([getattr(one, name) for one in squares]) * raster.resolution for name in ("place", "move")
        )
        arms = places - places.mean()
        bent = moves - moves.mean() - 1j * arms * (moves * arms.conj()).imag.sum() / max((abs(arms) ** 2).sum(), 1e-9)
        decibels = -10 * math.log10(1 - np.corrcoef(ours, true)[0, 1] ** 2)
        return Judgement(decibels, float(np.sqrt(np.mean(abs(bent) ** 2))), float(np.sqrt(np.mean(abs(moves) ** 2))))

    def _squares(self, values: Array) -> Iterator[tuple[int, int]]:
        """The corners of those that hold much road, nearly all of it mapped."""
        for row in range(_SEARCH, len(values) - _SQUARE - _SEARCH, _SQUARE):
            for column in range(_SEARCH, values.shape[1] - _SQUARE - _SEARCH, _SQUARE):
                box = np.s_[row : row + _SQUARE, column : column + _SQUARE]
                if self.road[box].mean() > 0.3 and np.isfinite(values[box][self.road[box]]).mean() > 0.9:
                    yield row, column

    def _fitted(self, values: Array, corner: tuple[int, int]) -> "_Square | None":
        row, column = corner
        wide = np.s_[row - _SEARCH : row + _SQUARE + _SEARCH, column - _SEARCH : column + _SQUARE + _SEARCH]
        inner, seen = (slice(_SEARCH, -_SEARCH),) * 2, np.isfinite(values[wide])
        filled = values[wide][tuple(ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True))]
        road, true = self.road[wide][inner], np.nan_to_num(self.reflectivity[wide][inner])
        scores = cv2.matchTemplate(filled, true, cv2.TM_CCOEFF_NORMED, mask=road.astype(np.float32))
        best = np.array(np.unravel_index(np.nanargmax(scores), scores.shape)) - _SEARCH

        def moved(image: Array, shift: Array, method: int) -> Array:
            return cv2.warpAffine(image, np.array([[1, 0, -shift[1]], [0, 1, -shift[0]]]), image.shape, flags=method)[
                inner
            ]

        used = road & (moved(seen.astype(np.float32), best.astype(float), cv2.INTER_NEAREST) > 0)
        if used.sum() < _SQUARE:
            return None
        found = optimize.minimize(
            lambda shift: -np.corrcoef(moved(filled, shift, cv2.INTER_LANCZOS4)[used], true[used])[0, 1],
            best,
            method="Nelder-Mead",
            options={"initial_simplex": best + np.array([[-0.3, -0.3], [0.5, 0], [0, 0.5]]), "xatol": 0.03},
        ).x
        ours = moved(filled, found, cv2.INTER_LANCZOS4)[used]
        return _Square(complex(column, row), complex(found[1], found[0]), ours, true[used])


@dataclass(frozen=True)
class Judgement:
    decibels: float
    shape: float  # metres: the RMS of the squares' moves, after one rigid fit
    displacement: float  # metres: the same, without that fit


@dataclass(frozen=True)
class _Square:
    place: complex  # cells
    move: complex
    values: Array
    true: Array
