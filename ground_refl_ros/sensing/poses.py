"""Pose messages to rows of t x y z qx qy qz qw: seconds on the clouds' clock, world z up, body forward-left-up."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.config import Poses
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clocks import unix_from_gps
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.messages import GSOF, frame_name, seconds

_ALIGNED = (3, 4)


def gps_stamp(message: Any) -> float:
    """A GSOF 49 message's own time, as Unix time."""
    return unix_from_gps(int(message.gps_time.week), message.gps_time.time / 1e3)


def raw_pose(message: Any, kind: str, *, by_gps_time: bool = False) -> list[float] | None:
    """A row as the message gives it. For GSOF 49: t, latitude, longitude, height, roll, pitch, heading, 0, or None
    while the INS is not aligned."""
    stamp = gps_stamp(message) if by_gps_time else seconds(message.header.stamp)
    if kind in GSOF:
        lla = message.lla
        row = [stamp, lla.latitude, lla.longitude, lla.altitude, message.roll, message.pitch, message.heading, 0.0]
        usable = message.status.imu_alignment in _ALIGNED and abs(lla.latitude) <= 90 and math.isfinite(sum(row))
        return row if usable else None
    pose = getattr(message.pose, "pose", message.pose)
    return [stamp, *rigid.components(pose.position, pose.orientation)]


def frames_of(message: Any, kind: str) -> tuple[str, str]:
    """The world and body frames that a pose message names; empty where it names none."""
    if kind in GSOF:
        return "", ""
    return frame_name(message.header.frame_id), frame_name(getattr(message, "child_frame_id", ""))


@dataclass(frozen=True)
class PoseConverter:
    """Takes raw rows to the map's conventions."""

    settings: Poses
    georeference: Georeference | None = None  # given when the raw rows are geodetic

    def __call__(self, raw: Array | list[list[float]]) -> Array:
        """(N, 8) rows, less those that cannot be poses."""
        rows: Array = np.array(raw, np.float64).reshape(-1, 8)
        rows = rows[np.isfinite(rows).all(axis=1)]
        rows[:, 0] += self.settings.time_offset
        geodetic = self.georeference is not None
        if self.georeference is not None:
            roll, pitch, heading = np.radians(rows[:, 4:7].T)
            rows[:, 1:4], north = self.georeference.project(rows[:, 1], rows[:, 2], rows[:, 3])
            rows[:, 4:] = rigid.from_euler(roll, pitch, heading - north)
        elif self.settings.world == "ned":
            rows[:, 1:4] = rows[:, [2, 1, 3]] * [1, 1, -1]
        with np.errstate(over="ignore", invalid="ignore"):
            if geodetic or self.settings.world == "ned":
                rows[:, 4:] = rigid.multiply(rigid.ENU_FROM_NED, rows[:, 4:])
            if geodetic or self.settings.body == "frd":
                rows[:, 4:] = rigid.multiply(rows[:, 4:], rigid.FLU_FROM_FRD)
            length = np.sqrt((rows[:, 4:] ** 2).sum(axis=1))
        usable = (abs(length - 1) < 0.1) & (abs(rows[:, 1:4]).max(axis=1) <= limits.COORDINATE_METRES)
        rows[usable, 4:] /= length[usable, None]
        return np.asarray(rows[usable])


UNUSABLE = (
    "an unaligned INS, a quaternion that is not of unit length, or a coordinate past the limit of "
    f"{limits.COORDINATE_METRES:.0f} m"
)
