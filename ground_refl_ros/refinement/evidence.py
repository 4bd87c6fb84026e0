"""What registered moves really show of where all the sensors sit together, and of the clock.

Those are found against the given poses, whose errors last for seconds. Taken for independent, they would average out
and pass for a calibration. So each kind of error is white noise plus a smooth process, of a size and a slowness that
nobody states. Those are summed over, each by how well it explains the moves, with the calibration left free.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.links import Links
from ground_refl_ros.refinement.observability import BELIEF, SHOWN, Certainty, common_directions
from ground_refl_ros.refinement.priors import ALIKE
from ground_refl_ros.refinement.survey import Calibration, Solution, Survey

_UNITS = np.array([1.0, 1.0, 1.0, 0.03, 0.03, 0.03])  # metres and radians of an offset that are alike in size
# In those units: the white noise of a move, the smooth error of its rate, and the seconds for which that lasts.
_NOISES = np.array(list(itertools.product(np.geomspace(0.003, 0.3, 7), np.geomspace(0.001, 1, 10), (1.0, 3.0, 10.0))))
_STEPS = np.array([0.01] * 3 + [0.002] * 3 + [0.2])  # for the slopes. A shorter one for the clock would follow jitter.
_RUN = 24  # moves that are taken together
_DRAWS, _SETTLING = 50, 10
_OUTLIER = 4.0  # times the usual error
_OFF, _CLEARLY_OFF = 1.0, 4.0  # standard deviations from the given value: to replace it, and to do so by a rough one
# The errors of a sensor and of registration, which all moves share
_LEAST = np.array([0.005] * 3 + [2e-4] * 3 + [5e-4])


@dataclass(frozen=True)
class CalibrationEvidence:
    """Each array has the six axes of the mounts' mean offset, and then the clock."""

    values: Array
    sigmas: Array
    calibrated: bool = False  # whether the given values were found already, by an earlier stretch of the same drive

    @property
    def shown(self) -> Array:
        """A rough value beats only a tape measure's. Of a long drive's many stretches, one would have it by chance."""
        clearly_off = abs(self.values) > _CLEARLY_OFF * self.sigmas
        shown: Array = (self.sigmas < SHOWN) | (clearly_off & (not self.calibrated))
        return shown

    @property
    def _taken(self) -> Array:
        """A value stays as given unless it is shown, and shown to be wrong."""
        taken: Array = self.values * (self.shown & (abs(self.values) > _OFF * self.sigmas))
        return taken

    def applied_to(self, calibration: Calibration) -> Calibration:
        return _moved(calibration, self._taken - _common(calibration))

    def with_differences(self, between_sensors: Array) -> Certainty:
        """Of a whole calibration, from the sigmas of how its sensors stand to each other."""
        sigmas = np.sqrt(self.sigmas**2 + (self._taken - self.values) ** 2 + _LEAST**2)
        entries = np.append(np.tile(np.arange(6), len(between_sensors) // 6), 6)
        return Certainty(np.hypot(between_sensors, sigmas[entries]), self.shown[entries])


def weigh_evidence(chain: Links, survey: Survey, estimate: Solution) -> CalibrationEvidence:
    """`chain` has one sensor's moves in their order. The estimate's calibration must be about right."""
    present, chain = (
        _common(estimate.calibration),
        Links(chain.records[chain.covered(survey, estimate.calibration.clock)]),
    )
    if len(chain) < 2:
        return CalibrationEvidence(np.zeros(7), BELIEF)

    def errors(change: Array) -> Array:
        moved = replace(estimate, calibration=_moved(estimate.calibration, change))
        scaled: Array = chain.world_errors(survey, moved) / _UNITS
        return scaled

    slopes = np.stack([(errors(step) - errors(-step)) / (2 * step.sum()) for step in np.diag(_STEPS)], axis=-1)
    table = np.concatenate([slopes, errors(np.zeros(7))[..., None]], axis=-1)
    seen = chain.world_observability(survey, estimate)
    sums = [_sums(table[:, parts], seen[:, parts][:, :, parts], chain.times) for parts in ALIKE]
    steps, variances = _drawn(sums, present)
    return CalibrationEvidence(present + steps.mean(axis=0), np.sqrt(variances.mean(axis=0) + steps.var(axis=0)))


def _sums(table: Array, seen: Array, times: Array) -> tuple[Array, Array]:
    """For each noise: the products of the slopes and the errors, weighed by its inverse, and its log determinant.

    `table` is (N, parts, 8) slopes and errors, and `seen` (N, parts, parts) is 0 along what a move did not measure.
    """
    table, parts = seen @ table, table.shape[1]
    sizes = np.linalg.norm(table[..., -1], axis=1)
    excess = np.maximum(sizes**2 - (_OUTLIER * np.median(sizes)) ** 2, 0)
    white, smooth, lasting = _NOISES.T[..., None, None]
    products, determinants = np.zeros((len(_NOISES), 8, 8)), np.zeros(len(_NOISES))
    for run in np.array_split(np.arange(len(table)), -(-len(table) // _RUN)):
        middles, seconds = (one[run].repeat(parts) for one in (times.mean(axis=0), times[1] - times[0]))
        measured = seen[run].reshape(-1, parts) * seconds[:, None]
        covariance = smooth**2 * np.exp(-(((middles[:, None] - middles) / lasting) ** 2) / 2) * (measured @ measured.T)
        covariance += white**2 * np.eye(len(middles)) + np.diag(excess[run].repeat(parts))
        rows = table[run].reshape(-1, 8)
        products += rows.T @ np.linalg.solve(covariance, rows[None])
        determinants += np.linalg.slogdet(covariance)[1]
    return products, determinants


def _drawn(sums: list[tuple[Array, Array]], present: Array) -> tuple[Array, Array]:
    """Steps from the present values, and their variances, under noises that are drawn by Gibbs sampling."""
    belief = np.column_stack([np.diag(1 / BELIEF), present / BELIEF])
    random, chosen, steps, variances = np.random.default_rng(0), [len(_NOISES) - 1] * len(sums), [], []
    for kind in list(range(len(sums))) * _DRAWS:
        others = sum(
            products[noise] for k, ((products, _), noise) in enumerate(zip(sums, chosen, strict=True)) if k != kind
        )
        totals = belief.T @ belief + others + sums[kind][0]
        covariances = np.linalg.inv(totals[:, :7, :7])
        best = -(covariances @ totals[:, :7, 7:])[..., 0]
        misfits = totals[:, 7, 7] + (best * totals[:, 7, :7]).sum(axis=1)
        costs = misfits + sums[kind][1] - np.linalg.slogdet(covariances)[1]
        chosen[kind] = int((random.gumbel(size=len(costs)) - costs / 2).argmax())
        steps.append(best[chosen[kind]])
        variances.append(np.diag(covariances[chosen[kind]]))
    return np.array(steps[_SETTLING * len(sums) :]), np.array(variances[_SETTLING * len(sums) :])


def _common(calibration: Calibration) -> Array:
    common: Array = common_directions(len(calibration.mounts)) @ calibration.vector
    return common


def _moved(calibration: Calibration, change: Array) -> Calibration:
    return Calibration(calibration.mounts + change[:6], calibration.clock + float(change[6]))
