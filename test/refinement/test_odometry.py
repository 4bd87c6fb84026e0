"""LiDAR odometry among the things that mislead it on real roads."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from street import in_order, without

from field_drives import distance, find_drives
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.fitting import robust_level_fit
from ground_refl_ros.odometry.motion import move_along, twist_of
from ground_refl_ros.odometry.pose_prior import PosePrior
from ground_refl_ros.odometry.scans import ScanGatherer
from ground_refl_ros.odometry.tracker import Odometry
from ground_refl_ros.sensing.clouds import decode_cloud
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.rigid import transform
from ground_refl_ros.simulation.drive import cloud_message, write_bag
from ground_refl_ros.simulation.receiver import ORIGIN, fixes_and_imu
from helpers import ok, simulation

LORRIES = [([-7, 2.2, -1.4], [9, 4.7, 2]), ([-9, -4.7, -1.4], [5, -2.2, 2]), ([6, -1.2, -1.4], [18, 1.2, 2])]


def followed(drive, revolutions, change=lambda points: points, aids=Aids):
    """The fixes, and how far they lie from the truth."""
    gatherer, odometry, fixes = ScanGatherer(transform(drive.mounts["velodyne_0"]), drive.epoch), Odometry(aids), []
    for revolution in revolutions:
        stamp, points = drive.sweep(0, revolution)
        fixes += [
            fix for _, fix in odometry.add(gatherer.add(decode_cloud(cloud_message(stamp, "", change(points)), "")))
        ]
    times = drive.epoch + np.array([fix.time for fix in fixes])
    true = np.transpose([np.interp(times, drive.truth[:, 0], column) for column in drive.truth.T[1:4]])
    return fixes, distance(np.array([fix.pose.position for fix in fixes]), true)


def wheels_at(speed):
    times = np.arange(-1, 4, 0.1)
    aids = Aids(wheels=PosePrior(np.outer(times, [1, speed, 0, 0, 0, 0, 0, 0]) + np.eye(8)[7]))
    return lambda: aids


def among_lorries(points):
    xyz = np.stack([points[axis] for axis in "xyz"], axis=-1)
    scale = np.ones(points.shape)
    for corners in LORRIES:
        entries = np.array(corners)[:, None, None] / (xyz + 1e-9)
        near, far = entries.min(axis=0).max(axis=-1), entries.max(axis=0).min(axis=-1)
        scale = np.where((near > 0) & (near < far), np.minimum(scale, near), scale)
    for axis in "xyz":
        points[axis] *= scale
    return points


@given(st.integers(0, 10**6))
def test_a_twist_is_found_again_from_its_move(seed):
    twist = np.random.default_rng(seed).normal(size=6) * [20, 5, 1, 0.2, 0.2, 0.5]
    assert twist_of(move_along(twist, 0.3), 0.3) == pytest.approx(twist, abs=1e-9)


@pytest.mark.parametrize("every", [1, 3])
def test_a_start_at_motorway_speed(every):
    fixes, metres = followed(simulation("highway"), range(0, 21, every))
    assert len(fixes) == 21 // every
    assert metres < 0.02


def test_a_pattern_that_moves_with_the_vehicle_does_not_overrule_the_shapes():
    """A roof rack's shadows, and rings that mix the lasers, make the road seem to agree with itself at a standstill."""

    def patterned(points):
        shadows = np.random.default_rng(0).uniform(0.3, 1.0, len(points) // 8 + 1).repeat(8)[: len(points), None]
        points["intensity"] *= shadows
        points["ring"] = (
            np.random.default_rng(1).integers(0, 32, (len(points) // 40 + 1, 32)).repeat(40, 0)[: len(points)]
        )
        return points

    fixes, metres = followed(simulation("cruise"), range(30), patterned)
    assert len(fixes) == 30
    assert metres < 0.02


def test_lorries_that_keep_pace_do_not_outvote_a_good_speed():
    fixes, metres = followed(simulation("urban"), range(20), among_lorries, wheels_at(9.0))
    assert len(fixes) == 20
    assert metres < 0.1


def test_a_wrong_speed_does_not_outvote_good_shapes():
    fixes, metres = followed(simulation("urban"), range(20), aids=wheels_at(18.0))
    assert len(fixes) == 20
    assert metres < 0.02


def test_a_leap_in_the_positions_says_nothing_of_the_speed():
    times = np.arange(0, 10, 0.1)
    rows = np.column_stack([times, 5 * times + 7 * (times > 5), np.zeros((len(times), 5)), np.ones(len(times))])
    hints = [PosePrior(rows, np.zeros((len(rows), 2)), oriented=False).travel(time) for time in times]
    assert all(abs(one.speed - 5) < 3 * one.speed_sigma for one in hints)
    assert hints[10].speed_sigma < 0.25


def test_a_fit_is_not_pulled_by_a_quarter_of_the_positions():
    ours = np.column_stack([np.arange(40.0), np.zeros((40, 2))])
    true = Pose.shifted(3, 4).compose(Pose.turned(0.5))
    given = true.apply(ours) + np.outer(np.arange(40) // 10 == 2, [4, -6, 9])
    assert robust_level_fit(ours, given, np.ones(40), None).matrix == pytest.approx(true.matrix, abs=1e-3)


def test_fixes_that_leap_with_no_covariance_are_named_and_left_out(tmp_path, street):
    def leaping(at, topic, one):
        return at, topic, replace(one, latitude=one.latitude + 6e-5 * (1.2 < at / 1e9 - street.simulation.epoch < 1.9))

    fixes = [leaping(*one) if "fix" in one[1] else one for one in fixes_and_imu(street.simulation, 0.01)]
    write_bag(tmp_path / "bag", in_order(fixes, without(street.messages, "odom", "tf")))
    said = ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", f"poses.origin={list(ORIGIN)}", "--strict")
    assert "are outliers, up to 6.7 m off" in said.out
    street.assert_good(tmp_path / "map", displacement=0.1)


def test_the_real_country_road_from_its_clouds_alone(tmp_path, shared):
    """KITTI's clouds name no lasers, and the drive is at 12 m/s from its first sweep."""
    subprocess.run([sys.executable, shared / "make_country.py", tmp_path], check=True, capture_output=True)
    drive = find_drives(tmp_path, ["country"])[0][:30]
    (tmp_path / "part").mkdir()
    for stamp, path in zip(drive.stamps, drive.files, strict=True):
        path.rename(tmp_path / "part" / f"{stamp:.6f}.bin")
    said = ok("map", tmp_path / "part", "--out", tmp_path / "map", "--strict")
    assert "30 used" in said.out
    assert "laser by laser" in said.err
    rows = np.loadtxt(next(tmp_path.glob("map/poses/*.tum")))
    assert distance(np.transpose([np.interp(drive.stamps, rows[:, 0], one) for one in rows.T[1:4]]), drive.track) < 0.1
