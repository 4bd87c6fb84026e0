"""The LiDAR judges how poses are to be read: it keeps what fits, finds what does, or refuses and says why."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
import receivers
import vehicles
from scipy.spatial.transform import Rotation
from street import in_order, posed, with_xyz, without, xyz_of
from vehicles import MISREAD, misplacement, row_with, turn_of

import forms
from ground_refl_ros import Config, InputError, load_config
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing import layouts
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.simulation.drive import cloud_message, header, new, transform_message, write_bag
from ground_refl_ros.simulation.receiver import ORIGIN
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.vehicle.motion_source import PoseDefect
from helpers import assert_same_map, ok, simulation


def opened(tmp_path, messages, poses=None, write=write_bag, **settings):
    write(tmp_path / "bag", messages)
    return open_drive(tmp_path / "bag", load_config(overrides={"poses": settings}), poses)


def said(drive):
    return " ".join(drive.notes)


def test_right_poses_are_kept_without_a_word(tmp_path, street):
    drive = opened(tmp_path, street.messages)
    assert not drive.notes
    assert misplacement(street, drive) < 1e-3


@pytest.mark.parametrize("flaw", ["guess", "wander", "steps", "odometry"])
def test_what_mending_covers_is_kept(tmp_path, street, flaw):
    assert not opened(tmp_path, simulation(street.simulation.scene, seconds=3.0, flaws=[flaw]).messages()).notes


def test_look_alike_houses_do_not_contradict_right_poses(tmp_path):
    """At 30 m/s, the house before fits a pair of sweeps better than the right one may."""
    assert not opened(tmp_path, simulation("highway", seconds=2.2).messages()).notes


@pytest.mark.parametrize("name", MISREAD)
def test_the_reading_that_fits_is_found_and_named(tmp_path, street, name):
    drive = opened(tmp_path, vehicles.misread(street, name))
    assert MISREAD[name][1] in said(drive)
    assert misplacement(street, drive) < 0.01


@pytest.mark.parametrize("name", ["feet", "right-forward-up"])
def test_check_heading_turns_it_off(tmp_path, street, name):
    drive = opened(tmp_path, vehicles.misread(street, name), check_heading=False)
    assert not drive.notes
    assert misplacement(street, drive) > 5


def test_check_clock_turns_it_off(tmp_path, street):
    assert opened(tmp_path, forms.shifted(street.messages, 0, 18), check_clock=False).config.poses.time_offset == 0


def test_a_table_that_is_all_in_radians(tmp_path, street):
    rows = np.column_stack([street.truth[:, 0], forms.geodetic(street.truth)])
    rows[:, [1, 2, 4, 5, 6]] = np.radians(rows[:, [1, 2, 4, 5, 6]])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="time,lat,lon,alt,roll,pitch,heading")
    drive = opened(tmp_path, street.messages, tmp_path / "a.csv")
    assert "longitude in radians and angles in radians" in said(drive)
    assert misplacement(street, drive) < 0.01


def test_earth_centred_places_with_an_orientation_that_means_nothing(tmp_path, street):
    drive = opened(tmp_path, posed(street.messages, lambda row: vehicles.earth_centred(row, oriented=False)))
    assert drive.motion.defect is PoseDefect.ORIENTATION
    assert drive.fix == pytest.approx(forms.geodetic(street.truth[0])[0, :3], abs=1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda row, first: np.r_[row[0], first[1:]], "stand still while it moves"),
        (lambda row, first: row_with(row, 1.6 * row[1:4]), r"move 1\.[56]\d times as far"),
        (lambda row, first: row_with(row, turn=turn_of(row) * Rotation.from_euler("z", 0.5)), "2[6-9] degrees off"),
    ],
    ids=["frozen", "stretched", "turned"],
)
def test_where_no_reading_fits_the_cause_is_named(tmp_path, street, change, words):
    with pytest.raises(InputError, match=f"{words}.*poses.check_heading"):
        opened(tmp_path, posed(street.messages, lambda row: change(row, street.truth[0])))
    assert open_drive(tmp_path / "bag", load_config(overrides={"poses.check_heading": False})).motion.poses


def findings_of(tmp_path, messages):
    write_bag(tmp_path / "bag", messages)
    report = json.loads(ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--json", "--strict").out)
    return {one["kind"] for one in report["drives"][0]["findings"]}


@pytest.mark.parametrize("degrees", [90, 180, 30])
def test_a_mount_that_is_turned(tmp_path, street, degrees):
    turn = Rotation.from_euler("z", -degrees, degrees=True) * Rotation.from_matrix(street.mount[:3, :3])
    if degrees == 30:
        with pytest.raises(InputError, match=r"degrees off its way.*mounts\.velodyne_0"):
            opened(tmp_path, forms.with_mount(street.messages, turn))
    else:
        drive = opened(tmp_path, forms.with_mount(street.messages, turn))
        assert f"mount turned by {degrees} degrees" in said(drive)
        assert misplacement(street, drive) < 1e-3


def test_the_own_poses_of_a_sensor_that_faces_backwards(tmp_path, street):
    back = Pose.turned(np.pi)

    def own(row):
        return np.r_[row[0], Pose.from_columns(row[1:]).compose(Pose(street.mount)).compose(back).columns()]

    def turned(stamp, points):
        return cloud_message(
            stamp, "velodyne_0", with_xyz(points, back.apply(xyz_of(points)), "intensity", "ring", "time")
        )

    mount = Pose(street.mount).compose(back)
    messages = forms.with_mount(
        forms.with_clouds(posed(street.messages, own), turned), Rotation.from_matrix(mount.rotation)
    )
    drive = opened(tmp_path, messages)
    assert "the LiDAR's own poses" in said(drive)
    assert drive.all_poses()[:, :4] == pytest.approx(street.truth[:, :4], abs=1e-3)


def test_the_sensors_own_poses_are_not_explained_as_a_mount(tmp_path, street):
    """This drive turns too little for the set-up to tell."""

    def own(row):
        return np.r_[row[0], Pose.from_columns(row[1:]).compose(Pose(street.mount)).columns()]

    assert findings_of(tmp_path, posed(street.messages, own)) == {"own_poses", "sharpened"}
    assert_same_map(tmp_path / "map", street.map)


def test_two_readings_that_give_different_maps_are_both_named(tmp_path):
    """Going straight at one speed, these clocks differ only in where the road lies."""
    drive = simulation("urban", seconds=2)
    rows = np.tile(drive.truth[200], (9000, 1))
    rows[:, 0] += np.arange(-4500, 4500) / 100
    rows[:, 1:4] += turn_of(rows[0]).apply([9, 0, 0]) * (rows[:, :1] - drive.truth[200, 0]).clip(15)
    np.savetxt(tmp_path / "a.tum", rows)
    with pytest.raises(InputError, match=r"fit alike with poses.time_offset -\d+ .*, and with poses.time_offset"):
        opened(tmp_path, drive.messages(), tmp_path / "a.tum")


def test_the_topic_that_fits_is_taken(tmp_path, street):
    drive = opened(tmp_path, vehicles.frozen_beside_good(street))
    assert drive.motion.poses == "/ins/odom"
    assert "/a/stuck is set aside: the LiDAR contradicts" in said(drive)


def test_an_ins_goes_before_its_drivers_odometry(tmp_path, street):
    drive = opened(tmp_path, vehicles.novatel(street), write=receivers.write)
    assert drive.motion.poses == "/inspva"
    assert misplacement(street, drive) < 0.01


@pytest.mark.parametrize("kind", [layouts.SEPTENTRIO_INS, layouts.INSPVA])
def test_the_frame_that_an_ins_names(tmp_path, street, kind):
    """Septentrio's reports the antenna that it names. NovAtel's names it too, but reports the IMU."""
    antenna = [-0.6, 0.3, 1.6]

    def report(row):
        arm = turn_of(row).apply(antenna) * (kind == layouts.SEPTENTRIO_INS)
        return replace(receivers.receiver_message(kind, row_with(row, row[1:4] + arm)), header=header(row[0], "gnss"))

    static = copy.deepcopy(street.messages[0][2])
    static.transforms.append(transform_message(0, "base_link", "gnss", [*antenna, 0, 0, 0, 1]))
    messages = [(*street.messages[0][:2], static), *forms.with_poses(street.messages[1:], report)]
    assert misplacement(street, opened(tmp_path, messages, write=receivers.write)) < 0.01


def test_wheels_beside_fixes_give_a_georeferenced_map(tmp_path, street):
    write_bag(tmp_path / "bag", vehicles.wheels_and_fixes(street))
    ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", f"poses.origin={list(ORIGIN)}", "--strict")
    assert MapFolder.open(tmp_path / "map").description.georeference.origin == ORIGIN
    street.assert_good(tmp_path / "map", displacement=0.06)
    assert open_drive(tmp_path / "bag", Config()).motion.wheels == "/ins/odom"
    assert open_drive(tmp_path / "bag", load_config(overrides={"poses.topic": "/ins/odom"})).fix is None


@pytest.mark.parametrize(("late", "given"), [(18.0, 0.0), (5.0, -5.0)])
def test_an_ins_stamps_its_imu_as_it_does_its_fixes(tmp_path, street, late, given):
    drive = opened(tmp_path, vehicles.fixes_and_raw_imu(street, late), time_offset=given)
    assert drive.config.poses.time_offset == drive.motion.imu.time_offset == -late


def test_an_imu_on_an_unknown_clock_is_named_and_not_used(tmp_path, street):
    drive = opened(tmp_path, without(vehicles.fixes_and_raw_imu(street, 5.0), "fix"))
    assert drive.motion.imu is None
    assert "/imu/data is not used, as its clock is +5.0 s off" in said(drive)


def links(street, parent, child, pose):
    def link(row):
        return new("tf2_msgs/TFMessage", [transform_message(row[0], parent, child, pose(row).columns())])

    return vehicles.on_topic(street.messages, "/tf", link)[::2]


@pytest.mark.parametrize("tree", ["inverted", "the sensor alone", "the world under the sensor", "with a map above"])
def test_tf_trees(tmp_path, street, tree):
    def body(row):
        return Pose.from_columns(row[1:])

    def sensor(row):
        return body(row).compose(Pose(street.mount))

    moving = {
        "inverted": lambda: links(street, "base_link", "odom_lidar", lambda row: body(row).inverse()),
        "the sensor alone": lambda: links(street, "world", "velodyne_0", sensor),
        "the world under the sensor": lambda: links(street, "velodyne_0", "odom", lambda row: sensor(row).inverse()),
        "with a map above": lambda: in_order(
            links(street, "map", "odom", lambda row: Pose.shifted(row[0] % 1, 5)),
            links(street, "odom", "base_link", body),
        ),
    }[tree]()
    clouds = without(street.messages, "odom", *["tf"] * (tree == "the sensor alone"))
    assert misplacement(street, opened(tmp_path, in_order(clouds, moving))) < 0.01


@pytest.mark.parametrize("stamped", ["at its end", "at its start"])
def test_point_times_on_another_clock(tmp_path, street, stamped):
    def absolute(stamp, points):
        own = 4321.987 + stamp + points["time"].astype(float)
        fields = {"intensity": ("<f4", 12, points["intensity"]), "ring": ("<u2", 16, points["ring"])}
        return stamp + float(points["time"].min()) * (stamped == "at its start"), forms.layout(
            points, 26, **fields, timestamp=("<f8", 18, own)
        )

    drive = opened(tmp_path, forms.with_clouds(street.messages, absolute))
    sweep, (stamp, points) = next(drive.sweeps(0)), street.simulation.sweep(0, 0)
    assert "another clock" in said(drive)
    assert abs(sweep.stamp - stamp + sweep.time - points["time"].ravel()).max() < 1e-3
