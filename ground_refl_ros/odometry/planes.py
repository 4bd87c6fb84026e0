"""The plane that a cloud has near each of some points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ground_refl_ros.kernels import Array, inlined, kernel

_NEIGHBOURS, _REACH = 8, 1.0  # points that make a plane; metres to the nearest of them
_LEAST_WIDTH = 0.06  # metres. Narrower points are a pole if they stand upright, and else one laser's trace.
_UPRIGHT = 0.9  # the least vertical part of a pole's axis
_JACOBI_ROUNDS = 4


@dataclass(frozen=True)
class Planes:
    centres: Array  # (N, 3)
    normals: Array  # (N, 3)
    variances: Array  # (N,) of its own points off it; infinite where there is no plane
    slants: Array  # (N,) radians by which its normal may be wrong


class Surfaces:
    """(N, 3) points, in a frame whose z is about up."""

    def __init__(self, xyz: Array) -> None:
        self._xyz = np.ascontiguousarray(xyz)
        self._tree = KDTree(xyz, 3 * _NEIGHBOURS, balanced_tree=False, compact_nodes=False)

    def planes(self, xyz: Array) -> Planes:
        distances, nearest = self._tree.query(xyz, _NEIGHBOURS)
        centres, spreads, axes = principal_axes(self._xyz, np.minimum(nearest, len(self._xyz) - 1))
        thickness, width = spreads[:, 0].clip(0), spreads[:, 1].clip(1e-12)
        usable = (distances[:, 0] < _REACH) & ((width > _LEAST_WIDTH**2) | (abs(axes[:, 2, 2]) > _UPRIGHT))
        slants = np.sqrt(thickness / width / _NEIGHBOURS)
        return Planes(centres, axes[:, :, 0], np.where(usable, thickness, np.inf), slants)


def warm_up() -> None:
    Surfaces(np.eye(3)).planes(np.eye(3))


@kernel
def principal_axes(xyz: Array, groups: Array) -> tuple[Array, Array, Array]:
    """For each row of indices: its points' mean, and their covariance's eigenvalues and axes, as `eigh` gives them.

    LAPACK takes five times as long over matrices this small.
    """
    count, size = groups.shape
    centres, spreads, axes = np.zeros((count, 3)), np.empty((count, 3)), np.zeros((count, 3, 3))
    covariance = np.empty((3, 3))
    for n in range(count):
        centre, own = centres[n], axes[n]
        for a in range(3):
            own[a, a] = 1.0
            for k in range(size):
                centre[a] += xyz[groups[n, k], a] / size
            for b in range(a + 1):
                total = 0.0
                for k in range(size):
                    total += (xyz[groups[n, k], a] - centre[a]) * (xyz[groups[n, k], b] - centre[b])
                covariance[a, b] = covariance[b, a] = total / size
        for _ in range(_JACOBI_ROUNDS):
            for p, q in ((0, 1), (0, 2), (1, 2)):
                _rotate_away(covariance, own, p, q)
        for a in range(3):
            spreads[n, a] = covariance[a, a]
        for p, q in ((0, 1), (0, 2), (1, 2)):
            if spreads[n, p] > spreads[n, q]:
                spreads[n, p], spreads[n, q] = spreads[n, q], spreads[n, p]
                for a in range(3):
                    own[a, p], own[a, q] = own[a, q], own[a, p]
    return centres, spreads, axes


@inlined
def _rotate_away(matrix: Array, axes: Array, p: int, q: int) -> None:
    """Jacobi's rotation, which makes the entry at p, q of a symmetric 3 x 3 matrix zero."""
    off, gap = matrix[p, q], (matrix[q, q] - matrix[p, p]) / 2
    if abs(off) > 1e-9 * abs(gap) + 1e-30:
        tangent = off / (gap + math.copysign(math.sqrt(gap * gap + off * off), gap))
        cosine = 1 / math.sqrt(1 + tangent * tangent)
        sine, r = tangent * cosine, 3 - p - q
        matrix[p, p] -= tangent * off
        matrix[q, q] += tangent * off
        matrix[p, q] = matrix[q, p] = 0.0
        with_p, with_q = matrix[r, p], matrix[r, q]
        matrix[r, p] = matrix[p, r] = cosine * with_p - sine * with_q
        matrix[r, q] = matrix[q, r] = sine * with_p + cosine * with_q
        for a in range(3):
            axes[a, p], axes[a, q] = cosine * axes[a, p] - sine * axes[a, q], sine * axes[a, p] + cosine * axes[a, q]
