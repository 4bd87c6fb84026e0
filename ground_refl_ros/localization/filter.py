"""A Kalman filter on the correction between the INS and the map."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.localization.revolutions import Scan
from ground_refl_ros.sensing import rigid

GATE = 16.3  # chi-squared of three degrees of freedom at 99.9%
_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])
# How fast an INS's error changes, as standard deviations after one second (or, for the second, one metre).
_WALK, _WALK_PER_METRE, _HEADING_WALK, _COURSE_WALK, _DRIFT_WALK = 0.006, 0.003, 8e-4, 3e-4, 0.008
_JUMP, _ACCELERATION = 0.1, 7.0
_DRIFT, _DRIFT_SECONDS, _MISALIGNMENT = 0.03, 15.0, 0.012


@dataclass(frozen=True)
class Correction:
    """Takes the INS's poses near a stamp into the map.

    Heading and track have an angle each. They are equal when the INS's whole frame is turned. When only its heading
    is off they are not, and taking them as one would shear the local map.
    """

    stamp: float
    ins: Array  # (2,) where the INS had the vehicle
    state: Array  # (6,) x and y in the map, the heading's angle, the track's angle, and the drift in m/s along x and y

    @property
    def position(self) -> Array:
        return self.state[:2]

    def position_at(self, stamp: float, ins: Array) -> Array:
        moved: Array = (
            self.position + rigid.turn(self.state[3]) @ (ins[:2] - self.ins) + self.state[4:] * (stamp - self.stamp)
        )
        return moved

    def apply(self, stamp: float, pose: Array) -> Array:
        """x y z qx qy qz qw in the map. Height, roll and pitch stay the INS's."""
        turned = rigid.multiply(rigid.from_euler(0.0, 0.0, self.state[2]), pose[3:] / np.linalg.norm(pose[3:]))
        return np.concatenate([self.position_at(stamp, pose), pose[2:3], turned])

    def placement(self, scan: Scan, origin: Array, cell: float) -> Array:
        """(2, 4) float32 from a sample's (x, y, time, 1) to cells of a grid on which the vehicle is at `origin`."""
        return _placement(self.state, scan.pose[:2] - self.ins, scan.velocity, scan.stamp - self.stamp, origin, cell)

    def moved(self, offset: Array) -> "Correction":
        """With the vehicle and all its past shifted and turned as one."""
        return replace(self, state=self.state + np.array([*offset, offset[2], 0, 0]))


@kernel
def _placement(state: Array, back: Array, velocity: Array, age: float, origin: Array, cell: float) -> Array:
    out = np.empty((2, 4), np.float32)
    c, s = math.cos(state[2]) / cell, math.sin(state[2]) / cell
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = c, -s, s, c
    c, s = math.cos(state[3]) / cell, math.sin(state[3]) / cell
    out[0, 2] = c * velocity[0] - s * velocity[1] + state[4] / cell
    out[1, 2] = s * velocity[0] + c * velocity[1] + state[5] / cell
    out[0, 3] = origin[0] + c * back[0] - s * back[1] + state[4] * age / cell
    out[1, 3] = origin[1] + s * back[0] + c * back[1] + state[5] * age / cell
    return out


def jump_of(move: Array, velocity: Array | None, seconds: float) -> float:
    """Metres by which the INS has jumped, if no vehicle could have changed its velocity so. Else 0."""
    size = 0.0 if velocity is None else math.hypot(*(move - velocity * seconds))
    return size if size > _JUMP + _ACCELERATION * seconds**2 else 0.0


