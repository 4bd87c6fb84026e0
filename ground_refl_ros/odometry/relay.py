"""A localizer's one unbroken trajectory: the poses while they serve, and LiDAR odometry whenever they do not."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ground_refl_ros.errors import log
from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.streaming import LiveNavigator
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.trajectory import Trajectory

_NO_ROWS = np.zeros((0, 8))
_SILENCE, _MISSED_POSES = 0.25, 3  # seconds, and usual steps, without a pose after which the LiDAR takes over
_RUN_UP = 0.4  # seconds of sweeps before the last pose, from which it does


class Relay:
    """Its rows are of t x y z qx qy qz qw. With a `navigator` from the start, the poses never serve."""

    def __init__(self, max_gap: float, navigator: LiveNavigator | None = None) -> None:
        self.navigator, self._stands_in = navigator, navigator is None
        self._shift = IDENTITY  # these rows' frame from the poses'
        self._given, self._latest = Trajectory(max_gap), _NO_ROWS
        self._sweeps = deque[Sweep]()
        self._heard_at = -np.inf  # the stamp of the sweep after which poses last came

    @property
    def world(self) -> Pose | None:
        """The poses' frame from that of these rows. None if there is none, or north is not known yet."""
        if self.navigator and not self._stands_in:
            return self.navigator.world
        return IDENTITY if self._shift is IDENTITY else self._shift.inverse()

    def shifted(self, rows: Array) -> Array:
        """Poses as they go on from where the LiDAR left off."""
        if self._shift is IDENTITY or not len(rows):
            return rows
        return np.column_stack([rows[:, 0], self._shift.compose(Pose.from_columns(rows[:, 1:])).columns()])

    def add_poses(self, rows: Array) -> Array:
        if not (self._stands_in and len(rows)):
            return _NO_ROWS
        if self._given.extend(rows):  # Time has gone back.
            self.navigator, self._shift, rows = None, IDENTITY, self._given.rows
        self._heard_at = self._sweeps[-1].stamp if self._sweeps else -np.inf
        return self._taken_back() if self.navigator else self.shifted(rows)

    def add_sweep(self, sweep: Sweep, mount: Array, aids: Callable[[], Aids], *, overdue: bool = False) -> Array:
        """Of the first sensor. One that is `overdue` shows no silence: what held it up may hold up the poses too."""
        if self.navigator and not self._stands_in:
            return self.navigator.add(sweep, aids())
        if self._sweeps and sweep.stamp < self._sweeps[-1].stamp:
            self._sweeps.clear()
        self._sweeps.append(sweep)
        while self._sweeps[0].stamp < sweep.stamp - self._given.max_gap - 2 * _RUN_UP:
            self._sweeps.popleft()
        if self.navigator:
            rows = self.navigator.add(sweep, Aids())
        else:
            rows = self._taken_over(mount) if not overdue and self._is_silent(sweep.stamp) else _NO_ROWS
        self._latest = rows[-1:] if len(rows) else self._latest
        return np.vstack([rows, self._taken_back()]) if self.navigator else rows

    def _is_silent(self, stamp: float) -> bool:
        """Poses that only come late are not."""
        if len(times := self._given.rows[-20:, 0]) < 2 or stamp - max(self._heard_at, times[-1]) <= _SILENCE:
            return False
        allowed = min(_MISSED_POSES * np.median(np.diff(times)), self._given.max_gap)
        return bool(stamp - max(self._heard_at, times[-1]) > allowed) and self._sweeps[0].stamp < times[-1]

    def _taken_over(self, mount: Array) -> Array:
        known = Trajectory(self._given.max_gap, self.shifted(self._given.rows))
        navigator = LiveNavigator(mount, None)
        rows = navigator.go_on_from(known, [one for one in self._sweeps if one.stamp > known.end - _RUN_UP])
        if rows is None:
            return _NO_ROWS
        log.warning("the poses have fallen silent, so LiDAR odometry carries on")
        self.navigator, self._latest = navigator, known.rows[-1:]
        return rows

    def _taken_back(self) -> Array:
        """As soon as the poses cover the LiDAR's latest, or have left it behind."""
        time, ours = self._latest[0, 0], Pose.from_columns(self._latest[0, 1:])
        later = self._given.rows[self._given.rows[:, 0] > time]
        if len(later) and (theirs := self._given.at(np.array([time]))):
            self._shift = ours.levelled().compose(theirs[0].levelled().inverse())
        elif not (len(later) and later[-1, 0] - later[0, 0] > 2 * self._given.max_gap + _RUN_UP):
            return _NO_ROWS
        log.info("the poses are back")
        self.navigator = None
        return self.shifted(later)
