"""How the unknowns move each view, and a block's normal equations in those unknowns.

The unknowns are six corrections at each knot, and then the calibration's vector.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.ground_terms import FRAMES, Lasers, Lattice, ground_terms
from ground_refl_ros.refinement.samples import BLOCK, VIEW, Block, slots_of, starts_of
from ground_refl_ros.refinement.survey import Estimate, Survey

PLANAR, VERTICAL = (0, 1, 5), (2, 3, 4)  # the parts of an offset
_RATE_SPAN = 0.05  # seconds on either side, over which the poses' rate is taken; less would follow their noise


@dataclass(frozen=True)
class Views:
    """A block's views, about its centre."""

    frames: Array  # (V, FRAMES, 3, 4) float32, NaN for a view that the poses do not cover
    unknowns: Array  # (V, 19): which ones move each view: two knots, its mount and the clock
    twists: Array  # (V, 6, 19): by how much, as an offset about the block's centre


@dataclass(frozen=True)
class Equations:
    unknowns: Array  # (U,)
    information: Array  # (U, U)
    pull: Array  # (U,)
    laser_heights: Array


def views_of(block: Block, survey: Survey, estimate: Estimate) -> Views:
    slots, clock = slots_of(block.views), estimate.calibration.clock
    times = starts_of(block.views)[:, None] + np.linspace(0, VIEW, FRAMES)
    middle = times.mean(axis=1)
    body = survey.body(middle, estimate)
    centre = np.array([*(block.corner + BLOCK / 2), np.median(body.position[:, 2])])
    frames = survey.sensor(slots.repeat(FRAMES), times.ravel(), estimate).matrix[:, :3].reshape(-1, FRAMES, 3, 4)
    frames[..., 3] -= centre
    frames[~survey.covers(times.ravel(), clock).reshape(-1, FRAMES).all(axis=1)] = np.nan

    # Heights do not enter the lever, which keeps the planar and the vertical unknowns apart.
    to_centre = _lever((body.position - centre) * [1, 1, 0])
    knot, share = survey.knots_at(middle)
    rotation = np.zeros((len(slots), 6, 6))
    rotation[:, :3, :3] = rotation[:, 3:, 3:] = body.rotation
    mount = rotation @ _lever(survey.mounted(estimate.calibration).position)[slots]
    later, earlier = (survey.given(middle, clock + side * _RATE_SPAN) for side in (1, -1))
    rate = earlier.offset_to(later)[..., None] / (2 * _RATE_SPAN)
    eye, share = np.eye(6), share[:, None, None]
    twists = to_centre @ np.concatenate([eye * (1 - share), eye * share, mount, rate], axis=2)
    first = estimate.corrections.size
    unknowns = [6 * knot[:, None] + np.arange(12), first + 6 * slots[:, None] + np.arange(6)]
    unknowns.append(np.full((len(slots), 1), first + estimate.calibration.mounts.size))
    return Views(frames.astype(np.float32), np.hstack(unknowns), twists)


def _lever(arms: Array) -> Array:
    """(N, 6, 6): from offsets about points at these arms to the same motions about the origin."""
    matrix = np.tile(np.eye(6), (len(arms), 1, 1))
    matrix[:, :3, 3:] = np.cross(arms[:, None], np.eye(3)).transpose(0, 2, 1)
    return matrix


def block_equations(block: Block, views: Views, lattice: Lattice, lasers: Lasers) -> Equations | None:
    terms = ground_terms(block, views.frames, lattice, lasers)
    if terms is None:
        return None
    unknowns, columns = np.unique(views.unknowns, return_inverse=True)
    count, width = views.unknowns.shape
    columns = np.repeat(columns.reshape(count, width), 3, axis=0).ravel()
    information, pull = np.zeros((len(unknowns),) * 2), np.zeros(len(unknowns))
    for kind, parts in enumerate((PLANAR, VERTICAL)):
        entries = views.twists[:, parts].ravel(), columns, np.arange(3 * count + 1) * width
        moves = sparse.csr_matrix(entries, shape=(3 * count, len(unknowns)), copy=True)
        moves.eliminate_zeros()
        information += moves.T @ (moves.T @ terms.information[kind]).T
        pull += moves.T @ terms.pull[kind]
    return Equations(unknowns, information, pull, terms.laser_heights)
