"""Poses at an IMU's rate: its readings carry the LiDAR's latest fix on, for the moment until the next."""

from collections import deque

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.inertia import GRAVITY
from ground_refl_ros.odometry.motion import move_along
from ground_refl_ros.odometry.tracker import Fix

LONGEST = 0.6  # seconds past a fix
_HALF_A_TURN = 0.05  # seconds by which a fix's twist is older than its pose
_STEP = 0.02  # seconds of readings that are taken as one, when catching up


class Reckoner:
    """`axes` are the body's from the IMU's, and `time_offset` is added to its stamps."""

    def __init__(self, axes: Array, time_offset: float) -> None:
        self._axes, self._time_offset = axes, time_offset
        self._readings = deque[Array]()
        self._fix: Fix | None = None

    def add(self, rows: Array, fix: Fix | None) -> Array | None:
        """`imu_row`s. It gives t x y z qx qy qz qw at the last of them, unless there is no fix just before."""
        now = rows[-1, 0] + self._time_offset
        fresh = np.column_stack(
            [rows[:, 0] + self._time_offset, rows[:, 1:4] @ self._axes.T, rows[:, 4:7] @ self._axes.T]
        )
        self._readings.extend(fresh)
        while not 0 <= now - self._readings[0][0] < LONGEST:
            self._readings.popleft()
        if fix is None or not 0 < now - fix.time < LONGEST:
            return None
        if fix is not self._fix:
            self._start(fix)
            fresh = np.array(self._readings)
        fresh = fresh[fresh[:, 0] > self._time]
        for some in np.split(fresh, np.flatnonzero(np.diff(fresh[:, 0] // _STEP)) + 1) if len(fresh) else ():
            self._advance(fix, some[-1, 0], *some[:, 1:].mean(axis=0).reshape(2, 3))
        return np.array([self._time, *self._pose.columns()])

    def _start(self, fix: Fix) -> None:
        self._fix, self._time, self._pose, self._twist = fix, fix.time, fix.pose, fix.twist.copy()
        self._twist_time = fix.time - _HALF_A_TURN

    def _advance(self, fix: Fix, time: float, force: Array, rates: Array) -> None:
        """An IMU that the odometry does not use says only when to give a pose."""
        seconds, twist = time - self._time, self._twist
        if fix.inertial is not None:
            gravity, force_bias, rate_bias = fix.inertial.mean[6:].reshape(3, 3)
            if rates.any():
                twist[3:] = rates - rate_bias
            if force.any():
                in_g = np.linalg.norm(force) < GRAVITY / 4 < np.linalg.norm(gravity)
                gravity = gravity @ fix.pose.rotation.T @ self._pose.rotation
                change = force * (GRAVITY if in_g else 1.0) - force_bias - gravity - np.cross(twist[3:], twist[:3])
                twist[:3] += change * (time - seconds / 2 - self._twist_time)
        self._time, self._twist_time = time, time - seconds / 2
        self._pose = self._pose.compose(move_along(twist, seconds))
