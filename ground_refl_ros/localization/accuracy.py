"""Estimates against a reference trajectory."""

from dataclasses import dataclass

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import Trajectory

SETTLING = 2.0  # seconds at the start that summaries leave out


@dataclass(frozen=True)
class Errors:
    time: Array  # (N,) seconds from the first revolution
    error: Array  # (N, 3) along and across the vehicle in metres, and heading in radians
    sigma: Array  # (N, 3) as reported, on the same axes
    distance: Array  # (N,) Mahalanobis distance of the position's error

    def after(self, seconds: float) -> "Errors":
        kept = self.time >= min(seconds, self.time[-1])
        return Errors(self.time[kept], self.error[kept], self.sigma[kept], self.distance[kept])

    @property
    def rms(self) -> Array:
        rms: Array = np.sqrt((self.error**2).mean(axis=0))
        return rms


def compare(stamps: Array, poses: Array, covariances: Array, reference: Array) -> Errors:
    """`poses` are (N, 3) x, y and heading; `reference` has rows of t x y z qx qy qz qw."""
    trajectory = Trajectory(1.1, reference)
    found = [trajectory.at(np.array([stamp])) for stamp in stamps]
    covered = np.array([one is not None for one in found])
    if not covered.any():
        raise InputError("the reference trajectory covers none of the recording's stamps")
    true = Pose(np.concatenate([one.matrix for one in found if one is not None]))
    heading, covariance = true.heading(), covariances[covered]
    axes = np.array([rigid.turn(-angle) for angle in heading])
    miss = poses[covered, :2] - true.xy
    error = np.column_stack([np.einsum("nij,nj->ni", axes, miss), rigid.wrap(poses[covered, 2] - heading)])
    spread = np.column_stack([np.einsum("nij,njk,nik->ni", axes, covariance[:, :2, :2], axes), covariance[:, 2, 2]])
    distance = np.sqrt(np.einsum("ni,nij,nj->n", miss, np.linalg.inv(covariance[:, :2, :2]), miss))
    return Errors(stamps[covered] - stamps[0], error, np.sqrt(spread), distance)
