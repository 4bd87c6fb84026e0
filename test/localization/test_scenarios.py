"""Whole drives: another vehicle, in another lane, with a drifting INS.

To be quick they have one sensor, so their errors along the road are about twice those in the benchmark.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import forms
from ground_refl_ros import build_map, load_config
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.quality import Truth
from ground_refl_ros.simulation.road import BARE, Road
from ground_refl_ros.simulation.scenes import SCENES, Scene
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.localization import errors_of, follow
from helpers import fingerprint, ok, raster, refused, simulation


def run(bag, path, truth, **settings):
    config = load_config(overrides={f"localization.{name}": value for name, value in settings.items()})
    estimates = [estimate for estimate, _, _ in follow(open_drive(bag, config), MapFolder.open(path))]
    return np.array([one.state for one in estimates]), errors_of(estimates, truth)


@pytest.fixture
def drive(tmp_path):
    def go(simulated, path, messages=None, **settings):
        write_bag(tmp_path / "visit", messages or simulated.messages())
        return run(tmp_path / "visit", path, simulated.truth, **settings)

    return go


@pytest.fixture
def surveyed(tmp_path):
    def make(scene, seconds, keep=lambda time: True):
        survey = simulation(scene, seconds=seconds)
        messages = (one for one in survey.messages() if "points" not in one[1] or keep(one[0] / 1e9 - survey.epoch))
        write_bag(tmp_path / "survey", messages)
        build_map(tmp_path / "survey", tmp_path / "map", config=load_config(overrides={"mapping.refine": "never"}))
        return tmp_path / "map"

    return make


def assert_honest(states, errors):
    assert (np.hypot(*errors.error[states == "tracking", :2].T) < 0.15).all()


@pytest.mark.parametrize(
    ("features", "metres"), [("reflectivity", (0.017, 0.01)), ("gradient", (0.025, 0.01)), ("calibrated", (0.04, 0.03))]
)
def test_a_marked_road(visit, survey_map, features, metres):
    before = fingerprint(survey_map)
    states, errors = run(visit, survey_map, np.loadtxt(f"{visit}.tum"), features=features)
    assert (states[20:] == "tracking").all()
    assert (errors.after(2).rms < [*metres, 1e-3]).all()
    assert (errors.after(2).distance < 3).mean() >= 0.95
    assert abs(np.diff(errors.after(2).error[:, :2], axis=0)).max() < metres[0]  # It moves smoothly.
    assert fingerprint(survey_map) == before


@pytest.mark.parametrize(("scene", "seconds"), [("bare", 4), ("stop", 8), ("highway", 4)])
def test_bare_road_standstill_and_speed(drive, surveyed, scene, seconds):
    states, errors = drive(simulation(scene, vehicle=2, seconds=seconds), surveyed(scene, seconds))
    assert (states[20:] == "tracking").all()
    assert (errors.after(2).rms < [0.02, 0.01, 1e-3]).all()


def test_two_revolutions_a_second(drive, survey_map):
    visit = simulation("cruise", vehicle=2, seconds=6)
    states, errors = drive(
        visit, survey_map, [one for one in visit.messages() if "points" not in one[1] or one[0] // 10**8 % 5 == 0]
    )
    assert len(states) == 12
    assert (states[4:] == "tracking").all()
    assert (errors.after(2).rms < [0.03, 0.03, 1e-3]).all()


@pytest.mark.parametrize("features", ["reflectivity", "gradient"])
def test_on_solid_lines_the_covariance_stretches_along_the_road(drive, surveyed, features):
    scene = replace(SCENES["solid"], surroundings="open")
    states, errors = drive(simulation(scene, vehicle=2, seconds=3), surveyed(scene, 3), features=features)
    settled = errors.after(2)
    assert (states[20:] == "degraded").all()
    assert (settled.distance < 3).mean() >= 0.95
    assert np.median(settled.sigma[:, 1]) < 0.05 < 0.5 < settled.sigma[:, 0].min()
    assert settled.rms[1] < 0.02


def test_faint_asphalt_does_not_hold_the_match_on_a_ripple(drive, surveyed):
    scene = Scene(Road(texture=0.3, seed=2))
    states, errors = drive(simulation(scene, vehicle=2, seconds=6), surveyed(scene, 6))
    assert errors.after(3).rms[0] < 0.05
    assert (errors.after(2).distance < 3).mean() >= 0.95
    assert_honest(states, errors)


def test_on_smooth_asphalt_the_dashes_fix_the_place_along_the_road(drive, surveyed):
    scene = replace(SCENES["smooth"], surroundings="open")  # So nothing says which dash is which but the INS.
    states, errors = drive(simulation(scene, vehicle=2, seconds=5), surveyed(scene, 5))
    assert "tracking" not in states
    assert (errors.after(3).rms < [0.05, 0.01, 1e-3]).all()
    assert (errors.after(2).distance < 3).mean() >= 0.95


def test_on_smooth_asphalt_paint_and_uprights_together_track_but_not_on_a_grainy_map(
    tmp_path, drive, surveyed, survey_map
):
    visit = simulation("smooth", vehicle=2, sensors=2, seconds=3)
    states, errors = drive(visit, surveyed("smooth", 4))
    assert states[-1] == "tracking"
    assert_honest(states, errors)
    assert "tracking" not in run(tmp_path / "visit", survey_map, visit.truth)[0]


@pytest.mark.parametrize("wrong", ["given pose", "frame", "heading"])
@pytest.mark.parametrize("sign", [1, -1])
def test_it_converges_from_3_m_and_15_degrees(drive, survey_map, wrong, sign):
    visit, settings = simulation("cruise", vehicle=2, seconds=4), {}
    turn, shift = Rotation.from_euler("z", sign * 15, degrees=True), np.array([2.1 * sign, 2.1, 0])
    if wrong == "given pose":
        settings["initial_pose"] = [*(visit.truth[60, 1:3] + shift[:2]), math.degrees(0.35) + sign * 15]
    else:
        start = visit.truth[40, 1:4]
        track = visit.ins[:, 1:4] - visit.ins[40, 1:4]
        visit.ins[:, 1:4] = start + shift + (turn.apply(track) if wrong == "frame" else track)
        visit.ins[:, 4:] = (turn * Rotation.from_quat(visit.ins[:, 4:])).as_quat()
    states, errors = drive(visit, survey_map, **settings)
    assert (states[28:] == "tracking").all()
    assert (abs(errors.after(3).error) < [0.05, 0.05, 3e-3]).all()
    assert_honest(states, errors)


def test_a_calm_window_is_not_matched_twice_and_a_step_ends_the_calm(survey_map, tmp_path):
    visit = simulation(SCENES["cruise"], vehicle=2, seconds=3.5)
    visit.ins[visit.ins[:, 0] > visit.epoch + 2.5, 2] += 0.15  # Too little to pass for a jump.
    write_bag(tmp_path / "visit", visit.messages())
    estimates = [one for one, _, _ in follow(open_drive(tmp_path / "visit", load_config()), MapFolder.open(survey_map))]
    repeated = np.diff([one.score for one in estimates], prepend=0) == 0
    assert repeated[10:24].sum() >= 4
    assert not (repeated[1:24] & repeated[:23]).any()
    assert not repeated[25:28].any()
    assert np.hypot(*errors_of(estimates, visit.truth).error[-1, :2]) < 0.05


@pytest.mark.parametrize("jump", [(2.0, 0.7), (-0.6, 1.9), (0.25, 0.1)])
def test_it_recovers_from_a_jump_of_the_ins(drive, survey_map, jump):
    visit = simulation("cruise", vehicle=2, seconds=5)
    visit.ins[visit.ins[:, 0] > visit.epoch + 2.53, 1:3] += jump
    states, errors = drive(visit, survey_map)
    assert (states[-12:] == "tracking").all()
    assert abs(errors.error[-12:, :2]).max() < 0.05
    assert_honest(states, errors)


def test_it_coasts_over_100_m_of_unmapped_road_and_recovers(drive, surveyed):
    scene = Scene(speed=30.0, surroundings="open")
    states, errors = drive(simulation(scene, vehicle=2, seconds=9), surveyed(scene, 9, lambda time: not 1 < time < 6.5))
    assert {"degraded", "lost"} <= set(states)
    assert (states[-20:] == "tracking").all()
    assert errors.sigma[states == "lost", 0].min() > 3 * errors.sigma[-1, 0]
    assert (errors.after(2).distance < 3).mean() >= 0.95
    assert_honest(states, errors)


@pytest.mark.parametrize(
    "road",
    [Road(seed=4), Road(seed=5, lanes=4, heading=0.5), Road(paint=BARE, seed=2)],
    ids=["the same paint", "another layout", "the same kerbs"],
)
def test_on_another_road_it_never_says_tracking(drive, survey_map, road):
    states, _ = drive(simulation(Scene(road), vehicle=2, seconds=4), survey_map)
    assert "tracking" not in states


def test_hidden_paint_and_half_the_gain(drive, survey_map):
    states, errors = drive(simulation(Scene(Road(hidden=0.5)), vehicle=2, gain=0.5), survey_map)
    assert_honest(states, errors)
    assert states[-1] == "tracking"


def test_parts_of_revolutions_are_gathered(drive, survey_map):
    visit = simulation("cruise", vehicle=2, seconds=3)
    states, errors = drive(visit, survey_map, forms.in_parts(list(visit.messages()), 4))
    assert 29 <= len(states) <= 31
    assert errors.after(2).rms[:2].max() < 0.02


def test_a_drive_merged_with_align_leaves_the_lines_sharp(tmp_path, survey, visit, survey_map):
    truth, cells = Truth.load(survey), None
    quality = {}
    for name, options in {"aligned": ["--align"], "auto": [], "plain": ["--set", "mapping.refine=never"]}.items():
        ok("map", survey, visit, "--out", tmp_path / name, *options)
        cells = np.isfinite(truth.under(raster(survey_map)))
        quality[name] = truth.decibels(raster(tmp_path / name), cells)
    assert min(quality["aligned"], quality["auto"]) >= truth.decibels(raster(survey_map)) > quality["plain"] + 2
    lift = truth.under(raster(tmp_path / "aligned", "height")) - truth.under(raster(survey_map, "height"))
    assert np.nanmedian(abs(lift)) < 0.02

    write_bag(tmp_path / "elsewhere", simulation(replace(Scene(), road=Road(seed=4)), vehicle=3, seconds=1).messages())
    before = fingerprint(tmp_path / "aligned")
    assert "cannot be aligned" in refused("map", tmp_path / "elsewhere", "--out", tmp_path / "aligned", "--align")
    assert fingerprint(tmp_path / "aligned") == before


@pytest.mark.parametrize(
    ("name", "limits"), [("town", (0.025, 0.025, 1.5e-3)), ("stop", (0.1, 0.04, 5e-3)), ("carpark", (0.08, 0.08, 5e-3))]
)
def test_real_drives_odd_lasers_on_the_even_ones_map(tmp_path, real_bag, name, limits):
    ok("map", real_bag(name, "--lasers", "even"), "--out", tmp_path / "map", "--set", "mapping.refine=never")
    visit = real_bag(name, "--lasers", "odd", "--drift")
    _, errors = run(visit, tmp_path / "map", np.loadtxt(f"{visit}.tum"))
    assert (errors.after(2).rms < limits).all()
    assert (errors.after(2).distance < 3).mean() >= 0.95
