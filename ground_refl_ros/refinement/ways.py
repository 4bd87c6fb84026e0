"""A stored drive's trajectory, as the graph of all drives sees it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.fitting import robust_level_fit
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import spaced, unflipped_turns
from ground_refl_ros.store.placement import Placement

NODE = 0.5  # seconds between the graph's poses
REACH = 20.0  # metres from the vehicle at which a turn is reckoned as a move
_OTHER_FRAME, _OTHER_NORTH, _OTHER_DATUM = 15.0, 0.1, 3.0  # metres, radians and metres that no receiver is off by
_LEEWAY, _DRIFT = 1.0, 0.03  # the most that a drive's shape is off: metres, and a share of the way
_STILL = 0.004  # metres by which a node must move for its pieces to be made again


@dataclass(frozen=True)
class Way:
    rows: Array  # t x y z qx qy qz qw: its own poses
    placement: Placement
    accuracy: Array  # rows of t, and their sigmas sideways and in height. Empty if they do not say where it is.

    @cached_property
    def nodes(self) -> Array:
        """Their times."""
        times: Array = self.rows[spaced(self.rows[:, 0], NODE), 0]
        return times

    @cached_property
    def poses(self) -> Pose:
        """At the nodes, in the map."""
        return self.placed(self.nodes)

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(np.hstack([self.rows[:, :4], unflipped_turns(self.rows)]).T)

    def own(self, times: Array) -> Pose:
        return Pose.from_columns(np.transpose([np.interp(times, self._columns[0], one) for one in self._columns[1:]]))

    def unbent(self, times: Array) -> Pose:
        return self.placement.frame.compose(self.own(times))

    def placed(self, times: Array) -> Pose:
        return self.placement.apply(times, self.own(times))

    def node_at(self, times: Array) -> Array:
        return np.searchsorted((self.nodes[1:] + self.nodes[:-1]) / 2, times)

    def travelled(self, times: Array) -> Array:
        metres: Array = np.interp(times, self.nodes, self._metres)
        return metres

    @cached_property
    def _metres(self) -> Array:
        return np.append(0, np.cumsum(np.linalg.norm(np.diff(self.poses.position, axis=0), axis=1)))

    def bent_through(self, times: Array, poses: Pose) -> "Way":
        bends = np.column_stack([times, self.unbent(times).offset_to(poses)])
        return replace(self, placement=Placement(self.placement.frame, bends))

    def moved(self, move: Pose) -> "Way":
        """As a whole, with the frame of its poses."""
        turned = replace(self, placement=Placement(move.compose(self.placement.frame)))
        return turned.bent_through(self.nodes, move.compose(self.poses))

    def reframed(self, times: Array, found: Pose) -> "Way":
        """In the frame that these poses in the map show, as far as it is not the one that its own poses claim."""
        ours = self.placed(times)
        turns, gap = found.heading() - ours.heading(), np.median(found.position - ours.position, axis=0)
        turn = np.angle(np.exp(1j * turns).sum())
        if np.hypot(*gap[:2]) > _OTHER_FRAME or abs(turn) > _OTHER_NORTH:
            fit = robust_level_fit(ours.position, found.position, np.ones(len(times)), turns)
            return replace(self.moved(fit), accuracy=np.zeros((0, 3)))
        return self.moved(Pose.shifted(0.0, 0.0, gap[2])) if abs(gap[2]) > _OTHER_DATUM else self

    def can_pass_through(self, times: Array, found: Pose) -> Array:
        """Which of these poses, in rising time, belong to the largest set that its shape allows."""
        own, travelled = self.own(times), self.travelled(times)

        def agree(first: Array | int, second: Array | int) -> Array:
            miss = found[first].compose(own[first].between(own[second])).position - found.position[second]
            near: Array = np.linalg.norm(miss, axis=-1) < _LEEWAY + _DRIFT * abs(travelled[second] - travelled[first])
            return near

        every, kept = np.arange(len(times)), np.zeros(len(times), bool)
        for run in sorted(np.split(every, np.flatnonzero(~agree(every[:-1], every[1:])) + 1), key=len, reverse=True):
            others = every[kept]
            kept[run] = not len(others) or agree(others[abs(others - run[0]).argmin()], run[0])
        return kept

    def moves_from(self, before: "Way") -> Array:
        """Metres, at each node."""
        moves: Array = np.linalg.norm(self.poses.position - before.poses.position, axis=1)
        return moves

    def settled(self, before: "Way") -> "Way":
        """Fit to be stored. What has hardly moved stays exactly as it was."""
        placement, change = self.placement, before.poses.offset_to(self.poses)
        still = np.linalg.norm(change * np.repeat([1, REACH], 3), axis=1) < _STILL
        if still.all():
            return replace(self, placement=before.placement)
        offsets = placement.offsets(self.nodes).round(6)
        if np.array_equal(placement.frame.matrix, before.placement.frame.matrix):
            offsets[still] = before.placement.offsets(self.nodes)[still]
        return replace(self, placement=Placement(placement.frame, np.column_stack([self.nodes, offsets])))
