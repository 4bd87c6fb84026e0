"""The pieces of the refinement, each against a known answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ground_refl_ros.refinement import site_graph
from ground_refl_ros.refinement.observability import solve_calibration
from ground_refl_ros.refinement.steps import find_steps
from ground_refl_ros.refinement.survey import Calibration, Solution, Survey
from ground_refl_ros.refinement.twists import twists_of
from ground_refl_ros.refinement.ways import Way
from ground_refl_ros.refinement.workspace import kept
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.site import Link

seeds = st.integers(0, 10**6)


def poses(random, count=5):
    return Pose.of(random.normal(0, 50, (count, 3)), Rotation.from_rotvec(random.normal(size=(count, 3))).as_matrix())


@given(seeds)
def test_the_algebra_of_poses(seed):
    random = np.random.default_rng(seed)
    a, b, points = poses(random), poses(random), random.normal(size=(5, 3))
    assert np.allclose(a.compose(a.between(b)).matrix, b.matrix)
    assert np.allclose(a.nudged(a.offset_to(b)).matrix, b.matrix)
    assert np.allclose(Pose.from_columns(a.columns()).matrix, a.matrix)
    assert np.allclose(a.compose(b).apply(points), a.apply(b.apply(points)))


@given(seeds)
def test_steps_are_found_and_hard_driving_is_none(seed):
    random = np.random.default_rng(seed)
    times = np.arange(0, 20, random.choice([0.005, 0.02, 0.1]))
    track = np.column_stack([20 * times + 6 * np.sin(times), 6 * np.cos(times), 0 * times])
    assert not len(find_steps(times, track).times)
    at, move = random.uniform(2, 18), random.choice([-1, 1], 3) * random.uniform(0.4, 2, 3)
    steps = find_steps(times, track + np.outer(times > at, move))
    assert steps.times.tolist() == [times[times > at][0]]
    assert steps.moves[0] == pytest.approx(move, abs=0.07)


@given(seeds)
def test_twists_are_the_slopes_of_a_sensors_pose(seed):
    random, times = np.random.default_rng(seed), np.arange(-1, 4, 0.01)
    turn = Rotation.from_rotvec(np.outer(0.3 * times, [0, 0, 1])).as_quat()
    rows = np.column_stack([times, 30 * np.sin(0.3 * times), -30 * np.cos(0.3 * times), 0 * times, turn])
    survey = Survey(rows, Pose.of(np.array([[1.0, 0.5, 0], [-1, 0, 0]]), np.tile(np.eye(3), (2, 1, 1))), 3.0, 0.5)
    start, slots, moments = survey.unchanged(), random.integers(0, 2, 4), random.uniform(0, 3, 4)
    change = random.normal(0, 1e-5, start.size)
    moved = Solution(Calibration.from_vector(change[-13:]), change[:-13].reshape(-1, 6))
    before, after = (survey.sensor(slots, moments, one) for one in (start, moved))
    twists = twists_of(survey, start, slots, moments, before.position)
    expected = before.offset_to(after)
    assert (twists.matrix(range(6), start.size) @ change).reshape(-1, 6) == pytest.approx(expected, abs=2e-6)


def test_a_chain_of_short_overlaps_keeps_its_georeference():
    """Twelve drives of 350 m, each with its own errors, and each anchored on the last 100 m of the one before."""
    random, times = np.random.default_rng(0), np.arange(-1, 15, 0.05)
    shared, before, worst = np.arange(0.5, 4, 0.1), None, 0.0
    for drive in range(12):
        aside, slant = random.normal(0, 0.2), random.normal(0, 0.003)
        places = np.column_stack([25 * times + 250 * drive, aside + slant * 25 * np.sin(times / 2) * 2, 0 * times])
        given = Pose.of(places, Pose.turned(random.normal(0, 0.005) + 0 * times).rotation)
        way = Way(np.column_stack([times, given.columns()]), Placement(), np.array([[0, 0.5, 1]]))
        if before:
            rows = np.column_stack([shared, shared, before.columns(), np.tile([0.02, 0.02, 1e-3], (len(shared), 1))])
            way = site_graph.lay_on(way, Link("new", 0, "", "", "", rows))
            assert abs(way.placed(shared).xy - before.xy).max() < 0.1
        before = way.placed(shared + 10)
        worst = max(worst, abs(before.xy[:, 1]).max())
    assert worst < 1.5


def test_a_direction_that_is_not_shown_goes_back_to_as_given():
    """The drive shows the difference between two sensors' yaws, and the clock."""
    seen = np.zeros((2, 13))
    seen[0, [5, 11]], seen[1, 12] = [1e4, -1e4], 1e4
    present = np.full(13, 0.02)
    step, certainty = solve_calibration(seen.T @ seen, seen.T @ (1e4 * np.array([0.01, 0.03])), present, 1.0)
    assert present + step == pytest.approx(np.eye(13)[[5, 11, 12]].T @ [0.005, -0.005, 0.05], abs=1e-6)
    assert certainty.shown.tolist() == [False] * 12 + [True]
    assert certainty.sigmas[-1] == pytest.approx(1e-4, rel=1e-3)


def test_a_kept_array_is_made_once_and_again_if_it_is_cut_short(tmp_path):
    path = tmp_path / "a.npy"
    assert kept(path, lambda: np.arange(99)).sum() == kept(path, pytest.fail).sum() == 4851
    path.write_bytes(path.read_bytes()[:200])
    assert kept(path, lambda: np.arange(3)).tolist() == [0, 1, 2]
