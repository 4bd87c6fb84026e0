"""What poor poses, wheels or a receiver's fixes say, where the LiDAR navigates."""

import functools
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.motion import Travel
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose

_STEP, _SMOOTHING = 0.1, 0.5  # seconds: of the speeds that are worked out, and over which positions are averaged
_LONGEST_GAP = 120.0  # seconds across which a speed is still a fair guess
_STEERING = 2.0  # m/s, below which a course says nothing of the heading
_ROUGHNESS = 0.5  # of the scatter about a smoothed rate, which is left in that as its error
_LEAST_SPEED, _SCALE, _LEAST_TURNING = 0.1, 0.02, 0.03  # errors of even smooth poses: m/s, a share, radians a second
_GUESSED = 2.0  # m/s by which a speed across a gap may be off


@dataclass(frozen=True)
class PosePrior:
    rows: Array = field(default_factory=lambda: np.zeros((0, 8)))  # t x y z qx qy qz qw, in rising time
    # (N, 2) metres sideways and in height, as stated; 0 where they are not. Only laying a way on them needs these.
    errors: Array = field(default_factory=lambda: np.zeros((0, 2)))
    oriented: bool = True

    @property
    def times(self) -> Array:
        return self.rows[:, 0]

    @property
    def poses(self) -> Pose:
        return Pose.from_columns(self.rows[:, 1:])

    @property
    def has_height(self) -> bool:
        return bool(len(self.rows) and np.ptp(self.rows[:, 3]) > 1e-6)

    def travel(self, time: float) -> Travel | None:
        if len(self.rows) < 2 or not self.times[0] - 1 < time < self.times[-1] + 1:
            return None
        times, *columns = self._travel
        after = np.searchsorted(times, time).clip(1, len(times) - 1)
        if times[after] - times[after - 1] > _LONGEST_GAP:
            return None
        speed, turning, speed_sigma, turning_sigma = (float(np.interp(time, times, one)) for one in columns)
        unseen = min(abs(times[after - 1 : after + 1] - time))  # seconds, inside a gap
        return Travel(speed, turning, speed_sigma + min(unseen, _GUESSED), turning_sigma + unseen * _LEAST_TURNING)

    @functools.cached_property
    def _travel(self) -> Array:
        """Rows of times and of `Travel`'s fields, with none inside a gap."""
        spacing = np.diff(self.times)
        parts = np.split(self.rows, np.flatnonzero(spacing > max(2 * np.median(spacing), 1.0)) + 1)
        found = [self._travel_of(part) for part in parts if part[-1, 0] - part[0, 0] > 2 * _STEP]
        return np.hstack(found) if found else np.vstack([[-np.inf, np.inf], np.zeros((4, 2))])

    def _travel_of(self, rows: Array) -> Array:
        """Each is as doubtful as the positions are rough thereabouts, so that a leap in them says nothing."""
        times = np.arange(rows[0, 0], rows[-1, 0], _STEP)

        def rate(values: Array) -> tuple[Array, Array]:
            steps = np.gradient(np.interp(times, rows[:, 0], values), _STEP)
            smooth = gaussian_filter1d(steps, _SMOOTHING / _STEP)
            return smooth, _ROUGHNESS * np.sqrt(gaussian_filter1d(abs(steps - smooth) ** 2, _SMOOTHING / _STEP))

        velocity, doubt = rate(rows[:, 1] + 1j * rows[:, 2])
        doubt += _LEAST_SPEED + _SCALE * abs(velocity)
        if self.oriented:
            heading = np.unwrap(rigid.yaw_of(rows[:, 4:]))
            speed = (velocity * np.exp(-1j * np.interp(times, rows[:, 0], heading))).real
            turning, turning_doubt = rate(heading)
        else:
            speed = abs(velocity)
            turning = np.gradient(np.unwrap(np.angle(velocity)), _STEP) * (speed > _STEERING)
            turning_doubt = doubt / _SMOOTHING / (speed + 1e-3)
        return np.array([times, speed, turning, doubt, turning_doubt + _LEAST_TURNING])
