"""Poses in time order, interpolated."""

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.sensing.pose import Pose

TOLERANCE = 2e-3  # seconds past either end over which the end pose stands
_HISTORY = 10.0
_JUMP = 1.0
_JUMP_WITNESSES = 3
_MAX_ROWS = 50_000
_LONGEST_HOLD, _MOVING = 1.1, 0.3  # seconds for which a position may be repeated; m/s at which that is no standstill


class Trajectory:
    """Rows of t x y z qx qy qz qw, either all given at once or arriving one by one."""

    def __init__(self, max_gap: float, rows: Array | None = None) -> None:
        self.max_gap = max_gap
        rows = np.zeros((0, 8)) if rows is None else rows
        self.rows = _without_repeats(rows[np.unique(rows[:, 0], return_index=True)[1]])
        self._behind: list[Array] = []

    @property
    def end(self) -> float:
        return float(self.rows[-1, 0]) if len(self.rows) else -np.inf

    @property
    def speed(self) -> float:
        """Over the last second."""
        rows = self.rows[np.searchsorted(self.rows[:, 0], self.end - 1) :]
        return float(np.hypot(*(rows[-1, 1:3] - rows[0, 1:3])) / np.ptp(rows[:, 0])) if len(rows) > 1 else 0.0

    def extend(self, rows: Array) -> bool:
        """Add new poses and forget old ones. True if time went back for good, as when a bag loops."""
        restarted = False
        if len(rows) and rows[0, 0] > self.end and (rows[1:, 0] > rows[:-1, 0]).all():
            self.rows, self._behind = _without_repeats(np.concatenate([self._recent(), rows])), []
            return restarted
        for row in rows:
            if row[0] < self.end - _JUMP:
                self._behind.append(row)
                if len(self._behind) >= _JUMP_WITNESSES:
                    self.rows, restarted = Trajectory(self.max_gap, np.array(self._behind)).rows, True
                    self._behind = []
            else:
                self.rows, self._behind = Trajectory(self.max_gap, np.vstack([self._recent(), row])).rows, []
        return restarted

    def _recent(self) -> Array:
        return self.rows[np.searchsorted(self.rows[:, 0], self.end - _HISTORY) :][-_MAX_ROWS:]

    def at(self, times: Array) -> Pose | None:
        """The poses at rising times; None unless poses without a gap or a leap cover them all."""
        out = np.empty((len(times), 7))
        return Pose.from_columns(out) if _interpolate(self.rows, times, self.max_gap, out) else None


def _without_repeats(rows: Array) -> Array:
    """Some drivers send the last position again until they have a new one. A moving vehicle was there only once."""
    first, count = _new_positions(rows)
    if count in (1, len(rows)):
        return rows
    times, run = rows[first, 0], np.cumsum(first) - 1
    speeds = np.hypot(*np.diff(rows[first, 1:3], axis=0).T) / np.diff(times)
    # The last run has nothing after it yet, so the speed before it decides.
    held = (np.append(speeds, speeds[-1]) > _MOVING) & (np.diff(times, append=rows[-1, 0]) < _LONGEST_HOLD)
    kept: Array = rows[first | ~held[run]]
    return kept


@kernel
def _new_positions(rows: Array) -> tuple[Array, int]:
    """Which rows differ in x or y from the one before, and how many."""
    new, count = np.empty(len(rows), np.bool_), 0
    for i in range(len(rows)):
        new[i] = i == 0 or rows[i, 1] != rows[i - 1, 1] or rows[i, 2] != rows[i - 1, 2]
        count += new[i]
    return new, count


@kernel
def _interpolate(rows: Array, times: Array, max_gap: float, out: Array) -> bool:
    count = len(rows)
    if count < 2 or times[0] < rows[0, 0] - TOLERANCE or times[-1] > rows[count - 1, 0] + TOLERANCE:
        return False
    low, high = 0, count - 1
    while high - low > 1:
        middle = (low + high) // 2
        if rows[middle, 0] <= times[0] + TOLERANCE:
            low = middle
        else:
            high = middle
    for k in range(len(times)):
        while True:
            span = rows[low + 1, 0] - rows[low, 0]
            leap = abs(rows[low + 1, 1] - rows[low, 1]) + abs(rows[low + 1, 2] - rows[low, 2])
            # The half metre allows for stamps that bunch together.
            if span > max_gap or leap > 0.5 + limits.SPEED_METRES_PER_SECOND * span:
                return False
            if low == count - 2 or times[k] <= rows[low + 1, 0] + TOLERANCE:
                break
            low += 1
        share = (times[k] - rows[low, 0]) / max(span, TOLERANCE / 4)
        dot = 0.0
        for j in range(4, 8):
            dot += rows[low, j] * rows[low + 1, j]
        for j in range(1, 8):
            after = -rows[low + 1, j] if j >= 4 and dot < 0 else rows[low + 1, j]
            out[k, j - 1] = rows[low, j] + share * (after - rows[low, j])
    return True


def find_gaps(rows: Array, first: float, last: float, max_gap: float) -> Array:
    """(N, 2): the ends of each gap in the poses between those stamps."""
    ends = np.column_stack([rows[:-1, 0], rows[1:, 0]])
    gaps: Array = ends[(ends[:, 1] - ends[:, 0] > max_gap) & (ends[:, 1] > first) & (ends[:, 0] < last)]
    return gaps


def find_holes(times: Array, first: float, last: float) -> Array:
    """(N, 2): the ends of each pause in rising times, or at either end of them, that is long for their usual rate."""
    longest = max(1.0, 2.5 * float(np.median(np.diff(times))))
    ends = np.column_stack([np.append(first, times), np.append(times, last)])
    holes: Array = ends[ends[:, 1] - ends[:, 0] > longest]
    return holes


def unflipped_turns(rows: Array) -> Array:
    """(N, 4): the rows' quaternions, each with the sign nearer to the one before, so that they can be interpolated."""
    flips = np.cumprod(np.where((rows[1:, 4:] * rows[:-1, 4:]).sum(axis=1) < 0, -1.0, 1.0))
    turns: Array = rows[:, 4:] * np.append(1.0, flips)[:, None]
    return turns


def spaced(times: Array, step: float) -> Array:
    """The indices of times about a step apart, with the first and the last."""
    return np.union1d(np.unique((times - times[0]) // step, return_index=True)[1], [len(times) - 1])


def is_flat(rows: Array) -> bool:
    """As wheel odometry is."""
    return bool(len(rows) > 1 and np.ptp(rows[:, 3]) < 1e-6 and abs(rows[:, 4:6]).max() < 1e-6)
