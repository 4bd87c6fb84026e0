"""The LiDAR as the judge of a drive's poses: pairs of scans are registered, and held against them."""

from collections.abc import Iterator

import numpy as np

from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.motion import PLANAR, SURPRISE, Motion, twist_of
from ground_refl_ros.odometry.motion_search import likeliest_motion, motions_from_above
from ground_refl_ros.odometry.scans import Scan, ScanGatherer
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.refinement.keyframes import primary_sensor
from ground_refl_ros.sensing.trajectory import Trajectory

_APART, _FARTHEST = 0.25, 1.5  # seconds between the scans of a pair
_SIGMAS, _SCALE = np.array([0.3, 0.3, 0.3, 0.03, 0.03, 0.03]), 0.03  # of working poses' twist, and a share of it
_WRONG = 0.01  # the chance, before the LiDAR is heard, that the poses are nothing like the motion
_LEAST_PLACES = 2  # One may be among traffic.


def contradictions(drive: Drive, stamps: Array) -> Iterator[Finding]:
    trajectory, judged, against = Trajectory(drive.config.poses.max_gap, drive.all_poses()), 0, list[float]()
    for before, scan in _pairs(drive, stamps):
        if (poses := trajectory.at(drive.stamp + np.array([before.time, scan.time]))) is None:
            continue
        twist = twist_of(poses[0].between(poses[1]), scan.time - before.time)
        given = Motion(twist, np.diag((_SIGMAS + _SCALE * abs(twist)) ** 2))
        starts = [given, *motions_from_above(before, scan)]
        found = likeliest_motion(before, scan, starts, [given.as_observation(_WRONG)], [before]).motion
        judged += 1
        if (abs(found.twist - twist) > SURPRISE * np.sqrt(np.diag(given.covariance)))[PLANAR].any():
            against.append(scan.time)
    if len(against) >= _LEAST_PLACES:
        yield Finding.of(Kind.CONTRADICTED, (against[0], against[-1]), count=len(against), total=judged)


def _pairs(drive: Drive, stamps: Array) -> Iterator[tuple[Scan, Scan]]:
    sensor, reached = primary_sensor(drive), -np.inf
    for start in (drive.start + int((stamp - drive.stamp) * SECOND) for stamp in stamps):
        sweeps = drive.sweeps_between(start, start + int(_FARTHEST * SECOND), [sensor.topic])
        scans = filter(None, map(ScanGatherer(sensor.mount, drive.stamp).add, sweeps))
        if (first := next(scans, None)) and first.time > reached:
            reached = first.time
            if second := next((one for one in scans if one.time - first.time > _APART), None):
                yield first, second
