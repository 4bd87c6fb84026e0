"""Clouds that were put in a world's frame before they were sent, as SLAM systems do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoPosesError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.intake import NO_POSE
from ground_refl_ros.sensing.mounts import base_frame
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import PoseConverter
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.vehicle.probe import PoseSource, Probe, SensorProbe
from ground_refl_ros.vehicle.readings import Reading

_WORLD_FRAMES = ("odom", "map", "world", "camera_init")
_OFF_CENTRE = 3.0  # metres by which the middle of a sweep may lie from its sensor


@dataclass(frozen=True)
class Registration:
    """The poses that put them there, in their own axes."""

    frames: frozenset[str]
    body: str
    trajectory: Trajectory

    @classmethod
    def of(cls, frames: frozenset[str], body: str, reading: Reading, raw: Array) -> "Registration":
        settings = replace(reading.settings, world="enu", body="flu")
        return cls(frames, body, Trajectory(settings.max_gap, PoseConverter(settings, reading.source.convention)(raw)))

    def undone(self, sweep: Sweep) -> Sweep:
        """As it was seen from the pose at its stamp."""
        if sweep.frame not in self.frames:
            return sweep
        if (poses := self.trajectory.at(np.array([sweep.stamp]))) is None:
            raise (NoPosesError if self.trajectory.end < sweep.stamp else InputError)(NO_POSE)
        back = poses[0].inverse().compose(Pose.shifted(*sweep.origin or (0, 0)))
        with np.errstate(all="ignore"):
            x, y, z = back.apply(np.column_stack([sweep.x, sweep.y, sweep.z])).T.astype(np.float32, order="C")
        notes = [note for note in sweep.notes if "point times" not in note]
        notes.append(f"is in the world's frame '{sweep.frame}', so it is moved back by the poses")
        return replace(sweep, frame=self.body, x=x, y=y, z=z, time=0 * sweep.time, notes=tuple(notes), origin=())


def find_frames(sensors: Mapping[str, SensorProbe], probe: Probe, config: Config) -> frozenset[str]:
    """By their names. Files have none, so there it shows in that the clouds go along with the poses."""
    source, found = next(iter(probe.sources), None), set()
    for sensor in sensors.values():
        frame = sensor.frame
        named = frame.rpartition("/")[2] in _WORLD_FRAMES or bool(frame and source and frame == source.world)
        named = named and frame != _body(source, probe, config, frame)
        if named or sensor.first[0].origin or (probe.nameless and source and _follow(sensor.scattered, source, config)):
            found.add(frame)
    return frozenset(found)


def moved_back(
    sensors: Mapping[str, SensorProbe], frames: frozenset[str], probe: Probe, config: Config
) -> dict[str, SensorProbe]:
    reading = Reading.as_given(probe.sources[0], config.poses) if probe.sources else None
    if reading is None or reading.convention.geodetic or reading.defect:
        raise InputError(
            f"the clouds are in the world's frame '{min(frames)}', and there are no full poses in that frame to "
            "move them back by; give those with --poses, or record the driver's own topic"
        )
    registration = Registration.of(
        frames, _body(reading.source, probe, config, ""), reading, np.vstack([np.zeros((0, 8)), *reading.raw()])
    )

    def covered(sweeps: Sequence[Sweep]) -> list[Sweep]:
        inside = [one for one in sweeps if registration.trajectory.at(np.array([one.stamp]))]
        return list(map(registration.undone, inside))

    moved = dict(sensors)
    for topic, sensor in sensors.items():
        if sensor.frame in frames:
            pairs = [pair for first, second in sensor.pairs if all(pair := (covered(first), covered(second)))]
            if not (first := covered(sensor.first) or covered(sensor.scattered)):
                raise NoPosesError(f"{topic} is in the world's frame, and the poses do not cover its clouds")
            moved[topic] = SensorProbe(first, sensor.lead, list(pairs))
    return moved


def _body(source: PoseSource | None, probe: Probe, config: Config, frame: str) -> str:
    named = source.body if source and not source.convention.geodetic else ""
    return named or base_frame(config, probe.lookup, frame)


def _follow(sweeps: Sequence[Sweep], source: PoseSource, config: Config) -> bool:
    """Whether their middles lie far nearer to the poses than to the origin."""
    rows = Trajectory(0.0, np.vstack([np.zeros((0, 8)), *source.stretches(0.0, config.poses.time_offset)])).rows
    samples = {one.stamp - config.poses.time_offset: xyz for one in sweeps if len(xyz := one.sample(2000)[0])}
    if source.convention.geodetic or not (len(rows) and samples):
        return False
    middles = np.array([np.median(xyz[:, :2], axis=0) for xyz in samples.values()])
    places = np.transpose([np.interp(list(samples), rows[:, 0], column) for column in rows.T[1:3]])
    off_origin, off_poses = (np.hypot(*one.T).mean() for one in (middles, middles - places))
    return bool(off_origin > max(_OFF_CENTRE, 2 * off_poses))
