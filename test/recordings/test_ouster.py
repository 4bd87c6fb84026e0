import json

import numpy as np
import pytest

import forms
from ground_refl_ros import Config
from ground_refl_ros.recordings import ouster_packets
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.simulation.drive import new
from helpers import refused

ALTITUDES, START = np.linspace(5, -30, 64), 1_750_000_000 * 10**9
PIXEL = [("range", "<u4"), ("reflectivity", "<u2"), ("rest", "<u2", 3)]
COLUMN = np.dtype(
    [("time", "<u8"), ("id", "<u2"), ("frame", "<u2"), ("encoder", "<u4"), ("pixels", PIXEL, 64), ("status", "<u4")]
)
METADATA = {
    "beam_altitude_angles": ALTITUDES.tolist(),
    "beam_azimuth_angles": [3.1, 0.9, -1.2, -3.3] * 16,
    "lidar_mode": "1024x10",
    "prod_line": "OS-1-64",
    "lidar_origin_to_beam_origin_mm": 0.0,
    "lidar_to_sensor_transform": np.eye(4).ravel().tolist(),
}
# Bytes in a pixel. Each of these starts with a range in steps of 8 mm and a reflectivity.
PROFILES = {"RNG15_RFL8_NIR8": 4, "RNG15_RFL8_NIR8_DUAL": 8, "RNG15_RFL8_NIR8_ZONE16": 8, "RNG15_RFL8_WIN8": 4}
CURE = "pip install --upgrade --no-deps ouster-sdk"
needs_sdk = pytest.mark.skipif(ouster_packets.sdk() is None, reason="the ouster extra is not installed")


def legacy_packets():
    """Three frames over level ground, 1.8 m down. The sensor counts from its power-up."""
    columns = np.zeros((3, 1024), COLUMN)
    columns["time"] = 7 * 10**9 + np.arange(3 * 1024).reshape(3, -1) * 10**8 // 1024
    columns["id"], columns["frame"], columns["status"] = np.arange(1024), np.arange(3)[:, None], 0xFFFFFFFF
    columns["pixels"]["range"] = np.where(ALTITUDES < -2, -1800 / np.sin(np.radians(ALTITUDES + 1e-9)), 0)
    columns["pixels"]["reflectivity"] = np.random.default_rng(0).integers(5, 60, (3, 1024, 64))
    return columns.reshape(-1, 16)


def repacked(legacy, size):
    pixel = [("range", "<u2"), ("reflectivity", "u1"), ("rest", "u1", (size - 3,))]
    columns = np.zeros(16, [("time", "<u8"), ("id", "<u2"), ("status", "<u2"), ("pixels", pixel, 64)])
    columns["time"], columns["id"], columns["status"] = legacy["time"], legacy["id"], 1
    columns["pixels"]["range"] = legacy["pixels"]["range"] // 8
    columns["pixels"]["reflectivity"] = legacy["pixels"]["reflectivity"]
    return np.array([1, legacy["frame"][0]], "<u2").tobytes() + bytes(28) + columns.tobytes() + bytes(32)


def write(path, metadata, encode=np.ndarray.tobytes):
    messages = [(START, "/ouster/metadata", new("std_msgs/String", json.dumps(metadata)))]
    for packet in legacy_packets():
        message = new("ouster_sensor_msgs/PacketMsg", np.frombuffer(encode(packet), np.uint8))
        messages.append((START + int(packet["time"][-1]) - 7 * 10**9, "/ouster/lidar_packets", message))
    return forms.write_mcap(path, messages)


def described(**layout):
    sizes = {"pixels_per_column": 64, "columns_per_packet": 16, "columns_per_frame": 1024, "column_window": [0, 1023]}
    return METADATA | {"data_format": {**sizes, "pixel_shift_by_row": [0] * 64, **layout}}


@pytest.fixture
def bag(tmp_path):
    return write(tmp_path / "a.mcap", METADATA)


def assert_level_ground(bag):
    sweeps = list(open_drive(bag, Config()).sweeps(0))
    assert [one.stamp - START / 1e9 for one in sweeps] == pytest.approx([0, 0.1, 0.2], abs=1e-3)
    assert np.nanmax(abs(sweeps[1].z + 1.8)) < 0.01
    assert sweeps[1].time.max() == pytest.approx(0.1, abs=1e-3)
    assert sweeps[1].ring.max() == 63


@needs_sdk
def test_packets_become_timed_sweeps_and_the_sdk_prints_nothing(bag, capfd):
    assert_level_ground(bag)
    assert capfd.readouterr().out == ""


@needs_sdk
@pytest.mark.parametrize("profile", PROFILES)
def test_a_profile_is_read_or_a_newer_sdk_is_named(tmp_path, profile):
    metadata = described(udp_profile_lidar=profile, udp_profile_imu="ACCEL32_GYRO32_NMEA", header_type="STANDARD")
    bag = write(tmp_path / "a.mcap", metadata, lambda packet: repacked(packet, PROFILES[profile]))
    if profile == "RNG15_RFL8_NIR8" or hasattr(ouster_packets.sdk().UDPProfileLidar, profile):
        assert_level_ground(bag)
    else:
        assert CURE in refused("inspect", bag)


@pytest.mark.parametrize("key", ["udp_profile_lidar", "header_type"])
def test_an_unknown_layout_is_refused_with_a_cure(tmp_path, monkeypatch, key):
    library = ouster_packets.sdk() or object()
    monkeypatch.setattr(ouster_packets, "sdk", lambda: library)
    said = refused("inspect", write(tmp_path / "a.mcap", described(**{key: "OF_NEXT_YEAR"})))
    assert f"{key} OF_NEXT_YEAR" in said
    assert CURE in said


def test_without_the_sdk_the_extra_is_named(tmp_path, bag, monkeypatch):
    monkeypatch.setattr(ouster_packets, "sdk", lambda: None)
    assert "'ouster' extra" in refused("map", bag, "--out", tmp_path / "map")
