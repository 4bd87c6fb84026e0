"""The sources of poses that come with a recording, or are named for it."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoPosesError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings import data_sets
from ground_refl_ros.recordings.bag import Bag, is_recording
from ground_refl_ros.recordings.pose_files import PoseFile, read_pose_file
from ground_refl_ros.recordings.pose_sources import TopicPoses, frame_tree
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.sensing import clocks, layouts
from ground_refl_ros.sensing.mounts import FrameTree
from ground_refl_ros.sensing.poses import UNUSABLE
from ground_refl_ros.sensing.trajectory import TOLERANCE
from ground_refl_ros.vehicle import topics
from ground_refl_ros.vehicle.probe import PoseSource, SensorProbe

_MARGIN = 0.3  # seconds of poses on either side of a pair of sweeps, for their points' times and the drivers' latency
_LEAST_ROWS = 4  # of a stretch, so that slow poses show their rate


def read_named_poses(path: Path, near: float, config: Config) -> PoseFile | Bag:
    if path.is_dir() and (oxts := data_sets.oxts_in(path)):
        return data_sets.read_oxts(oxts)
    if is_recording(path):
        return Bag(path)
    file = read_pose_file(path, near, judged=config.poses.check_heading)
    counted = (file.rows[:, 0] == file.rows[0, 0] + np.arange(len(file.rows))).all() and file.rows[0, 0] <= 1
    return replace(file, timed=file.timed and not counted)


@dataclass
class GivenPoses:
    """`sensor` is the probe of the earliest, about whose pairs the poses are sampled."""

    bag: Bag
    config: Config
    tree: FrameTree
    sensor: SensorProbe
    readers: dict[PoseSource, TopicPoses | PoseFile] = field(default_factory=dict)  # in order of preference
    notes: list[str] = field(default_factory=list)

    def add_topics(self) -> None:
        self.readers.update(self._on_topics(self.bag))

    def add_recording(self, path: Path, other: Bag) -> None:
        """Its mounts serve too."""
        self.tree.links = frame_tree(other).links | self.tree.links
        found = list(self._on_topics(other))
        if not found:
            raise InputError(f"--poses names {path}, which holds no poses")
        for source, reader in found:
            rows = reader.all_rows(other)
            file = PoseFile(rows[np.argsort(rows[:, 0])], source.convention, errors=reader.stated_errors(other))
            self._add(file, source.name, kind=source.kind, world=source.world, body=source.body)

    def add_file(self, path: Path, file: PoseFile, *, asked: bool) -> None:
        clouds, found = (
            self.bag.clouds,
            "" if asked else f"the poses are those of {path}; poses.topic none leaves them out",
        )
        if clouds is None and not file.timed:
            raise InputError(f"{path} has rows with no times, as KITTI's are; beside a bag, give the poses as TUM")
        if clouds is None:
            self._add(file, str(path))
            return
        oxts = data_sets.oxts_in(path) if path.is_dir() else None
        mount, stamps = data_sets.oxts_mount(oxts) if oxts else None, np.unique(clouds.stamps) / SECOND
        excerpt = not file.timed and len(file.rows) > len(stamps)
        for paired, says in [(file, "")] if file.timed else data_sets.pairings(file, path, clouds):
            rows = data_sets.covering_whole_sweeps(paired, clouds)
            offset = self.config.poses.time_offset
            own = np.isin(np.rint((paired.rows[:, 0] + offset) / TOLERANCE), np.rint(stamps / TOLERANCE))
            tied = float(np.diff(stamps).max(initial=0)) if own.mean() > 0.5 else 0.0
            says = "; ".join(filter(None, [found, says]))
            self._add(rows, str(path), mount=mount, tied=tied, says=says, optional=excerpt or not asked)

    def _add(self, file: PoseFile, name: str, **more: object) -> None:
        def stretches(spare: float, offset: float) -> list[Array]:
            times, reached, found = file.rows[:, 0], 0, []
            for first, last in self._windows("stamp", spare):
                low, high = np.searchsorted(times, [first - offset, last - offset])
                if high > 0 and low < len(times) and reached < len(times):
                    low = max(low - 1, reached)
                    reached = max(high + 1, low + _LEAST_ROWS)
                    found.append(file.rows[low:reached])
            return found

        span = float(file.rows[0, 0]), float(file.rows[-1, 0])
        self.readers[PoseSource(name, stretches, file.convention, span=span, **more)] = file  # type: ignore[arg-type]

    def _windows(self, clock: str, spare: float) -> list[tuple[float, float]]:
        """By the sweeps' `stamp`, or by when they were `received`."""
        pairs = [(self.sensor.first[0], self.sensor.first[-1]), *((one[0], two[-1]) for one, two in self.sensor.pairs)]
        return [(getattr(one, clock) - _MARGIN - spare, getattr(two, clock) + _MARGIN + spare) for one, two in pairs]

    def _on_topics(self, bag: Bag) -> Iterator[tuple[PoseSource, TopicPoses]]:
        """Unless it is asked for, a /tf that holds only mounts is passed over, and so is a receiver with no fix."""
        faults, usable = [], False
        for topic in topics.rank_poses(bag.topics, self.config.poses.topic):
            kind = bag.topics[topic]
            asked = self.config.poses.topic or (kind == layouts.TF and self.config.odom_frame_id and not usable)
            try:
                reader = TopicPoses.find(bag, topic, self.config, self.tree, self.sensor.frame)
                source = self._of_topic(bag, reader)
                if kind in layouts.GSOF:
                    timed = self._of_topic(bag, timed_reader := replace(reader, by_gps_time=True))
                    if clocks.prefers_gps_time(self.sensor.lead, source.lead or 0, timed.lead or 0, self.config.poses):
                        source, reader = timed, timed_reader
            except NoPosesError as error:
                faults += [error] * bool(asked or kind not in (layouts.TF, *layouts.FIXES))
                continue
            if asked or kind != layouts.TF or np.ptp(np.vstack(source.stretches(0, 0))[:, 1:], axis=0).any():
                self.notes += [str(fault).partition(";")[0] for fault in faults] * (not usable)
                usable = True
                yield source, reader
        if faults and not usable:
            raise faults[0]

    def _of_topic(self, bag: Bag, reader: TopicPoses) -> PoseSource:
        @functools.cache
        def sampled(spare: float) -> tuple[list[Array], list[float]]:
            windows = self._windows("received", spare) if bag is self.bag else [(0.0, 0.0)]
            return _sample(bag, reader, [(bag.start / SECOND - _MARGIN - spare, windows[0][1]), *windows[1:]])

        if not (leads := sampled(0.0)[1]):
            raise NoPosesError(
                f"no poses on {reader.topic} are usable: they have {UNUSABLE}; to do without, set poses.topic to none"
            )
        return PoseSource(
            reader.topic, lambda spare, offset: sampled(spare)[0], reader.convention, reader.kind,
            lead=float(np.nanmedian(leads)), world=reader.world, body=reader.body,
        )  # fmt: skip


def _sample(bag: Bag, source: TopicPoses, windows: Sequence[tuple[float, float]]) -> tuple[list[Array], list[float]]:
    """The rows received in each window, or the next few, and their leads."""
    stretches, leads, reached = [], [], 0
    for first, last in windows:
        reader, rows = source.fresh(), list[list[float]]()
        for record in bag.records([source.topic], max(int(first * SECOND), reached)):
            if record.received > last * SECOND and len(rows) >= _LEAST_ROWS:
                break
            for row in reader.rows(bag, record):
                rows.append(row)
                leads.append(row[0] - record.received / SECOND)
            reached = record.received + 1
        if not rows:
            break
        stretches.append(np.array(rows))
    return stretches, leads
