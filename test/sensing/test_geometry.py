from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

import forms
from ground_refl_ros.config import Config, Poses
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clouds import decode_cloud
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.ground import bearing, split_returns
from ground_refl_ros.sensing.intake import NO_POSE, Intake
from ground_refl_ros.sensing.layouts import PLAIN_POSES
from ground_refl_ros.sensing.messages import deserialize, plain_pose, typestore
from ground_refl_ros.sensing.mounts import FrameTree
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import GEODETIC_ROWS, PoseConverter, raw_pose
from ground_refl_ros.sensing.quirks import Quirks
from ground_refl_ros.sensing.sensor import (
    BANDS,
    ground_points,
    knot_times,
    make_sensor,
    select_returns,
    time_span,
    usable_returns,
)
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.simulation import road as roads
from ground_refl_ros.simulation.drive import cloud_message, odometry_message, transform_message
from ground_refl_ros.simulation.scenes import Scene
from helpers import simulation

seeds = st.integers(0, 10**6)


def random_pose(random):
    return np.r_[random.normal(0, 5, 3), Rotation.from_rotvec(random.normal(0, 1, 3)).as_quat()]


@given(seeds)
def test_rigid_motions_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    a, b, angles = random_pose(random), random_pose(random), random.uniform(-1.5, 1.5, 3)
    assert np.allclose(rigid.transform(a)[:3, :3], Rotation.from_quat(a[3:]).as_matrix())
    a_unit = np.divide(a[3:], np.linalg.norm(a[3:]))
    composed = [*rigid.rotate(a_unit, np.array(b[:3])) + a[:3], *rigid.multiply(a_unit, np.array(b[3:]))]
    assert np.allclose(rigid.transform(composed), rigid.transform(a) @ rigid.transform(b))
    turns = Rotation.from_quat(np.vstack([random.normal(size=(8, 4)), np.eye(4)]))
    found = Pose.of(a[:3], turns.as_matrix()).columns()
    assert np.allclose(found[:, :3], a[:3])
    assert np.allclose(abs((found[:, 3:] * turns.as_quat()).sum(axis=1)), 1)
    assert np.allclose(Pose.from_columns(a).inverse().matrix, np.linalg.inv(rigid.transform(a)))
    assert np.allclose(Pose.turned(angles).rotation, Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix())
    assert np.allclose(
        rigid.transform([0, 0, 0, *np.degrees(angles)])[:3, :3], Rotation.from_euler("xyz", angles).as_matrix()
    )
    assert np.isclose(rigid.yaw_of(rigid.from_euler(*angles)), angles[2])


@given(seeds, st.sampled_from(PLAIN_POSES), st.text("abc/_", max_size=17), st.text("abc/_", max_size=17))
def test_the_quick_reading_of_a_pose_agrees_with_rosbags(seed, kind, frame, child):
    random = np.random.default_rng(seed)
    message = odometry_message(np.r_[random.uniform(0, 2e9), random_pose(random)])
    message.header.frame_id, message.child_frame_id = frame, child
    if kind != message.__msgtype__:
        message = typestore().types[kind](message.header, message.pose if "Covariance" in kind else message.pose.pose)
    data = bytes(typestore().serialize_cdr(message, kind))
    assert plain_pose(data, kind) == raw_pose(deserialize(data, kind), kind)
    assert plain_pose(data[: random.integers(len(data))], kind) is None
    assert plain_pose(bytes(typestore().serialize_cdr(message, kind, little_endian=False)), kind) is None


@given(seeds)
def test_interpolation_agrees_with_slerp(seed):
    random = np.random.default_rng(seed)
    times, places = (
        1.7e9 + np.cumsum(random.uniform(0.02, 0.1, 9)),
        5e6 + np.cumsum(random.normal(0, 0.2, (9, 3)), axis=0),
    )
    turns = Rotation.from_rotvec(np.cumsum(random.normal(0, 0.03, (9, 3)), axis=0))
    rows = np.column_stack([times, places, turns.as_quat() * random.choice([-1, 1], (9, 1))])
    wanted = times[:-1] + np.diff(times) * random.uniform(0.2, 0.8, 8)
    found = Trajectory(0.6, random.permutation(rows)).at(wanted)
    assert np.allclose(found.position.T, [np.interp(wanted, times, axis) for axis in places.T], rtol=0, atol=1e-5)
    assert (Rotation.from_matrix(found.rotation).inv() * Slerp(times, turns)(wanted)).magnitude().max() < 1e-4


