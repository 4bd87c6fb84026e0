"""A recording is decoded once. Later passes take the returns that the first one stored, and give them other poses."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.intake import NO_POSE
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import KNOTS, knot_times, select_returns, time_span
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.store import returns
from ground_refl_ros.store.records import PieceFacts
from ground_refl_ros.store.returns import Packed

# Ground is told from the rest along a fitted plane, so a mount may tilt this much and select the same returns.
_SAME_TILT = math.cos(math.radians(2))


def sweeps_while_storing(drive: Drive, index: int) -> Iterator[Sweep]:
    """Those of a piece that has no poses yet. Its returns are stored as if the vehicle stood still."""
    assert drive.first_pass is not None
    standing, stored, dropped = Pose.turned(np.zeros(KNOTS)), [], Counter[str]()
    for sweep in drive.sweeps(index, dropped=dropped):
        sensor, max_range = drive.sensors[sweep.topic], drive.config.sensors.max_range
        stored.append(returns.pack(select_returns(sweep, time_span(sweep), sensor, standing, max_range)))
        yield sweep
    returns.write_returns(
        drive.first_pass(index), stored, PieceFacts(dropped=dict(dropped), warnings=drive.bag.warnings)
    )


def reused(drive: Drive, index: int) -> tuple[list[Packed], PieceFacts] | None:
    """The first pass's returns of a piece, with a corrected drive's poses and mounts. None if they cannot serve."""
    if not (drive.refined and drive.first_pass and _serves(path := drive.first_pass(index), drive)):
        return None
    assert isinstance(drive.poses, PoseFile)
    stored, facts = returns.read_packed(path), returns.read_facts(path)
    ends = [one.stamp + end for one in stored for end in one.span] or [drive.stamp]
    trajectory = Trajectory(drive.config.poses.max_gap, drive.converter(drive.poses.between(min(ends), max(ends))))
    mounts = {sensor.slot: Pose(sensor.mount) for sensor in drive.sensors.values()}
    posed = [
        one.with_poses(mounts[one.slot], poses)
        for one in stored
        if (poses := trajectory.at(knot_times(one.stamp, one.span)))
    ]
    dropped = Counter(facts.dropped) + Counter({NO_POSE: len(stored) - len(posed)})
    return posed, replace(facts, dropped=dict(dropped))


def _serves(path: Path, drive: Drive) -> bool:
    """Better poses may cover sweeps that the first pass had to leave out."""
    if not path.exists() or NO_POSE in returns.read_facts(path).dropped:
        return False
    ups = {sensor.slot: sensor.mount[2, :3] for sensor in drive.sensors.values()}
    return all(mount.rotation[2] @ ups[slot] > _SAME_TILT for slot, mount in returns.read_mounts(path).items())
