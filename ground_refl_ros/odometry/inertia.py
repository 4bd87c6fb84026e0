"""An IMU as the prediction of a vehicle's twist, with its biases learnt wherever the LiDAR is sure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.motion import SURPRISE, Motion
from ground_refl_ros.sensing.pose import Pose

GRAVITY = 9.81
_LONGEST_PAUSE = 0.25  # seconds between two readings
# Standard deviations along the body's axes and about them, in metres and radians.
_FIRST_DOUBT = np.repeat([0.5, 0.2, 0.02], 3)  # of gravity on a slope, and of the biases of the forces and the rates
_WANDER = np.repeat([0.0, 0.02, 2e-4], 3)  # of those, in a second
_FIRST_MISS, _LEAST_MISS = np.repeat([0.05, 0.02], 3), np.repeat([0.02, 0.002], 3)  # of one predicted twist
_MEMORY = 0.1  # the weight of the latest miss in what is usual
STATE = (17, 15)  # the shape in which a filter is kept


@dataclass(frozen=True)
class Inertia:
    """An IMU's readings, in its own axes. What it does not have is None."""

    times: Array
    forces: Array | None  # (N, 3) m/s2, with gravity's
    rates: Array | None  # (N, 3) radians a second
    turns: Pose | None

    @classmethod
    def of(cls, rows: Sequence[Sequence[float]] | Array, time_offset: float = 0.0) -> "Inertia | None":
        """From `imu_row`s. Drivers fill what they lack with zeros, and Livox's gives forces in g."""
        table = np.reshape(rows, (-1, 11))
        table = table[np.isfinite(table).all(axis=1)]
        table = table[np.unique(table[:, 0], return_index=True)[1]]
        if len(table) < 2:
            return None
        times, forces, rates, turns = table[:, 0] + time_offset, table[:, 1:4], table[:, 4:7], table[:, 7:]
        in_g = abs(np.linalg.norm(np.median(forces, axis=0)) - 1) < 0.1
        oriented = np.allclose(np.linalg.norm(turns, axis=1), 1, 0.1) and np.ptp(turns, axis=0).any()
        return cls(
            times,
            forces * (GRAVITY if in_g else 1.0) if forces.any() else None,
            rates if rates.any() else None,
            Pose.from_columns(np.hstack([0 * forces, turns])) if oriented else None,
        )

    def felt(self, start: float, end: float) -> Array:
        """(2, 3): the force that took the last twist to this span's, and the span's mean rates. NaN if unknown."""
        half = (end - start) / 2
        return np.array([self._mean(self.forces, start - half, end - half), self._mean(self.rates, start, end)])

    def _mean(self, values: Array | None, start: float, end: float) -> Array:
        low, high = np.searchsorted(self.times, [start, end])
        near = slice(max(low - 1, 0), high + 1)
        edges = np.sort([start, *self.times[near], end])
        if values is None or np.diff(edges).max() > _LONGEST_PAUSE or self.times[-1] < start or self.times[0] > end:
            return np.full(3, np.nan)
        moments = np.linspace(start, end, 2 * (high - low) + 3)
        return np.array([np.interp(moments, self.times[near], column).mean() for column in values[near].T])


@dataclass(frozen=True)
class InertialFilter:
    """A Kalman filter on the twist, on gravity in the body's axes, and on the biases of the forces and the rates.

    How far its predictions miss is measured too, so an IMU that shakes or is wrongly mounted counts for little.
    """

    mean: Array  # (15,)
    covariance: Array
    misses: Array  # (6,) variances

    @classmethod
    def start(cls, motion: Motion, felt: Array) -> "InertialFilter":
        covariance = np.diag(np.append(np.zeros(6), _FIRST_DOUBT**2))
        covariance[:6, :6] = motion.covariance
        gravity = [0.0, 0.0, np.nan_to_num(felt[0, 2], nan=GRAVITY)]  # Some drivers take it out.
        return cls(np.concatenate([motion.twist, gravity, np.zeros(6)]), covariance, _FIRST_MISS**2)

    @classmethod
    def unpacked(cls, state: Array) -> "InertialFilter | None":
        return cls(state[0], state[2:], state[1, :6]) if state.any() else None

    def packed(self) -> Array:
        return np.vstack([self.mean, np.resize(self.misses, len(self.mean)), self.covariance])

    @property
    def motion(self) -> Motion:
        return Motion(self.mean[:6], self.covariance[:6, :6])

    def predicted(self, felt: Array, seconds: float, unaided: Array) -> "InertialFilter":
        """`unaided` are the variances that are added to the parts of the twist of which the IMU says nothing."""
        (velocity, turning, gravity, force_bias, rate_bias), (force, rates) = self.mean.reshape(5, 3), felt
        transition, turned = np.eye(15), Rotation.from_rotvec(-seconds * turning).as_matrix()
        gravity, transition[6:9, 6:9] = turned @ gravity, turned
        transition[6:9, 3:6] = seconds * np.cross(np.eye(3), gravity)
        if np.isfinite(rates).all():
            turning = rates - rate_bias
            transition[3:6, 3:6], transition[3:6, 12:] = 0, -np.eye(3)
        if np.isfinite(force).all():
            velocity = velocity + seconds * (force - force_bias - gravity - np.cross(turning, velocity))
            transition[:3, :3], transition[:3, 6:12] = turned, -seconds * np.tile(np.eye(3), 2)
        noise = np.append(np.where(np.isfinite(felt.ravel()), self.misses, unaided), _WANDER**2 * seconds)
        covariance = transition @ self.covariance @ transition.T + np.diag(noise)
        mean = np.concatenate([velocity, turning, gravity, force_bias, rate_bias])
        return InertialFilter(mean, covariance, self.misses)

    def corrected(self, found: Motion) -> "InertialFilter":
        """`found` is the twist as the prediction and all else have it."""
        expected = self.motion
        variances, miss = np.diag(expected.covariance), found.twist - expected.twist
        gain = np.linalg.solve(expected.covariance, self.covariance[:6]).T
        limit = SURPRISE * np.sqrt(variances)
        mean = np.append(found.twist, self.mean[6:] + gain[6:] @ miss.clip(-limit, limit))
        covariance = self.covariance + gain @ (found.covariance - expected.covariance) @ gain.T
        # This is 1 on average if the misses are as thought, and also where nothing else is heard.
        ratio = np.minimum((miss**2 + np.diag(found.covariance)) / variances, SURPRISE**2)
        return InertialFilter(mean, covariance, np.maximum(self.misses * (1 + _MEMORY * (ratio - 1)), _LEAST_MISS**2))
