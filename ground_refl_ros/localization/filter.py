"""A Kalman filter on the correction between the INS and the map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.correction import (
    CLOCK,
    DRIFT,
    HEADING,
    LEVER,
    POSITION,
    SCALE,
    SIZE,
    TRACK,
    TURNING,
    Correction,
)  # fmt: skip
from ground_refl_ros.localization.revolutions import InsState

GATE = 16.3  # chi-squared of three degrees of freedom at 99.9%
_ANGLES = slice(HEADING, TRACK + 1)
# How fast an INS's error changes, as standard deviations after one second (or, for the second, one metre).
_WALK, _WALK_PER_METRE, _HEADING_WALK, _COURSE_WALK, _DRIFT_WALK = 0.006, 0.003, 8e-4, 3e-4, 0.008
_SCALE_WALK, _TURNING_WALK = 1e-4, 2e-5
_JUMP, _ACCELERATION = 0.1, 7.0  # metres, and m/s2, past which a move is no vehicle's
_DRIFT_SECONDS = 15.0
_HALF_SWEEP = 0.05  # seconds
_CALM, _FIRST_UNREST, _MOST_UNREST = 1.5, 10.0, 1000.0
_LAG_GAIN = 0.4  # each match's share in the lag
_LAG_SHARE = 0.6  # of the way that a wrong drift goes between two revolutions, which shows in the lag
_FIRST_SLIP, _SLIP_SECONDS = 0.1, 0.5
_BLIND = 1e4  # the variance along an axis that a match cannot see
# Standard deviations at the start: wheel odometry, a cheap gyro, a tape measure and an unsynchronized clock.
_PRIOR = np.zeros(SIZE)
_PRIOR[TRACK], _PRIOR[DRIFT], _PRIOR[SCALE], _PRIOR[TURNING] = 0.012, 0.03, 0.007, 7e-4
_PRIOR[LEVER], _PRIOR[CLOCK] = 0.04, 0.02


@dataclass(frozen=True)
class Measurement:
    offset: Array  # (3,) x, y and heading by which the view must move, about the vehicle
    error: Array  # (3, 3) its covariance, but for the blind axis
    moments: Sequence[InsState]  # of the sweeps in the view
    shared: float = 1  # the measurements that each of those sweeps goes into
    blind: Array | None = None  # (3,) an axis along which the match says nothing

    @property
    def noise(self) -> Array:
        return self.error if self.blind is None else self.error + _BLIND * np.outer(self.blind, self.blind)


def jump_of(move: Array, velocity: Array | None, seconds: float) -> float:
    """Metres by which the INS has jumped, if no vehicle could have changed its velocity so. Else 0."""
    size = 0.0 if velocity is None else math.hypot(*(move - velocity * seconds))
    return size if size > _JUMP + _ACCELERATION * seconds**2 else 0.0


class Filter:
    def __init__(self, correction: Correction, position_sigma: float, heading_sigma: float) -> None:
        self.correction = correction
        self.covariance = np.diag(_PRIOR**2)
        self.covariance[POSITION, POSITION] += position_sigma**2 * np.eye(2)
        self.covariance[_ANGLES, _ANGLES] += heading_sigma**2
        self.velocity: Array | None = None  # the INS's
        self._unrest = _FIRST_UNREST  # how much faster than a good one's this INS's error has been changing
        # The covariance of the drift's change in a second. A wrong drift smears the window, whose match then sticks.
        self._slip = _FIRST_SLIP**2 * np.eye(2)
        self._view_age = 0.0  # seconds by which the middle of the ground in view lies in the past
        self._period = 2 * _HALF_SWEEP  # seconds between revolutions
        self.lag = np.zeros(3)  # x, y and heading by which the matches have lately stayed ahead of the estimate

    def elsewhere(self, place: Correction, position_sigma: float, heading_sigma: float) -> "Filter":
        """At another place, with all that has been learned of the mounts and the clock. A place tells no drift."""
        own, rig = self.correction, slice(LEVER.start, SIZE)
        state = np.concatenate([place.state[: rig.start], own.state[rig]])
        moved = Filter(replace(own, motion=place.motion, state=state), position_sigma, heading_sigma)
        moved.covariance[rig, rig], moved.velocity = self.covariance[rig, rig], self.velocity
        moved.covariance[DRIFT, DRIFT] = max(
            moved.covariance[DRIFT, DRIFT], self.covariance[DRIFT, DRIFT], key=np.trace
        )
        return moved

    @property
    def calm(self) -> bool:
        """Whether the INS's error changes no faster than a good one's."""
        return self._unrest < _CALM

    def sigma(self, axis: Array | None = None) -> float:
        """Of the position, along an axis or at its greatest."""
        spread = self.covariance[POSITION, POSITION]
        return math.sqrt(np.linalg.eigvalsh(spread)[-1] if axis is None else axis[:2] @ spread @ axis[:2])

    def predict(self, motion: InsState) -> float:
        """Returns how far the INS has jumped."""
        before = self.correction
        seconds, move = max(motion.stamp - before.stamp, 0.0), motion.vector[1:3] - before.motion.vector[1:3]
        # Over a long silence the drift fades, and the rates at its ends say nothing of the clock.
        soon = replace(motion, stamp=before.stamp + min(seconds, _DRIFT_SECONDS))
        fade, jacobian = math.exp(-seconds / _DRIFT_SECONDS), np.eye(SIZE)
        jacobian[:3] += before.sensitivity(soon)
        jacobian[TRACK, TURNING], jacobian[DRIFT, DRIFT] = jacobian[HEADING, TURNING], fade * np.eye(2)
        self.covariance = jacobian @ self.covariance @ jacobian.T + _walk(seconds, math.hypot(*move), self._unrest)
        self._add_drift_noise((self._unrest * _DRIFT_WALK**2 * np.eye(2) + self._slip) * seconds)
        self._slip = self._slip * math.exp(-seconds / _SLIP_SECONDS)
        self._period = max(seconds, 2 * _HALF_SWEEP)
        jump = jump_of(move, self.velocity, seconds)
        self.velocity = None if jump or not seconds else move / seconds
        self.covariance[POSITION, POSITION] += jump**2 * np.eye(2)
        self.correction = replace(before.carried_to(soon), motion=motion)
        self.correction.state[DRIFT] *= fade
        return jump

    def doubt_along(self, axis: Array, metres: float) -> None:
        """Widens the position's standard deviation along an axis to at least that."""
        way = np.zeros(SIZE)
        way[POSITION] = axis[:2] / math.hypot(*axis[:2])
        self.covariance = self.covariance + max(metres**2 - self.sigma(way) ** 2, 0) * np.outer(way, way)

    def _add_drift_noise(self, noise: Array) -> None:
        """A match is of the past, and the drift may have changed at any time since, which has moved the vehicle too.

        Without that, a drift of the wrong sign explains a match as well as a shift does, and runs away.
        """
        effect = np.zeros((SIZE, 2))
        effect[POSITION], effect[DRIFT] = self._view_age / 2 * np.eye(2), np.eye(2)
        self.covariance += effect @ noise @ effect.T

    def update(self, measurement: Measurement) -> bool:
        """False, with nothing changed, if it disagrees with the prediction.

        Each revolution is in several windows, so each window counts as that share of a measurement.
        """
        offset, noise, matrix = measurement.offset, measurement.noise, self._matrix(measurement.moments)
        predicted = matrix @ self.covariance @ matrix.T
        if offset @ np.linalg.solve(predicted + 4 * noise, offset) > GATE:
            return False
        if measurement.shared > 1:
            self._view_age = -matrix[0, DRIFT.start]
        surprise = offset @ np.linalg.solve(predicted + noise, offset)
        self._unrest = min(max(self._unrest * (0.8 + 0.1 * surprise), 1.0), _MOST_UNREST)
        gain = self.covariance @ matrix.T @ np.linalg.inv(predicted + measurement.shared * noise)
        ahead, doubt = np.zeros(SIZE), self.sigma() ** 2
        if (blind := measurement.blind) is not None:
            # The axis wavers a little from one match to the next, which would pass for information. So the estimate and
            # its variance along it are held as they were.
            ahead[: TRACK + 1] = np.array([*blind, blind[2]]) / (np.hypot(*blind[:2]) + 1e-9)
            gain -= np.outer(ahead, ahead[POSITION] @ gain[POSITION])
            gain[DRIFT] -= np.outer(ahead[POSITION], ahead[POSITION] @ gain[DRIFT])
            gain[SCALE] = gain[LEVER] = gain[CLOCK] = 0
        self.correction = replace(self.correction, state=self.correction.state + gain @ offset)
        kept = np.eye(SIZE) - gain @ matrix
        seen = offset if blind is None else offset - blind * (blind[:2] @ offset[:2]) / (blind[:2] @ blind[:2] + 1e-9)
        self.lag = self.lag + _LAG_GAIN * (seen - matrix @ gain @ offset - self.lag)
        lag = self.lag[POSITION]
        beyond_noise = max(1 - np.trace(measurement.error[POSITION, POSITION]) / (lag @ lag + 1e-12), 0.0)
        slip = beyond_noise * np.outer(lag, lag) / (_LAG_SHARE * self._period) ** 2
        if blind is not None:  # An INS that wanders across the road does so along it too.
            slip = np.trace(slip) * np.eye(2)
        if np.trace(slip) > np.trace(self._slip):
            self._slip = slip
        self.covariance = kept @ self.covariance @ kept.T + measurement.shared * gain @ noise @ gain.T
        self.covariance += max(doubt - self.sigma() ** 2, 0) * np.outer(ahead, ahead)
        return True

    def _matrix(self, moments: Sequence[InsState]) -> Array:
        """A match measures the error averaged over its view, which lies behind the vehicle in place and time."""
        matrix: Array = np.eye(3, SIZE) + sum(map(self.correction.sensitivity, moments)) / len(moments)
        matrix[POSITION, DRIFT] -= _HALF_SWEEP * np.eye(2)
        # It is told as a turn about the vehicle, where the sweeps turn about their own places.
        matrix[POSITION] -= np.outer(matrix[POSITION, TRACK], matrix[HEADING])
        return matrix


def _walk(seconds: float, metres: float, unrest: float) -> Array:
    """A restless INS wanders. Its gyro and its scale are not as much worse for that."""
    rates = np.zeros(SIZE)
    rates[TRACK], rates[SCALE], rates[TURNING] = _COURSE_WALK, _SCALE_WALK, _TURNING_WALK
    noise = np.diag(rates**2 * seconds)
    noise[_ANGLES, _ANGLES] += _HEADING_WALK**2 * seconds
    noise *= math.sqrt(unrest)
    noise[POSITION, POSITION] = unrest * (_WALK**2 * seconds + _WALK_PER_METRE**2 * metres) * np.eye(2)
    return noise
