"""What is believed of a vehicle's motion, and what other sources say of it.

A *twist* is an offset a second, along and about the body's own axes.
"""

from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.pose import IDENTITY, Pose

PLANAR = [0, 1, 5]  # the parts of a twist that move a vehicle over the ground
SURPRISE = 3.0  # standard deviations
_ANY_TWIST = np.array([15.0, 15.0, 0.5, 0.2, 0.2, 0.5])  # standard deviations, where nothing is known
_MOVING = 1.0  # m/s, below which the velocity does not show which way is forwards
_SIDEWAYS = 1.0  # m/s, at which a sensor may move across its direction so far
_WRONG_TRAVEL = 0.0005  # the chance that smooth positions are nothing like the vehicle's way


@dataclass(frozen=True)
class Observation:
    """Some parts of a twist, as a source other than the shapes in sight has measured them."""

    parts: Array  # (N, 6): what is measured of a twist
    values: Array  # (N,)
    sigmas: Array
    fallible: float  # the chance that it is wrong altogether


@dataclass(frozen=True)
class Motion:
    """A normal distribution of twists."""

    twist: Array
    covariance: Array

    @classmethod
    def unknown(cls) -> "Motion":
        return cls(np.zeros(6), np.diag(_ANY_TWIST**2))

    @property
    def speed_sigma(self) -> float:
        """m/s, in the level direction that is known least."""
        return float(np.sqrt(np.linalg.eigvalsh(self.covariance[:2, :2])[-1]))

    @property
    def forwards(self) -> Array:
        """(2,) the direction of travel; the x axis if there is none."""
        speed = np.linalg.norm(self.twist[:2])
        return self.twist[:2] / speed if speed > _MOVING else np.array([1.0, 0.0])

    def widened(self, variances: Array) -> "Motion":
        return Motion(self.twist, self.covariance + np.diag(variances))

    def surprise(self, observation: Observation) -> float:
        """In standard deviations, of the part that differs most."""
        return float((abs(self._misses(observation)) / np.sqrt(np.diag(self._spread(observation)))).max())

    def updated(self, observation: Observation) -> "Motion":
        gain = self.covariance @ observation.parts.T @ np.linalg.inv(self._spread(observation))
        covariance = self.covariance - gain @ observation.parts @ self.covariance
        return Motion(self.twist + gain @ self._misses(observation), covariance)

    def as_observation(self, fallible: float) -> Observation:
        return Observation(np.eye(6)[PLANAR], self.twist[PLANAR], np.sqrt(np.diag(self.covariance))[PLANAR], fallible)

    def _misses(self, observation: Observation) -> Array:
        misses: Array = observation.values - observation.parts @ self.twist
        return misses

    def _spread(self, observation: Observation) -> Array:
        spread: Array = observation.parts @ self.covariance @ observation.parts.T + np.diag(observation.sigmas**2)
        return spread


@dataclass(frozen=True)
class Travel:
    """The speed and the rate of turn, as poses or fixes give them."""

    speed: float  # m/s, below 0 in reverse if they can tell
    turning: float  # radians a second
    speed_sigma: float
    turning_sigma: float

    def observation(self, expected: Motion) -> Observation:
        """A sensor with no mount may face any way, so the direction is that of the motion so far."""
        (x, y), parts = expected.forwards, np.eye(6)[PLANAR]
        parts[:2, :2] = [[x, y], [-y, x]]
        speed = abs(self.speed) if np.linalg.norm(expected.twist[:2]) > _MOVING else self.speed
        sigmas = np.array([self.speed_sigma, _SIDEWAYS, self.turning_sigma])
        return Observation(parts, np.array([speed, 0.0, self.turning]), sigmas, _WRONG_TRAVEL)


def move_along(twist: Array, seconds: float) -> Pose:
    """Along an arc."""
    half = IDENTITY.nudged(np.append([0, 0, 0], twist[3:] * seconds / 2))
    return half.compose(Pose.of(twist[:3] * seconds, half.rotation))


def twist_of(move: Pose, seconds: float) -> Array:
    """The inverse of `move_along`."""
    offset = IDENTITY.offset_to(move)
    half = IDENTITY.nudged(np.append([0, 0, 0], offset[3:] / 2))
    twist: Array = np.append(offset[:3] @ half.rotation, offset[3:]) / seconds
    return twist
