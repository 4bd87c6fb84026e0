"""Points of the ground against the map's heights: the rise, roll and pitch that lay them on it."""

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.correction import HEADING, Correction
from ground_refl_ros.localization.prior import PriorMap
from ground_refl_ros.localization.revolutions import ThinnedSweep
from ground_refl_ros.sensing import rigid

ROUGH = 0.03  # metres of height by which a return may be off and still count in full


def rises_of(sweep: ThinnedSweep, xyz: Array, correction: Correction, prior: PriorMap) -> tuple[Array, Array]:
    """For (N, 3) points of a sweep in the INS's world: their `levers`, and how far the map lies above each, or NaN."""
    arms = xyz[:, :2] - sweep.pose.xy
    places = correction.position_at(sweep.stamp, sweep.pose.xy) + arms @ rigid.turn(correction.state[HEADING]).T
    return levers(arms @ rigid.turn(sweep.motion.heading)), prior.heights(places) - xyz[:, 2]


def levers(arms: Array) -> Array:
    """(N, 3): how points at these x and y follow a rise, and a turn about x and about y."""
    return np.column_stack([np.ones(len(arms)), arms[:, 1], -arms[:, 0]])


def fit_rises(terms: Array, rises: Array, information: Array) -> tuple[Array, Array]:
    """The parameters, of which the first is a rise, and each point's weight. Cars and kerbs get next to none.

    `information` holds the parameters to 0, in units of one point that is ROUGH off.
    """
    fit = np.eye(terms.shape[1])[0] * np.median(rises)
    for scale in (8, 4, 2, 1):
        weights = 1 / (1 + ((rises - terms @ fit) / (scale * ROUGH)) ** 2)
        weighted = terms.T * weights
        fit = np.linalg.solve(weighted @ terms + information, weighted @ rises)
    return fit, weights
