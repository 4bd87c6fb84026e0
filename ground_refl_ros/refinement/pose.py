"""A rigid pose, or an array of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ground_refl_ros.kernels import Array


@dataclass(frozen=True)
class Pose:
    """Parent from child. An *offset* is x y z in metres and then a rotation vector in radians."""

    matrix: Array  # (4, 4) or (N, 4, 4)

    @classmethod
    def of(cls, position: Array, rotation: Array) -> "Pose":
        matrix = np.zeros((*rotation.shape[:-2], 4, 4))
        matrix[..., :3, :3], matrix[..., :3, 3], matrix[..., 3, 3] = rotation, position, 1.0
        return cls(matrix)

    @classmethod
    def from_columns(cls, columns: Array) -> "Pose":
        """From x y z qx qy qz qw."""
        return cls.of(columns[..., :3], Rotation.from_quat(columns[..., 3:]).as_matrix())

    @classmethod
    def turned(cls, heading: Array | float) -> "Pose":
        return cls.of(np.zeros(3), Rotation.from_rotvec(np.multiply.outer(heading, [0, 0, 1])).as_matrix())

    def columns(self) -> Array:
        return np.concatenate([self.position, Rotation.from_matrix(self.rotation).as_quat()], axis=-1)

    @property
    def position(self) -> Array:
        return self.matrix[..., :3, 3]

    @property
    def rotation(self) -> Array:
        return self.matrix[..., :3, :3]

    def __getitem__(self, index: Any) -> "Pose":
        return Pose(self.matrix[index])

    def compose(self, child: "Pose") -> "Pose":
        return Pose(self.matrix @ child.matrix)

    def inverse(self) -> "Pose":
        back = np.swapaxes(self.rotation, -1, -2)
        return Pose.of(-(back @ self.position[..., None])[..., 0], back)

    def between(self, other: "Pose") -> "Pose":
        """The other pose, seen from this one."""
        return self.inverse().compose(other)

    def apply(self, points: Array) -> Array:
        """(N, 3) points from the child's frame to the parent's, by one pose or by one each."""
        moved: Array = np.einsum("...ij,...j->...i", self.rotation, points) + self.position
        return moved

    def levelled(self) -> "Pose":
        """With its heading alone."""
        return Pose.of(self.position, Pose.turned(self.heading()).rotation)

    def nudged(self, offset: Array) -> "Pose":
        """Shifted along the parent's axes, and turned about them where it stands."""
        return Pose.of(
            self.position + offset[..., :3], Rotation.from_rotvec(offset[..., 3:]).as_matrix() @ self.rotation
        )

    def heading(self) -> Array:
        heading: Array = np.arctan2(self.rotation[..., 1, 0], self.rotation[..., 0, 0])
        return heading

    def offset_to(self, other: "Pose") -> Array:
        """The offset by which this pose is nudged to the other."""
        turn = Rotation.from_matrix(other.rotation @ np.swapaxes(self.rotation, -1, -2))
        return np.concatenate([other.position - self.position, turn.as_rotvec()], axis=-1)


IDENTITY = Pose(np.eye(4))
