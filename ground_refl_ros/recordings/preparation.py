"""Makes a recording ready for use: chooses its topics, finds its mounts, and checks it."""

import hashlib
import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings import pose_clock
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.drive import SECOND, Drive
from ground_refl_ros.recordings.parts import NEVER
from ground_refl_ros.recordings.pose_files import PoseFile, read_pose_file
from ground_refl_ros.recordings.pose_sources import TopicPoses, frame_tree
from ground_refl_ros.sensing import checks, clocks, heading, topics
from ground_refl_ros.sensing.clouds import Sweep, intensity_max
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.messages import seconds
from ground_refl_ros.sensing.mounts import base_frame, find_mount
from ground_refl_ros.sensing.packets import decode_sweep
from ground_refl_ros.sensing.poses import UNUSABLE, PoseConverter
from ground_refl_ros.sensing.sensor import Sensor, make_sensor, time_span
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.sensing.uprights import find_uprights

_PROBE_SWEEPS, _PROBE_TRIES = 3, 50
_STRETCHES, _STRETCH_SECONDS = 5, 1.0
_PAIR_GAP = SECOND // 2
_PAIR_REACH = 3.0  # seconds of poses on either side of a pair of sweeps


@dataclass(frozen=True)
class Probe:
    """A sensor topic's first good sweeps."""

    sweeps: list[Sweep]
    received: int  # of the first
    lead: float  # the last point's time less the receive time, in seconds


def probe_sensor(bag: Bag, topic: str, config: Config, start: int = 0) -> Probe:
    found, blank, fault = [], [], InputError(f"{topic}: its clouds are empty")
    for record in itertools.islice(bag.records([topic], start), _PROBE_TRIES):
        try:
            sweep = decode_sweep(bag.message(record), bag.topics[topic], topic, config.sensors)
        except InputError as error:
            fault = error
            continue
        if intensity_max(sweep):
            found.append((sweep, record.received))
        elif np.isfinite(sweep.x).any():
            blank = [(sweep, record.received)]
        if len(found) == _PROBE_SWEEPS:
            break
    if not (found := found or blank):
        raise fault
    lead = float(np.median([sweep.stamp + time_span(sweep)[1] - received / SECOND for sweep, received in found]))
    return Probe([sweep for sweep, _ in found], found[0][1], lead)


