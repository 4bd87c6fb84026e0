"""Maps and poses with no navigation system, or a poor one."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import site_helpers
from scipy.spatial.transform import Rotation
from street import in_order, with_xyz, without, xyz_of

import forms
import ground_refl_ros as gr
from ground_refl_ros.jobs import in_turn
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.scans import ScanGatherer
from ground_refl_ros.odometry.tracker import Odometry
from ground_refl_ros.progress import silent
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.refinement.loops import find_loops
from ground_refl_ros.refinement.track import FIX, Track, follow_pieces
from ground_refl_ros.refinement.workspace import Workspace, kept
from ground_refl_ros.sensing.clouds import decode_cloud
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.rigid import transform
from ground_refl_ros.simulation.drive import cloud_message, write_bag
from ground_refl_ros.simulation.receiver import ORIGIN, fixes_and_imu
from ground_refl_ros.simulation.road import BARE, Road
from ground_refl_ros.simulation.scenes import SCENES, Scene
from helpers import fingerprint, judged, ok, refused, simulation


def poses_of(path):
    return np.loadtxt(next(path.glob("poses/*.tum")))


def test_clouds_alone_give_a_level_map_that_is_localized_on(tmp_path, street):
    """The sensor is tilted and faces sideways, and nothing says so."""
    askew = Rotation.from_euler("yz", [12, 80], degrees=True).as_matrix()
    turned = forms.with_clouds(
        street.messages, lambda t, p: (t, with_xyz(p, xyz_of(p) @ askew, "intensity", "ring", "time"))
    )
    write_bag(tmp_path / "bag", without(turned, "odom", "tf"))
    assert "none: LiDAR odometry" in ok("inspect", tmp_path / "bag").out
    said = ok("map", tmp_path / "bag", "--out", tmp_path / "map")
    assert "no poses were used, so the map has no georeference" in said.out
    poses = poses_of(tmp_path / "map")
    found = judged(tmp_path / "map", street.simulation, truth=street.sensor_track)
    assert found.decibels > street.decibels - 1
    assert poses[8, 1:4] == pytest.approx([0, 0, 0], abs=0.1)
    assert abs(poses[30, 2]) < 0.1 * poses[30, 1]
    assert abs(poses[:, 3]).max() < 0.3

    before = fingerprint(tmp_path / "map")
    assert "in the map already" in ok("map", tmp_path / "bag", "--out", tmp_path / "map").err
    assert fingerprint(tmp_path / "map") == before
    last = list(gr.localize(tmp_path / "bag", tmp_path / "map"))[-1]
    assert last.state == "tracking"
    assert [last.x, last.y] == pytest.approx(
        [np.interp(last.stamp, poses[:, 0], one) for one in poses.T[1:3]], abs=0.05
    )


def test_fixes_and_an_imu_give_a_georeferenced_map(tmp_path, street):
    def spoilt(at, topic, one):
        """Some fixes are far off, and say so by their status or their covariance."""
        if "fix" not in topic or (k := at // 200_000_000 % 5) > 1:
            return at, topic, one
        status = replace(one.status, status=-1 if k else 0)
        return (
            at,
            topic,
            replace(
                one,
                latitude=one.latitude + 1e-4,
                status=status,
                position_covariance=one.position_covariance * 1e6 ** (1 - k),
            ),
        )

    receiver = [spoilt(*one) for one in fixes_and_imu(street.simulation, 0.03)]
    write_bag(tmp_path / "bag", in_order(receiver, without(street.messages, "odom", "tf")))
    said = ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", f"poses.origin={list(ORIGIN)}")
    assert "levelled by the IMU on /imu/data" in said.out
    street.assert_good(tmp_path / "map", displacement=0.1)
    assert "tmerc" in gr.read_map(tmp_path / "map").crs
    poses = poses_of(tmp_path / "map")
    assert abs(poses[:, 1:4] - street.pose_at(poses[:, 0])[0]).max() < 0.15


def test_flat_wheel_odometry(tmp_path, corner):
    said = ok("map", corner.bag(tmp_path / "bag", "odometry"), "--out", tmp_path / "map")
    assert "no height, roll or pitch" in said.out
    found = judged(tmp_path / "map", corner.simulation)
    assert found.decibels > corner.decibels - 1
    assert found.shape < 0.04


def test_a_gap_is_bridged_and_the_other_poses_stay(tmp_path, street):
    start = street.messages[0][0]
    write_bag(
        tmp_path / "bag", [one for one in street.messages if "odom" not in one[1] or not 1e9 < one[0] - start < 2.6e9]
    )
    assert "1 gaps" in ok("inspect", tmp_path / "bag").out
    said = ok("map", tmp_path / "bag", "--out", tmp_path / "map")
    assert "30 used, 0 left out" in said.out
    assert "bridges the gap in the poses from 0.7 to 2.3 s" in said.out
    street.assert_good(tmp_path / "map", displacement=0.03)


def test_where_odometry_fails_it_says_so_and_maps_no_further(tmp_path, street):
    def elsewhere(stamp, points):
        return stamp, points if stamp < street.simulation.epoch + 1.85 else with_xyz(
            points, xyz_of(points) * 1.6, "intensity", "ring", "time"
        )

    write_bag(tmp_path / "bag", without(forms.with_clouds(street.messages, elsewhere), "odom"))
    said = ok("map", tmp_path / "bag", "--out", tmp_path / "map")
    assert "to 2.9 s is left out, because LiDAR odometry fails" in said.err
    street.assert_good(tmp_path / "map", loss=3.0)


def test_a_bare_plain_needs_poses_and_poor_ones_will_do(tmp_path):
    drive = simulation(Scene(Road(paint=BARE, texture=0.0), surroundings="open"), seconds=1.2)
    write_bag(tmp_path / "bag", without(drive.messages(), "odom"))
    assert "give poses with --poses, however poor" in refused("map", tmp_path / "bag", "--out", tmp_path / "map")
    np.savetxt(tmp_path / "a.csv", drive.truth[::40, :4], delimiter=",", header="time,x,y,z")
    assert "12 used" in ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--poses", tmp_path / "a.csv").out
    poses = poses_of(tmp_path / "map")
    assert abs(poses[:, 1] - np.interp(poses[:, 0], drive.truth[:, 0], drive.truth[:, 1])).max() < 0.2


def test_a_drive_with_no_poses_joins_a_map_only_where_it_is_found(tmp_path, street, short):
    write_bag(tmp_path / "first", street.messages[:300])
    write_bag(tmp_path / "second", without(street.messages[200:], "odom"))
    write_bag(tmp_path / "other", without(short[1], "odom"))
    ok("map", tmp_path / "first", "--out", tmp_path / "map")
    elsewhere = "map", tmp_path / "other", "--out", tmp_path / "map", "--set", "localization.initial_pose=[0,900,0]"
    tiles = fingerprint(tmp_path / "map" / "tiles")
    assert "localization.initial_pose" in refused(*elsewhere, "--align")
    assert "kept aside" in ok(*elsewhere).err
    assert fingerprint(tmp_path / "map" / "tiles") == tiles
    _, x, y, _, *turn = street.truth[200]
    start = f"localization.initial_pose=[{x},{y},{Rotation.from_quat(turn).as_euler('xyz', degrees=True)[2]}]"
    ok(
        "map",
        tmp_path / "second",
        "--out",
        tmp_path / "map",
        "--set",
        start,
        "--set",
        "mounts.velodyne_0=[1.1,0.35,1.9,0.4,-0.6,3]",
    )
    poses = site_helpers.poses_of(tmp_path / "map", "second")
    assert abs(poses[:, 1:4] - street.pose_at(poses[:, 0])[0]).max() < 0.15
    assert np.median(abs(poses[:, 1:4] - street.pose_at(poses[:, 0])[0]), axis=0).max() < 0.1


def turn_of(drive, revolution):
    stamp, points = drive.sweep(0, revolution)
    return ScanGatherer(transform(drive.mounts["velodyne_0"]), drive.epoch).add(
        decode_cloud(cloud_message(stamp, "", points), "")
    )


def test_in_a_tunnel_the_speed_comes_from_the_road():
    scene = SCENES["tunnel"]
    drive, odometry = simulation(replace(scene, road=scene.road._replace(texture=1.0))), Odometry()
    fixes = [fix for revolution in range(25) for _, fix in odometry.add(turn_of(drive, revolution))]
    assert len(fixes) > 12
    assert fixes[-1].pose.position[0] / (fixes[-1].time - fixes[0].time) == pytest.approx(scene.speed, rel=0.02)


@pytest.mark.parametrize(("later", "closed"), [(0, True), (32, False)], ids=["the same place", "its look-alike"])
def test_a_loop_is_closed_only_on_the_same_ground(tmp_path, later, closed):
    """Odometry has the vehicle back where it was, but for some drift. The terraces repeat every 32 m."""
    drive = simulation(Scene(Road(seed=3), speed=8.0, surroundings="terraces"), seconds=8)
    space, fixes, shift = Workspace(tmp_path, in_turn, silent), [], round(later / 0.8)
    for index, revolution in enumerate([*range(24), *range(shift, shift + 24)]):
        second, turn = index >= 24, turn_of(drive, revolution)
        true = Pose.from_columns(drive.truth[abs(drive.truth[:, 0] - drive.epoch - turn.time).argmin(), 1:])
        pose = Pose.of(second * (np.array([5.0, 3.0, 0.5]) - true.rotation[:, 0] * later), np.eye(3)).compose(true)
        kept(space.file(f"scans-{index}"), lambda turn=turn: turn.returns)
        fixes.append(
            (index / 10 + 60 * second, pose.matrix, np.eye(6)[0] * 8, np.eye(3), 1, 0, (index, 0, len(turn.returns)))
        )
    away = (30.0, Pose.of(np.array([0.0, 200.0, 0.0]), np.eye(3)).matrix, *fixes[0][2:])
    track = Track(np.array([*fixes[:24], away, *fixes[24:]], FIX), space)
    loops = find_loops(track, track.poses)
    assert bool(loops) == closed
    for loop in loops:
        true = track.poses[loop.earlier].between(track.poses[loop.later - 25])
        assert abs(true.offset_to(loop.match.move)).max() < 0.05


def test_two_sensors_that_nothing_joins_are_refused_with_a_cure(tmp_path):
    write_bag(tmp_path / "bag", without(simulation("cruise", sensors=2, seconds=0.3).messages(), "odom", "tf"))
    assert "choose one sensor with sensors.topics" in refused("map", tmp_path / "bag", "--out", tmp_path / "map")
    drive = open_drive(tmp_path / "bag", gr.load_config(overrides={"sensors.topics": "velodyne_1/points"}))
    assert drive.sensors["/velodyne_1/points"].mount[2, 3] == pytest.approx(1.9, abs=0.06)


def test_the_track_is_the_same_from_scans_as_they_are_made_and_from_their_file(tmp_path):
    write_bag(tmp_path / "bag", simulation(Scene(), seconds=1.5).messages())
    drive, space = open_drive(tmp_path / "bag", gr.Config()), Workspace(tmp_path / "space", in_turn, silent)
    with mock.patch.object(ScanGatherer, "add", side_effect=gr.InputError("cut")), pytest.raises(gr.InputError):
        follow_pieces(drive, [0], space, Aids())
    assert not space.file("track-0").exists()

    handed = follow_pieces(drive, [0], space, Aids())
    resumed = follow_pieces(drive, [0], space, Aids())
    space.file("track-0").unlink()
    from_file = follow_pieces(drive, [0], space, Aids())
    assert len(handed) == len(handed.scan_times) >= 14
    assert [handed.scan(index).time for index in range(len(handed))] == handed.times.tolist()
    for other in (resumed, from_file):
        assert other.fixes.tobytes() == handed.fixes.tobytes()
        assert np.array_equal(other.scan_times, handed.scan_times)