class Filter:
    def __init__(self, correction: Correction, position_sigma: float, heading_sigma: float) -> None:
        self.correction = correction
        self.covariance = np.diag([position_sigma**2] * 2 + [0, _MISALIGNMENT**2] + [_DRIFT**2] * 2)
        self.covariance[2:4, 2:4] += heading_sigma**2
        self.velocity: Array | None = None  # the INS's
        self._unrest = 1.0  # how much faster than assumed this INS's error has been changing

    def predict(self, stamp: float, ins: Array) -> float:
        """Returns how far the INS has jumped."""
        before = self.correction
        seconds = max(stamp - before.stamp, 0.0)
        step = rigid.turn(before.state[3]) @ (ins[:2] - before.ins)
        fade = math.exp(-seconds / _DRIFT_SECONDS)
        jacobian = np.diag([1, 1, 1, 1, fade, fade])
        jacobian[:2, 3], jacobian[:2, 4:] = _QUARTER_TURN @ step, min(seconds, _DRIFT_SECONDS) * np.eye(2)
        walk = _WALK**2 * seconds + _WALK_PER_METRE**2 * math.hypot(*step)
        noise = np.diag([walk, walk, 0, _COURSE_WALK**2 * seconds] + [_DRIFT_WALK**2 * seconds] * 2)
        noise[2:4, 2:4] += _HEADING_WALK**2 * seconds
        self.covariance = jacobian @ self.covariance @ jacobian.T + self._unrest * noise
        move = ins[:2] - before.ins
        jump = jump_of(move, self.velocity, seconds)
        self.velocity = None if jump or not seconds else move / seconds
        self.covariance[:2, :2] += jump**2 * np.eye(2)
        position = before.position + step + before.state[4:] * min(seconds, _DRIFT_SECONDS)
        self.correction = Correction(
            stamp, ins[:2], np.concatenate([position, before.state[2:4], fade * before.state[4:]])
        )
        return jump

    def measurement_matrix(self, scans: list[Scan]) -> Array:
        """A match measures the error averaged over the window, which lies behind the vehicle in place and time."""
        own = self.correction
        back = rigid.turn(own.state[3]) @ (np.mean([scan.pose[:2] for scan in scans], axis=0) - own.ins)
        matrix = np.eye(3, 6)
        matrix[:2, 3], matrix[:2, 2] = _QUARTER_TURN @ back, -_QUARTER_TURN @ back
        matrix[:2, 4:] = (np.mean([scan.stamp - own.stamp for scan in scans]) - 0.05) * np.eye(2)
        return matrix

    def surprise(self, offset: Array, noise: Array, matrix: Array) -> float:
        """Squared Mahalanobis distance of a match from the prediction."""
        return float(offset @ np.linalg.solve(matrix @ self.covariance @ matrix.T + noise, offset))

    def update(self, offset: Array, noise: Array, matrix: Array, shared: int, blind: Array | None) -> None:
        """Each revolution is in `shared` windows, so each window counts as that share of a measurement.

        `blind` is an axis along which the match says nothing. It wavers a little from one match to the next, which
        would pass for information, so the estimate and its variance along it are held as they were.
        """
        self._unrest = min(
            max(0.8 * self._unrest + 0.2 * self._unrest * self.surprise(offset, noise, matrix) / 2, 1.0), 400.0
        )
        gain = self.covariance @ matrix.T @ np.linalg.inv(matrix @ self.covariance @ matrix.T + shared * noise)
        ahead, doubt = np.zeros(6), np.linalg.eigvalsh(self.covariance[:2, :2])[-1]
        if blind is not None:
            ahead[:4] = np.array([*blind, blind[2]]) / (np.hypot(*blind[:2]) + 1e-9)
            gain -= np.outer(ahead, ahead[:2] @ gain[:2])
            gain[4:] -= np.outer(ahead[:2], ahead[:2] @ gain[4:])
        self.correction = replace(self.correction, state=self.correction.state + gain @ offset)
        kept = np.eye(6) - gain @ matrix
        self.covariance = kept @ self.covariance @ kept.T + shared * gain @ noise @ gain.T
        self.covariance += max(doubt - np.linalg.eigvalsh(self.covariance[:2, :2])[-1], 0) * np.outer(ahead, ahead)
