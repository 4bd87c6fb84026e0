"""How the unknowns move a sensor: they are six corrections at each knot, and then the calibration's vector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.survey import Solution, Survey

PLANAR, VERTICAL = (0, 1, 5), (2, 3, 4)  # the parts of an offset
_RATE_SPAN = 0.05  # seconds on either side, over which the poses' rate is taken; less would follow their noise


@dataclass(frozen=True)
class Twists:
    """For a sensor at each of N moments."""

    unknowns: Array  # (N, 19): which ones move it: two knots, its mount and the clock
    rates: Array  # (N, 6, 19): by how much, as an offset along the world's axes about a chosen point

    def matrix(self, parts: Sequence[int], size: int) -> sparse.csr_matrix:
        """(N len(parts), size): from the unknowns to those parts of each offset."""
        rows, width = len(self.unknowns) * len(parts), self.unknowns.shape[1]
        columns = np.repeat(self.unknowns, len(parts), axis=0).ravel()
        entries = self.rates[:, list(parts)].ravel(), columns, np.arange(rows + 1) * width
        matrix = sparse.csr_matrix(entries, shape=(rows, size), copy=True)
        matrix.eliminate_zeros()
        return matrix


def twists_of(survey: Survey, estimate: Solution, slots: Array, times: Array, about: Array) -> Twists:
    """The ground is taken as level under the vehicle, for sliding along a slope changes no height.

    That also keeps the planar and the vertical unknowns apart.
    """
    body, clock = survey.body(times, estimate), estimate.calibration.clock
    knot, share = survey.knots_at(times)
    rotation = np.zeros((len(slots), 6, 6))
    rotation[:, :3, :3] = rotation[:, 3:, 3:] = body.levelled().rotation
    mount = rotation @ _lever(survey.mounted(estimate.calibration).position * [1, 1, 0])[slots]
    later, earlier = (survey.given(times, clock + side * _RATE_SPAN) for side in (1, -1))
    rate = earlier.offset_to(later)[..., None] / (2 * _RATE_SPAN)
    rate[:, 2] = 0
    eye, share = np.eye(6), share[:, None, None]
    own = np.concatenate([eye * (1 - share), eye * share, mount, rate], axis=2)
    first = estimate.corrections.size
    unknowns = [6 * knot[:, None] + np.arange(12), first + 6 * slots[:, None] + np.arange(6)]
    unknowns.append(np.full((len(slots), 1), first + estimate.calibration.mounts.size))
    return Twists(np.hstack(unknowns), _lever((body.position - about) * [1, 1, 0]) @ own)


def _lever(arms: Array) -> Array:
    """(N, 6, 6): from offsets about points at these arms to the same motions about the origin."""
    matrix = np.tile(np.eye(6), (len(arms), 1, 1))
    matrix[:, :3, 3:] = np.cross(arms[:, None], np.eye(3)).transpose(0, 2, 1)
    return matrix
