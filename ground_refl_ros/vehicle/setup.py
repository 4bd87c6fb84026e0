"""The one set-up of a vehicle, for recordings and nodes alike: its sensors, their mounts, and its source of motion."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import clocks
from ground_refl_ros.sensing.clouds import OWN_CLOCK, Sweep
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.layouts import FIXES
from ground_refl_ros.sensing.poses import Levelling, PoseConverter
from ground_refl_ros.sensing.quirks import check_reflectivity, find_quirks, with_time_quirks
from ground_refl_ros.sensing.sensor import Sensor, make_sensor, time_span
from ground_refl_ros.vehicle import checks, registered, topics
from ground_refl_ros.vehicle.choice import choose_poses
from ground_refl_ros.vehicle.extrinsics import Extrinsics
from ground_refl_ros.vehicle.ground_mount import LEVELLED, level_sensor_poses
from ground_refl_ros.vehicle.judge import Judge
from ground_refl_ros.vehicle.motion_source import Imu, MotionSource, PoseDefect
from ground_refl_ros.vehicle.probe import Probe, SensorProbe
from ground_refl_ros.vehicle.readings import Reading


@dataclass(frozen=True)
class VehicleSetup:
    sensors: dict[str, Sensor]  # by topic
    motion: MotionSource
    reading: Reading | None  # of its poses, if it has any
    levelling: Levelling | None
    base: str  # the frame whose poses they are
    registered: frozenset[str]  # the frames of clouds that are in the poses' world already
    left_out: dict[str, str]  # why, for topics of clouds that cannot be used
    notes: tuple[str, ...]  # what had to be assumed
    witnesses: int  # that vouch for the poses

    @property
    def meaning(self) -> tuple[object, ...]:
        """Equal for two set-ups that put the same ground in the same place."""
        return self.reading and self.reading.meaning, self.motion.defect, self.motion.wheels, self.registered

    def converter(self, georeference: Georeference) -> PoseConverter:
        assert self.reading is not None
        return replace(self.reading.converter, georeference=georeference, levelling=self.levelling)


def set_up(probe: Probe, config: Config, earlier: VehicleSetup | None = None) -> VehicleSetup:
    """With more in the probe it may decide otherwise. If it does not, what it measured `earlier` is kept."""
    return _SetUp(probe, config).vehicle(earlier)


def usable_sensors(probe: Probe, config: Config) -> tuple[dict[str, SensorProbe], dict[str, str]]:
    """And why each other is left out: it holds no reflectivity, as a camera's, or is on another clock."""
    sensors, left_out, faults, settings = {}, {}, [], config.sensors
    for topic, sensor in probe.sensors.items():
        try:
            check_reflectivity(max(sensor.first, key=lambda one: len(one.x)), settings)
            sensors[topic] = sensor
        except InputError as error:
            left_out[topic] = str(error)
            faults.append(error)
    if faults and (settings.topics or not sensors):
        raise faults[0]
    if not settings.topics:
        topics.check_distinct({topic: one.frame for topic, one in sensors.items()})
    leads = [one.lead + config.poses.time_offset for one in probe.sources if one.lead is not None]
    usual = min((one.lead for one in sensors.values()), key=lambda lead: abs(lead - next(iter(leads), 0.0)))
    for topic, sensor in list(sensors.items()):
        if config.poses.check_clock and abs(sensor.lead - usual) > clocks.SLACK:
            left_out[topic] = (
                f"{topic}: its clock is {sensor.lead - usual:+.1f} s off the other sensors'; "
                "synchronize it, or have its driver stamp with the time of receipt"
            )
            del sensors[topic]
    return sensors, left_out


