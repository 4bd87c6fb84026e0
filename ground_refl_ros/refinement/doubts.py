"""Where a drive's odometry cannot be believed."""

from collections.abc import Iterator, Sequence

import numpy as np

from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.track import Track
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import find_holes

_UNSURE, _HARMLESS = 0.3, 0.5  # m/s of doubt in the speed; metres of it that a stretch may gather
_PAUSE = 2.0  # seconds between two doubtful stretches that are named as one
_ACCELERATION, _JITTER = 12.0, 0.08  # m/s2, more than tyres give; metres by which a registration may be off


def losses(runs: Sequence[Track], scans: Array, seconds: float) -> Iterator[Finding]:
    """`scans` are the times of all that the recording holds. A pause in those is not the odometry's fault."""
    placed = np.concatenate([run.times for run in runs])
    for start, end in find_holes(placed, 0.0, seconds):
        if ((scans > start) & (scans < end)).any():
            yield Finding.of(Kind.ODOMETRY_LOST, (start, end))


def unsure_stretches(run: Track, poses: Pose, pinned: Array) -> Iterator[Finding]:
    """`pinned` marks the scans whose place good fixes give."""
    sigmas = np.sqrt(np.linalg.eigvalsh(run.fixes["covariance"][:, :2, :2])[:, -1])
    metres, unsure = sigmas * np.gradient(run.times), np.flatnonzero((sigmas > _UNSURE) & ~pinned)
    for stretch in np.split(unsure, np.flatnonzero(np.diff(run.times[unsure]) > _PAUSE) + 1):
        if metres[stretch].sum() > _HARMLESS:
            middle = poses.xy[stretch[len(stretch) // 2]]
            yield Finding.of(Kind.ODOMETRY_UNSURE, run.times[stretch[[0, -1]]], middle, metres=metres[stretch].sum())


def jerks(run: Track) -> Iterator[Finding]:
    seconds = np.diff(run.times)
    changes = np.linalg.norm(np.diff(np.diff(run.poses.xy, axis=0) / seconds[:, None], axis=0), axis=1)
    possible = _ACCELERATION * (seconds[1:] + seconds[:-1]) / 2 + _JITTER * (1 / seconds[1:] + 1 / seconds[:-1])
    if len(times := run.times[1:-1][changes > possible]):
        yield Finding.of(Kind.JERKS, times[[0, -1]], count=len(times))
