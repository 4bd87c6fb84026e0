import numpy as np
import pytest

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
