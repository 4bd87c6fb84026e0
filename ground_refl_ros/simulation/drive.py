"""A simulated drive as the messages that a real one would give, and as a bag with its truth."""

import heapq
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from ground_refl_ros.errors import ConfigError, MapError, one_line
from ground_refl_ros.kernels import Array
from ground_refl_ros.printing import printable_name
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.sensing.messages import cloud_of, header_of, typestore
from ground_refl_ros.simulation import lasers
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.furniture import street_furniture
from ground_refl_ros.simulation.road import heights, render, to_world
from ground_refl_ros.simulation.scenes import MOUNTS, Scene, Vehicle, ins_error, motion
from ground_refl_ros.store.files import replacing

Message = tuple[int, str, Any]  # receive time in nanoseconds, topic, message
POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("intensity", "<f4"), ("ring", "<u2"), ("time", "<f4")])
CELL = 0.1
_SIGHT = 60.0  # metres
_NO_TIME = QosTime(0, 0)
_LATCHED = Qos(
    QosHistory.KEEP_LAST, 1, QosReliability.RELIABLE, QosDurability.TRANSIENT_LOCAL,
    _NO_TIME, _NO_TIME, QosLiveliness.AUTOMATIC, _NO_TIME, False,
)  # fmt: skip


def new(kind: str, *values: Any) -> Any:
    return typestore().types[kind.replace("/", "/msg/")](*values)


def header(stamp: float, frame: str) -> Any:
    return header_of(round(stamp * 1e6) * 1000, frame)


def cloud_message(stamp: float, frame: str, points: Array) -> Any:
    """From a (height, width) structured array."""
    return cloud_of(header(stamp, frame), points)


def odometry_message(row: Array) -> Any:
    """From t x y z qx qy qz qw."""
    pose = new("geometry_msgs/Pose", new("geometry_msgs/Point", *row[1:4]), new("geometry_msgs/Quaternion", *row[4:]))
    zero = new("geometry_msgs/Vector3", 0.0, 0.0, 0.0)
    twist = new("geometry_msgs/TwistWithCovariance", new("geometry_msgs/Twist", zero, zero), np.zeros(36))
    pose = new("geometry_msgs/PoseWithCovariance", pose, np.zeros(36))
    return new("nav_msgs/Odometry", header(row[0], "odom"), "base_link", pose, twist)


def fix_message(stamp: float, frame: str, place: Array, error: float = 0.0, status: int = 0) -> Any:
    """From latitude, longitude and height. With no error, the covariance is unknown."""
    covariance = np.diag([1.0, 1.0, 4.0]).ravel() * error**2
    quality = new("sensor_msgs/NavSatStatus", status, 1)
    return new("sensor_msgs/NavSatFix", header(stamp, frame), quality, *place, covariance, 2 * bool(error))


def imu_message(stamp: float, frame: str, turn: Array | None, force: Array, rates: Array | None = None) -> Any:
    """From a quaternion and the rates of turn, if it has them, and the specific force."""
    known, gyro = np.zeros(9), new("geometry_msgs/Vector3", *(np.zeros(3) if rates is None else rates))
    orientation = new("geometry_msgs/Quaternion", *(np.zeros(4) if turn is None else turn)), known - (turn is None)
    return new(
        "sensor_msgs/Imu", header(stamp, frame), *orientation, gyro, known, new("geometry_msgs/Vector3", *force), known
    )


def transform_message(stamp: float, parent: str, child: str, pose: Any) -> Any:
    shift, turn = new("geometry_msgs/Vector3", *pose[:3]), new("geometry_msgs/Quaternion", *pose[3:])
    return new(
        "geometry_msgs/TransformStamped", header(stamp, parent), child, new("geometry_msgs/Transform", shift, turn)
    )


