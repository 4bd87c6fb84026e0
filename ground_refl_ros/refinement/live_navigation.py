"""LiDAR odometry as a stream of poses. With guidance it is eased onto that, too slowly to smear a map."""

from collections import deque

import numpy as np

from ground_refl_ros.errors import InputError, log
from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.fitting import level_fit
from ground_refl_ros.refinement.guidance import Guidance
from ground_refl_ros.refinement.motion import Travel, move_along
from ground_refl_ros.refinement.odometry import Fix, Odometry
from ground_refl_ros.refinement.turns import TurnGatherer
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.lacks import UNORIENTED, Lack
from ground_refl_ros.sensing.pose import IDENTITY, Pose

_HISTORY, _GUIDANCE_ROWS = 200, 4000  # turns, and rows, that are kept
_NORTH_SHOWN = 10.0  # metres of travel after which bare positions give a heading
_LEVELLING = 200.0  # metres over which the road is level on average
_EASING = np.array([0.005] * 3 + [2e-4] * 3)  # the most that the frame moves for each metre driven
_RUN_UP = 0.07  # seconds by which a turn's first points are earlier than its time
_LOST = "LiDAR odometry was lost, so nothing more can be added to this map; start a new one, or give any poses"


class LiveNavigator:
    """`antenna` is the point of the body whose positions guide it. A map is not continued past a loss; a pose is."""

    def __init__(self, lack: Lack, mount: Array, antenna: Array, *, mapping: bool) -> None:
        self._lack, self._antenna, self._mapping = lack, antenna, mapping
        self._gatherer, self._odometry = TurnGatherer(mount, 0.0), Odometry(self._hint)
        self._given = np.zeros((0, 8))
        self._fixes: deque[Fix] = deque(maxlen=_HISTORY)
        self._frame: Pose | None = None  # the world from this run's own
        self._latest: Pose | None = None
        self.fault, self._lost = "", False

    def add_guidance(self, rows: Array) -> None:
        rows = np.vstack([self._given[self._given[:, 0] < rows[0, 0]], rows])[-_GUIDANCE_ROWS:]
        self._given = rows[np.unique(rows[:, 0], return_index=True)[1]]

    def add(self, sweep: Sweep) -> Array:
        """Rows of t x y z qx qy qz qw: usually one for each turn."""
        if self._lost:
            raise InputError(_LOST)
        turn = self._gatherer.add(sweep)
        placed = [one for _, fix in (self._odometry.add(turn) if turn else []) for one in self._placed(fix)]
        if placed:
            self.fault = ""
        elif turn:
            self.fault = "LiDAR odometry, which needs walls, poles or a textured road"
            self.fault += f", and {_NORTH_SHOWN:g} m of travel to find north" * (self._lack is Lack.ORIENTATION)
        return np.array([[time, *pose.columns()] for time, pose in placed]).reshape(-1, 8)

    def _hint(self, time: float) -> Travel | None:
        recent = self._given[self._given[:, 0] > time - 3]
        return Guidance(recent, np.zeros((len(recent), 2)), self._lack not in UNORIENTED).hint(time)

    def _placed(self, fix: Fix) -> list[tuple[float, Pose]]:
        if self._fixes and fix.run != self._fixes[-1].run:
            log.warning("LiDAR odometry was lost from %.1f to %.1f s", self._fixes[-1].time, fix.time)
            if self._mapping and self._lack is Lack.POSES:
                self._lost = True
                return []
            self._frame = None
            self._fixes.clear()
        self._fixes.append(fix)
        if self._frame is not None:
            self._frame = self._eased(self._frame)
            new = [(fix.time, fix.pose)]
        else:
            self._frame, first = self._first_frame(), self._fixes[0]
            before = first.time - _RUN_UP, first.pose.compose(move_along(first.twist, -_RUN_UP))
            new = [before, *((one.time, one.pose) for one in self._fixes)]
        if self._frame is None:
            return []
        self._latest = self._frame.compose(fix.pose)
        return [(time, self._frame.compose(pose)) for time, pose in new]

    def _eased(self, frame: Pose) -> Pose:
        fix = self._fixes[-1]
        pose, metres = frame.compose(fix.pose), np.linalg.norm(fix.pose.position - self._fixes[-2].pose.position)
        offset = np.zeros(6)
        if self._lack is not Lack.POSES and (correction := self._fitted(frame)):
            offset = np.clip(pose.offset_to(correction.compose(pose)), -metres * _EASING, metres * _EASING)
        offset[3:] += self._tilt(pose) * metres / _LEVELLING
        return pose.nudged(offset).compose(fix.pose.inverse())

    def _tilt(self, pose: Pose) -> Array:
        """The rotation vector that gives the latest pose the guidance's roll and pitch, or none."""
        rows = self._given if self._lack not in UNORIENTED else self._given[:0]
        nearest = rows[np.argsort(abs(rows[:, 0] - self._fixes[-1].time))[:1], 1:]
        up = Pose.from_columns(nearest[0]).rotation[2] if len(nearest) else np.eye(3)[2]
        tilt: Array = np.cross(pose.rotation @ up, [0, 0, 1])
        return tilt

    def _first_frame(self) -> Pose | None:
        if self._lack is Lack.POSES:
            return self._latest or IDENTITY
        level = IDENTITY.nudged(np.append(np.zeros(3), self._tilt(self._fixes[-1].pose)))
        return fitted.compose(level) if (fitted := self._fitted(level)) else None

    def _fitted(self, frame: Pose) -> Pose | None:
        """What lays the latest turns, in that frame, on the guidance."""
        times, poses = (
            np.array([one.time for one in self._fixes]),
            frame.compose(Pose(np.array([one.pose.matrix for one in self._fixes]))),
        )
        given = self._given[(self._given[:, 0] >= times[0]) & (self._given[:, 0] <= times[-1])]
        if not len(given):
            return None
        ours = np.transpose([np.interp(given[:, 0], times, column) for column in poses.apply(self._antenna).T])
        if self._lack in UNORIENTED:
            return (
                level_fit(ours, given[:, 1:4], np.ones(len(ours)), None)
                if np.ptp(ours[:, :2], axis=0).max() > _NORTH_SHOWN
                else None
            )
        turns = rigid.yaw_of(given[:, 4:]) - np.interp(given[:, 0], times, np.unwrap(poses.heading()))
        return level_fit(ours, given[:, 1:4], np.ones(len(ours)), turns)
