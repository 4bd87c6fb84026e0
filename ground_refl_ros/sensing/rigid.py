"""Rotations and rigid transforms. Quaternions are x y z w; transforms are 4 x 4, parent from child."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ground_refl_ros.kernels import Array, kernel

FLU_FROM_FRD = np.array([1.0, 0.0, 0.0, 0.0])
ENU_FROM_NED = np.array([math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0])


def multiply(a: Array, b: Array) -> Array:
    """The rotation b followed by a. Either may be one quaternion or (N, 4)."""
    (ax, ay, az, aw), (bx, by, bz, bw) = a.T, b.T
    return np.array(
        [
            aw * bx + ax * bw + ay * bz - az * by,
            aw * by - ax * bz + ay * bw + az * bx,
            aw * bz + ax * by - ay * bx + az * bw,
            aw * bw - ax * bx - ay * by - az * bz,
        ]
    ).T


def rotate(quaternion: Array, points: Array) -> Array:
    """(N, 3), by one unit quaternion or by one each."""
    axis, cosine = quaternion[..., :3], quaternion[..., 3:]
    turned: Array = points + 2 * np.cross(axis, np.cross(axis, points) + cosine * points)
    return turned


def from_euler(roll: Any, pitch: Any, yaw: Any) -> Array:
    """Radians about the fixed x, y and z axes, in that order."""
    half = np.array(np.broadcast_arrays(roll, pitch, yaw)) / 2
    (sr, sp, sy), (cr, cp, cy) = np.sin(half), np.cos(half)
    return np.array(
        [
            sr * cp * cy - cr * sp * sy,
            cr * sp * cy + sr * cp * sy,
            cr * cp * sy - sr * sp * cy,
            cr * cp * cy + sr * sp * sy,
        ]
    ).T


def yaw_of(quaternion: Array) -> Any:
    x, y, z, w = quaternion.T
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def wrap(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def turn(angle: float) -> Array:
    """The 2 x 2 rotation."""
    c, s = math.cos(angle), math.sin(angle)
    return np.array([[c, -s], [s, c]])


@kernel
def transforms(columns: Array) -> Array:
    """(K, 4, 4) from (K, 7) x y z qx qy qz qw. The quaternions need not have unit length."""
    matrices = np.zeros((len(columns), 4, 4))
    for k in range(len(columns)):
        out, (x, y, z, w) = matrices[k], columns[k, 3:]
        s = 2.0 / (x * x + y * y + z * z + w * w)
        out[0, 0], out[0, 1], out[0, 2] = 1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)
        out[1, 0], out[1, 1], out[1, 2] = s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)
        out[2, 0], out[2, 1], out[2, 2] = s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)
        out[0, 3], out[1, 3], out[2, 3], out[3, 3] = columns[k, 0], columns[k, 1], columns[k, 2], 1.0
    return matrices


@kernel
def columns(matrices: Array) -> Array:
    """The inverse of `transforms`. Each quaternion is solved for its largest part, which loses least precision."""
    out = np.empty((len(matrices), 7))
    for n in range(len(matrices)):
        m, q = matrices[n], out[n, 3:]
        i = 0 if m[0, 0] >= max(m[1, 1], m[2, 2]) else 1 if m[1, 1] >= m[2, 2] else 2
        j, k, trace = (i + 1) % 3, (i + 2) % 3, m[0, 0] + m[1, 1] + m[2, 2]
        if trace > m[i, i]:
            q[0], q[1], q[2], q[3] = m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1], 1 + trace
        else:
            q[i], q[j], q[k], q[3] = 1 - trace + 2 * m[i, i], m[j, i] + m[i, j], m[k, i] + m[i, k], m[k, j] - m[j, k]
        length = math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
        for axis in range(4):
            q[axis] /= length
        out[n, 0], out[n, 1], out[n, 2] = m[0, 3], m[1, 3], m[2, 3]
    return out


def transform(pose: Sequence[float] | Array) -> Array:
    """From x y z and either a quaternion or roll, pitch and yaw in degrees."""
    if len(pose) == 6:
        pose = [*pose[:3], *from_euler(*np.radians(pose[3:]))]
    matrix: Array = transforms(np.array([pose], np.float64))[0]
    return matrix


def components(position: Any, rotation: Any) -> list[float]:
    """x y z qx qy qz qw of a message's point or vector and its quaternion."""
    return [position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w]
