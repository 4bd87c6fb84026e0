"""Recordings that are not what they seem. Each gives a right map or says what is wrong, as `inspect` foresees."""

import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from street import TILT, UTM, without

import forms
import ground_refl_ros as gr
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.simulation.drive import cloud_message, odometry_message, write_bag
from helpers import assert_same_map, judged, ok, refused


def mapped(folder, messages, words, *options):
    write_bag(folder / "bag", messages)
    seen, said = (
        ok("inspect", folder / "bag", *options).out,
        ok("map", folder / "bag", "--out", folder / "map", *options),
    )
    assert re.search(words, said.err + said.out), said
    assert re.search(words, seen.partition("Problems")[2]), seen
    return folder / "map"


@pytest.mark.parametrize(
    ("case", "words", "loss"),
    [
        ("world_frame", "world's frame 'odom'", 0.3),
        ("corrected_already", "corrected for motion already", 0.3),
        ("body_frame_no_ring", r"taken to lie at 0\.[6-9] 0\.[2-5] (1\.[89]|2\.0) m", 3.0),
        ("no_orientation", "no orientation", 1.0),
        ("step", r"poses step .*0\.72 m", 0.3),
        ("slow_poses", "further apart than poses.max_gap", 1.0),
        ("depth_camera", "left out /camera/depth: .*no intensity", 0.01),
    ],
)
def test_the_map_is_right_and_in_its_place(tmp_path, street, case, words, loss):
    street.assert_good(mapped(tmp_path, getattr(street, case)(), words), loss, displacement=0.06)


def test_merged_lasers_are_warned_of(tmp_path, street):
    path = mapped(
        tmp_path, street.merged(), "several lasers under one ring.*raw topic", "--set", "mapping.refine=never"
    )
    assert judged(path, street.simulation).displacement < 0.1


def test_float32_northings_are_mended(tmp_path, street):
    path = mapped(tmp_path, street.float32_utm(), "rounded to float32")
    street.assert_good(path)
    poses = np.loadtxt(next(path.glob("poses/*.tum"))) - UTM
    assert abs(poses[:, 1:3] - street.pose_at(poses[:, 0])[0][:, :2]).max() < 0.08


def test_repeated_positions_are_dropped(tmp_path, street):
    write_bag(tmp_path / "bag", street.held_position())
    ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", "mapping.refine=never")
    street.assert_good(tmp_path / "map", 2.0, displacement=0.03)


@pytest.mark.parametrize("slam", [False, True])
def test_the_poses_of_a_tilted_sensor_are_levelled(tmp_path, street, slam):
    first = Rotation.from_quat(street.truth[0, 4:]).as_euler("xyz")[2]
    heading = Rotation.from_euler("z", first)
    path = mapped(
        tmp_path, street.tilted_poses(heading * TILT.inv() * heading.inv() if slam else None), "levelled by the ground"
    )
    assert np.isfinite(gr.read_map(path).values).sum() > 0.9 * np.isfinite(gr.read_map(street.map).values).sum()
    assert (
        judged(
            path, street.simulation, open_drive(tmp_path / "bag", gr.Config()).all_poses(), street.sensor_track
        ).decibels
        > street.decibels - 1.5
    )


@pytest.mark.parametrize(
    "value", [lambda p: 100, lambda p: p["ring"] + 0.1 + p["time"] * 0.99], ids=["constant", "LOAM"]
)
def test_an_intensity_that_is_no_reflectivity_is_refused(tmp_path, short, value):
    def rewrite(stamp, points):
        points["intensity"] = value(points)
        return stamp, points

    write_bag(tmp_path / "bag", forms.with_clouds(short[1], rewrite))
    assert "holds no reflectivity" in refused("map", tmp_path / "bag", "--out", tmp_path / "map")
    assert "holds no reflectivity" in ok("inspect", tmp_path / "bag").out


@pytest.mark.parametrize(
    ("case", "shift"), [("step", 0), ("long_step", 0), ("float32_utm", UTM), ("corrected_already", 0)]
)
def test_the_localizer_never_tracks_while_it_is_off(tmp_path, street, case, shift):
    write_bag(tmp_path / "bag", getattr(street, case)())
    _, x, y, *_ = start = street.truth[60]
    guess = {"localization.initial_pose": [x, y, Rotation.from_quat(start[4:]).as_euler("xyz", degrees=True)[2]]}
    poses = gr.localize(tmp_path / "bag", street.map, config=gr.load_config(overrides=guess if np.any(shift) else {}))
    tracked = np.array([[one.stamp, one.x, one.y] for one in poses if one.state == "tracking"])
    assert len(tracked) > 15
    assert np.linalg.norm(tracked[:, 1:] - street.pose_at(tracked[:, 0])[0][:, :2], axis=1).max() < 0.12


def test_world_clouds_without_poses_name_a_cure_that_works(tmp_path, street):
    write_bag(tmp_path / "bag", without(street.world_frame(), "odom", "tf"))
    assert "--poses" in refused("map", tmp_path / "bag", "--out", tmp_path / "map")
    np.savetxt(tmp_path / "a.tum", street.truth)
    ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--poses", tmp_path / "a.tum")
    assert_same_map(tmp_path / "map", street.map, 0.95, cover=0.9)


def test_times_by_azimuth_follow_the_sensors_rate(tmp_path, short, short_map):
    """The same drive in half the time is one with a 20 Hz sensor."""
    epoch = short[0].epoch

    def timeless(stamp, points):
        return (stamp + epoch) / 2, forms.layout(
            points, 20, intensity=("<f4", 12, points["intensity"]), ring=("<u2", 16, points["ring"])
        )

    quick = forms.with_poses(
        forms.with_clouds(short[1], timeless), lambda row: odometry_message(np.r_[(row[0] + epoch) / 2, row[1:]])
    )
    write_bag(tmp_path / "bag", [((at + round(epoch) * 10**9) // 2, topic, one) for at, topic, one in quick])
    ok(
        "map",
        tmp_path / "bag",
        "--out",
        tmp_path / "map",
        "--set",
        "sensors.point_time=azimuth",
        "--set",
        "mapping.refine=never",
    )
    assert_same_map(tmp_path / "map", short_map, 0.97, cover=0.95)


def test_a_room_is_warned_of(tmp_path, short):
    def indoors(stamp, points):
        return cloud_message(stamp, "velodyne_0", points[::40, :2])

    mapped(tmp_path, forms.with_clouds(short[1], indoors), "next to no ground")


def test_a_clean_drive_has_no_problems(short_bag):
    assert "No problems found" in ok("inspect", short_bag).out
