"""Makes a recording ready for use: it is probed, and the vehicle is set up from that."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ClockError, InputError
from ground_refl_ros.recordings import data_sets, probing
from ground_refl_ros.recordings.bag import WHOLE, Bag, Span
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.given_poses import GivenPoses, read_named_poses
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.recordings.pose_sources import TopicPoses, frame_tree
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.vehicle.probe import Probe, SensorProbe
from ground_refl_ros.vehicle.registered import Registration
from ground_refl_ros.vehicle.setup import VehicleSetup, set_up, usable_sensors
from ground_refl_ros.vehicle.topics import NO_POSES

_LATENCY, _LONGEST_DELAY = 0.3, 60.0  # seconds


def open_drive(path: Path, config: Config, pose_file: Path | None = None, span: Span = WHOLE) -> Drive:
    """Everything that can be found wrong without mapping is found here."""
    bag = Bag(path, span)
    try:
        return prepare_drive(bag, config, pose_file)
    except InputError as error:
        cause = ""
        if isinstance(error, ClockError) and bag.clouds and bag.clouds.untimed:
            cause = "its clouds have no times, nor one pose each; list their times in a times.txt. Counted from 0, "
        raise InputError(f"{path}: {cause}{error}") from error


def prepare_drive(bag: Bag, config: Config, pose_file: Path | None) -> Drive:
    path = pose_file
    if path is None and bag.clouds and config.poses.topic != NO_POSES:
        path = data_sets.poses_beside(bag.clouds)
    named = read_named_poses(path, bag.start / SECOND, config) if path else None
    if isinstance(named, PoseFile) and named.timed:
        bag = bag.timed_by(named.rows[:, 0] + config.poses.time_offset)

    sensors, notes = probing.probe_sensors(bag, config)
    tree = frame_tree(bag)
    tree.add_files(config.sensors.mount_files, bag.path.parent)
    given = GivenPoses(bag, config, tree, min(sensors.values(), key=lambda one: one.first[0].received))
    if path is None or named is None:
        given.add_topics()
    elif isinstance(named, Bag):
        given.add_recording(path, named)
    else:
        given.add_file(path, named, asked=pose_file is not None)

    probe = Probe(sensors, list(given.readers), tree.lookup, probing.probe_imus(bag), nameless=bool(bag.clouds))
    sensors = usable_sensors(probe, config)[0]
    first = min((one.first[0] for one in sensors.values()), key=lambda sweep: sweep.received)
    vehicle = set_up(replace(probe, span=(first.stamp, last := probing.last_stamp(bag, sensors))), config)
    firsts = (one.first[0] for one in sensors.values())
    digests = [_digest(f"{one.stamp:.4f}".encode() + one.x.tobytes() + one.intensity.tobytes()) for one in firsts]
    drive = Drive(
        bag=bag,
        config=config,
        identity=_digest(b"".join(sorted(digests))).hex()[:16],
        start=next(bag.records([first.topic], int(first.received * SECOND) - 1000)).received,
        stamp=first.stamp,
        seconds=last - first.stamp,
        sensors=vehicle.sensors,
        motion=vehicle.motion,
        notes=(*bag.notes, *notes, *given.notes, *vehicle.notes),
        cloud_digests=[one.hex()[:16] for one in digests],
        first_pose=np.array([first.stamp, 0, 0, 0, 0, 0, 0, 1]),
    )
    return _with_its_poses(drive, vehicle, given, sensors) if vehicle.reading else drive


def _with_its_poses(drive: Drive, vehicle: VehicleSetup, given: GivenPoses, sensors: dict[str, SensorProbe]) -> Drive:
    assert vehicle.reading is not None
    reading = vehicle.reading
    reader, stretches = given.readers[reading.source], reading.raw()
    wheels = next((one for source, one in given.readers.items() if source.name == vehicle.motion.wheels), None)
    drive = replace(
        drive,
        config=replace(drive.config, poses=reading.settings),
        poses=reader,
        wheels=wheels,
        convention=reading.convention,
        levelling=vehicle.levelling,
        fix=reading.fix,
        first_pose=next(row for rows in stretches for row in rows if len(reading.converter(row))),
        pose_digest=_digest(b"".join(rows.tobytes() for rows in reading.stretches())).hex()[:16],
    )
    if not reading.convention.geodetic:
        drive = replace(drive, first_pose=np.median(stretches[0][:5], axis=0))
    if isinstance(reader, TopicPoses):
        lead = (reading.source.lead or 0.0) + reading.settings.time_offset
        drive = replace(
            drive, delay=_LATENCY + min(max(abs(one.lead - lead) for one in sensors.values()), _LONGEST_DELAY)
        )
    elif count := reader.unreadable + len(raw := drive.raw_poses()) - len(reading.converter(raw)):
        drive = replace(
            drive, notes=(*drive.notes, f"{count} row{'s' * (count != 1)} of the pose file cannot be read as poses")
        )
    if vehicle.registered:
        drive = replace(
            drive, registration=Registration.of(vehicle.registered, vehicle.base, reading, drive.raw_poses())
        )
    return drive


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