class Simulation:
    """`truth` and `mounts` are true. The messages have `ins` and `given_mounts`."""

    def __init__(self, scene: Scene, vehicle: Vehicle, flaws: Flaws | None = None) -> None:
        if not 1 <= vehicle.sensors <= len(MOUNTS) or vehicle.number < 1 or not 0.2 <= scene.seconds <= 7200:
            raise ConfigError(
                f"simulate takes 1 to {len(MOUNTS)} sensors, a vehicle from 1 up, and 0.2 to 7200 seconds"
            )
        self.scene, self.vehicle = scene, vehicle
        self.epoch = 1_750_000_000.0 + 10_000 * vehicle.number
        self.revolutions = round(scene.seconds / lasers.TURN_SECONDS)
        self._motion = motion(scene, vehicle)
        self._times = self._motion[:, 0].copy()
        self._furniture = street_furniture(scene, vehicle, self._motion[:, 7])
        x, y, _ = to_world(scene.road, self._furniture[:, 0], self._furniture[:, 1])
        self._first_places = x + 1j * y
        self.truth = self._rows(np.zeros((len(self._motion), 4)))  # t x y z qx qy qz qw
        flaws, mounts = flaws or Flaws(), np.array(MOUNTS[: vehicle.sensors])
        self.ins = flaws.poses(self._rows(ins_error(self._motion[:, 0], vehicle)))
        self.mounts, self.given_mounts = _named(mounts), _named(flaws.mounts(mounts))
        self.clock_lead = flaws.clock_lead
        draw = np.random.default_rng([vehicle.number, 7])
        self._responses = [
            lasers.TrueResponses.draw(draw, curved=vehicle.curved, gain=vehicle.gain) for _ in self.mounts
        ]

    def _rows(self, error: Array) -> Array:
        turn = Rotation.from_euler("xyz", self._motion[:, 4:7] + error[:, 3:] * [0, 0, 1])
        return np.column_stack([self.epoch + self._motion[:, 0], self._motion[:, 1:4] + error[:, :3], turn.as_quat()])

    def sweep(self, sensor: int, revolution: int) -> tuple[float, Array]:
        """The stamp, at the last firing, and the (firings, 32) points. The sensors are not synchronized."""
        random = np.random.default_rng([self.scene.road.seed, self.vehicle.number, sensor, revolution])
        end = (revolution + 1) * lasers.TURN_SECONDS - 0.013 * sensor
        offsets = (np.arange(lasers.FIRINGS) - lasers.FIRINGS + 1) * lasers.FIRING_SECONDS
        delays = offsets[:, None] + (lasers.FIRING_ORDER - lasers.LASERS + 1) * lasers.LASER_SECONDS
        azimuth = (np.pi - 2 * np.pi * (delays / lasers.TURN_SECONDS + 1) + random.uniform(0, 0.003)).astype(np.float32)
        flat, up = np.cos(lasers.ELEVATIONS).astype(np.float32), np.sin(lasers.ELEVATIONS).astype(np.float32)
        rays = np.stack(np.broadcast_arrays(flat * np.cos(azimuth), flat * np.sin(azimuth), up), axis=-1)

        low, high = np.searchsorted(self._times, [end - 0.12, end + 0.02])
        near = self._motion[low:high]
        state = np.column_stack([np.interp(end + offsets, near[:, 0], column) for column in near.T[1:]])
        body, mount = _matrices(state[:, 3:6]), self.mounts[f"velodyne_{sensor}"]
        origins, turns = state[:, :3] + body @ mount[:3], body @ Rotation.from_quat(mount[3:]).as_matrix()
        distance, true = lasers.cast(self.scene.road, origins, turns, rays, self._boxes(end, state), offsets)

        points = np.empty(distance.shape, POINT)
        points["intensity"] = self._responses[sensor].read(true, distance, azimuth[:, 0], random)
        distance += np.float32(0.015) * random.standard_normal(distance.shape, np.float32)
        points["x"], points["y"], points["z"] = np.moveaxis(rays * distance[..., None], -1, 0)
        points["ring"], points["time"] = np.arange(lasers.LASERS), delays
        return self.epoch + end, points

    def _boxes(self, time: float, state: Array) -> Array:
        reachable = abs(self._first_places - complex(*state[-1, :2])) < _SIGHT + 1
        near = self._furniture[reachable | (self._furniture[:, 7] != 0)]
        s, d, length, width, bottom, top, shade, speed, turn = near.T
        x, y, heading = to_world(self.scene.road, s + speed * time, d)
        z = heights(self.scene.road, x, y) + (bottom + top) / 2
        velocity = speed * np.cos(heading), speed * np.sin(heading)
        boxes = np.column_stack([x, y, z, heading + turn, length, width, (top - bottom) / 2, shade, *velocity])
        x, y, z, _, _, yaw, _ = state[-1]
        own_velocity = (state[-1, :2] - state[0, :2]) / lasers.TURN_SECONDS
        own = [x + 1.0 * np.cos(yaw), y + 1.0 * np.sin(yaw), z + 0.85, yaw, 1.5, 0.85, 0.55, 70.0, *own_velocity]
        return np.vstack([boxes[np.hypot(boxes[:, 0] - x, boxes[:, 1] - y) < _SIGHT], own])

    def messages(self, progress: Progress = silent) -> Iterator[Message]:
        """In the order of a recording."""
        return heapq.merge(self.navigation(), self.clouds(progress), key=lambda message: message[0])

    def clouds(self, progress: Progress = silent) -> Iterator[Message]:
        for revolution in range(self.revolutions):
            for sensor, frame in reversed(list(enumerate(self.mounts))):
                stamp, points = self.sweep(sensor, revolution)
                yield received(stamp, 0.002), f"/{frame}/points", cloud_message(stamp, frame, points)
            progress(f"Simulating vehicle {self.vehicle.number}", revolution + 1, self.revolutions)

    def navigation(self) -> Iterator[Message]:
        """The mounts and the poses, which is all that the flaws change."""
        start = self.ins[0, 0] - self.clock_lead
        mounts = [transform_message(start, "base_link", frame, pose) for frame, pose in self.given_mounts.items()]
        yield received(start, 0), "/tf_static", new("tf2_msgs/TFMessage", mounts)
        for row in self.ins:
            yield received(row[0] - self.clock_lead, 0.004), "/ins/odom", odometry_message(row)

    def true_map(self) -> dict[str, Array]:
        """Reflectivity, paint and road on the map's grid, row 0 at the lowest y, with the corner of cell (0, 0)."""
        low, high = np.floor(self.truth[:, 1:3].min(axis=0) - 35), np.ceil(self.truth[:, 1:3].max(axis=0) + 35)
        columns, rows = np.rint((high - low) / CELL).astype(int)
        images = render(self.scene.road, low[0], low[1], columns, rows, CELL)
        return {**dict(zip(("reflectivity", "paint", "road"), images, strict=True)), "corner": low}


