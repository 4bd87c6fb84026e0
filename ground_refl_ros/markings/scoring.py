"""Extracted paint against a reference, in the paper's measures."""

from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array


@dataclass(frozen=True)
class MarkingScore:
    completeness: float  # recall
    correctness: float  # precision

    @property
    def f(self) -> float:
        total = self.completeness + self.correctness
        return 2 * self.completeness * self.correctness / total if total else 0.0

    def to_json(self) -> dict[str, float]:
        return {"completeness": self.completeness, "correctness": self.correctness, "f": self.f}


def count_cells(found: Array, reference: Array) -> Array:
    """Cells found rightly, cells found, and cells in the reference, over those that both know. NaN is unknown."""
    known = np.isfinite(found) & np.isfinite(reference)
    ours, theirs = found[known] > 0, reference[known] > 0
    return np.array([(ours & theirs).sum(), ours.sum(), theirs.sum()])


def score(counts: Array) -> MarkingScore:
    right, found, there = map(float, counts)
    return MarkingScore(right / there if there else 1.0, right / found if found else 1.0)
