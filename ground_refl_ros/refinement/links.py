"""Registered moves between keyframes, and how far an estimate is from them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.survey import Solution, Survey
from ground_refl_ros.refinement.twists import twists_of
from ground_refl_ros.sensing.pose import Pose

LINK = np.dtype(
    [
        ("slots", "i8", 2),  # of the two keyframes
        ("times", "f8", 2),
        ("move", "f8", (4, 4)),  # the second one's sensor in the first one's frame
        ("whitening", "f8", (6, 6)),  # takes an offset of the move to standard deviations
        ("overlap", "f8"),  # the share of the second one's points that have a counterpart
    ]
)
_OUTLIER = 2.0  # standard deviations, in Cauchy's loss


@dataclass(frozen=True)
class Links:
    records: Array  # (N,) of LINK

    def __len__(self) -> int:
        return len(self.records)

    def __add__(self, other: "Links") -> "Links":
        return Links(np.concatenate([self.records, other.records]))

    @property
    def slots(self) -> Array:
        """(2, N)"""
        return self.records["slots"].T

    @property
    def times(self) -> Array:
        """(2, N)"""
        return self.records["times"].T

    @property
    def moves(self) -> Pose:
        return Pose(self.records["move"])

    @property
    def firm(self) -> bool:
        """Whether each fixes every direction."""
        strengths = np.linalg.svd(self.records["whitening"][:, :3, :3], compute_uv=False)
        return bool((strengths[:, -1] > strengths[:, 0] / 2).all())

    def covered(self, survey: Survey, clock: float) -> Array:
        both: Array = survey.covers(self.times[0], clock) & survey.covers(self.times[1], clock)
        return both

    def errors(self, survey: Survey, estimate: Solution) -> Array:
        """(N, 6) in standard deviations."""
        first, second = self._ends(survey, estimate)
        errors: Array = self.records["whitening"] @ self.moves.offset_to(first.between(second))[..., None]
        return errors[..., 0]

    def world_errors(self, survey: Survey, estimate: Solution) -> Array:
        """(N, 6) offsets from where each move ends to where the estimate has its second keyframe."""
        first, second = self._ends(survey, estimate)
        return first.compose(self.moves).offset_to(second)

    def world_observability(self, survey: Survey, estimate: Solution) -> Array:
        """(N, 6, 6): takes those errors to their parts that were measured."""
        turn, shifts = self._ends(survey, estimate)[0].rotation, self.records["whitening"][:, :3, :3]
        observability = np.tile(np.eye(6), (len(self), 1, 1))
        observability[:, :3, :3] = (
            turn @ shifts @ turn.transpose(0, 2, 1) / np.linalg.norm(shifts, 2, (1, 2))[:, None, None]
        )
        return observability

    def equations(self, survey: Survey, estimate: Solution) -> tuple[sparse.spmatrix, Array]:
        """Information and pull on all the unknowns."""
        size = estimate.size
        if not len(self):
            return sparse.csr_matrix((size, size)), np.zeros(size)
        (first, second), errors = self._ends(survey, estimate), self.errors(survey, estimate)
        before, after = (
            twists_of(survey, estimate, slots, times, second.position).matrix(range(6), size)
            for slots, times in zip(self.slots, self.times, strict=True)
        )
        to_errors = self.records["whitening"] @ np.kron(np.eye(2), first.inverse().rotation)
        slopes = sparse.bsr_matrix((to_errors, np.arange(len(self)), np.arange(len(self) + 1))) @ (after - before)
        weights = self.covered(survey, estimate.calibration.clock)[:, None] / (1 + (errors / _OUTLIER) ** 2)
        return slopes.T @ sparse.diags(weights.ravel()) @ slopes, -(slopes.T @ (weights * errors).ravel())

    def _ends(self, survey: Survey, estimate: Solution) -> tuple[Pose, Pose]:
        first, second = (survey.sensor(self.slots[end], self.times[end], estimate) for end in (0, 1))
        return first, second
