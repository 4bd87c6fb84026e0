"""Pose messages to rows of t x y z qx qy qz qw: seconds on the clouds' clock, world z up, body forward-left-up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.config import Poses
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clocks import unix_from_gps
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.layouts import FIXES, GEODETIC
from ground_refl_ros.sensing.messages import frame_name, seconds
from ground_refl_ros.sensing.receivers import geodetic_pose


def gps_stamp(message: Any) -> float:
    """A GSOF 49 message's own time, as Unix time."""
    return unix_from_gps(int(message.gps_time.week), message.gps_time.time / 1e3)


def raw_pose(message: Any, kind: str, *, by_gps_time: bool = False, ned: bool = False) -> list[float] | None:
    """A row as the message gives it. A geodetic one is t, the six values of `geodetic_pose`, and 0."""
    stamp = gps_stamp(message) if by_gps_time else seconds(message.header.stamp)
    if kind in GEODETIC:
        found = geodetic_pose(message, kind, ned=ned)
        return found and [stamp, *found, 0.0]
    pose = getattr(message.pose, "pose", message.pose)
    return [stamp, *rigid.components(pose.position, pose.orientation)]


def frames_of(message: Any, kind: str) -> tuple[str, str]:
    """The world and body frames that a pose message names; empty where it names none. A fix's body is its antenna."""
    if kind in GEODETIC:
        return "", frame_name(message.header.frame_id) if kind in FIXES else ""
    return frame_name(message.header.frame_id), frame_name(getattr(message, "child_frame_id", ""))


@dataclass(frozen=True)
class Levelling:
    """Turns that level the poses of a tilted sensor. Both are quaternions."""

    body: Array  # the sensor from the level body
    world: Array  # the level world from the given one

    def mount(self, on_sensor: Array) -> Array:
        """(4, 4) on the level body."""
        mount: Array = rigid.transform([0, 0, 0, *self.body]).T @ on_sensor
        return mount

    def __call__(self, rows: Array) -> Array:
        turns = rigid.multiply(self.world, rigid.multiply(rows[:, 4:], self.body))
        return np.column_stack([rows[:, 0], rows[:, 1:4] @ rigid.transform([0, 0, 0, *self.world])[:3, :3].T, turns])


@dataclass(frozen=True)
class PoseConverter:
    """Takes raw rows to the map's conventions."""

    settings: Poses
    georeference: Georeference | None = None  # given when the raw rows are geodetic
    levelling: Levelling | None = None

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
        else:
            rows[~rows[:, 4:].any(axis=1), 7] = 1.0  # An orientation that was never filled in.
            if self.settings.world == "ned":
                rows[:, 1:4] = rows[:, [2, 1, 3]] * [1, 1, -1]
        with np.errstate(over="ignore", invalid="ignore"):
            if geodetic or self.settings.world == "ned":
                rows[:, 4:] = rigid.multiply(rigid.ENU_FROM_NED, rows[:, 4:])
            if geodetic or self.settings.body == "frd":
                rows[:, 4:] = rigid.multiply(rows[:, 4:], rigid.FLU_FROM_FRD)
            length = np.sqrt((rows[:, 4:] ** 2).sum(axis=1))
        usable = (abs(length - 1) < 0.1) & (abs(rows[:, 1:4]).max(axis=1) <= limits.COORDINATE_METRES)
        rows[usable, 4:] /= length[usable, None]
        return self.levelling(rows[usable]) if self.levelling else np.asarray(rows[usable])


UNUSABLE = (
    "no fix, an unaligned INS, a quaternion that is not of unit length, or a coordinate past the limit of "
    f"{limits.COORDINATE_METRES:.0f} m"
)
