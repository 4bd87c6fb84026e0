"""Whether a peak can be believed.

A high score proves little: the next lane, the next dash and another road all have the same paint. So the ground is
cut into small blocks, and each says whether it fits better at the peak than a little way off. At the true pose
most blocks do, through the asphalt's own grain and cracks. Where only paint agrees, most have no preference.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.localization.correction import Correction
from ground_refl_ros.localization.local_map import CELL, LocalMap
from ground_refl_ros.localization.matching import SHIFT, Match, moves
from ground_refl_ros.localization.nmi import compand, companding, read_map
from ground_refl_ros.localization.prior import Patch

_BLOCK, _BLOCKS = 2.0, 64
_CELLS = 16_000
_ABSTAIN = 0.4
_LEAST_SHARED = 1500  # cells
_LEAST_FIT = 0.22  # Below this, fitting the lasers and the pose to a wrong map can win votes by chance.
_ENTRY, _HOLD, _AMPLE, _LINES = (4.5, 5.0), (2.5, 3.0), (7.0, 15.0), 7.0


@dataclass(frozen=True)
class Evidence:
    """The first three are in standard deviations of chance."""

    vote: float  # the lead of the blocks that prefer the peak to a shift, on the axis where that is least
    along: float  # how much the fit loses by a shift along the flattest axis
    across: float  # the same for a shift along the sharpest axis
    fit: float  # correlation of the local map with the map

    def confirms(self, *, already: bool = False) -> bool:
        """The road's surface itself agrees. It takes less to stay confirmed than to become so."""
        vote, loss = _HOLD if already else _ENTRY
        return self.vote >= vote and min(self.along, self.across) >= loss and self.alike

    def averaged_with(self, earlier: "Evidence") -> "Evidence":
        """The earlier counts only up to what a first confirmation takes, so it carries no view that shows nothing."""
        vote, along = min(earlier.vote, _ENTRY[0]), min(earlier.along, _ENTRY[1])
        return replace(self, vote=(self.vote + vote) / 2, along=(self.along + along) / 2)

    @property
    def alike(self) -> bool:
        return self.fit >= _LEAST_FIT

    @property
    def ample(self) -> bool:
        """So far past doubt that the next match need not look for a ridge."""
        return self.vote >= _AMPLE[0] and self.along >= _AMPLE[1]

    @property
    def fixes_across(self) -> bool:
        return self.across >= _LINES


def weigh(local: LocalMap, patch: Patch, place: Correction, match: Match) -> Evidence:
    """The match is an offset from that place."""
    position, heading = place.position, place.heading + match.offset[2]
    shifts = SHIFT * np.array([match.axes[:, 0], [math.cos(heading), math.sin(heading), 0.0], match.axes[:, 2]])
    offsets = match.offset + np.vstack([np.zeros(3), shifts, -shifts])
    some = local.every(_CELLS)
    losses, liking, weights, fit = _block_losses(
        some.xy, some.value, some.weight, patch.detail, moves(patch, position, offsets)
    )
    # Ruts and a crossing's bars each hold some axis in many blocks. Only grain holds them all, and the way ahead too.
    votes = np.sign(losses) * weights[:, None] * (abs(losses) >= liking)
    vote = votes.sum(axis=0) / np.sqrt((votes**2).sum(axis=0) + 1e-9)
    losses[:, 0] *= votes[:, 0] != 0
    # The noise is taken from the blocks that disagree, so that a few dashes can speak against many silent blocks.
    noise = 2 * (np.minimum(losses, 0) ** 2).sum(axis=0) + 0.2 * np.count_nonzero(weights) + 4
    along, _, across = losses.sum(axis=0) / np.sqrt(noise)
    return Evidence(float(vote.min()), float(along), float(across), fit)


def unexplained(first: LocalMap, second: LocalMap, patch: Patch, position: Array) -> float:
    """The correlation of what is left of two halves of a view, once the map is taken from each.

    Near 0, all that either shows is in the other. So smooth asphalt with the right paint is told from a road whose
    paint is right and whose grain is not.
    """
    cells = [np.floor(one.xy / CELL).astype(np.int64) @ [1, 2**20] for one in (first, second)]
    _, ours, theirs = np.intersect1d(cells[0], cells[1], return_indices=True)
    under = np.empty(len(ours), np.float32)
    read_map(patch.detail, (first.xy[ours] + second.xy[theirs]) / 2, moves(patch, position, np.zeros((1, 3)))[0], under)
    if (known := np.isfinite(under)).sum() < _LEAST_SHARED:
        return 1.0
    under, views = under[known], np.array([first.value[ours], second.value[theirs]])[:, known]
    left = views - np.outer(views @ under / (under @ under), under)
    return float(np.corrcoef(np.sign(left))[0, 1])


@kernel
def _block_losses(
    xy: Array, value: Array, weight: Array, image: Array, shifts: Array
) -> tuple[Array, Array, Array, float]:
    """Each block's loss on each axis, the least that counts as a vote, and its weight; and the whole view's fit."""
    under = np.empty((len(shifts), len(value)), np.float32)
    for m in range(len(shifts)):
        read_map(image, xy, shifts[m], under[m])
    own, spread = companding(value)[1] * np.float32(2), companding(under[0])[1] * np.float32(2)
    for m in range(len(shifts)):
        for i in range(len(value)):
            under[m, i] = compand(under[m, i], np.float32(0), spread)
    fits, weights = np.zeros(_BLOCKS * _BLOCKS), np.zeros(_BLOCKS * _BLOCKS)
    losses, squares = np.zeros((_BLOCKS * _BLOCKS, 3)), np.zeros((_BLOCKS * _BLOCKS, 3))
    ours = theirs = 1e-12
    for i in range(len(value)):
        w, here = weight[i], under[0, i]
        seen = compand(value[i], np.float32(0), own)
        total = here + under[1, i] + under[2, i] + under[3, i] + under[4, i] + under[5, i] + under[6, i]
        if total == total:
            row, column = int(xy[i, 1] / _BLOCK + 4096), int(xy[i, 0] / _BLOCK + 4096)
            block = np.uint32((row & (_BLOCKS - 1)) * _BLOCKS + (column & (_BLOCKS - 1)))
            for axis in range(3):
                loss = seen * w * (here + here - under[1 + axis, i] - under[4 + axis, i])
                losses[block, axis] += loss
                squares[block, axis] += loss * loss
            fits[block] += seen * w * here
            ours, theirs = ours + seen * w * seen, theirs + w * here * here
            weights[block] += w * w
    used = np.flatnonzero(weights)
    scatter = np.sqrt(
        squares[used] + 1e-12
    )  # Each block by its own, so that rough grass does not drown smooth asphalt.
    # A line fits a little better at the peak whenever the shift is not quite along it. That is no vote.
    liking = _ABSTAIN * fits[used].reshape(-1, 1) / scatter
    return losses[used] / scatter, liking, np.sqrt(weights[used]), float(fits.sum() / math.sqrt(ours * theirs))
