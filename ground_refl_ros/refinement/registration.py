"""One keyframe's pose in another's frame, by small_gicp, with the directions in which the scene really fixes it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.keyframes import Keyframe
from ground_refl_ros.refinement.links import LINK, Links
from ground_refl_ros.refinement.pose import Pose
from ground_refl_ros.refinement.survey import Estimate, Survey
from ground_refl_ros.refinement.workspace import Workspace

_REACHES = (2.5, 0.6)  # metres between corresponding points, first to get near and then to be exact
_FAR_REACHES = (6.0, *_REACHES)
_NEIGHBOURS = 12
_LEAST_OVERLAP = 0.35
_WEAKEST = 0.02  # of the firmest direction. Noise in the normals of flat ground and walls gives about half of this.
_SHIFT_ERROR, _TURN_ERROR = 0.03, 0.002  # metres and radians, of a good registration
_SWEEP_TIMES = np.linspace(-0.1, 0.1, 21)
_PAIRS_A_JOB = 12

Pair = tuple[Keyframe, Keyframe]


@dataclass(frozen=True)
class _Scan:
    keyframe: Keyframe
    path: Pose  # the sensor in the world at each of _SWEEP_TIMES

    @property
    def middle(self) -> Pose:
        return self.path[len(_SWEEP_TIMES) // 2]


def register(
    pairs: Sequence[Pair], survey: Survey, estimate: Estimate, space: Workspace, *, far: bool = False
) -> Links:
    """Starts from the estimate, which may be metres off if `far`. Pairs that do not overlap are left out."""

    def scan(one: Keyframe) -> _Scan:
        return _Scan(one, survey.sensor(one.slot, one.time + _SWEEP_TIMES, estimate))

    starts, reaches = range(0, len(pairs), _PAIRS_A_JOB), _FAR_REACHES if far else _REACHES
    jobs = (([(scan(a), scan(b)) for a, b in pairs[at : at + _PAIRS_A_JOB]], reaches) for at in starts)
    found = [np.zeros(0, LINK)]
    for done, links in enumerate(space.run(_register_all, jobs), 1):
        found.append(links[links["overlap"] >= _LEAST_OVERLAP])
        space.progress("Registering", done, len(starts))
    return Links(np.concatenate(found))


def _register_all(pairs: list[tuple[_Scan, _Scan]], reaches: Sequence[float]) -> Array:
    import small_gicp

    scans = {scan.keyframe: scan for pair in pairs for scan in pair}

    @functools.cache
    def prepared(keyframe: Keyframe) -> tuple[Any, Any]:
        cloud = small_gicp.PointCloud(_deskewed(scans[keyframe]))
        tree = small_gicp.KdTree(cloud)
        small_gicp.estimate_covariances(cloud, tree, num_neighbors=_NEIGHBOURS)
        return cloud, tree

    links = []
    for first, second in pairs:
        (target, tree), (source, _) = prepared(first.keyframe), prepared(second.keyframe)
        move = first.middle.between(second.middle).matrix
        for reach in reaches:
            tolerances = {"translation_epsilon": reach / 100, "rotation_epsilon": reach / 1000}
            result = small_gicp.align(target, source, tree, move, max_correspondence_distance=reach, **tolerances)
            move = np.array(result.T_target_source)
        if result.num_inliers and np.isfinite(move).all():
            whitening, ends = np.eye(6) / _TURN_ERROR, (first.keyframe, second.keyframe)
            whitening[:3, :3] = move[:3, :3] @ _firmness(result.H[3:, 3:]) @ move[:3, :3].T / _SHIFT_ERROR
            overlap = result.num_inliers / source.size()
            links.append(([end.slot for end in ends], [end.time for end in ends], move, whitening, overlap))
    return np.array(links, LINK)


def _deskewed(scan: _Scan) -> Array:
    points = scan.keyframe.points.read()
    nearest = np.rint(np.interp(points["delay"], _SWEEP_TIMES, np.arange(len(_SWEEP_TIMES)))).astype(int)
    return scan.middle.between(scan.path)[nearest].apply(points["xyz"].astype(np.float64))


def _firmness(information: Array) -> Array:
    """(3, 3): 1 along directions that the scene fixes, and 0 along those that it does not."""
    strengths, axes = np.linalg.eigh(information)
    firmness: Array = axes * np.clip(strengths / strengths[-1] / _WEAKEST - 1, 0, 1) @ axes.T
    return firmness
