"""The vehicle's speed from the texture of the road, for where shapes cannot tell it: tunnels, open roads, convoys.

At the right speed, what the even lasers saw over the last few scans falls on what the odd ones saw.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array, inlined, kernel
from ground_refl_ros.odometry.motion import SURPRISE, Motion, Observation
from ground_refl_ros.odometry.scans import EVEN, ODD, Scan, deskewed
from ground_refl_ros.sensing.pose import Pose

_WINDOW, _LEAST_SCANS = 0.75, 7  # seconds
_CELL, _ROWS, _COLUMNS = 0.15, 128, 512  # metres; cells across and along the way, past which the grid wraps round
_MOST = 30_000  # arcs of each half of the lasers
_STEP = 0.3  # m/s, which moves two sightings of a spot by about half a cell
_NEAR, _WIDE = 4, 150  # steps to either side: of a peak, and of a wide search
_PEAK = 2.0  # m/s: a peak's error, times its score. Windows overlap, so it is more than each peak's width suggests.
_PATTERN = np.array([0.1, 0.03])  # the size of a place about the vehicle: a share of the range, and radians
_BLIND = 0.3  # m/s: with less doubt than this, the texture has nothing to add
_NO_TEXTURE = 10.0  # the odds of a peak, below which it is as likely that the road shows nothing
_CLEAR = 0.1  # the most that a peak may be doubted
_ECHO = 0.02  # the chance that even a clear peak is false, as among evenly spaced bars


@dataclass(frozen=True)
class _Sighting:
    scan: Scan
    pose: Pose
    twist: Array


class GroundSpeed:
    def __init__(self) -> None:
        self._window: deque[_Sighting] = deque()

    @property
    def ready(self) -> bool:
        return len(self._window) >= _LEAST_SCANS

    def add(self, scan: Scan, pose: Pose, twist: Array) -> None:
        self._window.append(_Sighting(scan, pose, twist))
        while self._window[0].scan.time < scan.time - _WINDOW:
            self._window.popleft()

    def observe(self, motion: Motion, *, wide: bool) -> Observation | None:
        """The window's speed, near the motion's or anywhere. None if no speed stands out, or if none is needed."""
        blind = motion.speed_sigma > _BLIND
        if not (self.ready and (wide or blind)):
            return None
        way = np.linalg.eigh(motion.covariance[:2, :2])[1][:, 1] if blind else motion.forwards
        reach = _WIDE if wide else min(round(SURPRISE * motion.speed_sigma / _STEP) + _NEAR, _WIDE)
        speeds = way @ motion.twist[:2] + np.arange(-reach, reach + 1) * _STEP
        scores = _agreements(self._arcs(way, EVEN), self._arcs(way, ODD), speeds)
        if reach == _WIDE:
            scores = (scores - np.median(scores)) / max(0.74 * float(np.ptp(np.quantile(scores, [0.25, 0.75]))), 1.0)
        odds, best = np.exp(np.clip(scores, 0, 30) ** 2 / 2), int(scores.argmax())
        peak = np.s_[max(best - _NEAR, 0) : best + _NEAR + 1]
        doubt = 1 - odds[peak].sum() / (odds.sum() + _NO_TEXTURE * len(odds))
        if doubt > _CLEAR:
            return None
        speed, sigma = np.average(speeds[peak], weights=odds[peak]), _PEAK / scores[best]
        return Observation(np.append(way, np.zeros(4))[None], np.array([speed]), np.array([sigma]), max(doubt, _ECHO))

    def _arcs(self, way: Array, half: int) -> Array:
        """As `_agreements` takes them, as if the vehicle had made no headway along a direction in its axes."""
        last, scans, rows = self._window[-1], [], []
        axes = last.pose.rotation[:, :2] @ [[way[0], -way[1]], [way[1], way[0]]]
        for one in self._window:
            returns = one.scan.of(half)[:: len(one.scan.of(half)) * len(self._window) // _MOST + 1]
            sideways = one.twist - np.append(way * (way @ one.twist[:2]), np.zeros(4))
            xy = deskewed(returns, sideways) @ one.pose.rotation.T @ axes
            xy[:, 1] += (one.pose.position - last.pose.position) @ axes[:, 1]
            rows.append(np.column_stack([xy, one.scan.time - last.scan.time + returns["delay"]]) / _CELL)
            scans.append(returns)
        arcs = _without_lines(np.column_stack([np.vstack(rows), _without_pattern(np.concatenate(scans))]))
        return np.ascontiguousarray(arcs.T, np.float32)


def _without_pattern(returns: Array) -> Array:
    """The details less what every scan has at that place about the vehicle, which would agree at false speeds."""
    x, y = returns["xyz"][:, :2].T
    polar = np.column_stack([np.log(np.hypot(x, y) + 1e-3), np.arctan2(y, x)])
    place = np.unique(np.floor(polar / _PATTERN) @ [2**16, 1], return_inverse=True)[1]
    detail: Array = returns["detail"] - (np.bincount(place, returns["detail"]) / np.bincount(place))[place]
    return detail


def warm_up() -> None:
    _agreements(np.zeros((4, 1), np.float32), np.zeros((4, 1), np.float32), np.zeros(1))


def _without_lines(rows: Array) -> Array:
    """Lines along the road agree at any speed."""
    lanes = np.floor(rows[:, 1]).astype(int) % _ROWS
    rows[:, 3] -= (np.bincount(lanes, rows[:, 3]) / np.maximum(np.bincount(lanes), 1))[lanes]
    return rows


@inlined
def _find_cells(arcs: Array, speed: np.float32, cells: Array) -> None:
    """In a loop of its own, which vectorizes."""
    for i in range(arcs.shape[1]):
        row, column = np.int32(np.floor(arcs[1, i])), np.int32(np.floor(arcs[0, i] + speed * arcs[2, i]))
        cells[i] = (row & (_ROWS - 1)) * _COLUMNS + (column & (_COLUMNS - 1))


@kernel
def _agreements(even: Array, odd: Array, speeds: Array) -> Array:
    """Arcs are (4, N): along, across and time, in cells, and detail. Results are in standard deviations of chance."""
    scores, grid = np.zeros(len(speeds)), np.zeros((_ROWS * _COLUMNS, 2), np.float32)
    cells = np.empty(max(even.shape[1], odd.shape[1]), np.uint32)
    for k, speed in enumerate(speeds):
        grid[:] = 0
        _find_cells(even, np.float32(speed), cells)
        for i in range(even.shape[1]):
            grid[cells[i], 0] += even[3, i]
            grid[cells[i], 1] += np.float32(1)
        _find_cells(odd, np.float32(speed), cells)
        total = squares = 0.0
        for i in range(odd.shape[1]):
            product = odd[3, i] * grid[cells[i], 0] / max(grid[cells[i], 1], np.float32(1))
            total, squares = total + product, squares + product * product
        scores[k] = total / np.sqrt(squares + 1e-9)
    return scores
