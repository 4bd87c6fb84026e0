"""Odometry put in a world: levelled, bent to close its loops, and laid on the prior if there is any."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.fitting import level_fit, robust_level_fit
from ground_refl_ros.odometry.motion import PLANAR
from ground_refl_ros.odometry.pose_prior import PosePrior
from ground_refl_ros.refinement.loops import Loop
from ground_refl_ros.refinement.pose_graph import PoseGraph
from ground_refl_ros.refinement.track import Track
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import spaced

NODE = 0.45  # seconds between the graph's poses
# Standard deviations, in metres and radians.
_MOTION = np.array([0.005, 0.005, 0.01, 4e-4, 4e-4, 2e-4])  # from one node to the next, beside the odometry's own doubt
_LOOP = np.array([0.02, 0.02, 0.02, 1e-3, 1e-3, 1e-3])
_LEAST_ERROR, _GOOD_FIX, _UNKNOWN = 0.02, 0.1, 300.0
_PERSISTENCE = 15.0  # seconds over which the prior's error is one and the same
_RIGID = 300.0  # metres over which odometry keeps its shape better than poor poses do
_STRAY = 5.0  # times its usual error, by which a position is an outlier
_ROUNDS = 2


@dataclass(frozen=True)
class Ups:
    """Which way is up in the body's axes, at each fix."""

    directions: Array  # (N, 3)
    error: float  # radians


