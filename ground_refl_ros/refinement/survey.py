"""What is given of a drive, what is estimated, and where the two together put each sensor.

Times are seconds from the drive's first cloud, on the clouds' clock.
"""

from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.steps import Steps, find_steps
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import TOLERANCE, is_flat, unflipped_turns

KNOT = 0.2  # seconds between the corrections of the poses, which are joined by straight lines
_LONGEST_SWEEP = 0.7  # seconds by which points may lie outside the stamps of the first and last cloud


@dataclass(frozen=True)
class Calibration:
    mounts: Array  # (S, 6) the offset that nudges each given mount, in the body's axes
    clock: float = 0.0  # seconds that are added to the poses' stamps

    @classmethod
    def from_vector(cls, vector: Array) -> "Calibration":
        return cls(vector[:-1].reshape(-1, 6), float(vector[-1]))

    @property
    def vector(self) -> Array:
        return np.append(self.mounts.ravel(), self.clock)


@dataclass(frozen=True)
class Solution:
    calibration: Calibration
    corrections: Array  # (K, 6) the offset that nudges the given pose at each knot, in the world's axes

    @property
    def size(self) -> int:
        """How many unknowns there are."""
        return self.corrections.size + len(self.calibration.vector)


class Survey:
    """The given poses less their steps, and the given mounts."""

    def __init__(self, rows: Array, mounts: Pose, seconds: float, max_gap: float) -> None:
        """`rows` are t x y z qx qy qz qw, in rising time."""
        self.mounts, self.times, self._max_gap = mounts, rows[:, 0].copy(), max_gap
        self.knots = np.arange(-_LONGEST_SWEEP, seconds + _LONGEST_SWEEP + KNOT, KNOT)
        self.flat = is_flat(rows)
        self.steps: Steps = find_steps(self.times, rows[:, 1:4])
        # Of the places between which the poses step, the one where they spend most time is taken as right.
        self._usual = np.median(self.steps.total(self.times), axis=0)
        turns = unflipped_turns(rows)
        self._columns = np.ascontiguousarray(np.hstack([rows[:, 1:4] - self.stepped(self.times), turns]).T)

    def unchanged(self) -> Solution:
        return Solution(Calibration(np.zeros((len(self.mounts.matrix), 6))), np.zeros((len(self.knots), 6)))

    def stepped(self, pose_times: Array) -> Array:
        """(N, 3): how far the poses, as they were given, lie from those without steps."""
        moved: Array = self.steps.total(pose_times) - self._usual
        return moved

    def covers(self, times: Array, clock: float) -> Array:
        after = np.searchsorted(self.times, times - clock).clip(1, len(self.times) - 1)
        inside = (times - clock >= self.times[0]) & (times - clock <= self.times[-1])
        covered: Array = inside & (self.times[after] - self.times[after - 1] <= self._max_gap)
        return covered

    def given(self, times: Array, clock: float) -> Pose:
        return Pose.from_columns(np.transpose([np.interp(times - clock, self.times, one) for one in self._columns]))

    def body(self, times: Array, estimate: Solution) -> Pose:
        knot, share = self.knots_at(times)
        offsets = estimate.corrections[knot] * (1 - share[:, None]) + estimate.corrections[knot + 1] * share[:, None]
        return self.given(times, estimate.calibration.clock).nudged(offsets)

    def sensor(self, slots: Array | int, times: Array, estimate: Solution) -> Pose:
        return self.body(times, estimate).compose(self.mounted(estimate.calibration)[slots])

    def mounted(self, calibration: Calibration) -> Pose:
        return self.mounts.nudged(calibration.mounts)

    def knots_at(self, times: Array) -> tuple[Array, Array]:
        """The knot before each time, and the share of the way to the next."""
        position = np.clip((times - self.knots[0]) / KNOT, 0, len(self.knots) - 1.000001)
        return position.astype(np.int64), position % 1

    def corrected_rows(self, estimate: Solution) -> Array:
        """t x y z qx qy qz qw at each given pose and, where those are sparse, at the knots between them."""
        clock = estimate.calibration.clock
        times = self.times + clock
        nearest = abs(
            times[np.searchsorted(times, self.knots).clip(1, len(times) - 1)[:, None] - [0, 1]].T - self.knots
        )
        times = np.union1d(times, self.knots[self.covers(self.knots, clock) & (nearest.min(axis=0) > KNOT / 10)])
        columns = self.body(times, estimate).columns()
        # The clock's correction must not leave the first or the last sweep without poses.
        end, carried = (-1 if clock < 0 else 0), np.clip(-clock, -KNOT, KNOT)
        inner, outer = (self.body(times[[end]] - back, estimate) for back in (carried, 0.0))
        rows = np.column_stack([times, columns])
        beyond = np.column_stack([times[[end]] + carried, outer.compose(inner.between(outer)).columns()])
        return np.vstack([rows, beyond] if end else [beyond, rows]) if abs(clock) > TOLERANCE else rows