def _matrices(angles: Array) -> Array:
    """(N, 3, 3) from roll, pitch and yaw. SciPy takes a seventh of the simulator's time for the same."""
    (a, b, c), (x, y, z) = np.cos(angles.T), np.sin(angles.T)
    rows = [b * c, x * y * c - a * z, a * y * c + x * z, b * z, x * y * z + a * c, a * y * z - x * c, -y, x * b, a * b]
    return np.column_stack(rows).reshape(-1, 3, 3)


def _named(mounts: Array) -> dict[str, tuple[float, ...]]:
    """By frame, with quaternions in place of degrees."""
    return {
        f"velodyne_{index}": (*mount[:3], *Rotation.from_euler("xyz", mount[3:], degrees=True).as_quat())
        for index, mount in enumerate(mounts)
    }


def received(stamp: float, latency: float) -> int:
    return round((stamp + latency) * 1e6) * 1000


def write_bag(path: Path, messages: Iterable[Message], storage: StoragePlugin = StoragePlugin.MCAP) -> None:
    if path.exists():
        raise MapError(f"{path} exists already; choose another --out")
    store, connections = typestore(), {}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
            made = Path(scratch, printable_name(path.name))  # Its file is named after it, in metadata.yaml too.
            with Writer(made, version=8, storage_plugin=storage) as bag:
                for at, topic, message in messages:
                    kind = message.__msgtype__
                    if topic not in connections:
                        qos = [_LATCHED] if topic == "/tf_static" else []
                        connections[topic] = bag.add_connection(topic, kind, typestore=store, offered_qos_profiles=qos)
                    bag.write(connections[topic], at, store.serialize_cdr(message, kind))
            made.rename(path)
    except OSError as error:
        raise MapError(f"cannot write {path}: {one_line(error)}") from error


def record(simulation: Simulation, path: Path, progress: Progress = silent) -> None:
    """Write the bag, BAG.tum with the true poses and, for a drive of up to a kilometre, BAG.truth.npz."""
    write_bag(path, simulation.messages(progress))
    with replacing(Path(f"{path}.tum")) as partial:
        np.savetxt(partial, simulation.truth, fmt="%.6f")
    if np.ptp(simulation.truth[:, 1:3], axis=0).max() < 1000:
        with replacing(Path(f"{path}.truth.npz")) as partial:
            np.savez_compressed(partial, **simulation.true_map())  # type: ignore[arg-type]
