"""What each INS and GNSS receiver says, as latitude, longitude, height, roll, pitch and heading.

Angles are degrees, of a forward-right-down body in north-east-down. Heights are above the ellipsoid.
"""

import math
from typing import Any

from ground_refl_ros.sensing import layouts
from ground_refl_ros.sensing.messages import seconds

_APPLANIX_ALIGNED = (3, 4)
_NOVATEL_ALIGNED = (2, 3, 6, 7)  # high variance, good, free of GNSS, alignment complete
NO_ORIENTATION = [0.0, 0.0, 90.0]  # what becomes the identity
_UNKNOWN_COVARIANCE = 0


def geodetic_pose(message: Any, kind: str, *, ned: bool = False) -> list[float] | None:
    """None while there is no solution. `ned` is for Septentrio's driver, which has ROS's axes unless told not to."""
    if kind in layouts.GSOF:
        usable, lla = message.status.imu_alignment in _APPLANIX_ALIGNED, message.lla
        pose = [lla.latitude, lla.longitude, lla.altitude, message.roll, message.pitch, message.heading]
    elif kind in (layouts.INSPVA, layouts.INSPVAX):
        status = getattr(message, "status", None) or getattr(message, "ins_status", None)
        usable = status is None or status.status in _NOVATEL_ALIGNED
        height = message.height + getattr(message, "undulation", 0.0)
        pose = [message.latitude, message.longitude, height, message.roll, message.pitch, message.azimuth]
    elif kind == layouts.FIX:
        usable = message.status.status >= 0
        pose = [message.latitude, message.longitude, _or_zero(message.altitude), *NO_ORIENTATION]
    elif kind == layouts.SBG_FIX:
        usable = message.status.position_valid
        if position := getattr(message, "position", None):  # before release 3.0 of the driver
            latitude, longitude, altitude = position.x, position.y, position.z
        else:
            latitude, longitude, altitude = message.latitude, message.longitude, message.altitude
        pose = [latitude, longitude, altitude + message.undulation, *NO_ORIENTATION]
    else:
        usable, angles = not message.error, NO_ORIENTATION
        if kind == layouts.SEPTENTRIO_INS:
            roll, pitch, heading = message.roll, message.pitch, message.heading
            angles = [roll, pitch, heading] if ned else [roll, -pitch, 90 - heading]
        pose = [math.degrees(message.latitude), math.degrees(message.longitude), message.height, *angles]
    # Septentrio marks what it does not know with -2e10, and many receivers start at latitude and longitude 0.
    known = abs(pose[0]) + abs(pose[1]) > 0 and abs(pose[0]) <= 90 and all(abs(one) < 1e6 for one in pose)
    return pose if usable and known else None


def stated_errors(message: Any, kind: str) -> tuple[float, float]:
    """The standard deviations of a place, sideways and in height, in metres. 0 where the message gives none."""
    if kind == layouts.SBG_FIX:
        accuracy = message.position_accuracy
        return _or_zero(max(accuracy.x, accuracy.y)), _or_zero(accuracy.z)
    if (covariance := getattr(getattr(message, "pose", None), "covariance", None)) is not None:
        x, y, z = (_or_zero(math.sqrt(max(variance, 0))) for variance in covariance[:15:7])
        return max(x, y), z
    if kind != layouts.FIX:
        return 0.0, 0.0
    east, north, up = map(_or_zero, abs(message.position_covariance[::4]) ** 0.5)
    if message.position_covariance_type == _UNKNOWN_COVARIANCE:
        east = north = up = 0.0
    return max(east, north), up if math.isfinite(message.altitude) else math.inf


def _or_zero(value: float) -> float:
    return float(value) if math.isfinite(value) else 0.0


def imu_row(message: Any) -> list[float]:
    """Its stamp, force, rates and quaternion. A part whose covariance begins with -1 is unknown, and becomes zeros."""
    row = [seconds(message.header.stamp)]
    for name, axes in (("linear_acceleration", "xyz"), ("angular_velocity", "xyz"), ("orientation", "xyzw")):
        known = getattr(message, f"{name}_covariance")[0] >= 0
        row += [_or_zero(getattr(getattr(message, name), axis)) if known else 0.0 for axis in axes]
    return row
