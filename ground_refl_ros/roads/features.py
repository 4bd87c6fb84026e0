"""What is found on a road."""

from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves

SOLID, DASHED, STOP, CROSSWALK, ARROW, BORDER, LANE = KINDS = (
    "solid", "dashed", "stop", "crosswalk", "arrow", "border", "lane",
)  # fmt: skip
VIRTUAL = "virtual"  # a lane's bound where the road shows none
SURE, WORTH_SHOWING = 0.5, 0.15  # confidences


@dataclass(frozen=True, eq=False)
class Feature:
    """An arrow and a lane point the way of the traffic, and a border has its kerb on the left.

    A crosswalk is a ring of four corners, whose first side runs across the road.
    """

    kind: str
    points: Array  # (N, 3) metres
    confidence: float = 1.0  # 0 to 1: a score, and no probability

    @property
    def length(self) -> float:
        return curves.length(self.points)

    @property
    def sure(self) -> bool:
        return self.confidence >= SURE


def belief(value: float, none: float, full: float) -> float:
    """From 0 at one value to 1 at another. Confidences are products of these."""
    return float(np.clip((value - none) / (full - none), 0, 1))
