"""LiDAR odometry: a filter on the twist, to which shapes, the road's texture and any aids add what they know."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.ground_speed import GroundSpeed
from ground_refl_ros.odometry.inertia import InertialFilter
from ground_refl_ros.odometry.motion import PLANAR, SURPRISE, Motion, Observation, move_along
from ground_refl_ros.odometry.motion_search import likeliest_motion, motions_from_above
from ground_refl_ros.odometry.planes import Surfaces
from ground_refl_ros.odometry.scan_matching import Registered, register
from ground_refl_ros.odometry.scans import VOXELS, Scan, deskewed
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.thinning import one_a_voxel

_LOST_AFTER = 1.6  # seconds with no scan placed, after which a new run begins
_WARM_UP = 0.75  # seconds of scans that are placed twice, because the first time their speed is unknown
_KEYFRAMES, _KEYFRAME_METRES, _KEYFRAME_SECONDS = 8, 1.5, 0.38
_LEAST_CHANGE = np.array([1.5, 1.5, 0.5, 0.1, 0.1, 0.15])  # by which a twist is expected to change in a second
_RECENT = 20  # scans
_MEMORY = 0.1  # the weight of the latest scan in what is usual
_SURPRISED, _FAILED = 0.8, 0.5  # shares of the usual fit
_LOST = 1.6  # m/s: the doubt of the speed after about a second in which nothing has told it
_REVIEW_EVERY = 1.0  # seconds between hearings of the sources that contradict the shapes
_SWERVE = 0.005  # the chance that a motion is nothing like the one before, as when a sweep has the wrong stamp

_Usual = TypeVar("_Usual", float, Array)


@dataclass(frozen=True)
class Fix:
    time: float
    pose: Pose  # of the body, in the frame of the run's first scan
    twist: Array  # since the scan before
    covariance: Array  # (3, 3) of the twist's planar parts
    run: int  # rises each time that the odometry was lost
    inertial: InertialFilter | None = None


class Odometry:
    def __init__(self, aids: Callable[[], Aids] = Aids) -> None:
        """`aids` gives them as they are so far."""
        self._aids = aids
        self._tracker: _Tracker | None = None
        self._waiting: list[Scan] = []
        self._runs = 0

    def add(self, scan: Scan) -> list[tuple[Scan, Fix]]:
        """The scans that can now be placed. Usually that is this one."""
        if self._tracker and self._tracker.sure and 0 < scan.time - self._tracker.last.time <= _LOST_AFTER:
            fix = self._tracker.place(scan)
            return [(scan, fix)] if fix else []
        follows = self._waiting and 0 < scan.time - self._waiting[-1].time <= _LOST_AFTER
        self._tracker, self._waiting = None, [*self._waiting, scan] if follows else [scan]
        return self.flush() if scan.time - self._waiting[0].time > _WARM_UP else []

    def flush(self) -> list[tuple[Scan, Fix]]:
        """Place the scans of a run that is only beginning."""
        scans, self._waiting = self._waiting, []
        if len(scans) < 2:
            return []
        motion = Motion.unknown()
        for _ in range(2):
            tracker = _Tracker(scans[0], _fix(scans[0], IDENTITY, motion, self._runs + 1), self._aids, scans)
            placed = [(scans[0], tracker.last)]
            placed += [(scan, fix) for scan in scans[1:] if (fix := tracker.place(scan))]
            if len(placed) < max(len(scans) / 2, 2) or not tracker.sure:
                return []
            motion = tracker.motion
        self._tracker, self._runs = tracker, self._runs + 1
        return [(scans[0], replace(placed[1][1], time=scans[0].time, pose=IDENTITY)), *placed[1:]]

    def resume(self, placed: list[tuple[Scan, Fix]]) -> None:
        """Go on from scans that were placed before."""
        if placed:
            self._runs = placed[-1][1].run
            first, *later = [(scan, fix) for scan, fix in placed if fix.run == self._runs]
            self._tracker = _Tracker(*first, self._aids)
            for scan, fix in later:
                self._tracker.accept(scan, fix)


class _Tracker:
    """One run. `nearby` are scans from about its start, against which to tell what travels with the vehicle."""

    def __init__(self, scan: Scan, fix: Fix, aids: Callable[[], Aids], nearby: Sequence[Scan] = ()) -> None:
        self.last, self._last_scan, self._aids = fix, scan, aids
        self._keyframes, self._ground = _Keyframes(scan, fix.pose, fix.twist), GroundSpeed()
        self._ground.add(scan, fix.pose, fix.twist)
        self._recent = deque(nearby, maxlen=_RECENT)
        self._usual_change = np.zeros(6)  # the variance that a second has lately added to the twist
        self._usual_fit: float | None = None
        self._reviewed_at = -np.inf

    @property
    def motion(self) -> Motion:
        covariance = np.zeros((6, 6))
        covariance[np.ix_(PLANAR, PLANAR)] = self.last.covariance
        return Motion(self.last.twist, covariance)

    @property
    def sure(self) -> bool:
        return self.motion.speed_sigma < _LOST

    def place(self, scan: Scan) -> Fix | None:
        seconds = scan.time - self.last.time
        expected, inertial = self._predicted(scan.time)
        review = self._review_is_due(scan.time)
        travel = self._aids().travel(scan.time - seconds / 2)
        heard = [travel and travel.observation(expected), self._ground.observe(self.motion, wide=review)]
        observations = [one for one in heard if one]

        found = self._registered(scan, expected, observations)
        if self._usual_fit is None or found.fit < _SURPRISED * self._usual_fit:
            if not (searched := self._searched(scan, found, expected, observations)):
                return None
            found = searched
        elif review and any(found.motion.surprise(one) > SURPRISE for one in observations):
            found = self._reviewed(scan, found, observations)

        self._usual_fit = _blended(self._usual_fit or found.fit, found.fit)
        pose = self.last.pose.compose(move_along(found.motion.twist, seconds))
        fix = _fix(scan, pose, found.motion, self.last.run)
        return self.accept(scan, replace(fix, inertial=inertial and inertial.corrected(found.motion)))

    def _predicted(self, time: float) -> tuple[Motion, InertialFilter | None]:
        """By the IMU if there is one, and else as a twist that goes on."""
        seconds, felt = time - self.last.time, self._aids().felt(self.last.time, time)
        change, inertial = (_LEAST_CHANGE**2 + self._usual_change) * seconds, self.last.inertial
        if felt is None and inertial is None:
            return self.motion.widened(change), None
        felt = np.full((2, 3), np.nan) if felt is None else felt
        inertial = (inertial or InertialFilter.start(self.motion, felt)).predicted(felt, seconds, change)
        return inertial.motion, inertial

    def accept(self, scan: Scan, fix: Fix) -> Fix:
        """The scan before may now become a keyframe, because its motion is known from both sides."""
        change = fix.twist - self.last.twist if self.sure else np.zeros(6)
        unexplained = (change**2 - np.diag(self.motion.covariance)).clip(0)
        self._usual_change = _blended(self._usual_change, unexplained / (fix.time - self.last.time))
        self._keyframes.offer(self._last_scan, self.last.pose, fix.twist - change / 2)
        self._ground.add(scan, fix.pose, fix.twist)
        self._recent.append(scan)
        self.last, self._last_scan = fix, scan
        return fix

    def _review_is_due(self, time: float) -> bool:
        due = self._ground.ready and time - self._reviewed_at > _REVIEW_EVERY
        if due:
            self._reviewed_at = time
        return due

    def _registered(self, scan: Scan, prior: Motion, observations: list[Observation]) -> Registered:
        """Observations that contradict the prior wait for the next review."""
        for one in observations:
            if prior.surprise(one) <= SURPRISE:
                prior = prior.updated(one)
        seconds = scan.time - self.last.time
        return register(self._keyframes.surfaces, scan, self.last.pose, seconds, prior, self._recent)

    def _searched(
        self, scan: Scan, found: Registered, expected: Motion, observations: list[Observation]
    ) -> Registered | None:
        """The prediction was wrong, or the keyframes are stale. None if no motion fits."""
        starts = [expected, *motions_from_above(self._last_scan, scan)]
        beliefs = [*observations, expected.as_observation(_SWERVE)]
        best = likeliest_motion(self._last_scan, scan, starts, beliefs, self._recent)
        if self._usual_fit is None:  # A run's first scan has no motion of its own.
            self.last = replace(self.last, twist=best.motion.twist)
        elif max(best.fit, found.fit) < _FAILED * self._usual_fit:
            return None
        self._keyframes.add(self._last_scan, self.last.pose, self.last.twist)
        return self._registered(scan, self._near(best.motion, scan), beliefs)

    def _reviewed(self, scan: Scan, found: Registered, observations: list[Observation]) -> Registered:
        """Another source contradicts the shapes. If it is right, the keyframes were laid on traffic, and must go."""
        best = likeliest_motion(self._last_scan, scan, [found.motion], observations, self._recent)
        if found.motion.surprise(best.motion.as_observation(0.0)) <= SURPRISE:
            return found
        self._keyframes = _Keyframes(self._last_scan, self.last.pose, best.motion.twist)
        return self._registered(scan, self._near(best.motion, scan), observations)

    def _near(self, motion: Motion, scan: Scan) -> Motion:
        return motion.widened(_LEAST_CHANGE**2 * (scan.time - self.last.time))


class _Keyframes:
    """The last few, as the surfaces that they saw."""

    def __init__(self, scan: Scan, pose: Pose, twist: Array) -> None:
        self._seen: dict[float, dict[int, Array]] = {}  # by time
        self.add(scan, pose, twist)

    def add(self, scan: Scan, pose: Pose, twist: Array) -> None:
        """The newest may be added again, with a better twist."""
        self._seen[scan.time] = {kind: pose.apply(deskewed(scan.of(kind), twist)) for kind in VOXELS}
        self._seen = dict(list(self._seen.items())[-_KEYFRAMES:])
        self._time, self._place = scan.time, pose.position
        self._surfaces: Surfaces | None = None

    def offer(self, scan: Scan, pose: Pose, twist: Array) -> None:
        far = np.linalg.norm(pose.position - self._place) > _KEYFRAME_METRES
        if scan.time == self._time or (far and scan.time - self._time > _KEYFRAME_SECONDS):
            self.add(scan, pose, twist)

    @property
    def surfaces(self) -> Surfaces:
        if self._surfaces is None:
            parts = {kind: np.vstack([seen[kind] for seen in self._seen.values()]) for kind in VOXELS}
            self._surfaces = Surfaces(np.vstack([xyz[one_a_voxel(xyz, VOXELS[kind])] for kind, xyz in parts.items()]))
        return self._surfaces


def _blended(usual: _Usual, latest: _Usual) -> _Usual:
    blended: _Usual = usual + _MEMORY * (latest - usual)
    return blended


def _fix(scan: Scan, pose: Pose, motion: Motion, run: int) -> Fix:
    return Fix(scan.time, pose, motion.twist, motion.covariance[np.ix_(PLANAR, PLANAR)], run)
