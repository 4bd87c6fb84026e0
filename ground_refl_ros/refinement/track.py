"""A recording's odometry: where each scan was, with the scan itself kept on disk."""

import functools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.inertia import STATE, InertialFilter
from ground_refl_ros.odometry.scans import Scan
from ground_refl_ros.odometry.tracker import Fix, Odometry
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.gathering import scans_file, scans_of_pieces
from ground_refl_ros.refinement.workspace import Slice, Workspace, kept
from ground_refl_ros.sensing.pose import Pose

_RESUMED = 40  # scans from which the keyframes are made again
FIX = np.dtype(
    [
        ("time", "f8"),
        ("pose", "f8", (4, 4)),
        ("twist", "f8", 6),
        ("covariance", "f8", (3, 3)),
        ("run", "i8"),
        ("inertial", "f8", STATE),  # zeros if there is no IMU
        ("source", "i8", 3),  # the piece, and the scan's first and last row in that piece's file
    ]
)


@dataclass(frozen=True)
class Track:
    fixes: Array  # (N,) of FIX, in rising time
    space: Workspace
    scan_times: Array = field(default_factory=lambda: np.zeros(0))  # of all that were read, placed or not

    def __len__(self) -> int:
        return len(self.fixes)

    def __getitem__(self, chosen: Array) -> "Track":
        return Track(self.fixes[chosen], self.space)

    @property
    def times(self) -> Array:
        return self.fixes["time"]

    @property
    def poses(self) -> Pose:
        return Pose(self.fixes["pose"])

    def runs(self) -> list["Track"]:
        """Between which the odometry was lost."""
        return [self[self.fixes["run"] == run] for run in np.unique(self.fixes["run"])]

    def move_covariance(self, first: int, last: int) -> Array:
        """(3, 3) of x, y and the heading, in the body's axes, for the move between two scans that are near."""
        seconds = np.diff(self.times[first : last + 1])
        covariance: Array = np.einsum("n,nij->ij", seconds**2, self.fixes["covariance"][first + 1 : last + 1])
        return covariance

    def scan(self, index: int) -> Scan:
        piece, start, stop = self.fixes["source"][index]
        return Scan(Slice(scans_file(self.space, piece), start, stop).read())

    def fix(self, index: int) -> Fix:
        one = self.fixes[index]
        inertial = InertialFilter.unpacked(one["inertial"])
        return Fix(float(one["time"]), Pose(one["pose"]), one["twist"], one["covariance"], int(one["run"]), inertial)


def follow_pieces(drive: Drive, pieces: Sequence[int], space: Workspace, aids: Aids) -> Track:
    """Each piece goes on from what is kept of the one before, so a run that was killed gives the same."""
    parts, scan_times = [Track(np.zeros(0, FIX), space)], list[float]()
    with closing(scans_of_pieces(drive, pieces, space)) as gathered:
        for done, (piece, scans) in enumerate(zip(pieces, gathered, strict=True), 1):
            before = next((part for part in reversed(parts) if len(part)), parts[0])
            noted = _noting_times(scans, scan_times)
            follow = functools.partial(_follow, before, piece, noted, aids)
            parts.append(Track(kept(space.file(f"track-{piece}"), follow), space))
            deque(noted, maxlen=0)  # None has been taken yet, if the track was kept by an earlier run.
            space.progress("Following the LiDAR's motion", done, len(pieces))
    fixes = np.concatenate([part.fixes for part in parts])
    rising = fixes["time"] > np.maximum.accumulate(np.append(-np.inf, fixes["time"]))[:-1]
    return Track(fixes[rising], space, np.array(scan_times))


def _noting_times(scans: Iterable[Scan], times: list[float]) -> Iterator[Scan]:
    for scan in scans:
        times.append(scan.time)
        yield scan


def _follow(before: Track, piece: int, scans: Iterable[Scan], aids: Aids) -> Array:
    odometry = Odometry(lambda: aids)
    odometry.resume([(before.scan(index), before.fix(index)) for index in range(len(before))[-_RESUMED:]])
    sources, fixes, start = {}, list[Fix](), 0
    for scan in scans:
        sources[scan.time] = piece, start, start + len(scan.returns)
        start += len(scan.returns)
        fixes += [fix for _, fix in odometry.add(scan)]
    fixes += [fix for _, fix in odometry.flush()]
    states = (one.inertial.packed() if one.inertial else 0 for one in fixes)
    return np.array(
        [
            (f.time, f.pose.matrix, f.twist, f.covariance, f.run, s, sources[f.time])
            for f, s in zip(fixes, states, strict=True)
        ],
        FIX,
    )
