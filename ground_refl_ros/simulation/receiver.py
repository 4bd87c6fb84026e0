"""A plain GNSS receiver and two cheap IMUs, in place of a simulated drive's INS."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ground_refl_ros.kernels import Array
from ground_refl_ros.simulation.drive import (
    Message,
    Simulation,
    fix_message,
    imu_message,
    new,
    received,
    transform_message,
)
from ground_refl_ros.simulation.scenes import STEP

ORIGIN = (42.2995, -83.2326, 180.0)  # latitude, longitude and height of the simulator's own
ANTENNA = (-0.6, 0.3, 1.6)  # metres
IMU_MOUNT = (0.2, 0, 0.4, 1, 0, 0, 0)  # upside down
_GYRO_BIAS, _FORCE_BIAS = np.radians([0.3, -0.4, 0.5]), np.array([0.15, -0.1, 0.2])  # a second; m/s2
_FIX_EVERY, _IMU_EVERY = 40, 4  # poses: 5 and 50 Hz
_WANDER_SMOOTHING = 2.0  # seconds


def on_the_globe(places: Array, origin: tuple[float, ...] = ORIGIN) -> Array:
    """(N, 3) latitude, longitude and height, through a true tangent plane."""
    import pyproj

    plane = f"+proj=topocentric +ellps=WGS84 +lat_0={origin[0]} +lon_0={origin[1]} +h_0={origin[2]}"
    to_globe = pyproj.Transformer.from_pipeline(f"+proj=pipeline +step +inv {plane} +step +inv +proj=cart +ellps=WGS84")
    longitude, latitude, height = to_globe.transform(places[:, 0], places[:, 1], places[:, 2])
    return np.column_stack([latitude, longitude, height])


def fixes_and_imu(simulation: Simulation, error: float, seed: int = 0) -> Iterator[Message]:
    """With the mounts. The fixes wander by `error` metres, and the IMU is tilted a little and has no north."""
    truth, random = simulation.truth, np.random.default_rng([seed, 31])
    frames = {**simulation.given_mounts, "gps": (*ANTENNA, 0, 0, 0, 1), "imu": IMU_MOUNT}
    mounts = [transform_message(truth[0, 0], "base_link", frame, pose) for frame, pose in frames.items()]
    yield received(truth[0, 0], 0), "/tf_static", new("tf2_msgs/TFMessage", mounts)

    wander = gaussian_filter1d(random.normal(size=(len(truth), 3)), _WANDER_SMOOTHING / STEP, axis=0)
    wander = wander / np.sqrt((wander**2).mean(axis=0)) + 0.25 * random.normal(size=wander.shape)
    turns = Rotation.from_quat(truth[:, 4:])
    fixes = on_the_globe(truth[:, 1:4] + turns.apply(ANTENNA) + error * wander * [0.7, 0.7, 1.4])
    imu = turns * Rotation.from_rotvec(random.normal(0, 0.002, 3)) * Rotation.from_quat(frames["imu"][3:])
    drifting = Rotation.from_rotvec(np.outer(1 + 0.002 * (truth[:, 0] - truth[0, 0]), [0, 0, 1])) * imu
    forces = imu.inv().apply(
        np.gradient(np.gradient(truth[:, 1:4], STEP, axis=0), STEP, axis=0) + np.array([0, 0, 9.81])
    )
    for k, turn in list(enumerate(drifting.as_quat()))[::_IMU_EVERY]:
        stamp = truth[k, 0]
        yield received(stamp, 0.002), "/imu/data", imu_message(stamp, "imu", turn, forces[k] + random.normal(0, 0.1, 3))
        if k % _FIX_EVERY == 0:
            yield received(stamp, 0.004), "/gps/fix", fix_message(stamp, "gps", fixes[k], error)


def raw_imu(simulation: Simulation, seed: int = 0) -> Iterator[Message]:
    """In the frame `imu`. It has no orientation, and its rates and forces are biased and noisy."""
    truth, random = simulation.truth, np.random.default_rng([seed, 37])
    body = Rotation.from_quat(truth[:, 4:])
    places, turns = truth[:, 1:4] + body.apply(IMU_MOUNT[:3]), body * Rotation.from_quat(IMU_MOUNT[3:])
    # Each reading is the mean over its own period, as the chip's filter makes it.
    places, turns, stamps, period = places[::_IMU_EVERY], turns[::_IMU_EVERY], truth[::_IMU_EVERY, 0], _IMU_EVERY * STEP
    rates = (turns[:-2].inv() * turns[2:]).as_rotvec() / (2 * period) + _GYRO_BIAS
    forces = turns[1:-1].inv().apply(np.diff(places, 2, axis=0) / period**2 + np.array([0, 0, 9.81])) + _FORCE_BIAS
    for stamp, force, rate in zip(stamps[1:-1], forces, rates, strict=True):
        message = imu_message(stamp, "imu", None, random.normal(force, 0.1), random.normal(rate, 0.002))
        yield received(stamp, 0.002), "/imu/data", message
