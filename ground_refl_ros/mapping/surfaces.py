"""Roads that cross above one another, kept apart.

Each *surface* of a tile is whole: the first has the highest road in every cell, the next the one below it where there
is one, and so on. So a reader picks a surface, and needs to know nothing else of levels.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import MARGIN, SIDE

GAP = 4.0  # metres: less than a bridge's clearance, and more than most receivers' error in height
_LEAST_CELLS = 400  # that lie below another road, for it to be a level and no stray returns
_MOST_LEVELS = 4
_WIDEST_GAP = MARGIN - 1  # cells: the most that neighbouring tiles agree on
_ABYSS = -1e9  # metres, in place of NaN


def find_surfaces(visits: Sequence[Array]) -> list[Array]:
    """From what each visit found, the height of each surface, from the top. Empty if there is only one."""
    if len(visits) < 2 or max(map(np.fmax.reduce, visits)) - min(map(np.fmin.reduce, visits)) <= GAP:
        return []
    surfaces = [_without_gaps(np.fmax.reduce(visits))]
    while len(surfaces) < _MOST_LEVELS:
        lower = [np.where(one < surfaces[-1] - GAP, one, np.float32(np.nan)) for one in visits]
        below = np.fmax.reduce(lower)
        if np.isfinite(below).sum() < _LEAST_CELLS:
            break
        surfaces.append(np.fmin(_without_gaps(below), surfaces[-1]))
    return surfaces if len(surfaces) > 1 else []


def _without_gaps(height: Array) -> Array:
    """Between the lasers' traces on one road, the other must not show through."""
    known = np.nan_to_num(height, nan=_ABYSS).reshape(SIDE, SIDE)
    closed = cv2.morphologyEx(known, cv2.MORPH_CLOSE, np.ones((_WIDEST_GAP,) * 2, np.uint8)).reshape(-1)
    return np.where(closed > known.reshape(-1) + GAP, closed, height)


def on_one_level(first: Array, second: Array) -> Array:
    """The cells in which two images of height are of the same road."""
    same: Array = abs(first - second) <= GAP
    return same