def still(times):
    return np.array([[time, 0, 0, 0, 0, 0, 0, 1] for time in times], float)


def test_gaps_leaps_and_ends_are_not_bridged():
    rows = still([0, 0.1, 0.2, 1.5, 1.6, 1.7, 1.8, 1.9])
    rows[6, 1] = 5000
    trajectory = Trajectory(0.6, rows)
    covered = [
        trajectory.at(np.array(span)) is not None
        for span in [(0.0, 0.2), (0.1, 1.55), (1.5, 1.7), (1.65, 1.75), (-0.1, 0.1)]
    ]
    assert covered == [True, False, True, False, False]


def test_late_poses_are_no_reset_but_a_loop_is():
    trajectory = Trajectory(0.6, still(np.arange(50) / 10))
    assert not trajectory.extend(still([4.75, 1.0, 5.0]))
    assert 4.75 in trajectory.rows[:, 0]
    assert trajectory.extend(still([0.0, 0.1, 0.2]))
    assert trajectory.end == 0.2


@given(seeds)
def test_frames_are_chained_both_ways(seed):
    random, tree = np.random.default_rng(seed), FrameTree()
    a, b, c = (random_pose(random) for _ in range(3))
    tree.add(
        [
            transform_message(0, "/root", "body", a),
            transform_message(0, "root", "/rack", b),
            transform_message(0, "rack", "lidar", c),
        ]
    )
    assert np.allclose(
        tree.lookup("body", "lidar"), np.linalg.inv(rigid.transform(a)) @ rigid.transform(b) @ rigid.transform(c)
    )
    assert tree.lookup("body", "camera") is None


def test_geodetic_poses_become_east_north_up():
    rows = np.array([[0, 300, -200, 4, *Rotation.from_euler("xyz", [0.02, -0.05, 2.0]).as_quat()]])
    raw = np.column_stack([[0], forms.geodetic(rows), [0]])
    found = PoseConverter(Poses(), GEODETIC_ROWS, Georeference(forms.ORIGIN))(raw)
    assert np.allclose(found[0, 1:4], rows[0, 1:4], atol=[1e-3, 1e-3, 0.02])
    assert (Rotation.from_quat(found[0, 4:]).inv() * Rotation.from_quat(rows[0, 4:])).magnitude() < 1e-4


def test_utm_north_is_not_true_north():
    """3 degrees west of the central meridian at 45 north, true north lies 2.12 degrees clockwise of the grid's."""
    found = PoseConverter(Poses(), GEODETIC_ROWS, Georeference(projected="EPSG:32617"))(
        [[0, 45.0, -84.0, 0, 0, 0, 0, 0]]
    )
    assert np.degrees(rigid.yaw_of(found[0, 4:])) == pytest.approx(90 - 2.122, abs=0.005)


def test_the_bearing_rises_with_the_azimuth():
    values = [bearing(np.cos(angle), np.sin(angle)) for angle in np.linspace(-np.pi / 2 + 0.01, 1.5 * np.pi - 0.01, 99)]
    assert 0 < values[0] < values[-1] < 1
    assert (np.diff(values) > 0).all()


def placed(simulated, sensor=0, lift=0.0):
    stamp, points = simulated.sweep(sensor, 5)
    sweep = decode_cloud(cloud_message(stamp, "a", points), "/a")
    mount = rigid.transform(simulated.mounts[f"velodyne_{sensor}"])
    setup, rows = make_sensor(0, sweep, mount, Config().sensors, Quirks()), simulated.truth.copy()
    rows[:, 3] += lift
    poses = Trajectory(0.6, rows).at(knot_times(stamp, span := time_span(sweep)))
    return sweep, setup, ground_points(select_returns(sweep, span, setup, poses, 30.0))


