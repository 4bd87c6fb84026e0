"""Faults that would give a wrong map in silence. Each check raises with the setting that cures it."""

import math
from collections.abc import Sequence

import numpy as np

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import ClockError, HeadingError, InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.ground import select_ground

KNOWN_OFFSETS = {18.0: "GPS time against UTC", 37.0: "TAI against UTC", 19.0: "TAI against GPS time"}
HEADING_DISTANCE = 4.0  # metres of travel needed to judge the heading
_CLOCK_SLACK = 1.5
_GPS_EPOCH = 315_964_800.0


def check_clocks(cloud_lead: float, pose_lead: float, settings: Poses) -> None:
    """A lead is a topic's typical stamp less its receive time, before any offset. On one clock the two agree."""
    needed = cloud_lead - pose_lead
    if not settings.check_clock or abs(needed - settings.time_offset) < _CLOCK_SLACK:
        return
    known = {**KNOWN_OFFSETS, _GPS_EPOCH - 18: "the GPS epoch of 1980 against the Unix epoch"}
    exact = next((offset for offset in known if abs(abs(needed) - offset) < 0.5), None)
    cause = known[exact] if exact else "another epoch" if abs(needed) > 3000 else "unsynchronized clocks"
    needed = math.copysign(exact, needed) if exact else needed
    raise ClockError(
        f"the poses' clock is {abs(needed):.2f} s {'behind' if needed > 0 else 'ahead of'} the clouds' ({cause}); "
        f"set poses.time_offset to {needed:.{0 if exact else 2}f}, "
        "or poses.check_clock to false if the stamps are right"
    )


def check_upright(rows: Array) -> None:
    """The body's z axis must point up in the world."""
    up = float(np.median(1 - 2 * (rows[:, 4] ** 2 + rows[:, 5] ** 2)))
    if up < math.cos(math.radians(40)):
        raise InputError(
            f"the poses have the vehicle {'upside down' if up < -0.5 else 'on its side'}; "
            "check poses.world (enu or ned) and poses.body (flu or frd), "
            "and that they are poses of the vehicle and not of a camera"
        )


def check_heading(stretches: Sequence[Array], settings: Poses, least: float = HEADING_DISTANCE) -> bool:
    """Most of the travel must be forwards. False until the vehicle has gone far enough to be sure."""
    steps, slips = [], []
    for rows in stretches:
        rows = rows[np.unique(np.floor(rows[:, 0] * 4), return_index=True)[1]]
        move = np.diff(rows[:, 1:3], axis=0)
        length = np.hypot(*move.T)
        steps.append(np.where((length > 0.1) & (length < 30), length, 0))
        slips.append(rigid.wrap(np.arctan2(move[:, 1], move[:, 0]) - rigid.yaw_of(rows[:-1, 4:])))
    step, slip = np.concatenate(steps), np.concatenate(slips)
    if settings.check_heading and step.sum() > least and step[abs(slip) < math.radians(40)].sum() < 0.3 * step.sum():
        off = math.degrees(np.angle((step * np.exp(1j * slip)).sum()))
        raise HeadingError(
            f"the heading is against the motion: the vehicle travels {abs(off):.0f} degrees off its x axis; check "
            "poses.world (enu or ned) and base_frame_id, or set poses.check_heading to false if it really moves so"
        )
    return bool(step.sum() >= HEADING_DISTANCE) or not settings.check_heading


def check_ground(sweeps: Sequence[Sweep], mount: Array, max_range: float) -> None:
    """A level surface must lie below the sensor, with little under it."""
    shares, heights, beneath = [], [], []
    for sweep in sweeps:
        chosen, plane = select_ground(sweep.x, sweep.y, sweep.z, mount, max_range)
        with np.errstate(all="ignore"):
            x, y, z = mount[:3, :3] @ np.array([sweep.x[::7], sweep.y[::7], sweep.z[::7]])
            reach, above = np.hypot(x, y), z - plane[0] * x - plane[1] * y - plane[2]
        near = (reach > 2.5) & (reach < max_range)
        shares.append(len(chosen) / 7 / max(near.sum(), 1))
        heights.append(np.nan_to_num(plane[2]))
        beneath.append((near & (reach < 10) & (above < -1)).sum() / max(near.sum(), 1))
    frame = sweeps[0].frame
    if np.median(heights) > 0.5 and np.median(shares) > 0.05:
        raise InputError(
            f"the ground lies above the sensor '{frame}', so a frame is upside down; for north-east-down poses set "
            f"poses.world to ned and poses.body to frd, else correct mounts.{frame}"
        )
    if np.median(shares) < 0.05 or np.median(heights) < -5 or np.median(beneath) > 0.15:
        raise InputError(
            f"there is no level ground under the sensor '{frame}', so its frame may be sideways or upside down; "
            f"correct mounts.{frame} or poses.body"
        )
