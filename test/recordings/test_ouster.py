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


@pytest.fixture
def bag(tmp_path):
    """Three frames over level ground, 1.8 m down, in the legacy format. The sensor counts from its power-up."""
    columns = np.zeros((3, 1024), COLUMN)
    columns["time"] = 7 * 10**9 + np.arange(3 * 1024).reshape(3, -1) * 10**8 // 1024
    columns["id"], columns["frame"], columns["status"] = np.arange(1024), np.arange(3)[:, None], 0xFFFFFFFF
    columns["pixels"]["range"] = np.where(ALTITUDES < -2, -1800 / np.sin(np.radians(ALTITUDES + 1e-9)), 0)
    columns["pixels"]["reflectivity"] = np.random.default_rng(0).integers(5, 60, (3, 1024, 64))
    messages = [(START, "/ouster/metadata", new("std_msgs/String", json.dumps(METADATA)))]
    for packet in columns.reshape(-1, 16):
        message = new("ouster_sensor_msgs/PacketMsg", np.frombuffer(packet.tobytes(), np.uint8))
        messages.append((START + int(packet["time"][-1]) - 7 * 10**9, "/ouster/lidar_packets", message))
    return forms.write_mcap(tmp_path / "a.mcap", messages)


@pytest.mark.skipif(ouster_packets.sdk() is None, reason="the ouster extra is not installed")
def test_packets_become_timed_sweeps(bag):
    sweeps = list(open_drive(bag, Config()).sweeps(0))
    assert [one.stamp - START / 1e9 for one in sweeps] == pytest.approx([0, 0.1, 0.2], abs=1e-3)
    assert np.nanmax(abs(sweeps[1].z + 1.8)) < 0.01
    assert sweeps[1].time.max() == pytest.approx(0.1, abs=1e-3)
    assert sweeps[1].ring.max() == 63


def test_without_the_sdk_the_extra_is_named(tmp_path, bag, monkeypatch):
    monkeypatch.setattr(ouster_packets, "sdk", lambda: None)
    assert "'ouster' extra" in refused("map", bag, "--out", tmp_path / "map")
