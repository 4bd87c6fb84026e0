"""What other sensors say, where the LiDAR navigates: poor poses or a receiver's fixes, and an IMU's sense of up."""

import functools
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.refinement.motion import Travel
from ground_refl_ros.sensing import lacks, rigid
from ground_refl_ros.sensing.messages import seconds
from ground_refl_ros.sensing.pose import Pose

_STEP, _SMOOTHING = 0.1, 0.5  # seconds: of the speeds that are worked out, and over which positions are averaged
_LONGEST_GAP = 120.0  # seconds across which a speed is still a fair guess
_STEERING = 2.0  # m/s, below which a course says nothing of the heading
_MARGIN = 3.0  # seconds
_ROUGHNESS = 0.5  # of the scatter about a smoothed rate, which is left in that as its error
_LEAST_SPEED, _SCALE, _LEAST_TURNING = 0.1, 0.02, 0.03  # errors of even smooth poses: m/s, a share, radians a second
_GUESSED = 2.0  # m/s by which a speed across a gap may be off


@dataclass(frozen=True)
class Guidance:
    """Times are seconds from the drive's first cloud."""

    rows: Array  # t x y z qx qy qz qw; there may be none
    errors: Array  # (N, 2) metres sideways and in height, as stated; 0 where they are not
    oriented: bool

    @classmethod
    def of(cls, drive: Drive) -> "Guidance":
        rows = drive.all_poses()
        rows = rows[(rows[:, 0] > drive.stamp - _MARGIN) & (rows[:, 0] < drive.stamp + drive.seconds + _MARGIN)]
        stated = drive.poses.errors if isinstance(drive.poses, PoseFile) else drive.poses.stated_errors(drive.bag)
        stated, errors = stated[np.argsort(stated[:, 0])], np.zeros((len(rows), 2))
        if len(stated):
            own = np.searchsorted(stated[:, 0], rows[:, 0] - drive.config.poses.time_offset - 1e-4)
            errors = stated[own.clip(0, len(stated) - 1), 1:]
        return cls(rows - np.eye(8)[0] * drive.stamp, errors, drive.lack not in lacks.UNORIENTED)

    @property
    def times(self) -> Array:
        return self.rows[:, 0]

    @property
    def poses(self) -> Pose:
        return Pose.from_columns(self.rows[:, 1:])

    @property
    def has_height(self) -> bool:
        return bool(len(self.rows) and np.ptp(self.rows[:, 3]) > 1e-6)

    def hint(self, time: float) -> Travel | None:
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


@dataclass(frozen=True)
class Inertia:
    """An IMU's readings, in its own axes."""

    times: Array
    ups: Array  # (N, 3) from its orientation, or else its specific force in m/s2
    headings: Array | None  # where it has an orientation

    @classmethod
    def of(cls, drive: Drive) -> "Inertia | None":
        rows = []
        for record in drive.bag.records([drive.rig.imu] if drive.rig.imu else []):
            with suppress(InputError):
                one = drive.bag.message(record)
                values = rigid.components(one.linear_acceleration, one.orientation)
                rows.append([seconds(one.header.stamp) - drive.stamp, *values, one.orientation_covariance[0]])
        table = np.array(rows).reshape(-1, 9)
        table = table[
            np.isfinite(table).all(axis=1) & (table[:, 0] > -_MARGIN) & (table[:, 0] < drive.seconds + _MARGIN)
        ]
        if len(table) < 2:
            return None
        table = table[np.argsort(table[:, 0])]
        times, forces, turns = table[:, 0], table[:, 1:4], table[:, 4:8]
        if (
            (table[:, 8] >= 0).all()
            and np.allclose(np.linalg.norm(turns, axis=1), 1, 0.1)
            and np.ptp(turns, axis=0).any()
        ):
            return cls(times, Rotation.from_quat(turns).inv().apply([0, 0, 1]), rigid.yaw_of(turns))
        return cls(times, forces, None) if forces.any() else None
