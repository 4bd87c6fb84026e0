"""Where a drive lies in the map, against where its own poses put it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.store.files import digest


@dataclass(frozen=True)
class Placement:
    """The drive is moved as a whole, and then bent."""

    frame: Pose = IDENTITY  # the map's, from that of the drive's own poses
    bends: Array = field(default_factory=lambda: np.zeros((0, 7)))  # rows of t and an offset, joined by straight lines

    def apply(self, times: Array, poses: Pose) -> Pose:
        poses = self.frame.compose(poses)
        return poses.nudged(offsets) if (offsets := self.offsets(times)).any() else poses

    def offsets(self, times: Array) -> Array:
        if not len(self.bends):
            return np.zeros((len(times), 6))
        return np.transpose([np.interp(times, self.bends[:, 0], column) for column in self.bends.T[1:]])

    def digest(self, span: tuple[float, float] = (-np.inf, np.inf)) -> str:
        """Of all that it does between those times. Empty if that is nothing."""
        first, last = np.searchsorted(self.bends[:, 0], span)
        bends = self.bends[max(first - 1, 0) : last + 1]
        bends = bends[bends[:, 1:].any(axis=1)]
        moved = len(bends) or not np.array_equal(self.frame.matrix, IDENTITY.matrix)
        return digest(self.frame.matrix.tolist(), bends.tolist()) if moved else ""

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Placement":
        frame, bends = (np.array(stored[name], np.float64) for name in ("frame", "bends"))
        return cls(Pose(frame.reshape(4, 4)), bends.reshape(-1, 7))

    def to_json(self) -> dict[str, object]:
        return {"frame": self.frame.matrix.tolist(), "bends": self.bends.tolist()}