@pytest.mark.parametrize(("grade", "sensor", "lift"), [(0.03, 0, 0.0), (0.14, 1, 0.0), (-0.1, 2, 0.0), (0.03, 0, 25.0)])
def test_the_ground_is_found_and_placed_on_the_true_surface(grade, sensor, lift):
    """With a grade, a crown, kerbs, cars, walls, the vehicle's own roof, a canted sensor and a wrong pose height."""
    simulated = simulation(Scene(roads.Road(grade=grade), speed=25.0), sensors=4, seconds=1)
    sweep, setup, points = placed(simulated, sensor, lift)
    road = simulated.scene.road
    above = points.xyz[:, 2] - lift - roads.heights(road, points.xyz[:, 0].copy(), points.xyz[:, 1].copy())
    assert ((above > -0.05) & (above < roads.KERB + 0.05)).mean() > 0.998

    # The plain way to place every return, which also says how much ground there was to find.
    real, truth = np.isfinite(sweep.x), simulated.truth
    times = sweep.stamp + sweep.time[real].astype(float)
    local = np.column_stack([sweep.x, sweep.y, sweep.z])[real] @ setup.mount[:3, :3].T + setup.mount[:3, 3]
    world = Slerp(truth[:, 0], Rotation.from_quat(truth[:, 4:]))(times).apply(local)
    world += np.column_stack([np.interp(times, truth[:, 0], truth[:, axis]) for axis in (1, 2, 3)])
    chosen = np.isin(np.flatnonzero(real), split_returns(sweep.x, sweep.y, sweep.z, setup.mount, 30.0).ground)
    assert abs(world[chosen] + [0, 0, lift] - points.xyz).max() < 2e-3
    on_road = abs(world[:, 2] - roads.heights(road, world[:, 0].copy(), world[:, 1].copy())) < 0.04
    assert chosen[on_road & (np.hypot(*local[:, :2].T) < 28)].mean() > 0.9  # The rest lies against cars and walls.
    assert (len(np.unique(points.perspective % BANDS)) > 4) == (sensor == 2)


def test_a_speed_bump_is_ground_and_a_low_wall_is_not():
    x, y = np.random.default_rng(0).uniform(-15, 15, (2, 200_000)).astype(np.float32)
    bump, wall = abs(x - 6) < 1, (abs(y + 7) < 0.3)
    z = (-1.9 + 0.1 * np.cos((x - 6) * np.pi / 2) * bump + 0.5 * wall).astype(np.float32)
    chosen = np.isin(np.arange(len(x)), split_returns(x, y, z, np.eye(4), 30.0).ground)
    assert chosen[bump & (abs(y) < 5)].mean() > 0.95
    assert not chosen[wall].any()


def test_a_sweep_at_the_very_first_pose_waits_for_the_second():
    simulated = simulation("cruise", seconds=1)
    sweep, setup, _ = placed(simulated)
    first, intake = np.searchsorted(simulated.truth[:, 0], sweep.stamp - 1e-3), Intake(Trajectory(0.6), 30.0)
    intake.add_poses(simulated.truth[first : first + 1])
    intake.add_sweep(replace(sweep, stamp=simulated.truth[first, 0], time=0 * sweep.time), setup)
    assert list(intake.ready()) == []
    intake.add_poses(simulated.truth[first + 1 :])
    assert len(list(intake.ready())) == 1


def test_sweeps_wait_for_their_poses_in_a_bounded_queue():
    simulated = simulation("cruise", seconds=1)
    sweep, setup, _ = placed(simulated)
    intake = Intake(Trajectory(0.6), 30.0)
    for _ in range(100):
        intake.add_sweep(sweep, setup)
    assert list(intake.ready()) == []
    held = len(intake.waiting)
    assert 20 < held < 100
    assert intake.dropped[NO_POSE] == 100 - held
    intake.add_poses(simulated.truth)
    assert len(list(intake.ready())) == held


def test_a_dual_return_of_one_surface_counts_once():
    simulated = simulation("cruise")
    stamp, points = simulated.sweep(0, 5)
    single, dual = (decode_cloud(cloud_message(stamp, "a", one), "/a") for one in (points, points.repeat(2, axis=0)))
    sensor = make_sensor(0, single, np.eye(4), Config().sensors, Quirks())
    assert np.array_equal(usable_returns(dual, sensor), usable_returns(single, sensor))