class Anchoring:
    """For one run. `antenna` is the point of the body whose positions the prior gives."""

    def __init__(self, track: Track, ups: Ups, prior: PosePrior, antenna: Array) -> None:
        self._track, self._ups, self._antenna = track, ups, antenna
        inside = (prior.times > track.times[0] - 0.1) & (prior.times < track.times[-1] + 0.1)
        self._prior = PosePrior(prior.rows[inside], prior.errors[inside], prior.oriented)
        self.guided = bool(inside.any())
        up = np.einsum("nij,nj->i", track.poses.rotation, ups.directions)
        tilt = Rotation.from_rotvec(np.cross(up, [0, 0, 1]) / np.linalg.norm(up))
        self.poses = Pose.of(np.zeros(3), tilt.as_matrix()).compose(track.poses)
        self.misfit = np.zeros(2)  # metres between the prior and the odometry's shape, sideways and in height
        self.strays = np.zeros((0, 2))  # the time of each position that is not used, and how far off it lies
        if self.guided:
            self._judge_prior()
            self.poses = self._fitted(np.arange(len(self._prior.rows))).compose(self.poses)

    @property
    def ways(self) -> tuple[Array, Array]:
        """(N, 3) the positions that are used, and the odometry's at their times."""
        return self._prior.rows[:, 1:4], self._antennas()

    @property
    def pinned(self) -> Array:
        """For each scan, whether a position of a good stated accuracy lies within a node of it."""
        stated, times = self._prior.errors[:, 0], self._track.times
        good = self._prior.times[(stated > 0) & (stated < _GOOD_FIX)]
        near: Array = np.searchsorted(good, times + NODE) > np.searchsorted(good, times - NODE)
        return near

    def solve(self, loops: Sequence[Loop] = (), *, follow_prior: bool = True) -> None:
        ends = [index for loop in loops for index in (loop.earlier, loop.later)]
        nodes = np.union1d(spaced(self._track.times, NODE), np.array(ends, int))
        for _ in range(_ROUNDS):
            graph = PoseGraph(self.poses[nodes])
            self._add_motion(graph, nodes, loops)
            self._add_places(graph, nodes, self.guided and follow_prior)
            offsets = self.poses[nodes].offset_to(graph.solve())
            times = self._track.times
            self.poses = self.poses.nudged(np.transpose([np.interp(times, times[nodes], one) for one in offsets.T]))
        if self.guided and not follow_prior:
            self.poses = self._fitted(np.arange(len(self._prior.rows))).compose(self.poses)

    def drifts(self, loops: Sequence[Loop]) -> bool:
        """Whether the prior puts the same place in two places, as dead reckoning does."""
        if not (loops and self.guided):
            return False
        gaps, times = self._prior.rows[:, 1:3] - self._antennas()[:, :2], self._track.times
        earlier, later = np.array([[loop.earlier, loop.later] for loop in loops]).T
        first, second = (
            np.transpose([np.interp(times[end], self._prior.times, one) for one in gaps.T]) for end in (earlier, later)
        )
        closed = self.poses[earlier].compose(Pose(np.array([loop.match.move.matrix for loop in loops])))
        apart = (self.poses.position[later] - closed.position)[:, :2] + second - first
        return bool(np.median(np.linalg.norm(apart, axis=1)) > 1.0)

    def _antennas(self) -> Array:
        """Where the poses have it, at the prior's times."""
        places, times = self.poses.apply(self._antenna), self._track.times
        after = np.searchsorted(times, self._prior.times).clip(1, len(times) - 1)
        share = (self._prior.times - times[after - 1]) / (times[after] - times[after - 1])
        between: Array = places[after - 1] + share[:, None] * (places[after] - places[after - 1])
        return between

    def _fitted(self, chosen: Array, fit: Callable[..., Pose] = level_fit) -> Pose:
        prior = self._prior
        ours, given = self._antennas()[chosen], prior.rows[chosen, 1:4]
        weights = 1 / (prior.errors[chosen, 0] ** 2 + np.median(prior.errors[:, 0]) ** 2 + _LEAST_ERROR**2)
        headings = np.interp(prior.times[chosen], self._track.times, np.unwrap(self.poses.heading()))
        turns = prior.poses[chosen].heading() - headings if prior.oriented else None
        return fit(ours, given, weights, turns)

    def _judge_prior(self) -> None:
        """How well it follows the odometry's shape, and without the positions that are far from doing so.

        What the odometry's own doubt explains is not held against it.
        """
        prior, track, ours = self._prior, self._track, self._antennas()
        windows = np.cumsum(np.linalg.norm(np.diff(ours, axis=0, prepend=ours[:1]), axis=1)) // _RIGID
        gaps, drifts = np.zeros((len(ours), 3)), np.zeros(len(ours))
        for part in np.split(np.arange(len(ours)), np.flatnonzero(np.diff(windows)) + 1):
            gaps[part] = self._fitted(part, robust_level_fit).apply(ours[part]) - prior.rows[part, 1:4]
            ends = np.searchsorted(track.times, prior.times[part[[0, -1]]]).clip(0, len(track) - 1)
            drifts[part] = np.sqrt(np.trace(track.move_covariance(*ends)[:2, :2]))
        sideways = np.hypot(gaps[:, 0], gaps[:, 1])
        self.misfit = np.array([np.median(sideways), 1.5 * np.median(abs(gaps[:, 2]))])
        self._errors = self.misfit * [np.sqrt(max(1 - np.median(drifts) ** 2 / (self.misfit[0] ** 2 + 1e-12), 0)), 1]
        stray = sideways > _STRAY * (np.maximum(prior.errors[:, 0], self.misfit[0]) + drifts + _LEAST_ERROR)
        self.strays = np.column_stack([prior.times, sideways])[stray]
        self._prior = PosePrior(prior.rows[~stray], prior.errors[~stray], prior.oriented)

    def _add_motion(self, graph: PoseGraph, nodes: Array, loops: Sequence[Loop]) -> None:
        poses = self._track.poses
        for key, (first, second) in enumerate(pairwise(nodes)):
            covariance = np.diag(_MOTION**2)
            covariance[np.ix_(PLANAR, PLANAR)] += self._track.move_covariance(first, second)
            whitening = np.linalg.cholesky(np.linalg.inv(covariance)).T
            graph.move((key, key + 1), poses[first].between(poses[second]), whitening, "Huber")
        for loop in loops:
            whitening = np.diag(1 / _LOOP)
            whitening[:3, :3] = (loop.match.observability + 0.05 * np.eye(3)) / _LOOP[0]
            graph.move(np.searchsorted(nodes, [loop.earlier, loop.later]).tolist(), loop.match.move, whitening, "Huber")

    def _add_places(self, graph: PoseGraph, nodes: Array, guided: bool) -> None:
        for key, node in enumerate(nodes):
            pose, up = self.poses[node], self._ups.directions[node]
            level = pose.nudged(np.append(np.zeros(3), np.cross(pose.rotation @ up, [0, 0, 1])))
            whitening = np.diag([1 / _UNKNOWN] * 3 + [0.1] * 3) * (key == 0)
            whitening[3:, 3:] += (np.eye(3) - np.outer(up, up)) / self._ups.error
            graph.place(key, level, whitening, "Huber")
        if not guided:
            return
        prior, times = self._prior, self._track.times[nodes]
        weights = 1 / np.maximum(prior.errors, np.maximum(self._errors, _LEAST_ERROR))[:, [0, 0, 1]] ** 2
        gaps, keys = (
            prior.rows[:, 1:4] - self._antennas(),
            np.searchsorted((times[1:] + times[:-1]) / 2, prior.times),
        )
        for own in np.split(np.arange(len(keys)), np.flatnonzero(np.diff(keys)) + 1):
            key = int(keys[own[0]])
            pose, observability = self.poses[nodes[key]], np.sqrt(self._shared(weights[own].mean(axis=0), nodes, key))
            gap = (weights[own] * gaps[own]).sum(axis=0) / (weights[own].sum(axis=0) + 1e-12)
            whitening = np.zeros((6, 6))
            whitening[:3, :3] = (observability * [1, 1, prior.has_height])[:, None] * pose.rotation
            graph.place(key, pose.nudged(np.append(gap, np.zeros(3))), whitening, "Huber")

    def _shared(self, weights: Array, nodes: Array, key: int) -> Array:
        """One error lasts, so nodes share its weight: as many as the odometry can carry a position through as well."""
        ends = nodes[max(key - 1, 0) :][:2]
        step = np.trace(self._track.move_covariance(*ends)[:2, :2]) / 2 + _MOTION[0] ** 2
        shared: Array = weights / np.clip(1 / (weights * step), 1, _PERSISTENCE / NODE)
        return shared
