"""Walls, poles and trunks, seen from above. They stand still, so they tell how the vehicle really moved."""

from collections.abc import Iterator

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.pose import Pose

CELL, TURN_STEP = 0.5, np.radians(1.5)  # of the search: metres, and radians
VIEW = 40.0  # metres that are compared
_FASTEST, _SHARPEST = 45.0, np.radians(45)  # m/s; radians a second
_PEAKS, _WIDTH = 3, 4  # that are tried; cells to either side of one


def possible_moves(known: Array, seen: Array, seconds: float) -> list[Array]:
    """The x, y and heading of the best few overlays that a vehicle can bring about in that time."""
    reach, turning = min(_FASTEST * seconds, VIEW), min(_SHARPEST * seconds, np.pi / 2)
    return [move for _, move in best_overlays(known, seen, VIEW, reach, turning)]


def best_overlays(
    known: Array, seen: Array, view: float, reach: float, turning: float
) -> Iterator[tuple[float, Array]]:
    """The shifts and turns, as x y heading, that lay most of the seen points on the known ones from above.

    Each comes with the share of the seen cells that it covers. They are found within `reach` metres and `turning`.
    """
    image = cv2.GaussianBlur(cv2.dilate(_from_above(known, view + reach), np.ones((2, 2))), (0, 0), 1.0)
    steps = round(turning / TURN_STEP)
    turns = np.arange(-steps, steps + 1) * TURN_STEP
    templates = (_from_above(Pose.turned(turn).apply(seen), view) for turn in turns)
    fits = np.array([cv2.matchTemplate(image, one, cv2.TM_CCORR) / (one.sum() + 1) for one in templates])
    middle = (fits.shape[1] - 1) / 2
    for _ in range(_PEAKS):
        turn, row, column = np.unravel_index(fits.argmax(), fits.shape)
        if fits[turn, row, column] < 1e-3:
            return
        yield float(fits[turn, row, column]), np.array([(column - middle) * CELL, (row - middle) * CELL, turns[turn]])
        fits[:, max(row - _WIDTH, 0) : row + _WIDTH + 1, max(column - _WIDTH, 0) : column + _WIDTH + 1] = 0


def _from_above(xyz: Array, reach: float) -> Array:
    side = 2 * round(reach / CELL)
    image, cells = np.zeros((side, side), np.float32), np.floor(xyz[:, :2] / CELL).astype(int) + side // 2
    columns, rows = cells[((cells >= 0) & (cells < side)).all(axis=1)].T
    image[rows, columns] = 1
    return image
