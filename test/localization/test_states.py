import csv
from dataclasses import replace

import numpy as np
import pytest

from ground_refl_ros.export.trajectory import write_matches
from ground_refl_ros.localization.correction import SIZE, Correction
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.revolutions import InsState
from ground_refl_ros.localization.states import STATES, Event, after
from ground_refl_ros.sensing.pose import IDENTITY, Pose


@pytest.mark.parametrize("state", STATES)
def test_a_confirmed_match_tracks(state):
    assert after(state, Event.CONFIRMED) == "tracking"


@pytest.mark.parametrize("state", STATES)
def test_an_unconfirmed_match_is_degraded(state):
    assert after(state, Event.MATCHED) == "degraded"


def test_one_miss_ends_tracking():
    assert after("tracking", Event.MISSED) == "degraded"


@pytest.mark.parametrize("state", ["initializing", "degraded", "lost"])
def test_a_miss_changes_no_other_state(state):
    assert after(state, Event.MISSED) == state


@pytest.mark.parametrize("state", STATES)
def test_too_long_without_a_match_is_lost(state):
    assert after(state, Event.OVERDUE) == "lost"


@pytest.mark.parametrize(
    ("age", "step", "state"), [(0.05, 0, "tracking"), (0.05, 0.7, "degraded"), (1.5, 0, "degraded"), (3.5, 0, "lost")]
)
def test_between_revolutions_a_step_or_a_silence_counts_as_a_miss(age, step, state):
    pose, correction = IDENTITY, Correction(InsState(0.0, 0.0, 0.0), np.zeros(SIZE))
    estimate = Estimate(0.0, pose, pose, 1e-4 * np.eye(3), "tracking", "", 1.0, correction, np.array([10.0, 0]))
    carried = estimate.carried_to(age, Pose.shifted(10 * age, step))
    assert carried.state == state
    assert 3 * np.sqrt(carried.covariance[1, 1]) > step


def estimate_facing(heading, covariance):
    correction = Correction(InsState(0.0, 0.0, 0.0), np.zeros(SIZE))
    return Estimate(1.0, Pose.turned(heading), IDENTITY, covariance, "tracking", "", 1.0, correction)


def test_the_doubt_of_roll_lies_about_the_way_that_the_vehicle_faces():
    estimate = replace(estimate_facing(0.5, np.eye(3)), stance=np.array([1.0, 4.0, 9.0]))
    tilts, ahead = estimate.full_covariance[3:5, 3:5], np.array([np.cos(0.5), np.sin(0.5)])
    assert tilts @ ahead == pytest.approx(4 * ahead)
    assert np.trace(tilts) == pytest.approx(13)


def test_each_variance_is_written_under_its_own_name(tmp_path):
    covariance = np.array([[1.0, 0.5, 0.0], [0.5, 2.0, 0.0], [0.0, 0.0, 3.0]])
    write_matches([estimate_facing(0.5, covariance)], [7.0], tmp_path / "matches.csv")
    (row,) = csv.DictReader((tmp_path / "matches.csv").read_text().splitlines())
    assert [float(row[name]) for name in ("var_x", "cov_xy", "var_y", "var_yaw", "yaw")] == [1, 0.5, 2, 3, 0.5]