def open_drive(path: Path, config: Config, pose_file: Path | None = None) -> Drive:
    """Everything that can be found wrong without mapping is found here."""
    bag = Bag(path)
    try:
        return prepare_drive(bag, config, pose_file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def prepare_drive(bag: Bag, config: Config, pose_file: Path | None) -> Drive:
    probes = {
        name: probe_sensor(bag, name, config) for name in topics.choose_sensors(bag.topics, config.sensors.topics)
    }
    frames = {name: probe.sweeps[0].frame for name, probe in probes.items()}
    if not config.sensors.topics:
        topics.check_distinct(frames)
    first = min(probes.values(), key=lambda probe: probe.received)
    stamp, last, tree = first.sweeps[0].stamp, _last_stamp(bag, probes), frame_tree(bag)
    tree.add_files(config.sensors.mount_files, bag.path.parent)

    poses: TopicPoses | PoseFile
    if pose_file is not None:
        poses, named, delay = read_pose_file(pose_file, stamp), "", 0.0
        stretches = [pose_clock.check_span(poses, stamp, last, config.poses)]
    else:
        topic = topics.choose_poses(bag.topics, config.poses.topic)
        poses = TopicPoses.find(bag, topic, config, tree, first.sweeps[0].frame)
        stretches, lead = _sample_poses(bag, poses)
        if poses.geodetic:
            timed = replace(poses, by_gps_time=True)
            gps_stretches, gps_lead = _sample_poses(bag, timed)
            if clocks.prefers_gps_time(first.lead, lead, gps_lead, config.poses):
                poses, stretches, lead = timed, gps_stretches, gps_lead
        for probe in probes.values():
            clocks.check_clocks(probe.lead, lead, config.poses, stamp)
        named = poses.body
        delay = 0.3 + min(max(abs(probe.lead - lead - config.poses.time_offset) for probe in probes.values()), 60.0)

    first_pose = np.median(stretches[0][:1] if poses.geodetic else stretches[0][:5], axis=0)
    fix = first_pose[1:4] if poses.geodetic else None
    convert = PoseConverter(config.poses, None if fix is None else Georeference(tuple(map(float, fix))))
    stretches = [rows for rows in map(convert, stretches) if len(rows)]
    if not stretches:
        raise InputError(f"no poses are usable: they have {UNUSABLE}")
    checks.check_upright(np.concatenate(stretches))

    sensors, digests = {}, []
    for slot, (name, probe) in enumerate(probes.items()):
        sweep = probe.sweeps[0]
        # The poses are of the frame that they name, whatever base_frame_id says.
        mount = find_mount(sweep.frame, named or base_frame(config, tree, sweep.frame), config, tree.lookup)
        sensors[name] = make_sensor(slot, sweep, mount, config.sensors)
        _check_ground_somewhere(bag, probe, mount, config)
        digests.append(_digest(f"{sweep.stamp:.4f}".encode() + sweep.x.tobytes() + sweep.intensity.tobytes()))
    sensor = sensors[first.sweeps[0].topic]
    if config.poses.check_heading:
        heading.check_heading(stretches, lambda: _witnesses(bag, sensor, config, poses, convert))
    if isinstance(poses, PoseFile) and config.poses.check_clock:
        pose_clock.check_motion(poses, convert, _sweep_pairs(bag, sensor.topic, config), sensor.mount)
    return Drive(
        bag=bag,
        config=config,
        identity=_digest(b"".join(sorted(digests))).hex()[:16],
        start=first.received,
        stamp=stamp,
        seconds=last - stamp,
        sensors=sensors,
        poses=poses,
        first_pose=first_pose,
        delay=delay,
        notes=tuple(f"{name} {note}" for name, probe in probes.items() for note in probe.sweeps[0].notes),
        pose_digest=_digest(np.concatenate(stretches).tobytes()).hex()[:16],
        cloud_digests=[one.hex()[:16] for one in digests],
    )


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _sweep_pairs(bag: Bag, topic: str, config: Config) -> list[list[Sweep]]:
    """Two sweeps a moment apart, from each of several places in the recording."""
    pairs = []
    for k in range(_STRETCHES):
        start = bag.start + (bag.end - bag.start) * k // _STRETCHES
        with suppress(InputError):
            pairs.append([probe_sensor(bag, topic, config, at).sweeps[0] for at in (start, start + _PAIR_GAP)])
    return pairs


def _witnesses(
    bag: Bag, sensor: Sensor, config: Config, poses: TopicPoses | PoseFile, convert: PoseConverter
) -> Iterator[tuple[heading.Witness, heading.Witness]]:
    lead = probe_sensor(bag, sensor.topic, config).lead
    for pair in _sweep_pairs(bag, sensor.topic, config):
        if isinstance(poses, PoseFile):
            raw = poses.around(pair[0].stamp - config.poses.time_offset, _PAIR_REACH)
        else:
            reader, span = (
                poses.fresh(),
                (int((pair[0].stamp - lead + side * _PAIR_REACH) * SECOND) for side in (-1, 1)),
            )
            raw = np.array([row for record in bag.records([poses.topic], *span) for row in reader.rows(bag, record)])
        found = Trajectory(config.poses.max_gap, convert(raw)).at(np.array([sweep.stamp for sweep in pair]))
        if found is not None:
            first, second = (find_uprights(sweep, sensor.mount) for sweep in pair)
            yield heading.Witness(first, found[0]), heading.Witness(second, found[1])


def _check_ground_somewhere(bag: Bag, probe: Probe, mount: Array, config: Config) -> None:
    """A drive may start in a garage, where no ground is in sight. A wrong mount is wrong everywhere."""
    try:
        checks.check_ground(probe.sweeps, mount, config.sensors.max_range)
    except InputError:
        for quarter in (1, 2, 3):
            with suppress(InputError):
                later = probe_sensor(
                    bag, probe.sweeps[0].topic, config, bag.start + (bag.end - bag.start) * quarter // 4
                )
                checks.check_ground(later.sweeps, mount, config.sensors.max_range)
                return
        raise


def _last_stamp(bag: Bag, probes: dict[str, Probe]) -> float:
    """Read, not reckoned from receive times: a bag may have been recorded from a replay at another rate."""
    for low, high in sorted(bag.busy(), reverse=True):
        for end in range(high + 1, low, -SECOND // 2):
            read = []
            for record in bag.records(probes, end - SECOND // 2, end):
                with suppress(InputError):
                    read.append(seconds(bag.message(record).header.stamp))
            if read:
                return max(read)
    return max(probe.sweeps[-1].stamp for probe in probes.values())


def _sample_poses(bag: Bag, source: TopicPoses) -> tuple[list[Array], float]:
    """Short stretches of raw rows from all over the recording, and their typical stamp less receive time."""
    stretches, leads, reached = [], [], 0
    for k in range(_STRETCHES):
        start = max(bag.start + (bag.end - bag.start) * k // _STRETCHES, reached)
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
        raise InputError(f"no poses on {source.topic} are usable: they have {UNUSABLE}")
    return stretches, float(np.nanmedian(leads))
