"""Height, roll and pitch: a Kalman filter on what the INS lacks of each, from the map's heights."""

import math
import statistics
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.correction import Correction
from ground_refl_ros.localization.prior import PriorMap
from ground_refl_ros.localization.relief import ROUGH, fit_rises, levers, rises_of
from ground_refl_ros.localization.revolutions import InsState, Revolution
from ground_refl_ros.sensing import rigid

# Each triple is of the height in metres, and of the roll and the pitch in radians.
_UNKNOWN = np.array([100.0, 0.1, 0.1, 1.0, 0.05, 0.05])  # standard deviations at the start, and those of their rates
_WALK = np.array([0.5, 0.1, 0.1])  # of the rates after a second, where the poses know nothing of hills and springs
_LASTING = np.array([3.0, 0.3, 0.3])  # seconds for which a rate goes on
_CALMEST = 1e-4  # share of that walk's variance, which a good INS comes down to
_MAP_ERROR = np.array([0.012, 8e-4, 8e-4])
_SLOPE = np.array([0.04, 0.003, 0.003])  # by which a road may change in a metre
_STEEPEST = np.array([np.inf, 0.1, 0.1])
_ROOF, _USUAL_OF = 0.5, 50  # metres above its usual place at which a sweep's ground is cars' roofs; sweeps
_CORRELATED, _LEAST_POINTS = 4.0, 30  # returns that count as one, and the fewest that count at all


def unseen_change(metres: float) -> Array:
    """The standard deviations by which a road's height, roll and pitch differ from those that far away."""
    change: Array = np.minimum(_SLOPE * metres, _STEEPEST)
    return change


class Stance:
    def __init__(self) -> None:
        self._mean, self._covariance = np.zeros(6), np.diag(_UNKNOWN**2)
        self._unrest, self._clearance = np.ones(3), 0.0
        self._clearances = deque([0.0], _USUAL_OF)
        self._motion: InsState | None = None
        self._unseen = 0.0  # metres driven since the ground was last laid on the map's

    def predict(self, motion: InsState) -> None:
        before, self._motion = self._motion or motion, motion
        seconds, jacobian = max(motion.stamp - before.stamp, 0.0), np.eye(6)
        fade = np.exp(-seconds / _LASTING)
        jacobian[:3, 3:], jacobian[3:, 3:] = np.diag(_LASTING * (1 - fade)), np.diag(fade)
        walk = np.kron([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]], np.diag(self._unrest * _WALK**2))
        self._mean, self._covariance = jacobian @ self._mean, jacobian @ self._covariance @ jacobian.T + walk
        self._unseen += math.dist((motion.x, motion.y), (before.x, before.y))

    def update(
        self, revolution: Revolution, correction: Correction, prior: PriorMap, tilts: Mapping[int, Array]
    ) -> None:
        """`tilts` are the roll and pitch that each sensor's mount lacks, which are not the vehicle's."""
        self._clearances.extend(sweep.clearance for sweep in revolution.sweeps)
        least = max(statistics.median(self._clearances), 0.0) - _ROOF
        if not (sweeps := [sweep for sweep in revolution.sweeps if sweep.clearance > least]):
            return
        terms, rises = [], []
        for sweep in sweeps:
            own, rise = rises_of(sweep, sweep.relief[:, :3], correction, prior)
            times, velocity = sweep.relief[:, 3:], sweep.velocity @ rigid.turn(sweep.motion.heading)
            own[:, 1:] -= levers(times * velocity)[:, 1:]  # From where the vehicle was at each return's time.
            about_the_sensor = (own - levers(sweep.mount[None, :2, 3]))[:, 1:]
            rises.append(rise - about_the_sensor @ tilts.get(sweep.slot, np.zeros(2)))
            terms.append(np.hstack([own, own * (times + sweep.stamp - revolution.stamp)]))
        known = np.isfinite(np.concatenate(rises))
        if known.sum() >= _LEAST_POINTS:
            self._lay(np.vstack(terms)[known], np.concatenate(rises)[known])
            self._clearance = max(sweeps, key=lambda sweep: len(sweep.relief)).clearance

    def _lay(self, terms: Array, rises: Array) -> None:
        before, variance = self._covariance, _CORRELATED * ROUGH**2
        information = variance * np.linalg.inv(before)
        step, weights = fit_rises(terms, rises - terms @ self._mean, information)
        self._mean, self._unseen = self._mean + step, 0.0
        self._covariance = variance * np.linalg.inv((terms.T * weights) @ terms + information)
        surprise = step[:3] ** 2 / (np.diag(before - self._covariance)[:3] + 1e-12)
        self._unrest = np.clip(self._unrest * (0.9 + 0.5 * surprise), _CALMEST, 1.0)

    def applied_to(self, correction: Correction) -> Correction:
        return replace(correction, stance=self._mean, clearance=self._clearance)

    def variances(self, misplaced: float) -> Array:
        """`misplaced` is the position's standard deviation: elsewhere, the road is another's height."""
        elsewhere = unseen_change(misplaced + self._unseen)
        variances: Array = np.diag(self._covariance)[:3] + _MAP_ERROR**2 + elsewhere**2
        return variances
