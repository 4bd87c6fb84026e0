"""Corrections by pose graphs. The given poses say where the drive is, and the LiDAR what shape it has."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.keyframes import Keyframe
from ground_refl_ros.refinement.links import LINK, Links
from ground_refl_ros.refinement.pose_graph import PoseGraph
from ground_refl_ros.refinement.registration import Pair, register
from ground_refl_ros.refinement.survey import Solution, Survey
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing.pose import Pose

# Standard deviations, as offsets: metres along x, y and z, then radians about them.
_GIVEN_PLACE = np.array([1.0, 1.0, 0.5, 0.01, 0.01, 0.05])
_GIVEN_MOTION = np.array([0.15, 0.15, 0.1, 0.005, 0.005, 0.005])
_LOOP_REACH, _LOOP_TRAVEL, _LOOP_SPACING = 10.0, 50.0, 8.0  # metres: between the two visits, driven, between loops
_LOOP_OVERLAP = 0.5


def solve_graph(
    keyframes: Sequence[Keyframe], chain: Links, survey: Survey, estimate: Solution, space: Workspace
) -> tuple[Solution, Links]:
    """Corrections from one sensor's keyframes, each linked to the next by the chain, and now to any earlier visit."""
    clock = estimate.calibration.clock
    keyframes = [one for one in keyframes if survey.covers(np.array([one.time]), clock)[0]]
    if len(keyframes) < 3:
        return estimate, Links(np.zeros(0, LINK))
    times = np.array([one.time for one in keyframes])
    given, mount = survey.given(times, clock), survey.mounted(estimate.calibration)[keyframes[0].slot]
    graph = PoseGraph(given)
    for key in range(len(keyframes)):
        graph.place(key, given[key], np.diag(1 / _GIVEN_PLACE), "Cauchy")
    for first, second in pairwise(range(len(keyframes))):
        graph.move((first, second), given[first].between(given[second]), np.diag(1 / _GIVEN_MOTION), "Huber")

    def solved_with(links: Links) -> Solution:
        moves, keys = mount.compose(links.moves).compose(mount.inverse()), np.searchsorted(times, links.times.T)
        whitening = links.records["whitening"] @ np.kron(np.eye(2), links.moves.rotation @ mount.rotation.T)
        for k in range(len(links)):
            graph.move(keys[k].tolist(), moves[k], whitening[k], "Huber")  # A loop starts out as an outlier.
        return _corrected(survey, estimate, times, given.offset_to(graph.solve()))

    chain = Links(chain.records[chain.covered(survey, clock)])
    estimate = solved_with(chain)
    loops = register(_revisits(keyframes, survey.body(times, estimate)), survey, estimate, space, far=True)
    loops = Links(loops.records[loops.records["overlap"] >= _LOOP_OVERLAP])
    return (solved_with(loops) if len(loops) else estimate), chain + loops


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


def _corrected(survey: Survey, estimate: Solution, times: Array, offsets: Array) -> Solution:
    columns = [np.interp(survey.knots, times, column) for column in _unwrapped(offsets).T]
    return replace(estimate, corrections=np.transpose(columns))


def _unwrapped(offsets: Array) -> Array:
    """Rotation vectors that pass half a turn go on growing, so that they can be interpolated."""
    offsets = offsets.copy()
    for before, turn in pairwise(offsets[:, 3:]):
        if np.linalg.norm(turn - before) > np.pi:
            turn *= 1 - 2 * np.pi / np.linalg.norm(turn)
    return offsets
