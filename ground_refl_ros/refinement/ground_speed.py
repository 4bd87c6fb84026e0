"""The vehicle's speed from the texture of the road, for where shapes cannot tell it: tunnels, open roads, convoys.

At the right speed, what the even lasers saw over the last few turns falls on what the odd ones saw.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array, inlined, kernel
from ground_refl_ros.refinement.turns import EVEN, ODD, Turn, deskewed
from ground_refl_ros.sensing.pose import Pose

_WINDOW, _LEAST_TURNS = 0.75, 7  # seconds
_CELL, _ROWS, _COLUMNS = 0.15, 128, 512  # metres; cells across and along the way, past which the grid wraps round
_MOST = 30_000  # arcs of each half of the lasers
_STEP = 0.3  # m/s, which moves two sightings of a spot by about half a cell
_NEAR, _WIDE, _SHOULDER = 4, 150, 6  # steps to either side: of a near and a wide search, and of a peak
_CLEAR, _SURE = 3.5, 6.0  # standard deviations by which a peak stands out in a near and in a wide search


@dataclass
class _Sighting:
    time: float
    even: Array  # (N, 4): x and y in the world, seconds and detail
    odd: Array


class GroundSpeed:
    def __init__(self) -> None:
        self._window: deque[_Sighting] = deque()

    @property
    def ready(self) -> bool:
        return len(self._window) >= _LEAST_TURNS

    def add(self, turn: Turn, pose: Pose, twist: Array) -> None:
        def placed(returns: Array) -> Array:
            xy = deskewed(returns, twist) @ pose.rotation[:2].T + pose.position[:2]
            return np.column_stack([xy, turn.time + returns["delay"].astype(np.float64), returns["detail"]])

        self._window.append(_Sighting(turn.time, placed(turn.of(EVEN)), placed(turn.of(ODD))))
        while self._window[0].time < turn.time - _WINDOW:
            self._window.popleft()

    def shortfall(self, way: Array, *, wide: bool) -> float | None:
        """How much faster, in m/s along a (2,) direction of the world, the vehicle really went. None if unclear."""
        if not self.ready:
            return None
        axes = np.array([[way[0], -way[1], 0, 0], [way[1], way[0], 0, 0], [0, 0, 1, 0], [0, 0, 0, _CELL]]) / _CELL
        now = np.array([0, 0, self._window[-1].time, 0])
        halves = (np.vstack([getattr(one, half) for one in self._window]) for half in ("even", "odd"))
        even, odd = ((half[:: len(half) // _MOST + 1] - now) @ axes for half in halves)
        reach = (_WIDE if wide else _NEAR) + _SHOULDER
        scores = _agreements(_without_lines(even), _without_lines(odd), np.arange(-reach, reach + 1) * _STEP)
        best = int(scores[_SHOULDER:-_SHOULDER].argmax()) + _SHOULDER
        before, peak, after = scores[best - 1 : best + 2]
        shoulders = scores[[best - _SHOULDER, best + _SHOULDER]].mean()
        if peak - shoulders < (_SURE if wide else _CLEAR) or peak < max(before, after):
            return None
        return float(_STEP * (best - reach + (after - before) / (4 * peak - 2 * before - 2 * after + 1e-9)))

    def speed_up(self, velocity: Array) -> None:
        """Move the window as if the vehicle had been that much faster, and were where it is now."""
        for one in self._window:
            for half in (one.even, one.odd):
                half[:, :2] += (half[:, 2:3] - self._window[-1].time) * velocity


def warm_up() -> None:
    _agreements(np.zeros((1, 4)), np.zeros((1, 4)), np.zeros(1))


def _without_lines(rows: Array) -> Array:
    """Lines along the road agree at any speed."""
    lanes = np.floor(rows[:, 1]).astype(int) % _ROWS
    rows[:, 3] -= (np.bincount(lanes, rows[:, 3]) / np.maximum(np.bincount(lanes), 1))[lanes]
    return rows


@inlined
def _cell(along: float, across: float) -> int:
    return (int(np.floor(across)) & (_ROWS - 1)) * _COLUMNS + (int(np.floor(along)) & (_COLUMNS - 1))


@kernel
def _agreements(even: Array, odd: Array, speeds: Array) -> Array:
    """Rows are along, across and time, all in cells, and detail. Each result is in standard deviations of chance."""
    scores, grid = np.zeros(len(speeds)), np.zeros((_ROWS * _COLUMNS, 2), np.float32)
    for k, speed in enumerate(speeds):
        grid[:] = 0
        for along, across, time, detail in even:
            cell = _cell(along + speed * time, across)
            grid[cell, 0], grid[cell, 1] = grid[cell, 0] + detail, grid[cell, 1] + 1
        total = squares = 0.0
        for along, across, time, detail in odd:
            cell = _cell(along + speed * time, across)
            product = detail * grid[cell, 0] / max(grid[cell, 1], np.float32(1))
            total, squares = total + product, squares + product * product
        scores[k] = total / np.sqrt(squares + 1e-9)
    return scores
