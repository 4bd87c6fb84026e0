"""No first guess, snow, poor mounts and odometry, and bridges."""

import functools
import re
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest
import rasterio

from corner import SCENE
from ground_refl_ros.config import Localization
from ground_refl_ros.localization import places
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.quality import Truth
from ground_refl_ros.simulation.scenes import MOUNTS, SCENES
from ground_refl_ros.store.folder import MapFolder
from helpers import ROOT, ok, raster, refused, simulation
from visits import Outcome, ground, localized, sweeps

SNOW = replace(SCENE, road=SCENE.road._replace(snow=True))


@functools.lru_cache(1)
def clouds(scene, sensors, seconds):
    return list(sweeps(simulation(scene, vehicle=2, sensors=sensors, seconds=seconds)))


def visit(path, scene, *flaws, sensors=1, seconds=2.0):
    drive = simulation(scene, vehicle=2, sensors=sensors, seconds=seconds, flaws=flaws)
    estimates, localizer = localized(ground(drive, clouds(scene, sensors, seconds)), MapFolder.open(path), sensors)
    outcome = Outcome(estimates, drive.truth)
    return outcome, estimates, localizer.findings({})


def mapped(path, *scenes):
    for index, scene in enumerate(scenes):
        write_bag(path / f"{index}", simulation(scene, seconds=scene.seconds).messages())
    assert not ok("map", *(path / f"{index}" for index in range(len(scenes))), "--out", path / "map").err
    return path / "map"


@pytest.mark.parametrize("scene", [replace(SCENE, start=25.0), SNOW], ids=["dry", "snow"])
def test_it_finds_itself_with_no_first_guess(corner, scene):
    outcome, _, _ = visit(corner.map, scene, "unplaced")
    assert outcome.found < 1.5
    assert (outcome.states[outcome.errors.time >= outcome.found] == "tracking").all()
    assert outcome.worst_tracking < 0.05
    assert not outcome.misleading


def test_among_other_houses_snow_is_never_tracked_and_the_pose_is_never_moved(corner):
    outcome, estimates, _ = visit(corner.map, replace(SNOW, road=SNOW.road._replace(seed=3)), seconds=3.4)
    assert set(outcome.states) == {"initializing", "lost"}
    assert all(np.allclose(one.pose.matrix, one.ins.matrix) for one in estimates)
    assert "nowhere on the map fits" in estimates[-1].reason


def test_among_look_alike_houses_the_ground_decides_and_snow_leaves_a_rival(tmp_path):
    terraces = replace(SCENES["cruise"], surroundings="terraces", speed=25.0, seconds=4.0)
    path, later = mapped(tmp_path, terraces), replace(terraces, start=35.0, speed=9.0)
    dry = visit(path, later, "unplaced")[0]
    assert dry.found < 2
    assert dry.worst_tracking < 0.05
    snowed, estimates, _ = visit(path, replace(later, road=later.road._replace(snow=True)), "unplaced")
    assert set(snowed.states) == {"initializing"}
    assert "several places on the map fit" in estimates[-1].reason


def test_a_live_search_never_holds_up_a_revolution(corner, monkeypatch):
    gate, candidates = threading.Event(), places.Places.candidates
    monkeypatch.setattr(places.Places, "candidates", lambda *given: gate.wait() and candidates(*given))
    localizer = Localizer(MapFolder.open(corner.map), Localization(), live=True)
    points = list(ground(simulation(SCENE, vehicle=2, seconds=1.6, flaws=["unplaced"])))
    try:
        assert {localizer.add(one).state for one in points[:-1]} == {"initializing"}
    finally:
        gate.set()
    localizer._seeker._running.result()
    assert localizer.add(points[-1]).state == "tracking"


def test_mounts_clock_and_wheel_odometry_are_learned_while_driving(corner):
    def driven(*flaws):
        outcome, _, findings = visit(corner.map, SCENE, *flaws, sensors=2, seconds=7.0)
        assert (outcome.states[5:] == "tracking").all()
        assert not outcome.misleading
        return outcome.errors.after(2).rms[:2].max(), " ".join(findings)

    assert driven() == (pytest.approx(0, abs=0.01), "")
    assert driven("odometry")[0] < 0.02
    assert float(re.search(r"add (\S+) to poses.time_offset", driven("clock")[1])[1]) == pytest.approx(-0.05, abs=0.015)
    error, said = driven("tape")
    assert error < 0.03
    true = np.array(MOUNTS[:2]) - Flaws(["tape"]).mounts(np.array(MOUNTS[:2]))
    roll, pitch, yaw = np.array(re.findall(r"turned by (\S+), (\S+) and (\S+) degrees", said), float).T
    assert [roll[0], pitch[0], yaw[1] - yaw[0]] == pytest.approx([*true[0, 3:5], true[1, 5] - true[0, 5]], abs=0.1)


def test_a_tilted_world_is_not_blamed_on_the_mounts(corner):
    drive = simulation(SCENE, vehicle=2, sensors=2, seconds=7.0)
    tilt = IDENTITY.nudged(np.radians([0, 0, 0, 1, -2, 0]))
    drive.ins[:, 1:] = tilt.compose(Pose.from_columns(drive.ins[:, 1:])).columns()
    estimates, localizer = localized(ground(drive, clouds(SCENE, 2, 7.0)), MapFolder.open(corner.map), 2)
    assert Outcome(estimates, drive.truth).errors.after(2).rms[:2].max() < 0.015
    assert not localizer.findings({})


def test_a_bridge_and_the_road_below_are_kept_apart(tmp_path):
    scenes = {
        level: replace(SCENES[name], start=-15.0, seconds=3.2)
        for level, name in [("lowest", "underpass"), ("highest", "overpass")]
    }
    path = mapped(tmp_path, *scenes.values())
    for level, scene in scenes.items():
        ok("export", path, "--out", tmp_path / "a.tif", "--level", level)
        with rasterio.open(tmp_path / "a.tif") as file:
            assert next(file.sample([(0.0, 0.0)]))[2] == pytest.approx(scene.road.elevation, abs=0.05)
        truth, image = Truth(**simulation(scene).true_map()), raster(path, depth=99 * (level == "lowest"))
        y, x = np.indices(truth.road.shape) / 10 + truth.corner[::-1, None, None]
        heights = truth.under(raster(path, "height", depth=99 * (level == "lowest")))[np.hypot(x, y) < 9]
        assert np.nanmax(abs(heights - scene.road.elevation)) < 1  # The other road shows through nowhere.
        assert truth.decibels(image, np.hypot(x, y) < 6) > 7  # Blended, it is under 3.
        outcome = visit(path, replace(scene, start=-6.0), "odometry", seconds=1.2)[0]  # Its height is always 0.
        assert (outcome.states[2:] == "tracking").all()
        assert outcome.worst_tracking < 0.05
    assert "--level is lowest or highest" in refused("export", path, "--out", tmp_path / "a.tif", "--level", "top")


def test_a_map_of_format_1_says_what_it_lacks_until_it_is_reconstructed(tmp_path):
    path = shutil.copytree(ROOT / "test" / "store" / "version_1", tmp_path / "map")
    assert "no index of places" in ok("inspect", path).out
    assert "No problems found" in ok("inspect", path).out
    ok("reconstruct", path)
    assert "version 3" in ok("inspect", path).out
    assert not MapFolder.open(path).lacks()
