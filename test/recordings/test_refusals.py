"""Each fault stops the run with one line that names the cure, and leaves the map as it was."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from site_helpers import errors, poses_of

import forms
from ground_refl_ros import limits
from ground_refl_ros.sensing.layouts import GSOF
from ground_refl_ros.simulation.drive import cloud_message, odometry_message, write_bag
from ground_refl_ros.simulation.scenes import MOUNTS
from ground_refl_ros.store.folder import MapFolder
from helpers import assert_same_map, fingerprint, judged, ok, refused, simulation

MOUNT = Rotation.from_euler("xyz", MOUNTS[0][3:], degrees=True)


def posed(change):
    return lambda m: forms.with_poses(m, lambda row: odometry_message(change(row)))


def turned(axis, degrees):
    turn = Rotation.from_euler(axis, degrees, degrees=True)
    return posed(lambda row: np.r_[row[:4], (Rotation.from_quat(row[4:]) * turn).as_quat()])


def clouded(**changes):
    return lambda m: forms.with_clouds(
        m, lambda stamp, points: replace(cloud_message(stamp, "velodyne_0", points), **changes)
    )


def field(name, change):
    def rewrite(stamp, points):
        points[name] = change(points[name])
        return stamp, points

    return lambda m: forms.with_clouds(m, rewrite)


def bare(change):
    """With nothing in sight but the ground, so that the LiDAR cannot tell how to read the poses."""
    return lambda m: change(forms.with_clouds(m, lambda stamp, points: (stamp, points[:, :12])))


def doubled(suffix):
    return lambda m: [
        (at, name, one)
        for at, topic, one in m
        for name in ([topic, f"{topic}_2"] if topic.endswith(suffix) else [topic])
    ]


FAULTS = {
    "no clouds": (lambda m: [one for one in m if "points" not in one[1]], "no clouds.*/ins/odom"),
    "no mount": (lambda m: m[1:], "no mount.*mounts.velodyne_0"),
    "two pose topics": (doubled("odom"), "poses.topic to one of: /ins/odom, /ins/odom_2"),
    "a copy of the clouds": (doubled("points"), "sensors.topics"),
    "18 s": (bare(lambda m: forms.shifted(m, 0, 18)), "GPS time against UTC.*poses.time_offset to -18,"),
    "37 s": (bare(lambda m: forms.shifted(m, 37, 0)), "TAI against UTC.*poses.time_offset to 37,"),
    "GPS epoch": (bare(lambda m: forms.shifted(m, 0, 18 - 315_964_800)), "1980.*poses.time_offset to 315964782,"),
    "past the hour": (lambda m: forms.shifted(m, -1_750_009_000, 0), "another epoch.*poses.time_offset"),
    "body on its side": (turned("x", 90), "on its side.*poses.body"),
    "mount sideways": (
        lambda m: forms.with_mount(m, Rotation.from_euler("x", 90, degrees=True)),
        "sideways.*mounts.velodyne_0",
    ),
    "mount facing down": (
        lambda m: forms.with_mount(m, Rotation.from_euler("y", 90, degrees=True)),
        "mounts.velodyne_0",
    ),
    "heading askew": (turned("z", 135), "against the motion.*poses.world.*poses.check_heading"),
    "unaligned INS": (lambda m: forms.with_gsof(m, GSOF[0], alignment=lambda index: 1), "unaligned"),
    "no intensity": (
        lambda m: forms.with_clouds(m, lambda stamp, p: (stamp, forms.layout(p, 16, ring=("<u2", 12, 0)))),
        "no intensity field",
    ),
    "blank intensity": (field("intensity", np.zeros_like), "intensity above 0"),
    "unknown times": (field("time", lambda time: time + 2222), "sensors.point_time"),
    "too many points": (clouded(height=10**6), f"limit of {limits.POINTS_PER_CLOUD}"),
    "too many lasers": (field("ring", lambda ring: ring * 100), "limit of 256 lasers"),
    "too far": (posed(lambda row: row + np.eye(8)[1] * 1e9), "limit of 40000000 m"),
    "poses that end too soon": (
        lambda m: [one for k, one in enumerate(m) if "odom" not in one[1] or k < 20],
        "no poses cover",
    ),
}


# One other reading fits each of these.
READ_OTHERWISE = {
    "18 s": (lambda m: forms.shifted(m, 0, 18), "time_offset -18 .GPS time against UTC"),
    "37 s": (lambda m: forms.shifted(m, 37, 0), "time_offset 37 .TAI against UTC"),
    "GPS epoch": (lambda m: forms.shifted(m, 0, 18 - 315_964_800), "time_offset 315964782 .*1980"),
    "NED taken for ENU": (
        lambda m: forms.with_mount(posed(forms.to_ned)(m), forms.FRD * MOUNT),
        "poses.world ned and poses.body frd",
    ),
    "body upside down": (turned("x", 180), "a forward-right-down body"),
    "heading backwards": (turned("z", 180), "x axis points backwards"),
    "heading sideways": (turned("z", 90), "x axis points left"),
    "heading sideways on a bare road": (bare(turned("z", 90)), "x axis points left"),
}


@pytest.mark.parametrize("name", READ_OTHERWISE)
def test_a_fault_that_another_reading_cures(tmp_path, short, short_map, name):
    change, words = READ_OTHERWISE[name]
    messages = change(short[1])
    if "NED" in name:
        shift = messages[0][2].transforms[0].transform.translation
        shift.y, shift.z = -shift.y, -shift.z
    write_bag(tmp_path / "bag", messages)
    assert re.search(words, ok("map", tmp_path / "bag", "--out", tmp_path / "map").err)
    assert_same_map(tmp_path / "map", short_map, *(0.9, (0, 0), 0.1) * ("bare" in name))


@pytest.fixture
def existing(tmp_path, survey_map):
    shutil.copytree(survey_map, tmp_path / "map")
    before = fingerprint(tmp_path / "map")
    yield tmp_path / "map"
    assert fingerprint(tmp_path / "map") == before


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_the_recording(tmp_path, short, existing, name):
    change, words = FAULTS[name]
    # Without its first cloud it is another drive than the one in the map.
    first = next(one for one in short[1] if "points" in one[1])
    write_bag(tmp_path / "bag", change([one for one in short[1] if one is not first]))
    assert re.search(words, refused("map", tmp_path / "bag", "--out", existing))


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("mapping.resolution=0.2", "cells of 0.1 m.*mapping.resolution"),
        ("poses.crs=EPSG:4326", "projected CRS in metres"),
        ("sensors.topics=/none", "sensors.topics names '/none'.*/velodyne_0/points"),
        ("mounts.velodyne_0=[0,0,1900,0,0,0]", "in metres"),
    ],
)
def test_a_setting_that_does_not_fit(short_bag, existing, setting, words):
    assert re.search(words, refused("map", short_bag, "--out", existing, "--set", setting))


CURES = {
    "no mount": lambda said: "mounts.velodyne_0=[1.1,0.35,1.9,0.4,-0.6,3]",
    "mount sideways": lambda said: "mounts.velodyne_0=[1.1,0.35,1.9,0.4,-0.6,3]",
    "two pose topics": lambda said: f"poses.topic={said.split()[-1]}",
    "a copy of the clouds": lambda said: f"sensors.topics={said.split()[-1]}",
    "unknown times": lambda said: "sensors.point_time=azimuth",
    "unaligned INS": lambda said: "poses.topic=none",
    **dict.fromkeys(
        ["18 s", "37 s", "GPS epoch"], lambda said: "poses.time_offset=" + re.search(r"to (-?\d+),", said)[1]
    ),
}


@pytest.mark.parametrize("name", CURES)
def test_the_cure_that_is_offered_gives_a_good_map(tmp_path, short, short_map, name):
    write_bag(tmp_path / "bag", FAULTS[name][0](short[1]))
    said = refused("map", tmp_path / "bag", "--out", tmp_path / "map")
    setting = CURES[name](said)
    assert setting.partition("=")[0] in said
    assert said.split(": ", 2)[2] in ok("inspect", tmp_path / "bag").out
    ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", setting)
    if name == "unaligned INS":
        assert judged(tmp_path / "map", short[0]).decibels > judged(short_map, short[0]).decibels - 1
    elif name in READ_OTHERWISE:
        write_bag(tmp_path / "right", bare(list)(short[1]))
        ok("map", tmp_path / "right", "--out", tmp_path / "right_map")
        assert_same_map(tmp_path / "map", tmp_path / "right_map")
    else:
        assert_same_map(tmp_path / "map", short_map, 0.97, cover=0.95)


def test_a_map_of_another_origin(tmp_path, short, short_bag):
    for name, origin in {"here": forms.ORIGIN, "there": (48.1, 11.5, 500.0)}.items():
        write_bag(tmp_path / name, forms.with_gsof(short[1], GSOF[0], origin))
    ok("map", tmp_path / "here", "--out", tmp_path / "map")
    assert "over 500 km" in refused("map", tmp_path / "there", "--out", tmp_path / "map")
    write_bag(
        tmp_path / "later", forms.shifted(short[1], 1e5, 1e5)
    )  # Its poses are about an origin 100 m to the north.
    north = f"poses.origin={[forms.ORIGIN[0] + 100 / 111_082, *forms.ORIGIN[1:]]}"
    ok("map", tmp_path / "later", "--out", tmp_path / "map", "--set", north)
    first, second = poses_of(tmp_path / "map", "here"), poses_of(tmp_path / "map", "later")
    assert second[-1, 1:4] - first[-1, 1:4] == pytest.approx([0, 100, 0], abs=0.1)
    assert "tracking" in ok("localize", short_bag, "--map", tmp_path / "map", "--out", tmp_path / "out").out


@pytest.mark.parametrize("geodetic", [True, False])
def test_poses_on_the_earth_are_found_on_a_plain_map(tmp_path, short, short_map, geodetic):
    out, drive = shutil.copytree(short_map, tmp_path / "map"), simulation("cruise", vehicle=2, seconds=1.5)
    write_bag(tmp_path / "bag", forms.with_gsof(list(drive.messages()), GSOF[0]) if geodetic else drive.messages())
    ok("map", tmp_path / "bag", "--out", out, "--set", "poses.origin=[42.3,-83.2,500]", "--strict")
    assert not MapFolder.open(out).description.georeference
    assert abs(errors(out, "bag", drive)).max() < 0.06


@pytest.mark.parametrize(
    ("shift", "words"), [(18, "time_offset to -18"), (-37, "time_offset to 37"), (-1.7e9, "another epoch")]
)
def test_a_pose_file_on_another_clock(tmp_path, short, existing, shift, words):
    np.savetxt(tmp_path / "a.tum", short[0].truth + np.eye(8)[0] * shift)
    write_bag(tmp_path / "bag", bare(list)(short[1]))
    assert words in refused("map", tmp_path / "bag", "--out", existing, "--poses", tmp_path / "a.tum")


@pytest.mark.parametrize("shift", [0, 18, -37])
def test_a_long_pose_file_is_checked_against_the_motion(tmp_path, shift):
    """The file covers the recording on any of these clocks."""
    drive = simulation("uturn", seconds=5)
    write_bag(tmp_path / "bag", drive.messages())
    before, after = (np.tile(drive.truth[end], (500, 1)) for end in (0, -1))
    before[:, 0], after[:, 0] = before[:, 0] - np.arange(500, 0, -1) / 5, after[:, 0] + np.arange(1, 501) / 5
    np.savetxt(tmp_path / "a.tum", np.vstack([before, drive.truth, after]) + np.eye(8)[0] * shift)
    command = "map", tmp_path / "bag", "--out", tmp_path / "map", "--poses", tmp_path / "a.tum"
    said = ok(*command)
    assert "50 used" in said.out
    assert re.findall(r"time_offset (\S+)", said.err) == [str(-shift)] * bool(shift)
    assert judged(tmp_path / "map", drive).displacement < 0.02


def test_mount_files_that_match_nothing_are_named(tmp_path, short):
    write_bag(tmp_path / "bag", short[1][1:])
    said = refused("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", "sensors.mount_files=*.yml")
    assert "any file that sensors.mount_files matches" in said


def test_what_is_no_bag_or_no_place_for_a_map(tmp_path, short_bag, existing):
    (tmp_path / "a.bag").write_text("hello")
    assert "is not a bag" in refused("map", short_bag, tmp_path / "a.bag", "--out", existing)
    assert "is not a bag" in refused("map", existing, "--out", tmp_path / "new")
    assert "No such file" in refused("map", tmp_path / "none", "--out", tmp_path / "new")
    assert not (tmp_path / "new").exists()
    assert "cannot write" in refused("map", short_bag, "--out", tmp_path / "a.bag" / "map")
    assert "holds other files" in refused("map", short_bag, "--out", tmp_path)


def test_the_limits_on_messages_and_sensors(tmp_path, short, short_bag, monkeypatch):
    at, _, cloud = next(one for one in short[1] if "points" in one[1])
    many = [one for one in short[1] if "points" not in one[1]] + [(at, f"/p{k}", cloud) for k in range(17)]
    write_bag(tmp_path / "many", sorted(many, key=lambda one: one[0]))
    topics = f"sensors.topics=[{','.join(f'/p{k}' for k in range(17))}]"
    assert "limit of 16 sensors" in refused("map", tmp_path / "many", "--out", tmp_path / "map", "--set", topics)
    monkeypatch.setattr(limits, "MESSAGE_BYTES", 10**6)
    assert "over the limit of 1000000" in refused("map", short_bag, "--out", tmp_path / "map")


def test_one_wild_pose_point_or_stamp_allocates_nothing(tmp_path, short, short_map):
    def wild(points):
        points[100, :4] = [1e30, np.inf, 3e5, -np.inf]
        return points

    messages = field("x", wild)(short[1])
    at, topic, pose = messages[200]
    messages[200] = at, topic, odometry_message(forms.row_of(pose) + np.eye(8)[1] * 3e6)
    messages.append((at + 10**17, topic, odometry_message(forms.row_of(pose) + np.eye(8)[0] * 1e8)))
    write_bag(tmp_path / "bag", messages)
    assert "left out" in ok("map", tmp_path / "bag", "--out", tmp_path / "map").err
    assert MapFolder.open(tmp_path / "map").keys() == MapFolder.open(short_map).keys()
    assert_same_map(tmp_path / "map", short_map, 0.98, cover=0.9)


def test_one_useless_recording_does_not_undo_the_others(tmp_path, short, short_bag, short_map):
    write_bag(tmp_path / "bad", forms.shifted(FAULTS["poses that end too soon"][0](short[1]), 99, 99))
    assert "adds nothing" in refused("map", tmp_path / "bad", "--out", tmp_path / "map")
    assert not fingerprint(tmp_path / "map")
    assert "adds nothing" in refused("map", short_bag, tmp_path / "bad", "--out", tmp_path / "map")
    assert fingerprint(tmp_path / "map") == fingerprint(short_map)


def test_a_recording_is_not_added_again_with_other_sensors(tmp_path):
    write_bag(tmp_path / "bag", simulation("cruise", sensors=2, seconds=0.5).messages())
    ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", "sensors.topics=velodyne_1/points")
    assert "with other sensors" in refused("map", tmp_path / "bag", "--out", tmp_path / "map")


def test_a_start_without_ground_is_no_wrong_mount(tmp_path, short):
    def walled(stamp, points):
        return stamp, points[:, 24:] if stamp < short[0].epoch + 0.35 else points

    write_bag(tmp_path / "bag", forms.with_clouds(short[1], walled))
    assert "15 used" in ok("map", tmp_path / "bag", "--out", tmp_path / "map").out
