"""One keyframe's pose in another's frame, by small_gicp, with the directions in which the scene really fixes it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.jobs import threads
from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.keyframes import Keyframe
from ground_refl_ros.refinement.links import LINK, Links
from ground_refl_ros.refinement.survey import Solution, Survey
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing.pose import Pose

REACHES = (2.5, 0.6)  # metres between corresponding points, first to get near and then to be exact
_FAR_REACHES = (6.0, *REACHES)
_NEIGHBOURS = 12
_LEAST_OVERLAP = 0.35
_WEAKEST = 0.02  # of the firmest direction. Noise in the normals of flat ground and walls gives about half of this.
_SHIFT_ERROR, _TURN_ERROR = 0.03, 0.002  # metres and radians, of a good registration
_SWEEP_TIMES = np.linspace(-0.1, 0.1, 21)
_PAIRS_A_JOB = 12

Pair = tuple[Keyframe, Keyframe]


@dataclass(frozen=True)
class _PosedKeyframe:
    keyframe: Keyframe
    path: Pose  # the sensor in the world at each of _SWEEP_TIMES

    @property
    def middle(self) -> Pose:
        return self.path[len(_SWEEP_TIMES) // 2]


class Cloud:
    """(N, 3) points, made ready for registration."""

    def __init__(self, xyz: Array) -> None:
        import small_gicp

        self.points = small_gicp.PointCloud(xyz)
        self.tree = small_gicp.KdTree(self.points)
        # It holds the GIL, so no other job runs meanwhile. `align` keeps to one thread, or its sums would vary.
        small_gicp.estimate_normals_covariances(
            self.points, self.tree, num_neighbors=_NEIGHBOURS, num_threads=threads()
        )

    @functools.cached_property
    def _surfaces(self) -> tuple[Array, Array]:
        return np.array(self.points.points())[:, :3], np.array(self.points.normals())[:, :3]

    def gaps(self, xyz: Array, reach: float) -> Array:
        """How far each point lies off the nearest surface. Infinite if none is within reach."""
        nearest, squares = map(np.array, self.tree.batch_nearest_neighbor_search(xyz))
        points, normals = self._surfaces
        return np.where(squares < reach**2, abs(((xyz - points[nearest]) * normals[nearest]).sum(axis=1)), np.inf)


@dataclass(frozen=True)
class CloudMatch:
    move: Pose  # the source in the target's frame
    overlap: float  # the share of the source's points that have a counterpart
    observability: Array  # (3, 3) in the source's axes: 1 along directions that the scene fixes, and 0 along the others


def align(
    target: Cloud, source: Cloud, guess: Pose, reaches: Sequence[float], weakest: float = _WEAKEST
) -> CloudMatch | None:
    import small_gicp

    move = guess.matrix
    for reach in reaches:
        limits = {
            "max_correspondence_distance": reach,
            "translation_epsilon": reach / 100,
            "rotation_epsilon": reach / 1000,
        }
        result = small_gicp.align(target.points, source.points, target.tree, move, **limits)
        move = np.array(result.T_target_source)
    if not result.num_inliers or not np.isfinite(move).all():
        return None
    return CloudMatch(Pose(move), result.num_inliers / source.points.size(), _observability(result.H[3:, 3:], weakest))


def observability_of(covariance: Array) -> Array:
    """As in `CloudMatch`, for a move whose x and y have this (2, 2) covariance."""
    variances, axes = np.linalg.eigh(covariance)
    observability = np.eye(3)
    observability[:2, :2] = axes * (_SHIFT_ERROR / np.sqrt(variances + _SHIFT_ERROR**2)) @ axes.T
    return observability


def link_of(slots: Sequence[int], times: Sequence[float], match: CloudMatch) -> tuple[object, ...]:
    """A record of LINK."""
    whitening, turn = np.eye(6) / _TURN_ERROR, match.move.rotation
    whitening[:3, :3] = turn @ match.observability @ turn.T / _SHIFT_ERROR
    return slots, times, match.move.matrix, whitening, match.overlap


def register(
    pairs: Sequence[Pair], survey: Survey, estimate: Solution, space: Workspace, *, far: bool = False
) -> Links:
    """Starts from the estimate, which may be metres off if `far`. Pairs that do not overlap are left out."""

    def posed(one: Keyframe) -> _PosedKeyframe:
        return _PosedKeyframe(one, survey.sensor(one.slot, one.time + _SWEEP_TIMES, estimate))

    starts, reaches = range(0, len(pairs), _PAIRS_A_JOB), _FAR_REACHES if far else REACHES
    jobs = (([(posed(a), posed(b)) for a, b in pairs[at : at + _PAIRS_A_JOB]], reaches) for at in starts)
    found = [np.zeros(0, LINK)]
    for done, links in enumerate(space.run(_register_all, jobs), 1):
        found.append(links[links["overlap"] >= _LEAST_OVERLAP])
        space.progress("Registering", done, len(starts))
    return Links(np.concatenate(found))


def _register_all(pairs: list[tuple[_PosedKeyframe, _PosedKeyframe]], reaches: Sequence[float]) -> Array:
    by_keyframe = {one.keyframe: one for pair in pairs for one in pair}
    prepared = functools.cache(lambda keyframe: Cloud(_deskewed(by_keyframe[keyframe])))
    links = []
    for first, second in pairs:
        ends = first.keyframe, second.keyframe
        if match := align(prepared(ends[0]), prepared(ends[1]), first.middle.between(second.middle), reaches):
            links.append(link_of([end.slot for end in ends], [end.time for end in ends], match))
    return np.array(links, LINK)


def _deskewed(one: _PosedKeyframe) -> Array:
    points = one.keyframe.points.read()
    nearest = np.rint(np.interp(points["delay"], _SWEEP_TIMES, np.arange(len(_SWEEP_TIMES)))).astype(int)
    return one.middle.between(one.path)[nearest].apply(points["xyz"].astype(np.float64))


def _observability(information: Array, weakest: float) -> Array:
    strengths, axes = np.linalg.eigh(information)
    observability: Array = axes * np.clip(strengths / strengths[-1] / weakest - 1, 0, 1) @ axes.T
    return observability
