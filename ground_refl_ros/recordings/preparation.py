"""Makes a recording ready for use: chooses its topics, finds its mounts, and checks it."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoMountError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings import pose_clock
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.drive import SECOND, Drive, Registration, Rig
from ground_refl_ros.recordings.given_poses import GivenPoses, poses_from, poses_in
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.recordings.pose_sources import frame_tree
from ground_refl_ros.recordings.probing import last_stamp, probe_sensors, scattered_sweeps, sweep_pairs
from ground_refl_ros.sensing import checks, heading, lacks
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.footing import LEVELLED, level_sensor_poses
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.lacks import Lack
from ground_refl_ros.sensing.layouts import IMU
from ground_refl_ros.sensing.messages import frame_name
from ground_refl_ros.sensing.mounts import base_frame, find_mount
from ground_refl_ros.sensing.poses import UNUSABLE, Levelling, PoseConverter
from ground_refl_ros.sensing.quirks import find_quirks, is_world_frame
from ground_refl_ros.sensing.rigging import FOOTED, Rigging
from ground_refl_ros.sensing.sensor import Sensor, make_sensor
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.sensing.uprights import find_uprights

_PAIR_REACH = 3.0  # seconds of poses on either side of a pair of sweeps


def open_drive(path: Path, config: Config, pose_file: Path | None = None) -> Drive:
    """Everything that can be found wrong without mapping is found here."""
    bag = Bag(path)
    try:
        return prepare_drive(bag, config, pose_file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def prepare_drive(bag: Bag, config: Config, pose_file: Path | None) -> Drive:
    return _Preparation(bag, config, pose_file).drive()


class _Preparation:
    def __init__(self, bag: Bag, config: Config, pose_file: Path | None) -> None:
        self.bag, self.config = bag, config
        self.probes, self.notes = probe_sensors(bag, config)
        earliest = sorted(self.probes.values(), key=lambda probe: probe.received)
        self.first, self.last_stamp, self.tree = earliest[0], last_stamp(bag, self.probes), frame_tree(bag)
        self.tree.add_files(config.sensors.mount_files, bag.path.parent)
        self.given: GivenPoses | None
        if pose_file is None:
            self.given = poses_in(bag, earliest, self.tree, config)
        else:
            self.given = poses_from(pose_file, bag, self.first, self.last_stamp, self.tree, config)
        self.first_pose = _first_pose(self.given, self.first.sweeps[0].stamp)
        geodetic = self.given and self.given.source.geodetic
        self.convert = PoseConverter(
            config.poses, Georeference(tuple(map(float, self.first_pose[1:4]))) if geodetic else None
        )
        self.stretches = [rows for rows in map(self.convert, self.given.stretches if self.given else []) if len(rows)]
        if self.given and not self.stretches:
            raise InputError(f"no poses are usable: they have {UNUSABLE}")
        self.lack = self._lack()
        self.rigging = Rigging(self._given_mount, self.tree.lookup, self.lack in lacks.UNORIENTED)
        self.registration = self._registration()

    def drive(self) -> Drive:
        given, sweep = self.given, self.first.sweeps[0]
        sensors = {name: self._sensor(slot, name) for slot, name in enumerate(self.probes)}
        if self.lack not in lacks.UNORIENTED:
            self._check_poses(sensors[sweep.topic])
        if given and isinstance(given.source, PoseFile) and (count := self._unusable_rows(given.source)):
            self.notes.append(f"{count} row{'s' * (count != 1)} of the pose file cannot be read as poses")
        firsts = (probe.sweeps[0] for probe in self.probes.values())
        digests = [_digest(f"{one.stamp:.4f}".encode() + one.x.tobytes() + one.intensity.tobytes()) for one in firsts]
        rig = self._rig() if self.lack else Rig()
        return Drive(
            bag=self.bag,
            config=self.config,
            identity=_digest(b"".join(sorted(digests))).hex()[:16],
            start=self.first.received,
            stamp=sweep.stamp,
            seconds=self.last_stamp - sweep.stamp,
            sensors=sensors,
            poses=given.source if given else PoseFile(np.zeros((0, 8)), geodetic=False),
            first_pose=self.first_pose,
            delay=given.delay(list(self.probes.values()), self.config) if given else 0.0,
            notes=(*self.bag.notes, *self.notes),
            pose_digest=_digest(b"".join(rows.tobytes() for rows in self.stretches)).hex()[:16],
            cloud_digests=[one.hex()[:16] for one in digests],
            lack=self.lack,
            rig=rig,
            levelling=self.convert.levelling,
            registration=self.registration,
        )

    def _lack(self) -> Lack | None:
        if self.given is None:
            return Lack.POSES
        raw, geodetic = np.concatenate(self.given.stretches), self.given.source.geodetic
        if geodetic and lacks.has_no_attitude(raw):
            return Lack.ORIENTATION
        coarse = Lack.PRECISION if lacks.is_coarse(raw, geodetic=geodetic) else None
        return lacks.find_lack(self.stretches, self.config.poses.max_gap) or coarse

    def _unusable_rows(self, file: PoseFile) -> int:
        assert self.given is not None
        return file.unreadable + sum(map(len, self.given.stretches)) - sum(map(len, self.stretches))

    def _base(self, frame: str) -> str:
        """The poses are of the frame that they name, whatever base_frame_id says."""
        return (self.given and self.given.body) or base_frame(self.config, self.tree, frame)

    def _given_mount(self, frame: str) -> Array:
        config = self.config
        if self.bag.clouds and len(config.mounts) == 1:  # Files name no frame.
            frame = next(iter(config.mounts))
        try:
            return find_mount(frame, self._base(frame), config, self.tree.lookup)
        except NoMountError:
            if not self.bag.clouds or self.rigging.may_foot:
                raise
        self.notes.append(f"the poses are taken to be the sensor's own; if they are not, set mounts.{frame}")
        return np.eye(4)

    def _registration(self) -> Registration | None:
        given, frames = self.given, {probe.sweeps[0].frame for probe in self.probes.values()}
        found = {one for one in frames if is_world_frame(one, given.world if given else "", self._base(one))}
        if not found:
            return None
        if given is None or self.lack or given.source.geodetic:
            raise InputError(
                f"the clouds are in the world's frame '{min(found)}', and there are no full poses in that frame to "
                "move them back by; give those with --poses, or record the driver's own topic"
            )
        source = given.source
        raw = source.rows if isinstance(source, PoseFile) else source.all_rows(self.bag)
        rows = PoseConverter(replace(self.config.poses, world="enu", body="flu"))(raw)
        return Registration(frozenset(found), self._base(""), Trajectory(self.config.poses.max_gap, rows))

    def _sensor(self, slot: int, topic: str) -> Sensor:
        probe, settings = self.probes[topic], self.config.sensors
        sweeps = list(self._in_own_frame([*probe.sweeps[:1], *scattered_sweeps(self.bag, topic, self.config)[1:]]))
        if not sweeps:
            raise InputError(f"{topic} is in the world's frame, and the poses do not cover its clouds")
        sweep = max(sweeps, key=lambda one: 2 * len(one.x) > max(len(other.x) for other in sweeps))
        mount = self._levelled(self.rigging.sensor_mount(sweep.frame, sweeps), sweeps, topic)
        if self.rigging.footed and self.rigging.footed[0] == sweep.frame:
            self.notes.append(f"{topic} {FOOTED}")
        quirks = find_quirks([sweep, *sweeps], mount, settings.point_time, probe.period)
        sensor = make_sensor(slot, probe.sweeps[0], mount, settings, quirks)
        found = (*sweep.notes, *quirks.notes, *checks.check_ground_somewhere(sweeps, mount, settings.max_range))
        self.notes += [f"{topic} {note}" for note in found]
        return replace(sensor, frame=sweep.frame)

    def _in_own_frame(self, sweeps: list[Sweep]) -> Iterator[Sweep]:
        for sweep in sweeps:
            with suppress(InputError):
                yield self.registration.undone(sweep) if self.registration else sweep

    def _levelled(self, mount: Array, sweeps: list[Sweep], topic: str) -> Array:
        """Where the poses are a tilted sensor's own, a level body is put in its place."""
        levelling: Levelling | None = self.convert.levelling
        if levelling is None and not self.lack and np.allclose(mount, np.eye(4)) and topic == next(iter(self.probes)):
            levelling = level_sensor_poses(sweeps, np.concatenate(self.stretches))
            if levelling:
                self.convert, self.stretches = (
                    replace(self.convert, levelling=levelling),
                    [*map(levelling, self.stretches)],
                )
                self.notes.append(f"{topic} {LEVELLED}")
        return levelling.mount(mount) if levelling else mount

    def _check_poses(self, sensor: Sensor) -> None:
        assert self.given is not None
        settings, source = self.config.poses, self.given.source
        checks.check_upright(np.concatenate(self.stretches))
        if settings.check_heading:
            heading.check_heading(self.stretches, lambda: self._witnesses(sensor))
        if isinstance(source, PoseFile) and settings.check_clock:
            pose_clock.check_motion(source, self.convert, self._pairs(sensor), sensor.mount)

    def _pairs(self, sensor: Sensor) -> list[list[Sweep]]:
        pairs = (list(self._in_own_frame(pair)) for pair in sweep_pairs(self.bag, sensor.topic, self.config))
        return [pair for pair in pairs if len(pair) == 2]

    def _witnesses(self, sensor: Sensor) -> Iterator[tuple[heading.Witness, heading.Witness]]:
        assert self.given is not None
        bag, poses, lead = self.bag, self.given.source, self.probes[sensor.topic].lead
        for pair in self._pairs(sensor):
            if isinstance(poses, PoseFile):
                raw = poses.around(pair[0].stamp - self.config.poses.time_offset, _PAIR_REACH)
            else:
                span = (int((pair[0].stamp - lead + side * _PAIR_REACH) * SECOND) for side in (-1, 1))
                reader, records = poses.fresh(), bag.records([poses.topic], *span)
                raw = np.array([row for record in records for row in reader.rows(bag, record)])
            found = Trajectory(self.config.poses.max_gap, self.convert(raw)).at(np.array([one.stamp for one in pair]))
            if found is not None:
                first, second = (find_uprights(sweep, sensor.mount) for sweep in pair)
                yield heading.Witness(first, found[0]), heading.Witness(second, found[1])

    def _rig(self) -> Rig:
        footed, antenna = self.rigging.footed, np.eye(4)
        if self.given and (self.given.antenna or footed):
            name = self.given.antenna or self._base("")
            if (known := self.rigging.mount_if_known(name)) is None:
                place = "at the sensor" if footed else "at the base frame"
                self.notes.append(f"the positions are taken to be {place}, as nothing says where '{name}' is")
            antenna = known if known is not None else footed[1] if footed else antenna
        for topic in sorted(name for name, kind in self.bag.topics.items() if kind == IMU):
            with suppress(InputError):
                frame = frame_name(self.bag.message(next(self.bag.records([topic]))).header.frame_id)
                return Rig(bool(footed), antenna[:3, 3], topic, self.rigging.mount_if_known(frame))
        return Rig(bool(footed), antenna[:3, 3])


def _first_pose(given: GivenPoses | None, stamp: float) -> Array:
    if given is None:
        return np.array([stamp, 0, 0, 0, 0, 0, 0, 1])
    first: Array = np.median(given.stretches[0][: 1 if given.source.geodetic else 5], axis=0)
    return first


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
