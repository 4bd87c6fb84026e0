"""What a recording holds that aids its LiDAR odometry. Times are seconds from its first cloud."""

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.inertia import Inertia
from ground_refl_ros.odometry.pose_prior import PosePrior
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.sensing.receivers import imu_row
from ground_refl_ros.sensing.trajectory import Trajectory

_MARGIN = 3.0  # seconds


def aids_of(drive: Drive) -> Aids:
    motion, wheels = drive.motion, np.zeros((0, 8))
    if drive.wheels and motion.wheel_converter:
        raw = drive.wheels.rows if isinstance(drive.wheels, PoseFile) else drive.wheels.all_rows(drive.bag)
        wheels = _within(drive, Trajectory(0.0, motion.wheel_converter(raw)).rows)
    inertia = Inertia.of(_imu_rows(drive, imu.topic), imu.time_offset - drive.stamp) if (imu := motion.imu) else None
    return Aids(_prior(drive), PosePrior(wheels), inertia, motion.imu_axes)


def _imu_rows(drive: Drive, topic: str) -> Array:
    if drive.imu is not None:
        return drive.imu
    margin = round(_MARGIN * SECOND)
    messages = drive.bag.messages(topic, max(drive.bag.start - margin, 0), drive.bag.end + margin)
    return np.fromiter((value for _, message in messages for value in imu_row(message)), float).reshape(-1, 11)


def _prior(drive: Drive) -> PosePrior:
    rows = _within(drive, drive.all_poses())
    stated = drive.poses.errors if isinstance(drive.poses, PoseFile) else drive.poses.stated_errors(drive.bag)
    stated, errors = stated[np.argsort(stated[:, 0])], np.zeros((len(rows), 2))
    if len(stated):
        own = np.searchsorted(stated[:, 0] - drive.stamp, rows[:, 0] - drive.config.poses.time_offset - 1e-4)
        errors = stated[own.clip(0, len(stated) - 1), 1:]
    return PosePrior(rows, errors, drive.motion.oriented)


def _within(drive: Drive, rows: Array) -> Array:
    rows = rows - np.eye(8)[0] * drive.stamp
    inside: Array = rows[(rows[:, 0] > -_MARGIN) & (rows[:, 0] < drive.seconds + _MARGIN)]
    return inside
