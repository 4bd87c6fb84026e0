"""Flawed surveys, mapped as a user maps them."""

import functools
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from site_helpers import errors

import forms
from ground_refl_ros import load_config
from ground_refl_ros.sensing import rigid
from ground_refl_ros.simulation.drive import odometry_message, write_bag
from ground_refl_ros.store.folder import MapFolder
from helpers import ROOT, assert_same_map, fingerprint, judged, ok, refused, simulation, until

NEVER = "--set", "mapping.refine=never"


@pytest.fixture(scope="module")
def mended(shelf, corner):
    """The bag, its map and what `map` said."""
    bag = corner.bag(shelf / "all_flaws", "tape", "clock", "wander", "steps")
    return bag, shelf / "mended", ok("map", bag, "--out", shelf / "mended")


def test_a_true_survey_is_sharp_and_left_alone(corner):
    assert float(re.search(r"Sharpness +([\d.]+)", corner.said.out)[1]) > 0.93
    assert not corner.said.err
    assert not any(corner.map.glob("returns/*/*.tum"))
    assert abs(errors(corner.map, "true", corner.simulation)).max() < 1e-3


def test_with_all_flaws_a_drive_stays_in_place_if_its_poses_step_back(tmp_path, corner):
    start = corner.simulation.truth[0, 0]

    def stepped(row):
        return odometry_message(row + 0.7 * (2.5 < row[0] - start < 5.5) * np.eye(8)[2])

    change = functools.partial(forms.with_poses, change=stepped)
    ok("map", corner.bag(tmp_path / "bag", "tape", "clock", "wander", change=change), "--out", tmp_path / "map")
    result = judged(tmp_path / "map", corner.simulation)
    assert result.decibels > corner.decibels - 1
    assert result.shape < 0.06
    assert result.displacement < 0.4


def test_all_flaws_together_are_mended_and_named(corner, mended):
    _, path, said = mended
    result = judged(path, corner.simulation)
    assert result.decibels > corner.decibels - 1
    assert result.shape < 0.06
    assert result.displacement < 0.8  # They step once, and nothing tells which side of that is right.
    for words in ("mount of velodyne_0", "mount of velodyne_1", r"step by 0\.70 m", "as given, its sharpness was 0"):
        assert re.search(words, said.out)
        assert re.search(words, ok("inspect", path).out)
    assert "Worst" in ok("inspect", path).out
    assert not said.err
    assert not (path / ".refining").exists()


def test_never_keeps_the_poses_and_warns(tmp_path, corner, mended):
    assert "is blurred" in ok("map", mended[0], "--out", tmp_path / "map", *NEVER).err
    given = SimpleNamespace(truth=corner.flawed("tape", "clock", "wander", "steps").ins)
    assert np.quantile(abs(errors(tmp_path / "map", "all_flaws", given)), 0.99) < 1e-3


def test_killed_and_finished_by_workers(tmp_path, mended):
    command = [sys.executable, "-m", "ground_refl_ros", "map", mended[0], "--out", out := tmp_path / "map"]
    process = subprocess.Popen(command)
    until(lambda: any(out.glob(".refining/*/*/step-2.npy")), process)
    process.kill()
    process.wait()
    done = subprocess.run([*command, "--workers", "2"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert fingerprint(out) == fingerprint(mended[1])


def test_a_lost_piece_of_a_refined_drive_is_made_again_with_the_refined_poses(tmp_path, mended):
    out = shutil.copytree(mended[1], tmp_path / "map")
    next(out.glob("perspectives/*/*0.piece")).unlink()
    ok("map", mended[0], "--out", out)
    assert_same_map(out, mended[1], 0.99999, cover=1)


def test_calibrate_finds_a_wild_start_and_its_file_gives_a_sharp_map(tmp_path, corner):
    bag, file = corner.bag(tmp_path / "bag", "guess"), tmp_path / "car.yaml"
    ok("calibrate", bag, "--out", file, "--set", "sensors.max_range=30.5")
    config = load_config(file)
    assert config.sensors.max_range == 30.5
    assert config.poses.time_offset == pytest.approx(-corner.flawed("guess").clock_lead, abs=0.003)
    for frame, true in corner.simulation.mounts.items():
        error = np.linalg.inv(rigid.transform(true)) @ rigid.transform(config.mounts[frame])
        assert np.degrees(Rotation.from_matrix(error[:3, :3]).magnitude()) < 0.05
        assert np.hypot(*error[:2, 3]) < 0.03
    assert re.search(r"# yaw: \+- 0\.\d+ degrees", file.read_text())
    assert "# z: not shown" in file.read_text()
    assert list(yaml.safe_load(file.read_text())["/**"]) == ["ros__parameters"]
    assert file.with_suffix(".png").stat().st_size > 20_000
    ok("map", bag, "--out", tmp_path / "map", "--config", file, *NEVER)
    assert judged(tmp_path / "map", corner.simulation).decibels > corner.decibels - 0.5


def test_calibrate_keeps_the_users_axes_and_what_is_right(tmp_path, short):
    write_bag(tmp_path / "bag", forms.with_poses(short[1][1:], lambda row: odometry_message(forms.to_ned(row))))
    mount = list(map(float, forms.mounts_frd(short[0])["velodyne_0"]))
    sets = [f"--set={one}" for one in ("poses.world=ned", "poses.body=frd", f"mounts.velodyne_0={mount}")]
    ok("calibrate", tmp_path / "bag", "--out", tmp_path / "a.yaml", *sets)
    config = load_config(tmp_path / "a.yaml")
    assert config.poses.body == "frd"
    assert rigid.transform(config.mounts["velodyne_0"]) == pytest.approx(rigid.transform(mount), abs=2e-3)
    assert ".yaml" in refused("calibrate", tmp_path / "bag", "--out", tmp_path / "a.png")


@pytest.mark.parametrize("scene", ["motorway", "tunnel", "traffic"])
def test_where_little_can_be_seen_the_map_gets_no_worse(tmp_path, scene):
    drive = simulation(scene, seconds=2.5, flaws=["tape", "clock"])
    write_bag(tmp_path / "bag", drive.messages())
    for mode in ("never", "always"):
        ok("map", tmp_path / "bag", "--out", tmp_path / mode, "--set", f"mapping.refine={mode}")
    assert judged(tmp_path / "always", drive).decibels > judged(tmp_path / "never", drive).decibels - 0.1


def test_a_vehicle_that_never_moves_keeps_its_map(tmp_path):
    write_bag(tmp_path / "bag", simulation("parked", seconds=2.5, flaws=["tape", "clock"]).messages())
    for mode in ("never", "always"):
        ok("map", tmp_path / "bag", "--out", tmp_path / mode, "--set", f"mapping.refine={mode}")
    assert_same_map(tmp_path / "always", tmp_path / "never")


def test_a_refined_drive_is_added_to_the_stored_map_of_format_1(tmp_path, corner):
    out = shutil.copytree(ROOT / "test" / "store" / "version_1", tmp_path / "map")
    old, origin = fingerprint(out / "perspectives"), MapFolder.open(out).description.georeference.origin
    away = functools.partial(forms.with_poses, change=lambda row: odometry_message(row + 500 * np.eye(8)[1]))
    corner.bag(tmp_path / "bag", "tape", change=away)
    assert "mount of" in ok("map", tmp_path / "bag", "--out", out, "--set", f"poses.origin={list(origin)}").out
    assert old.items() < fingerprint(out / "perspectives").items()
    assert "No problems" in ok("inspect", out).out
