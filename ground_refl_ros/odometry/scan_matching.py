"""One scan laid on the surfaces that earlier ones saw, point to plane, with what that really tells of the motion.

A library's registration gives a pose. Odometry needs more: a prior, a gate for each point that follows from that prior,
and an information that is zero along a tunnel, where the noise in the normals would pass for some.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.motion import SURPRISE, Motion, move_along
from ground_refl_ros.odometry.planes import Planes, Surfaces
from ground_refl_ros.odometry.scans import LOW, STANDING, Scan, deskewed
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.thinning import one_a_voxel, voxel_keys

_POINTS = {LOW: 1000, STANDING: 2000}  # Most of a sweep is road, which says least.
_SPACING = 1.0  # metres. Denser, near things would outweigh far ones, and a small error in range would scale the way.
_NOISE = 0.04  # metres by which a point lies off a true plane
_LEVEL = 0.95  # the least vertical part of the road's normal
_LEAST_SLANT = 0.1  # radians by which any normal may be wrong
_LEAST_SUPPORT = 15.0  # points' worth of normals along a direction, which chance and the edges of walls do not reach
_ELSEWHERE, _SAME_PLACE = 0.8, 1.0  # metres
_ESCORT = 0.02  # the weight of a point that may be travelling with the vehicle
_INDEPENDENT = 0.5  # the share of the points that count as such; neighbours share their errors
_GATES = (1.0, 1.0, 0.5, 0.25, 0.1, 0.0, 0.0)  # at each step, the share of the prior's doubt that widens the gate
_LEAST_UPRIGHTS = 100  # points. With fewer, the fit is judged on the ground too.
_STALE = 0.15  # metres that points may move before their planes are looked for again
_ON_A_SURFACE = 0.1  # metres


@dataclass(frozen=True)
class Registered:
    motion: Motion
    still: Array  # (N,) from 0 to 1: how well each upright point of the scan lies on a surface

    @property
    def fit(self) -> float:
        return float(self.still.mean())


def register(
    surfaces: Surfaces, scan: Scan, start: Pose, seconds: float, prior: Motion, recent: Sequence[Scan]
) -> Registered:
    """The motion since the body stood at `start`, that many seconds before the scan.

    What was at the same place about the body in one of the `recent` scans, from elsewhere, may be a wall along the
    road, or a lorry that keeps pace. It counts only where little else tells.
    """
    returns = np.concatenate([_evenly(scan.of(kind), most) for kind, most in _POINTS.items()])
    standing = returns["kind"] == STANDING
    unmoved = _unmoved(returns, _elsewhere(scan, recent, float(np.linalg.norm(prior.twist[:2]))))
    prior_information = np.linalg.inv(prior.covariance)
    motion = prior
    paired_at = np.full((len(returns), 3), np.inf)
    for share in _GATES:
        pose, points = start.compose(move_along(motion.twist, seconds)), deskewed(returns, motion.twist)
        placed = points @ pose.rotation.T + pose.position
        if np.sqrt(_dots(placed - paired_at, placed - paired_at)).mean() > _STALE:
            planes, paired_at = surfaces.planes(placed), placed
            variances, sure_normals = _NOISE**2 + planes.variances, _beyond_doubt(planes)
        gaps = _dots(placed - planes.centres, planes.normals)
        normals = sure_normals @ pose.rotation
        slopes = seconds * np.hstack([normals, np.cross(points, normals)])
        gates = variances + share**2 * _dots(slopes @ prior.covariance, slopes)
        trust = np.where(unmoved & (standing | (abs(normals[:, 2]) < _LEVEL)), _ESCORT, 1.0)
        weights = _INDEPENDENT * trust / variances / (1 + gaps**2 / gates / SURPRISE) ** 2
        covariance = np.linalg.inv(slopes.T * weights @ slopes + prior_information)
        pull = prior_information @ (prior.twist - motion.twist) - slopes.T @ (weights * gaps)
        motion = Motion(motion.twist + covariance @ pull, covariance)
    still = np.exp(-((gaps / _ON_A_SURFACE) ** 2) / 2) * np.isfinite(variances)
    return Registered(motion, still[standing] if standing.sum() > _LEAST_UPRIGHTS else still)


def _dots(first: Array, second: Array) -> Array:
    """Row by row."""
    dots: Array = np.einsum("ij,ij->i", first, second)
    return dots


def _beyond_doubt(planes: Planes) -> Array:
    """The normals without those level parts that may be mere noise, along the scene's firmest direction and across."""
    level = planes.normals[:, :2]
    axes = np.linalg.eigh(level.T / (planes.variances + _NOISE**2) @ level)[1]
    level = level @ axes
    level *= abs(level) > np.minimum(_LEAST_SLANT + SURPRISE * planes.slants, 0.7)[:, None]
    level *= np.isfinite(planes.variances) @ level**2 > _LEAST_SUPPORT
    return np.column_stack([level @ axes.T, planes.normals[:, 2]])


def _elsewhere(scan: Scan, recent: Sequence[Scan], speed: float) -> Scan | None:
    far = [one for one in recent if abs(one.time - scan.time) * speed > _ELSEWHERE]
    return min(far, key=lambda one: abs(one.time - scan.time), default=None)


def _unmoved(returns: Array, elsewhere: Scan | None) -> Array:
    if elsewhere is None:
        return np.zeros(len(returns), bool)
    here, before = (voxel_keys(one["xyz"], _SAME_PLACE) for one in (returns, elsewhere.of(LOW, STANDING)))
    before.sort()
    found: Array = before.take(np.searchsorted(before, here), mode="clip") == here
    return found


def _evenly(returns: Array, most: int) -> Array:
    spread = one_a_voxel(returns["xyz"], _SPACING)
    chosen: Array = returns.take(spread[np.linspace(0, len(spread) - 1, min(len(spread), most)).astype(int)])
    return chosen
