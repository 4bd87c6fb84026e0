"""LiDAR odometry as a stream of poses. With a prior it is eased onto that, too slowly to smear a map."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ground_refl_ros.errors import log
from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.fitting import level_fit
from ground_refl_ros.odometry.motion import move_along, twist_of
from ground_refl_ros.odometry.scans import Scan, ScanGatherer
from ground_refl_ros.odometry.tracker import Fix, Odometry
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.trajectory import Trajectory

_HISTORY = 200  # scans that are kept
_NORTH_SHOWN = 10.0  # metres of travel after which bare positions give a heading
_LEVELLING = 200.0  # metres over which the road is level on average
_EASING = np.array([0.005] * 3 + [2e-4] * 3)  # the most that the frame moves for each metre driven
_SURE = 0.1  # m/s: the most doubt of the speed at which the next scan may be left out
_RUN_UP = 0.07  # seconds by which a scan's first points are earlier than its time


class LiveNavigator:
    """`antenna` is the point of the body whose positions guide it, or None if none do.

    Then it goes on after a loss from where it was, and `lost_at` is the last time at which that was right.
    Bare positions show north only after some travel. Unless it is `eager`, it waits for that.
    """

    def __init__(self, mount: Array, antenna: Array | None, *, eager: bool = False) -> None:
        self._eager, self._northless = eager, False
        self.world: Pose | None = None if antenna is None else IDENTITY  # the prior's frame from that of the rows
        self.fix: Fix | None = None  # the latest, in the frame of the rows
        self._antenna, self._aids = antenna, Aids()
        self._gatherer, self._odometry = ScanGatherer(mount, 0.0), Odometry(lambda: self._aids)
        self._fixes: deque[Fix] = deque(maxlen=_HISTORY)
        self._frame: Pose | None = None  # the world from this run's own
        self._placed_at = -np.inf  # the stamp that ended the latest scan to be taken
        self.fault, self.lost_at = "", -np.inf

    def add(self, sweep: Sweep, aids: Aids, rest: float = 0.0) -> Array:
        """Rows of t x y z qx qy qz qw: one for each scan, but for `rest` seconds after one whose motion is sure."""
        sure = self._fixes and np.trace(self._fixes[-1].covariance[:2, :2]) < _SURE**2
        resting = rest and sure and 0 < sweep.stamp - self._placed_at < rest
        scan, self._aids = self._gatherer.add(sweep, wanted=not resting), aids
        self._placed_at = sweep.stamp if scan else self._placed_at
        return self._rows_of(scan)

    def go_on_from(self, known: Trajectory, sweeps: Sequence[Sweep]) -> Array | None:
        """The rows after the last known pose. None unless the poses cover some of the sweeps."""
        scans = [scan for sweep in sweeps if (scan := self._gatherer.add(sweep))]
        spans = ((scan, known.at(scan.time - np.array([_RUN_UP, 0.0]))) for scan in scans)
        covered = [(scan, poses) for scan, poses in spans if poses]
        if not covered:
            return None
        self._frame, placed = covered[0][1][1], []
        for scan, poses in covered:
            twist = twist_of(poses[0].between(poses[1]), _RUN_UP)
            placed.append((scan, Fix(scan.time, self._frame.between(poses[1]), twist, _SURE**2 * np.eye(3), 1)))
        self._odometry.resume(placed)
        self._fixes.extend(fix for _, fix in placed)
        rows = np.vstack([self._rows_of(scan if scan.time > placed[-1][0].time else None) for scan in scans])
        later: Array = rows[rows[:, 0] > known.end]
        return later

    def run_out(self) -> Array:
        """A last row, which covers the rest of the last scan."""
        if (fix := self.fix) is None:
            return np.zeros((0, 8))
        return np.array([[fix.time + _RUN_UP, *fix.pose.compose(move_along(fix.twist, _RUN_UP)).columns()]])

    def _rows_of(self, scan: Scan | None) -> Array:
        placed = [one for _, fix in (self._odometry.add(scan) if scan else []) for one in self._placed(fix)]
        if placed:
            self.fault = ""
        elif scan:
            self.fault = "LiDAR odometry, which needs walls, poles or a textured road"
            self.fault += f", and {_NORTH_SHOWN:g} m of travel to find north" * (
                self._antenna is not None and not (self._aids.poses.oriented or self._eager)
            )
        return np.array([[time, *pose.columns()] for time, pose in placed]).reshape(-1, 8)

    def _placed(self, fix: Fix) -> list[tuple[float, Pose]]:
        if self._fixes and fix.run != self._fixes[-1].run:
            log.warning("LiDAR odometry was lost from %.1f to %.1f s", self._fixes[-1].time, fix.time)
            if self._antenna is None:
                self.lost_at = self._fixes[-1].time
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
        self.fix = replace(fix, pose=self._frame.compose(fix.pose))
        return [(time, self._frame.compose(pose)) for time, pose in new]

    def _eased(self, frame: Pose) -> Pose:
        fix = self._fixes[-1]
        pose, metres = frame.compose(fix.pose), np.linalg.norm(fix.pose.position - self._fixes[-2].pose.position)
        offset = np.zeros(6)
        if self._northless:  # It is too late to turn the frame.
            self.world = self._fitted(frame) or self.world
        elif correction := self._fitted(frame):
            offset = np.clip(pose.offset_to(correction.compose(pose)), -metres * _EASING, metres * _EASING)
        offset[3:] += self._tilt(pose) * metres / _LEVELLING
        return pose.nudged(offset).compose(fix.pose.inverse())

    def _tilt(self, pose: Pose) -> Array:
        """The rotation vector that gives the latest pose the prior's roll and pitch, or none."""
        rows = self._aids.poses.rows if self._aids.poses.oriented else np.zeros((0, 8))
        nearest = rows[np.argsort(abs(rows[:, 0] - self._fixes[-1].time))[:1], 1:]
        up = Pose.from_columns(nearest[0]).rotation[2] if len(nearest) else np.eye(3)[2]
        tilt: Array = np.cross(pose.rotation @ up, [0, 0, 1])
        return tilt

    def _first_frame(self) -> Pose | None:
        if self._antenna is None or self._northless:
            return self.fix.pose if self.fix else IDENTITY
        level = IDENTITY.nudged(np.append(np.zeros(3), self._tilt(self._fixes[-1].pose)))
        if fitted := self._fitted(level):
            return fitted.compose(level)
        if self._eager and not self._aids.poses.oriented:
            self._northless, self.world, fixes = True, None, self._aids.poses.rows
            return Pose.shifted(*fixes[-1, 1:4] - self._antenna).compose(level) if len(fixes) else level
        return None

    def _fitted(self, frame: Pose) -> Pose | None:
        """What lays the latest scans, in that frame, on the prior."""
        times, poses = (
            np.array([one.time for one in self._fixes]),
            frame.compose(Pose(np.array([one.pose.matrix for one in self._fixes]))),
        )
        prior = self._aids.poses
        given = prior.rows[(prior.times >= times[0]) & (prior.times <= times[-1])]
        if self._antenna is None or not len(given):
            return None
        ours = np.transpose([np.interp(given[:, 0], times, column) for column in poses.apply(self._antenna).T])
        if not prior.oriented:
            return (
                level_fit(ours, given[:, 1:4], np.ones(len(ours)), None)
                if np.ptp(ours[:, :2], axis=0).max() > _NORTH_SHOWN
                else None
            )
        turns = rigid.yaw_of(given[:, 4:]) - np.interp(given[:, 0], times, np.unwrap(poses.heading()))
        return level_fit(ours, given[:, 1:4], np.ones(len(ours)), turns)
