"""What registered moves show of a calibration, on moves that are made up."""

import numpy as np

from ground_refl_ros.refinement.evidence import weigh_evidence
from ground_refl_ros.refinement.links import LINK, Links
from ground_refl_ros.refinement.registration import CloudMatch, link_of
from ground_refl_ros.refinement.survey import Survey
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.simulation.flaws import Flaws

MOUNT = Pose.shifted(1.0, 0.0, 1.8)


def evidence_of(seconds, *, turning, off=(0.0,) * 6, clock=0.0, flaws=(), seed=0):
    """The true mount is `off` from the given one, and `clock` must be added to the poses' stamps."""
    times, random = np.arange(-1, seconds + 1, 0.02), np.random.default_rng(seed)
    heading = turning * np.sin(times / 2)
    way = np.cumsum((10 + 8 * turning * np.cos(times)) * np.exp(1j * heading)) * 0.02
    body = Pose.of(np.column_stack([way.real, way.imag, 0 * times]), Pose.turned(heading).rotation)
    given = Flaws(flaws, seed).poses(np.column_stack([times - clock, body.columns()]))
    sensor, ends = body.compose(MOUNT.nudged(np.array(off))), np.arange(50, len(times) - 50, 25)
    moves = sensor[ends[:-1]].between(sensor[ends[1:]])
    moves = moves.nudged(random.normal(size=(len(ends) - 1, 6)) * np.repeat([0.005, 2e-4], 3))
    links = [
        link_of([0, 0], times[ends[k : k + 2]], CloudMatch(moves[k], 1.0, np.eye(3))) for k in range(len(ends) - 1)
    ]
    survey = Survey(given, Pose(MOUNT.matrix[None]), seconds, 0.5)
    return weigh_evidence(Links(np.array(links, LINK)), survey, survey.unchanged())


def test_a_straight_road_shows_only_which_way_the_sensor_points():
    evidence = evidence_of(10, turning=0.0, off=(0.1, 0.1, 0.1, 0.02, 0.02, 0.02))
    assert evidence.shown.tolist() == [False, False, False, False, True, True, False]
    assert abs(evidence.values[4:6] - 0.02).max() < 0.002


def test_turns_show_all_but_the_height():
    true = np.array([0.1, -0.1, 0.0, 0.01, -0.01, 0.02, 0.03])
    evidence = evidence_of(20, turning=0.7, off=true[:6], clock=true[6])
    assert evidence.shown.tolist() == [True, True, False, True, True, True, True]
    assert (abs(evidence.values - true) < np.maximum(3 * evidence.sigmas, 0.001)).all()


def test_wander_passes_for_no_calibration():
    drives = [(seconds, turning) for seconds in (3, 8, 30) for turning in (0.0, 0.05, 0.5)] * 2
    found = [evidence_of(long, turning=bend, flaws=["wander"], seed=seed) for seed, (long, bend) in enumerate(drives)]
    assert np.mean([abs(one.values) < 3 * one.sigmas for one in found]) >= 0.97
    assert max(abs(one.values * one.shown)[:3].max() for one in found) < 0.1
