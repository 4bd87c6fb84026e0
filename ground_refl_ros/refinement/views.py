"""Where a block's views are, and its normal equations in the unknowns."""

from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.ground_terms import FRAMES, LaserModel, Lattice, ground_terms
from ground_refl_ros.refinement.samples import BLOCK, VIEW, SampleBlock, slots_of, starts_of
from ground_refl_ros.refinement.survey import Solution, Survey
from ground_refl_ros.refinement.twists import PLANAR, VERTICAL, Twists, twists_of


@dataclass(frozen=True)
class Views:
    """A block's views, about its centre."""

    frames: Array  # (V, FRAMES, 3, 4) float32, NaN for a view that the poses do not cover
    twists: Twists


@dataclass(frozen=True)
class Equations:
    unknowns: Array  # (U,)
    information: Array  # (U, U)
    pull: Array  # (U,)
    laser_heights: Array


def views_of(block: SampleBlock, survey: Survey, estimate: Solution) -> Views:
    slots, clock = slots_of(block.views), estimate.calibration.clock
    times = starts_of(block.views)[:, None] + np.linspace(0, VIEW, FRAMES)
    middle = times.mean(axis=1)
    body = survey.body(middle, estimate)
    centre = np.array([*(block.corner + BLOCK / 2), np.median(body.position[:, 2])])
    frames = survey.sensor(slots.repeat(FRAMES), times.ravel(), estimate).matrix[:, :3].reshape(-1, FRAMES, 3, 4)
    frames[..., 3] -= centre
    frames[~survey.covers(times.ravel(), clock).reshape(-1, FRAMES).all(axis=1)] = np.nan
    return Views(frames.astype(np.float32), twists_of(survey, estimate, slots, middle, centre))


def block_equations(block: SampleBlock, views: Views, lattice: Lattice, lasers: LaserModel) -> Equations | None:
    terms = ground_terms(block, views.frames, lattice, lasers)
    if terms is None:
        return None
    unknowns, columns = np.unique(views.twists.unknowns, return_inverse=True)
    twists = replace(views.twists, unknowns=columns.reshape(views.twists.unknowns.shape))
    information, pull = np.zeros((len(unknowns),) * 2), np.zeros(len(unknowns))
    for kind, parts in enumerate((PLANAR, VERTICAL)):
        moves = twists.matrix(parts, len(unknowns))
        information += moves.T @ (moves.T @ terms.information[kind]).T
        pull += moves.T @ terms.pull[kind]
    return Equations(unknowns, information, pull, terms.laser_heights)
