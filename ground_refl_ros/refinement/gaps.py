"""Gaps in good poses, as in a tunnel, bridged by LiDAR odometry. The poses on either side stay as they are."""

import numpy as np

from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.aiding import aids_of
from ground_refl_ros.refinement.navigation import smooth_rows
from ground_refl_ros.refinement.track import follow_pieces
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import Trajectory

_RUN_UP = 1.5  # seconds
_LEEWAY, _DRIFT = 2.0, 0.1  # metres, and a share of the way, by which the odometry may miss the far end


def bridge_gaps(drive: Drive, space: Workspace) -> tuple[Array, list[Finding]]:
    """All the poses, and a finding for each gap that was bridged."""
    aids, findings = aids_of(drive), []
    prior = aids.poses
    gaps = np.flatnonzero(np.diff(prior.times) > drive.config.poses.max_gap)[:, None] + np.arange(2)
    first, last = (prior.times[gaps] + [-_RUN_UP, _RUN_UP]).T
    spans = {piece: drive.seconds_of(piece) for piece in drive.pieces()}
    pieces = [piece for piece, (start, end) in spans.items() if ((first < end) & (start <= last)).any()]
    runs = [run for run in follow_pieces(drive, pieces, space, aids).runs() if len(run) > 1]
    stretches, parts = [rows for run in runs for rows in smooth_rows(run.times, run.poses)], [prior.rows]
    for ends in prior.rows[gaps]:
        if (bridge := next((one for rows in stretches if (one := _bridge(ends, rows)) is not None), None)) is not None:
            parts.append(bridge)
            findings.append(Finding.of(Kind.BRIDGED, ends[:, 0]))
    rows = np.vstack(parts)
    return rows[np.argsort(rows[:, 0])] + np.eye(8)[0] * drive.stamp, findings


def _bridge(ends: Array, odometry: Array) -> Array | None:
    """It starts from the last pose before the gap, and what it misses the next one by is spread along it."""
    if (measured := Trajectory(np.inf, odometry).at(ends[:, 0])) is None:
        return None
    inside = odometry[(odometry[:, 0] > ends[0, 0] + 1e-3) & (odometry[:, 0] < ends[1, 0] - 1e-3)]
    given = Pose.from_columns(ends[:, 1:])
    onto = given[0].compose(measured[0].inverse())
    poses, miss = onto.compose(Pose.from_columns(inside[:, 1:])), onto.compose(measured[1]).offset_to(given[1])
    way = np.cumsum(np.linalg.norm(np.diff(poses.position, axis=0, prepend=given.position[:1]), axis=1) + 1e-3)
    if not len(way) or np.linalg.norm(miss[:3]) > _LEEWAY + _DRIFT * way[-1]:
        return None
    return np.column_stack([inside[:, 0], poses.nudged(np.outer(way / way[-1], miss)).columns()])
