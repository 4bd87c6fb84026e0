"""A rigid pose, or an array of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid


def _rotations() -> Any:
    """SciPy's `Rotation`. It takes a fifth of a second to import, and an ordinary drive is mapped without it."""
    from scipy.spatial.transform import Rotation

    return Rotation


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
    def from_columns(cls, columns: Sequence[float] | Array) -> "Pose":
        """From x y z qx qy qz qw, as files and messages have them."""
        rows = np.array(columns, np.float64, order="C")
        return cls(rigid.transforms(rows.reshape(-1, 7)).reshape(*rows.shape[:-1], 4, 4))

    @classmethod
    def shifted(cls, x: float, y: float, z: float = 0.0) -> "Pose":
        return cls.of(np.array([x, y, z]), np.eye(3))

    @classmethod
    def rotated(cls, quaternion: Array) -> "Pose":
        return cls.from_columns([0.0, 0.0, 0.0, *quaternion])

    @classmethod
    def turned(cls, heading: Array | float) -> "Pose":
        matrix = np.tile(np.eye(4), (*np.shape(heading), 1, 1))
        matrix[..., 0, 0] = matrix[..., 1, 1] = np.cos(heading)
        matrix[..., 1, 0], matrix[..., 0, 1] = np.sin(heading), -np.sin(heading)
        return cls(matrix)

    def columns(self) -> Array:
        matrices = np.array(self.matrix, np.float64, order="C")
        return rigid.columns(matrices.reshape(-1, 4, 4)).reshape(*matrices.shape[:-2], 7)

    @property
    def position(self) -> Array:
        return self.matrix[..., :3, 3]

    @property
    def xy(self) -> Array:
        return self.matrix[..., :2, 3]

    @property
    def height(self) -> float:
        """Of a single pose."""
        return float(self.matrix[2, 3])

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
            self.position + offset[..., :3], _rotations().from_rotvec(offset[..., 3:]).as_matrix() @ self.rotation
        )

    def heading(self) -> Any:
        """Radians: a number, or an array of them."""
        return np.arctan2(self.matrix[..., 1, 0], self.matrix[..., 0, 0])

    def offset_to(self, other: "Pose") -> Array:
        """The offset by which this pose is nudged to the other."""
        turn = _rotations().from_matrix(other.rotation @ np.swapaxes(self.rotation, -1, -2))
        return np.concatenate([other.position - self.position, turn.as_rotvec()], axis=-1)


IDENTITY = Pose(np.eye(4))
