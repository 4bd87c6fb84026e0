"""A node and `map` set themselves up alike on the same recording."""

import numpy as np
import pytest
import vehicles
from street import without

import forms
from ground_refl_ros import load_config
from ground_refl_ros.nodes.inputs import Inputs
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.receiver import ANTENNA
from ground_refl_ros.store.folder import MapFolder
from helpers import assert_same_map, ok
from ros_helpers import MOUNTED

pytestmark = pytest.mark.ros
MOUNTS = MOUNTED | {"mounts.gps": [*ANTENNA, 0.0, 0.0, 0.0], "mounts.imu": [0.2, 0.0, 0.4, 180.0, 0.0, 0.0]}
KINDS = {
    "an INS": (lambda street: street.messages, MOUNTS),
    "w first": (lambda street: vehicles.misread(street, "w first"), MOUNTS),
    "degrees in x and y": (lambda street: vehicles.misread(street, "Xsens"), MOUNTS),
    "GPS time": (lambda street: forms.shifted(street.messages, 0, 18), MOUNTS),
    "a frozen topic beside a good one": (vehicles.frozen_beside_good, MOUNTS),
    "wheels and fixes": (vehicles.wheels_and_fixes, MOUNTS),
    "fixes and an IMU": (vehicles.fixes_and_raw_imu, MOUNTS),
    "positions alone": (lambda street: street.no_orientation(), MOUNTS),
    "registered clouds": (lambda street: street.world_frame(), {}),
    "corrected clouds": (lambda street: street.corrected_already(), MOUNTS),
    "a tilted sensor's poses": (lambda street: street.tilted_poses(), {}),
    "nothing but clouds": (lambda street: without(street.messages, "odom"), {"poses.topic": "none"}),
}


def play_as_recorded(graph, messages, pump):
    """In the order received, and a little at a time. The node tells clocks apart by what comes together."""
    graph.advertise(messages)
    for start in range(0, len(messages), 20):
        graph.send(messages[start : start + 20])
        graph.idle(0.05)
        pump()


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_vehicle_is_found(graph, tmp_path, street, kind):
    messages, config = without(KINDS[kind][0](street), "tf"), load_config(overrides=KINDS[kind][1])
    write_bag(tmp_path / "bag", messages)
    drive = open_drive(tmp_path / "bag", config)
    side = Inputs(graph.node, config, Transforms(graph.node), lambda fix: Georeference(forms.ORIGIN), lambda: None)
    play_as_recorded(graph, messages, lambda: list(side.ground()))
    graph.until(lambda: list(side.ground()) is not None and side.status()[2]["sweeps received"] == 30)

    vehicle = side.feed.vehicle
    ours, theirs = vehicle.motion, drive.motion
    assert (ours.defect, ours.poses, ours.wheels) == (theirs.defect, theirs.poses, theirs.wheels)
    assert [one.imu and (one.imu.topic, one.imu.time_offset) for one in (ours, theirs)].count(None) in (0, 2)
    assert ours.imu_axes == pytest.approx(theirs.imu_axes)
    assert ours.antenna == pytest.approx(theirs.antenna)
    if vehicle.reading:
        assert (vehicle.reading.convention, vehicle.reading.settings) == (drive.convention, drive.config.poses)
    assert (bool(vehicle.levelling), bool(vehicle.registered)) == (bool(drive.levelling), bool(drive.registration))
    assert vehicle.sensors.keys() == drive.sensors.keys()
    for topic, sensor in vehicle.sensors.items():
        assert sensor.quirks == drive.sensors[topic].quirks
        assert np.allclose(sensor.mount, drive.sensors[topic].mount, atol=0.03)


def test_a_mapper_takes_back_what_it_placed_by_a_wrong_reading(graph, tmp_path, street):
    messages = vehicles.misread(street, "feet")
    mapper = graph.start("mapper_node", {"map": tmp_path / "map", **MOUNTED})
    graph.advertise(messages)
    graph.play(messages)
    graph.until(lambda: graph.value("mapper_node: inputs", "sweeps received") == "30")
    mapper.finish()
    ok("reconstruct", tmp_path / "map")
    assert "positions in feet" in mapper.output
    assert [one.sweeps for one in MapFolder.open(tmp_path / "map").drives().values()] == [30]
    assert_same_map(tmp_path / "map", street.map)
