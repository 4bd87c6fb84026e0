"""A drive that is mended in stretches, and joined, is as good as one that `map` mends whole."""

from dataclasses import replace

import numpy as np
import pytest
from driving import Driver, judged_as_placed
from site_helpers import report
from street import without

from ground_refl_ros.refinement.evidence import CalibrationEvidence
from ground_refl_ros.refinement.survey import Calibration
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.road import Road
from ground_refl_ros.simulation.scenes import SCENES
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.site import read_links
from ground_refl_ros.workflows import stretches
from helpers import ok, simulation

LAPS = replace(SCENES["block"], road=Road(seed=12, block_length=20.0, block_width=14.0))


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    for name in ("_USUAL", "_SHORTEST", "_LONGEST"):
        monkeypatch.setattr(stretches, name, 10.0)


@pytest.mark.parametrize("poses", ["flawed", "none"])
def test_stretches_join_and_their_loop_closes(tmp_path, poses):
    drive = simulation(LAPS, seconds=35.3, flaws=("tape", "clock", "wander") * (poses == "flawed"))
    messages = without(drive.messages(), *["odom"] * (poses == "none"))
    driver = Driver(tmp_path / "live", {"poses.topic": "none"} if poses == "none" else {}).play(messages)
    folder, name = MapFolder.open(driver.path), driver.map.drives[0]
    assert driver.record.mended == 30
    assert driver.map.standing().behind == pytest.approx(5.2, abs=0.2)
    assert folder.links_path(name).read_text().count(name) >= 1
    driver.finish().close()

    write_bag(tmp_path / "bag", messages)
    ok("map", tmp_path / "bag", "--out", tmp_path / "offline")
    ours, theirs = (judged_as_placed(path, drive) for path in (driver.path, tmp_path / "offline"))
    assert ours.decibels > theirs.decibels - 0.5, (ours, theirs)
    assert ours.shape < max(theirs.shape + 0.01, 0.03), (ours, theirs)
    assert {one.other for one in read_links(folder, name, folder.drives())} == {name}
    assert not (driver.path / "journal").exists()
    assert folder.returns_indices(name) == [0, 1, 2, 3]
    way = np.loadtxt(folder.poses_path(name))
    steps = np.linalg.norm(np.diff(way[:, 1:4], axis=0), axis=1)
    assert (np.diff(way[:, 0]) > 0).all()
    assert (steps < 10 * np.diff(way[:, 0]) + 0.02).all()
    said = report("inspect", driver.path)
    assert (said["verdict"], said["drives"][0]["sweeps"]) == ("good", pytest.approx(353, abs=2))


def test_a_later_stretch_replaces_only_what_it_shows_precisely():
    values, sigmas = np.array([0.1, 0, -0.35, 0, 0, 0, 0]), np.array([0.02, 0.1, 0.08, 0.01, 0.01, 0.01, 0.1])
    given = Calibration(np.zeros((2, 6)), 0.0)
    first, later = (CalibrationEvidence(values, sigmas, calibrated).applied_to(given) for calibrated in (False, True))
    assert first.mounts[0, :3] == pytest.approx([0.1, 0, -0.35])
    assert later.mounts[0, :3] == pytest.approx([0.1, 0, 0])


def test_exact_poses_give_the_map_of_the_recording(tmp_path):
    drive = simulation("cruise", seconds=14)
    driver = Driver(tmp_path / "live").play(drive.messages()).finish().close()
    folder = MapFolder.open(driver.path)
    assert (driver.record.mounts, driver.record.placement, driver.record.sweeps) == ([], "", 140)
    way = np.loadtxt(folder.poses_path(driver.map.drives[0]))
    true = np.transpose([np.interp(way[:, 0], drive.truth[:, 0], one) for one in drive.truth.T[1:4]])
    assert abs(way[:, 1:4] - true).max() < 1e-3
    assert np.ptp(way[:, 0]) == pytest.approx(14, abs=0.05)
