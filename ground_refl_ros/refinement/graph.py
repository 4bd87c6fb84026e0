"""Pose graphs, in GTSAM. The given poses say where the drive is, and the LiDAR what shape it has."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.keyframes import Keyframe
from ground_refl_ros.refinement.links import LINK, Links
from ground_refl_ros.refinement.pose import Pose
from ground_refl_ros.refinement.registration import Pair, register
from ground_refl_ros.refinement.survey import Estimate, Survey
from ground_refl_ros.refinement.workspace import Workspace

# Standard deviations, as offsets: metres along x, y and z, then radians about them.
_GIVEN_PLACE = np.array([1.0, 1.0, 0.5, 0.01, 0.01, 0.05])
_GIVEN_MOTION = np.array([0.15, 0.15, 0.1, 0.005, 0.005, 0.005])
_REFINED_MOTION = np.array([0.004, 0.004, 0.004, 1e-4, 1e-4, 1e-4])  # from one knot to the next
_MATCHED_PLACE = np.array([0.01, 0.01, 0.02, 1.0, 1.0, 1e-3])
_OUTLIER = 3.0
_LOOP_REACH, _LOOP_TRAVEL, _LOOP_SPACING = 10.0, 50.0, 8.0  # metres: between the two visits, driven, between loops
_LOOP_OVERLAP = 0.5


class _Graph:
    def __init__(self, start: Pose) -> None:
        import gtsam

        self._gtsam, self._factors, self._values = gtsam, gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._origin = Pose.of(start.position[0], np.eye(3))  # UTM-sized coordinates would cost precision.
        for key, matrix in enumerate(self._origin.between(start).matrix):
            self._values.insert(key, gtsam.Pose3(matrix))

    def place(self, key: int, pose: Pose, sigmas: Array, loss: str) -> None:
        local = self._gtsam.Pose3(self._origin.between(pose).matrix)
        self._factors.add(self._gtsam.PriorFactorPose3(key, local, self._noise(np.diag(1 / sigmas), loss)))

    def move(self, keys: Sequence[int], move: Pose, whitening: Array, loss: str) -> None:
        """`whitening` is for offsets along the axes of the second pose."""
        between, noise = self._gtsam.Pose3(move.matrix), self._noise(whitening, loss)
        self._factors.add(self._gtsam.BetweenFactorPose3(keys[0], keys[1], between, noise))

    def _noise(self, whitening: Array, loss: str) -> Any:
        models, rotation_first = self._gtsam.noiseModel, np.roll(whitening, 3, axis=1)
        plain = models.Gaussian.Information(rotation_first.T @ rotation_first + 1e-6 * np.eye(6))
        return models.Robust.Create(getattr(models.mEstimator, loss).Create(_OUTLIER), plain)

    def solve(self) -> Pose:
        self._values = self._gtsam.LevenbergMarquardtOptimizer(self._factors, self._values).optimize()
        local = np.array([self._values.atPose3(key).matrix() for key in range(self._values.size())])
        return self._origin.compose(Pose(local))


def solve_graph(
    keyframes: Sequence[Keyframe], survey: Survey, estimate: Estimate, space: Workspace
) -> tuple[Estimate, Links]:
    """Corrections from one sensor's keyframes, each registered to the next and to any earlier visit."""
    clock = estimate.calibration.clock
    keyframes = [one for one in keyframes if survey.covers(np.array([one.time]), clock)[0]]
    if len(keyframes) < 3:
        return estimate, Links(np.zeros(0, LINK))
    times = np.array([one.time for one in keyframes])
    given, mount = survey.given(times, clock), survey.mounted(estimate.calibration)[keyframes[0].slot]
    graph = _Graph(given)
    for key in range(len(keyframes)):
        graph.place(key, given[key], _GIVEN_PLACE, "Cauchy")
    for first, second in pairwise(range(len(keyframes))):
        graph.move((first, second), given[first].between(given[second]), np.diag(1 / _GIVEN_MOTION), "Huber")

    def solved_with(links: Links) -> Estimate:
        moves, keys = mount.compose(links.moves).compose(mount.inverse()), np.searchsorted(times, links.times.T)
        whitening = links.records["whitening"] @ np.kron(np.eye(2), links.moves.rotation @ mount.rotation.T)
        for k in range(len(links)):
            graph.move(keys[k].tolist(), moves[k], whitening[k], "Huber")  # A loop starts out as an outlier.
        return _corrected(survey, estimate, times, given.offset_to(graph.solve()))

    chain = register(list(pairwise(keyframes)), survey, estimate, space)
    estimate = solved_with(chain)
    loops = register(_revisits(keyframes, survey.body(times, estimate)), survey, estimate, space, far=True)
    loops = Links(loops.records[loops.records["overlap"] >= _LOOP_OVERLAP])
    return (solved_with(loops) if len(loops) else estimate), chain + loops


def anchor(survey: Survey, estimate: Estimate, times: Array, matched: Pose) -> Estimate:
    """Bend a drive as little as possible, so that it passes through the poses at which it fits a map."""
    own, knots = survey.body(survey.knots, estimate), np.rint(np.add(*survey.knots_at(times))).astype(int)
    # Each match is carried to its nearest knot, and each knot starts as its nearest match would move it.
    moves = matched.compose(survey.body(times, estimate).inverse())
    graph = _Graph(moves[KDTree(times[:, None]).query(survey.knots[:, None])[1]].compose(own))
    for key in range(len(survey.knots)):
        graph.place(key, own[key], _GIVEN_PLACE * [3, 3, 3, 0.1, 0.1, 3], "Cauchy")
    for first, second in pairwise(range(len(survey.knots))):
        graph.move((first, second), own[first].between(own[second]), np.diag(1 / _REFINED_MOTION), "Huber")
    for index, key in enumerate(knots):
        graph.place(int(key), moves[index].compose(own[key]), _MATCHED_PLACE, "Huber")
    offsets = survey.given(survey.knots, estimate.calibration.clock).offset_to(graph.solve())
    return replace(estimate, corrections=_unwrapped(offsets))


def _revisits(keyframes: Sequence[Keyframe], poses: Pose) -> list[Pair]:
    """Every few metres, the nearest keyframe of an earlier pass on the same level."""
    places = poses.position * [1, 1, 3]
    travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(poses.position, axis=0), axis=1)))
    tree, pairs = KDTree(places), []
    for later in np.unique(travelled // _LOOP_SPACING, return_index=True)[1]:
        near = tree.query_ball_point(places[later], _LOOP_REACH)
        if earlier := [key for key in sorted(near) if travelled[key] < travelled[later] - _LOOP_TRAVEL]:
            pairs.append(
                (keyframes[earlier[np.linalg.norm(places[earlier] - places[later], axis=1).argmin()]], keyframes[later])
            )
    return pairs


def _corrected(survey: Survey, estimate: Estimate, times: Array, offsets: Array) -> Estimate:
    columns = [np.interp(survey.knots, times, column) for column in _unwrapped(offsets).T]
    return replace(estimate, corrections=np.transpose(columns))


def _unwrapped(offsets: Array) -> Array:
    """Rotation vectors that pass half a turn go on growing, so that they can be interpolated."""
    offsets = offsets.copy()
    for before, turn in pairwise(offsets[:, 3:]):
        if np.linalg.norm(turn - before) > np.pi:
            turn *= 1 - 2 * np.pi / np.linalg.norm(turn)
    return offsets
