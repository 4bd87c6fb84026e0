"""Which parts of a calibration a drive shows.

A *direction* is the clock, or one axis of the mounts: of all sensors together, or of some against the others. A drive
that never turns shows how the sensors stand to each other, but not where they all are on the vehicle.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert

from ground_refl_ros.kernels import Array

# Standard deviations: of an offset's six parts, and of the clock.
BELIEF = np.array([0.3, 0.3, 0.3, 0.1, 0.1, 0.1, 1.0])  # before the drive
SHOWN = np.array([0.04, 0.04, 0.04, 0.004, 0.004, 0.004, 0.01])  # to which the drive must fix a direction


@dataclass(frozen=True)
class Certainty:
    """Of each entry of a calibration's vector."""

    sigmas: Array
    shown: Array  # False where the value is as given, but for the differences between sensors

    def as_given(self, found: Array) -> "Certainty":
        """Where the calibration's vector was found, but the given values are kept."""
        return Certainty(np.hypot(self.sigmas, found), self.shown)

    def relative(self) -> "Certainty":
        """Where there were no poses to hold the sensors against."""
        return Certainty(self.sigmas, np.zeros_like(self.shown))


def common_directions(sensors: int) -> Array:
    """(7, size): from a calibration's vector to the mounts' mean offset, and the clock."""
    directions = np.zeros((7, 6 * sensors + 1))
    directions[:6, :-1], directions[6, -1] = np.tile(np.eye(6), sensors) / sensors, 1.0
    return directions


def solve_calibration(information: Array, pull: Array, present: Array, lenience: float) -> tuple[Array, Certainty]:
    """The step to take. Directions that are not shown, to `lenience` times the usual limit, go back to as given."""
    sensors = len(present) // 6
    directions = np.eye(len(present))
    directions[:-1, :-1] = np.kron(helmert(sensors, full=True).T * np.sqrt(sensors), np.eye(6))
    belief, limit = (np.append(np.tile(one[:6], sensors), one[6]) for one in (BELIEF, SHOWN))
    now = np.linalg.solve(directions, present)
    information = directions.T @ information @ directions + np.diag(belief**-2.0)
    pull = directions.T @ pull - now / belief**2
    covariance = np.linalg.inv(information)
    free = np.diag(covariance) < (lenience * limit) ** 2

    step = -now
    step[free] = np.linalg.solve(
        information[np.ix_(free, free)], pull[free] - information[np.ix_(free, ~free)] @ step[~free]
    )
    sigmas = np.sqrt(abs(np.diag(directions[:, free] @ covariance[np.ix_(free, free)] @ directions[:, free].T)))
    return directions @ step, Certainty(sigmas, abs(directions[:, ~free]).sum(axis=1) < 1e-9)
