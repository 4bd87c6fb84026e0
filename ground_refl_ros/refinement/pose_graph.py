"""A pose graph, in GTSAM. A *whitening* takes an offset, along that pose's own axes, to standard deviations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.pose import Pose

_OUTLIER = 3.0  # standard deviations


class PoseGraph:
    def __init__(self, start: Pose) -> None:
        import gtsam

        self._gtsam, self._factors, self._values = gtsam, gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._origin = Pose.of(start.position[0], np.eye(3))  # UTM-sized coordinates would cost precision.
        for key, matrix in enumerate(self._origin.between(start).matrix):
            self._values.insert(key, gtsam.Pose3(matrix))

    def place(self, key: int, pose: Pose, whitening: Array, loss: str) -> None:
        local = self._gtsam.Pose3(self._origin.between(pose).matrix)
        self._factors.add(self._gtsam.PriorFactorPose3(key, local, self._noise(whitening, loss)))

    def move(self, keys: Sequence[int], move: Pose, whitening: Array, loss: str) -> None:
        between, noise = self._gtsam.Pose3(move.matrix), self._noise(whitening, loss)
        self._factors.add(self._gtsam.BetweenFactorPose3(keys[0], keys[1], between, noise))

    def _noise(self, whitening: Array, loss: str) -> Any:
        models, rotation_first = self._gtsam.noiseModel, np.roll(whitening, 3, axis=1)
        plain = models.Gaussian.Information(rotation_first.T @ rotation_first + 1e-6 * np.eye(6))
        return models.Robust.Create(getattr(models.mEstimator, loss).Create(_OUTLIER), plain) if loss else plain

    def solve(self) -> Pose:
        self._values = self._gtsam.LevenbergMarquardtOptimizer(self._factors, self._values).optimize()
        local = np.array([self._values.atPose3(key).matrix() for key in range(self._values.size())])
        return self._origin.compose(Pose(local))
