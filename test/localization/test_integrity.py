"""Every pose has a covariance that covers its error, on all six axes and in every state."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from drawn_cases import Case
from ground_refl_ros.config import Localization
from ground_refl_ros.localization.evidence import Evidence
from ground_refl_ros.localization.local_map import LocalMap
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.localization.uprights import landmarks
from ground_refl_ros.simulation.road import Road
from ground_refl_ros.simulation.scenes import SCENES, Scene
from ground_refl_ros.store.folder import MapFolder
from helpers import simulation
from visits import Outcome, ground, localized, surveyed

PARKED = replace(SCENES["solid"], surroundings="open", parked=0.4, seconds=8.0)
HILL = Scene(Road(grade=0.06, seed=24), speed=14.0, seconds=5.0)


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    @functools.cache
    def map_of(scene):
        return surveyed(tmp_path_factory.mktemp("integrity") / "map", [[scene]], 1)

    def go(scene, *flaws, start=0.0, seconds=4.0, **settings):
        drive = simulation(replace(scene, start=start), vehicle=2, seconds=seconds, flaws=flaws)
        return Outcome(localized(ground(drive), map_of(scene), 1, **settings)[0], drive.truth)

    return go


def assert_covered(outcome):
    assert (outcome.errors.distance < 3).all()
    assert (abs(outcome.errors.error[:, 2]) < 3 * outcome.errors.sigma[:, 2]).all()
    assert (abs(outcome.stance) < 3 * outcome.stance_sigma).all()


@pytest.mark.parametrize("features", ["reflectivity", "gradient"])
def test_cars_that_are_parked_elsewhere_give_no_place_along_solid_lines(visit, features):
    outcome = visit(PARKED, seconds=6.0, features=features)
    assert_covered(outcome)
    assert (outcome.states[30:] == "degraded").all()
    assert outcome.errors.sigma[:, 0].min() > 1.4
    assert np.median(outcome.errors.after(3).sigma[:, 1]) < 0.06


@pytest.mark.parametrize("features", ["reflectivity", "gradient"])
def test_a_first_guess_that_is_25_m_off_along_lines_is_not_taken_at_its_word(visit, features):
    outcome = visit(PARKED, start=25.0, seconds=3.0, features=features, initial_pose=(1.0, 2.4, 20.0))
    assert {"initializing", "degraded"} == set(outcome.states)
    assert outcome.off.min() > 20
    assert_covered(outcome)


@pytest.mark.parametrize("features", ["reflectivity", "gradient"])
def test_the_poses_before_the_first_match_may_be_anywhere(visit, features):
    outcome = visit(HILL, "unplaced", start=45.0, seconds=1.6, features=features)
    assert outcome.off[0] > 40
    assert outcome.states[-1] == "tracking"
    assert_covered(outcome)


@pytest.mark.parametrize("flaw", ["biased", "odometry"])
def test_height_roll_and_pitch_come_from_the_map(visit, flaw):
    outcome = visit(HILL, flaw)
    assert (outcome.states[5:] == "tracking").all()
    assert (np.sqrt(np.mean(outcome.stance[5:] ** 2, axis=0)) < [0.015, *np.radians([0.1, 0.1])]).all()
    assert (np.median(outcome.stance_sigma, axis=0) < [0.03, *np.radians([0.25, 0.25])]).all()
    assert_covered(outcome)


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(1119, id="cars' roofs pass for the ground"),
        pytest.param(1217, id="an INS wanders by half a metre a second"),
        pytest.param(2149, id="only a far piece of the lines is where it was"),
    ],
)
def test_drawn_cases_that_mislead_easily(tmp_path, number):
    case = Case.draw(number)
    outcome = case.outcome(surveyed(tmp_path / "map", [[case.street.survey]], case.street.sensors))
    assert not outcome.wrong.any()
    assert np.mean(outcome.errors.distance < 3) > 0.9
    assert abs(outcome.stance[outcome.states == "tracking", 2]).max(initial=0) < np.radians(1)


def test_texture_that_is_too_faint_for_one_view_is_followed_on_trial(tmp_path):
    case = Case.draw(2052)
    outcome = case.outcome(surveyed(tmp_path / "map", [[case.street.survey]], case.street.sensors))
    assert np.mean(outcome.states[20:] == "tracking") > 0.9
    assert (outcome.errors.distance < 3).all()


def test_good_evidence_carries_a_weak_view_but_not_one_that_shows_nothing():
    strong, weak, blank = (Evidence(vote, along, 50, 0.7) for vote, along in ((30, 60), (3, 2), (0, 0)))
    assert not weak.confirms(already=True)
    assert weak.averaged_with(strong).confirms(already=True)
    assert not weak.averaged_with(weak).confirms(already=True)
    assert not blank.averaged_with(strong).confirms(already=True)


def test_a_van_is_no_landmark_but_a_pole_a_house_and_a_long_wall_are():
    def line(y, length, high):
        x = np.arange(0, length, 0.1)
        return np.column_stack([x, x * 0 + y, (np.arange(len(x)) == 3) * high])

    points = np.vstack([line(0, 5.5, 0), line(3, 0.3, 0), line(6, 8, 0.2), line(9, 25, 0)]).astype(np.float32)
    kept = landmarks(LocalMap(points[:, :2].copy(), points[:, 2].copy(), np.ones(len(points), np.float32)))
    assert set(kept.xy[:, 1]) == {3, 6, 9}
    assert (kept.value == 1).all()


def test_a_map_that_has_moved_is_taken_up_and_the_pose_is_covered_meanwhile(tmp_path, survey_map):
    moved = MapFolder(tmp_path / "moved", MapFolder.open(survey_map).description)
    for x, y in MapFolder.open(survey_map).keys():  # noqa: SIM118
        moved.tile_path((x, y + 1)).parent.mkdir(parents=True, exist_ok=True)
        moved.tile_path((x, y + 1)).write_bytes((survey_map / "tiles" / f"{x}_{y}.tile").read_bytes())
    drive, localizer = (
        simulation("cruise", vehicle=2, seconds=3.5),
        Localizer(MapFolder.open(survey_map), Localization()),
    )
    points = list(ground(drive))
    assert [localizer.add(one) for one in points[:12]][-1].state == "tracking"
    localizer.take_up(moved)
    outcome = Outcome([localizer.add(one) for one in points[12:]], drive.truth + 40 * np.eye(8)[2])
    localizer.stop_seeking()
    assert outcome.states[-1] == "tracking"
    assert (outcome.errors.distance < 3).all()