class _SetUp:
    def __init__(self, probe: Probe, config: Config) -> None:
        self.probe, self.config, self.notes = probe, config, list[str]()
        self.sensors, self.left_out = usable_sensors(probe, config)
        self.registered = registered.find_frames(self.sensors, probe, config)
        if self.registered:
            self.sensors = registered.moved_back(self.sensors, self.registered, probe, config)
        # A canted sensor sees little but the road.
        self.topic = max(self.sensors, key=lambda topic: len(self.sensors) > 1 and _is_level(self.sensors[topic]))
        self.main = self.sensors[self.topic]

    def vehicle(self, earlier: VehicleSetup | None) -> VehicleSetup:
        judged = replace(self.main, pairs=[]) if self.registered else self.main  # Those would fit by design.
        choice = choose_poses(
            self.probe.sources, self.config, Judge(judged, self._main_mount, self.probe.span), self.notes
        )
        reading, extrinsics = choice.reading, Extrinsics(self.probe, self.config, choice.reading, self.main)
        motion = MotionSource(reading.defect, reading.source.name) if reading else MotionSource(PoseDefect.POSES)
        if choice.wheels:
            motion = replace(motion, wheels=choice.wheels.source.name, wheel_converter=choice.wheels.converter)
        found = VehicleSetup(
            {}, motion, reading, None, extrinsics.base, self.registered, self.left_out, (), choice.witnesses
        )
        if earlier and earlier.meaning == found.meaning:
            extrinsics.estimated_mount, levelling, sensors = (
                earlier.motion.estimated_mount,
                earlier.levelling,
                dict(earlier.sensors),
            )
            extrinsics.settle_main()
        else:
            self.notes += [f"{self.topic} {assumed}" for assumed in [extrinsics.settle_main()] if assumed]
            levelling, sensors = self._levelling(extrinsics) if motion.oriented else None, {}
        for topic, probe in self.sensors.items():
            mount = extrinsics.mount(probe.frame)
            sensors[topic] = self._sensor(topic, levelling.mount(mount) if levelling else mount, sensors)
        motion = replace(
            motion,
            antenna=self._antenna(extrinsics),
            estimated_mount=extrinsics.estimated_mount,
            imu=self._imu(extrinsics, motion),
        )
        notes = tuple(dict.fromkeys([*(f"left out {why}" for why in self.left_out.values()), *self.notes]))
        return replace(found, sensors=sensors, motion=motion, levelling=levelling, notes=notes)

    def _main_mount(self, reading: Reading) -> Array:
        """Poses cannot be judged without the mount that they need."""
        extrinsics = Extrinsics(self.probe, self.config, reading, self.main)
        if not reading.says and reading.defect is not PoseDefect.ORIENTATION:
            extrinsics.settle_main()
        return extrinsics.main_in_body()

    def _levelling(self, extrinsics: Extrinsics) -> Levelling | None:
        """Where the poses are a tilted sensor's own, a level body is put in its place."""
        if extrinsics.reading is None or not np.allclose(extrinsics.mount(self.main.frame), np.eye(4)):
            return None
        levelling = level_sensor_poses(self.main.ground_mount, np.concatenate(extrinsics.reading.stretches()))
        self.notes += [f"{self.topic} {LEVELLED}"] * bool(levelling)
        return levelling

    def _sensor(self, topic: str, mount: Array, known: Mapping[str, Sensor]) -> Sensor:
        probe, settings = self.sensors[topic], self.config.sensors
        sweeps = probe.scattered
        if sensor := known.get(topic):  # What was done to the point times shows only in motion.
            quirks = with_time_quirks(sensor.quirks, sweeps[-1:], mount, settings.point_time, probe.period)
            self.notes += [f"{topic} {note}" for note in quirks.notes]
            return replace(sensor, quirks=quirks)
        sweep = max(sweeps, key=lambda one: 2 * len(one.x) > max(len(other.x) for other in sweeps))
        ground = checks.check_ground_somewhere(sweeps, mount, settings.max_range)
        quirks = find_quirks([sweep, *sweeps], mount, settings.point_time, probe.period)
        if OWN_CLOCK in sweep.notes and quirks.time_scale and _stamped_at_start(sweep, probe.lead):
            quirks = replace(quirks, time_shift=-time_span(sweep)[0])
        self.notes += [f"{topic} {note}" for note in (*sweep.notes, *quirks.notes, *ground)]
        return make_sensor(len(known), probe.first[0], mount, settings, quirks)

    def _antenna(self, extrinsics: Extrinsics) -> Array:
        reading = extrinsics.reading
        named = reading.source.body if reading and reading.source.kind in FIXES else ""
        if reading is None or not (named or extrinsics.estimated_mount):
            return np.zeros(3)
        name = named or extrinsics.base
        if (known := extrinsics.mount_if_known(name)) is not None:
            return known[:3, 3]
        place = "at the sensor" if extrinsics.estimated_mount else "at the base frame"
        self.notes.append(f"the positions are taken to be {place}, as nothing says where '{name}' is")
        return extrinsics.estimated_mount[1][:3, 3] if extrinsics.estimated_mount else np.zeros(3)

    def _imu(self, extrinsics: Extrinsics, motion: MotionSource) -> Imu | None:
        """An INS stamps its IMU as it does its poses, and a LiDAR as it does its clouds."""
        for topic, imu in sorted(self.probe.imus.items()):
            needed = self.main.lead - imu.lead
            known = [extrinsics.reading.settings.time_offset] if extrinsics.reading else []
            known += [0.0, clocks.exact_offset(needed, self.probe.span[0]) or 0.0]
            offset = min(known, key=lambda one: abs(one - needed))
            if abs(offset - needed) < clocks.SLACK or not self.config.poses.check_clock:
                return Imu(topic, extrinsics.mount_if_known(imu.frame), offset)
            if motion.by_lidar:
                self.notes.append(f"{topic} is not used, as its clock is {-needed:+.1f} s off the clouds'")
        return None


def _is_level(sensor: SensorProbe) -> bool:
    return sensor.ground_mount is not None and not Sensor(0, "", "", sensor.ground_mount, 0.0).canted


def _stamped_at_start(sweep: Sweep, lead: float) -> bool:
    """Of a sweep whose times are made to end at its stamp. A driver sends it only when it is whole."""
    return lead < 0.9 * time_span(sweep)[0]
