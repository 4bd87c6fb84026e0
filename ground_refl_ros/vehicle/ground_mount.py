"""A sensor's height and tilt, from the ground under it."""

import math
from collections.abc import Sequence

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.ground import fit_plane
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import Levelling

LEVELLED = "is tilted, and the poses are its own, so they are levelled by the ground"
_NEAR, _FAR, _VOXEL = 2.5, 15.0, 0.4  # metres; the vehicle's own roof is nearer
_TRIES, _THICKNESS, _BENEATH = 600, 0.08, 0.4  # planes that are tried; metres
_STEEPEST = math.cos(math.radians(50))  # of the sensor's axis from the vertical. Any steeper plane may be a wall.
_UPSIDE_DOWN = 0.5  # of its score, for a plane over the sensor: a ceiling is likelier
_LEAST_SUPPORT = 60  # voxels
_TILTED = math.cos(math.radians(6))  # more than a vehicle leans on its road


def find_ground_mount(sweeps: Sequence[Sweep]) -> Array | None:
    """(4, 4): the sensor in a level frame on the ground below it. None if no ground is in sight."""
    found = np.array([one for one in map(_ground_under, sweeps) if one is not None])
    if not len(found):
        return None
    usual = np.median(found, axis=0)
    return rigid.transform([0, 0, usual[3], *_upright(usual[:3])])


def level_sensor_poses(mount: Array | None, rows: Array) -> Levelling | None:
    """For poses of a sensor whose mount over the ground is tilted: the turns to a level body at the same place.

    SLAM starts its world from the sensor's first pose, so the world may be tilted too.
    """
    if mount is None or not _STEEPEST < mount[2, 2] < _TILTED:
        return None
    given, body = Pose.from_columns(rows[:, 1:]), Pose(mount).inverse()
    own_up, level_up = (one.rotation[:, :, 2].mean(axis=0) for one in (given, given.compose(body)))
    world = _upright(level_up) if own_up[2] > level_up[2] else rigid.from_euler(0.0, 0.0, 0.0)
    return Levelling(body.columns()[3:], world)


def _upright(up: Array) -> Array:
    """The quaternion of the roll and pitch that turn this direction to z."""
    return rigid.from_euler(math.atan2(up[1], up[2]), math.atan2(-up[0], math.hypot(up[1], up[2])), 0.0)


def _ground_under(sweep: Sweep) -> Array | None:
    """Which way is up in the sensor's frame, and the height. The ground is a wide plane with nothing behind it."""
    xyz = sweep.sample(20_000)[0]
    xyz = xyz[(np.linalg.norm(xyz, axis=1) > _NEAR) & (np.linalg.norm(xyz, axis=1) < _FAR)]
    xyz = xyz[np.unique(np.floor(xyz / _VOXEL) @ [2**20, 2**10, 1], return_index=True)[1]]
    if len(xyz) < _LEAST_SUPPORT:
        return None
    a, b, c = xyz[np.random.default_rng(0).integers(len(xyz), size=(3, _TRIES))]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-9
    normals *= np.where(normals[:, 2:] < 0, -1, 1)
    heights = -(normals * a).sum(axis=1)
    above = xyz @ normals.T + heights
    support = (abs(above) < _THICKNESS).sum(axis=0) * (normals[:, 2] > _STEEPEST)
    upright = support - 3 * (above < -_BENEATH).sum(axis=0)
    hanging = _UPSIDE_DOWN * (support - 3 * (above > _BENEATH).sum(axis=0)) * (heights < 0)
    if max(upright.max(), hanging.max()) < _LEAST_SUPPORT:
        return None
    up = normals[upright.argmax()] if upright.max() >= hanging.max() else -normals[hanging.argmax()]
    turn = Pose.rotated(_upright(up)).rotation
    slope_x, slope_y, level = fit_plane(sweep.x, sweep.y, sweep.z, turn.astype(np.float32))
    up = turn.T @ [-slope_x, -slope_y, 1]
    return np.append(up, -level) / np.linalg.norm(up) if np.isfinite(level) else None
