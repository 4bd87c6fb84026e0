"""Finds the poses that come with a recording, if any do, and checks that they are on its clouds' clock."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoPosesError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings import kitti_poses, pose_clock
from ground_refl_ros.recordings.bag import Bag, is_recording
from ground_refl_ros.recordings.drive import SECOND
from ground_refl_ros.recordings.parts import NEVER
from ground_refl_ros.recordings.pose_files import PoseFile, read_pose_file
from ground_refl_ros.recordings.pose_sources import TopicPoses, frame_tree
from ground_refl_ros.recordings.probing import PLACES, Probe
from ground_refl_ros.sensing import clocks, layouts, topics
from ground_refl_ros.sensing.mounts import FrameTree
from ground_refl_ros.sensing.poses import UNUSABLE

_STRETCH_SECONDS = 1.0
_LATENCY, _LONGEST_DELAY = 0.3, 60.0  # seconds


@dataclass(frozen=True)
class GivenPoses:
    source: TopicPoses | PoseFile
    stretches: list[Array]  # of raw rows, from all over the recording
    world: str = ""  # the frames that they name
    body: str = ""
    antenna: str = ""  # in place of a body, for a receiver's fixes
    lead: float = 0.0  # a topic's usual stamp less its receive time

    def delay(self, probes: Sequence[Probe], config: Config) -> float:
        """The most that poses and the clouds they cover are received apart, in seconds."""
        if isinstance(self.source, PoseFile):
            return 0.0
        apart = max(abs(probe.lead - self.lead - config.poses.time_offset) for probe in probes)
        return _LATENCY + min(apart, _LONGEST_DELAY)


def poses_in(bag: Bag, probes: Sequence[Probe], tree: FrameTree, config: Config) -> GivenPoses | None:
    """`probes` begin with the earliest."""
    if given := _on_a_topic(bag, probes[0], tree, config):
        for probe in probes:
            clocks.check_clocks(probe.lead, given.lead, config.poses, probes[0].sweeps[0].stamp)
    return given


def poses_from(path: Path, bag: Bag, first: Probe, last: float, tree: FrameTree, config: Config) -> GivenPoses:
    """From a file, or from another recording, whose mounts are then added to the tree. `last` is the last stamp."""
    stamp = first.sweeps[0].stamp
    if is_recording(path):
        other = Bag(path)
        tree.links = frame_tree(other).links | tree.links
        given = _on_a_topic(other, first, tree, config)
        if given is None or isinstance(given.source, PoseFile):
            raise InputError(f"--poses names {path}, which holds no poses")
        rows = given.source.all_rows(other)
        file = PoseFile(rows[np.argsort(rows[:, 0])], given.source.geodetic, errors=given.source.stated_errors(other))
    else:
        matrices = kitti_poses.read_matrices(path)
        file = read_pose_file(path, stamp) if matrices is None else _kitti(matrices, path, bag)
        given = GivenPoses(file, [])
    return replace(given, source=file, stretches=[pose_clock.check_span(file, stamp, last, config.poses)])


def _kitti(matrices: Array, path: Path, bag: Bag) -> PoseFile:
    if bag.clouds is None:
        raise InputError(f"{path} has KITTI's rows, which have no times; beside a bag, give the poses as TUM")
    folder = bag.clouds.folder.absolute()
    return kitti_poses.lidar_poses(
        matrices, [one / SECOND for one in bag.clouds.stamps], [folder, folder.parent, path.parent]
    )


def _on_a_topic(bag: Bag, first: Probe, tree: FrameTree, config: Config) -> GivenPoses | None:
    """Unless it is asked for, a /tf that holds only mounts is passed over, and so is a receiver with no fix."""
    available = dict(bag.topics)
    while True:
        try:
            topic = topics.choose_poses(available, config.poses.topic)
        except NoPosesError:
            return None
        kind = available.pop(topic)
        asked = config.poses.topic or (kind == layouts.TF and config.odom_frame_id)
        try:
            given = _sampled(bag, TopicPoses.find(bag, topic, config, tree, first.sweeps[0].frame))
        except NoPosesError:
            if asked or kind not in (layouts.TF, *layouts.FIXES):
                raise
            continue
        if asked or kind != layouts.TF or np.ptp(np.concatenate(given.stretches)[:, 1:], axis=0).any():
            return _in_its_conventions(bag, given, first, config)


def _in_its_conventions(bag: Bag, given: GivenPoses, first: Probe, config: Config) -> GivenPoses:
    source = given.source
    assert isinstance(source, TopicPoses)
    if source.kind in layouts.GSOF:
        timed = _sampled(bag, replace(source, by_gps_time=True))
        return timed if clocks.prefers_gps_time(first.lead, given.lead, timed.lead, config.poses) else given
    if source.kind == layouts.SEPTENTRIO_INS:
        return max(given, _sampled(bag, replace(source, ned=True)), key=_travel_along_heading)
    return replace(given, body="", antenna=given.body) if source.kind in layouts.FIXES else given


def _travel_along_heading(given: GivenPoses) -> float:
    """In degrees of latitude."""
    travel = 0.0
    for rows in given.stretches:
        north, east = (rows[-1, 1:3] - rows[0, 1:3]) * [1, np.cos(np.radians(rows[0, 1]))]
        heading = np.radians(rows[len(rows) // 2, 6])
        travel += north * np.cos(heading) + east * np.sin(heading)
    return travel


def _sampled(bag: Bag, source: TopicPoses) -> GivenPoses:
    stretches, leads, reached = [], [], 0
    for k in range(PLACES):
        start = max(bag.start + (bag.end - bag.start) * k // PLACES, reached)
        reader, rows, since = source.fresh(), [], NEVER
        for record in bag.records([source.topic], start):
            for row in reader.rows(bag, record):
                rows.append(row)
                leads.append(row[0] - record.received / SECOND)
                since = min(since, record.received)
            reached = record.received + 1
            if record.received - since > _STRETCH_SECONDS * SECOND and len(rows) > 3:
                break
        if not rows:
            break
        stretches.append(np.array(rows))
    if not stretches:
        raise NoPosesError(
            f"no poses on {source.topic} are usable: they have {UNUSABLE}; to do without, set poses.topic to none"
        )
    return GivenPoses(source, stretches, source.world, source.body, lead=float(np.nanmedian(leads)))
