"""A rough calibration: the mounts and the clock that make the poses' motion agree with the registered motion.

It has only to bring a wild start within reach of the adjustment on the ground.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.keyframes import Keyframe
from ground_refl_ros.refinement.links import Links
from ground_refl_ros.refinement.registration import Pair, register
from ground_refl_ros.refinement.survey import Calibration, Solution, Survey
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing.pose import Pose

_CLOCKS = np.arange(-40, 41) * 0.05  # seconds that are tried as a start
_MOST_PAIRS = 96  # of each kind; a longer drive is sampled
_PRIOR = np.array([0.1] * 3 + [0.05] * 3)  # metres and radians: what the motion does not show stays as given
_CLOCK_PRIOR = 0.5  # seconds
_CLEARLY_BETTER = 0.8  # of the misfit, for another clock to be believed
_OUTLIER = 2.0  # standard deviations
_ROUNDS = 3
_SETTLED = np.array([0.1] * 3 + [0.02] * 3)  # a change below this, and 0.1 s, leaves the registrations as they were


def calibrate_roughly(
    keyframes: Sequence[Keyframe], primary: int, survey: Survey, space: Workspace, held: Array
) -> Calibration:
    """`held` marks the entries of the calibration's vector that stay as given."""
    estimate = survey.unchanged()
    pairs = [pair for pair in _pairs(keyframes, primary) if not held[6 * pair[1].slot]]
    for _ in range(_ROUNDS):
        links, before = register(pairs, survey, estimate, space), estimate.calibration
        if not links:
            break
        estimate = replace(estimate, calibration=_fit(links, survey, estimate, held))
        if (
            abs(estimate.calibration.vector - before.vector) < np.append(np.tile(_SETTLED, len(before.mounts)), 0.1)
        ).all():
            break
    return estimate.calibration


def _pairs(keyframes: Sequence[Keyframe], primary: int) -> list[Pair]:
    """The primary sensor's keyframes each with the next, and the others' each with the nearest of those."""
    own = [one for one in keyframes if one.slot == primary]
    if not own:
        return []
    times = np.array([one.time for one in own])
    others = [(own[abs(times - one.time).argmin()], one) for one in keyframes if one.slot != primary]
    motion = list(pairwise(own))
    runs = [motion[at : at + 12] for at in range(0, len(motion), 12)]  # Neighbours share their keyframes' preparation.
    motion = [pair for run in runs[:: -(-len(motion) // _MOST_PAIRS) or 1] for pair in run]
    return motion + [pair for pair in others[:: len(others) // _MOST_PAIRS | 1] if abs(pair[0].time - pair[1].time) < 1]


def _fit(links: Links, survey: Survey, start: Solution, held: Array) -> Calibration:
    prior = np.where(held, 1e-7, np.append(np.tile(_PRIOR, len(start.calibration.mounts)), _CLOCK_PRIOR))

    def solve(clock: float) -> tuple[float, Array]:
        # Links that the poses cover on either clock, so that two clocks are judged on the same ones.
        def residuals(vector: Array) -> Array:
            errors = links.errors(survey, replace(start, calibration=Calibration.from_vector(vector)))
            return np.concatenate([errors[covered].ravel(), vector / prior])

        first = np.append(start.calibration.mounts.ravel(), clock)
        found = least_squares(residuals, first, loss="cauchy", f_scale=_OUTLIER, x_scale=prior, ftol=1e-4, max_nfev=30)
        return found.cost, found.x

    def misfit(clock: float) -> float:
        """By the angle turned and the distance gone, which no mount changes much."""
        covered = links.covered(survey, clock) & (links.slots[0] == links.slots[1])
        move = survey.given(links.times[0], clock).between(survey.given(links.times[1], clock))
        ours, theirs = (
            np.linalg.norm(Pose(np.eye(4)).offset_to(one).reshape(-1, 2, 3), axis=2) for one in (move, links.moves)
        )
        gaps = ((ours - theirs) / _SETTLED[[0, 3]])[covered]
        return float(np.log1p(gaps**2).mean()) if covered.sum() > len(links) / 4 else np.inf

    present, other = start.calibration.clock, 0.0 if held[-1] else min(_CLOCKS, key=misfit)
    covered = links.covered(survey, present) & links.covered(survey, other)
    cost, best = solve(present)
    if abs(other - best[-1]) > 0.1 and (rival := solve(other))[0] < _CLEARLY_BETTER * cost:
        best = rival[1]
    return Calibration.from_vector(best * ~held)
