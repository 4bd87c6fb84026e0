"""What was written against a release keeps working, and every stored map opens whole.

`released_interface.json` may only be added to. Each map in `store` was written once, and must never be written again.
"""

import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import typer.main

import ground_refl_ros as gr
from ground_refl_ros.cli.main import app
from ground_refl_ros.config import as_dict
from ground_refl_ros.simulation.drive import record
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.scenes import SCENES
from ground_refl_ros.store.description import VERSION
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.tiles import LAYERS, LOWEST
from helpers import ROOT, fingerprint, ok, raster, simulation

RELEASED = json.loads((ROOT / "test" / "released_interface.json").read_text())


@pytest.fixture(params=range(1, VERSION + 1), ids="format {}".format)
def stored(request, tmp_path):
    """A copy of the map, and what it held when it was written."""
    source = ROOT / "test" / "store" / f"version_{request.param}"
    return shutil.copytree(source, tmp_path / "map"), json.loads(source.with_suffix(".json").read_text())


@pytest.fixture(scope="module")
def later(shelf):
    """A drive over the stored maps' street, which was moved to the middle of a tile."""
    drive = simulation("cruise", seconds=1.5)
    drive.ins[:, 1:3] = drive.truth[:, 1:3] = drive.truth[:, 1:3] + [12, 18]
    record(drive, shelf / "later")
    return shelf / "later"


def test_commands_settings_and_topics_are_all_still_there():
    commands = typer.main.get_command(app).commands
    for name, options in RELEASED["commands"].items():
        assert set(options.split()) <= {option for one in commands[name].params for option in one.opts}
    assert set(RELEASED["scenes"].split()) <= SCENES.keys()
    for name in RELEASED["flaws"].split():
        Flaws([name])
    assert json.loads(json.dumps(as_dict(gr.Config()))).items() >= RELEASED["settings"].items()
    # The tests of the nodes hold them to the reference.
    rows = dict(re.findall(r"^\| `(\S+)` \| ?`?([^`|]*)", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE))
    assert rows.items() >= RELEASED["topics"].items()
    assert rows.keys() >= set(RELEASED["launch arguments"].split())


def test_a_stored_map_opens_whole(stored):
    path, expected = stored
    opened = gr.read_map(path)
    assert [*opened.corner, opened.resolution, opened.crs] == expected["grid"]
    images = {layer: raster(path, layer).values for layer in LAYERS}
    images |= {"lowest": raster(path, depth=LOWEST).values, "uprights": MapFolder.open(path).tile((0, 0)).uprights}
    for name in expected.keys() - {"grid", "mean of the perspectives"}:
        values = images[name].astype(float)
        sums = [np.isfinite(values).sum(), np.nansum(values), np.nansum(values * np.arange(values.shape[1]))]
        assert sums == pytest.approx(expected[name])
    ok("reconstruct", path, "--method", "mean")
    assert np.nanmean(raster(path).values) == pytest.approx(expected["mean of the perspectives"], rel=1e-4)


def test_a_script_of_the_first_releases_commands(tmp_path, stored, later):
    path, before, origin = stored[0], fingerprint(stored[0]), ("--set", "poses.origin=[48.1,11.5,520]")
    assert "fused" in ok("inspect", path).out
    for command, kinds in {"export": ("tif", "png", "yaml"), "markings": ("tif", "png", "geojson")}.items():
        for kind in kinds:
            ok(command, path, "--out", tmp_path / f"{command}.{kind}", "--region", 10, 12, 30, 27)
            assert (tmp_path / f"{command}.{kind}").stat().st_size
    said = ok("localize", later, "--map", path, "--out", tmp_path / "out", "--reference", f"{later}.tum", *origin).out
    assert "cm along" in said
    assert fingerprint(path) == before
    ok("map", later, "--out", path, "--poses", f"{later}.tum", "--method", "fused", *origin)
    assert "later" in ok("inspect", path).out


def test_a_script_of_the_second_releases_commands(tmp_path, stored, later):
    path, origin = stored[0], ("--set", "poses.origin=[48.1,11.5,520]")
    before = raster(path).values
    for level in ("lowest", "highest"):
        ok("export", path, "--out", tmp_path / f"{level}.tif", "--level", level)
        assert (tmp_path / f"{level}.tif").stat().st_size
    for kind in ("tif", "png", "geojson"):
        ok("changes", later, "--map", path, "--out", tmp_path / f"changes.{kind}", "--poses", f"{later}.tum", *origin)
        assert (tmp_path / f"changes.{kind}").stat().st_size

    ok("map", later, "--out", path, "--set", "mapping.refine=never", *origin)
    ok("lanes", path, "--out", tmp_path / "lanes.geojson")
    kinds = {one["properties"]["kind"] for one in json.loads((tmp_path / "lanes.geojson").read_text())["features"]}
    assert kinds >= {"solid", "dashed"}
    ok("lanes", path, "--out", tmp_path / "lanes.osm")
    assert ElementTree.parse(tmp_path / "lanes.osm").findall("way")
    ok("remove", path, "later")
    assert "later" not in ok("inspect", path).out
    assert raster(path).values.shape == before.shape


def test_a_calibration_as_the_second_release_asked_for_it(tmp_path):
    flawed = "--sensors", 2, "--seconds", 2, "--flaw", "yaw", "--seed", 1
    ok("simulate", "urban", "--out", tmp_path / "bag", *flawed)
    ok("calibrate", tmp_path / "bag", "--out", tmp_path / "car.yaml")
    assert (tmp_path / "car.png").stat().st_size
    assert gr.load_config(tmp_path / "car.yaml").mounts.keys() == {"velodyne_0", "velodyne_1"}


def test_a_program_in_the_second_releases_python(tmp_path, stored, later):
    settings = {"poses.origin": [48.1, 11.5, 520], "mapping.refine": "never", "sensors.calibration": ""}
    config, path = gr.load_config(None, settings), stored[0]
    before = np.isfinite(gr.read_map(path).values).sum()
    gr.build_map([later], path, config=config, poses=later)  # A recording may stand for the poses.
    assert np.isfinite(gr.read_map(path).values).sum() > 1.5 * before
    assert list(gr.localize(later, path, config=config, poses=later))[-1].state == "tracking"


def test_a_program_in_the_first_releases_python(tmp_path, stored, later):
    (tmp_path / "car.yaml").write_text("poses: {origin: [48.1, 11.5, 520]}")
    path, config = stored[0], gr.load_config(file=tmp_path / "car.yaml", overrides={"sensors.max_range": 25})
    pose = list(gr.localize(recording=later, map_path=path, config=config, poses=None))[-1]
    true = np.loadtxt(f"{later}.tum")
    assert isinstance(pose, gr.Pose)
    assert [pose.x, pose.y] == pytest.approx(true[abs(true[:, 0] - pose.stamp).argmin(), 1:3], abs=0.05)
    assert (pose.state, pose.covariance.shape, pose.yaw) == ("tracking", (3, 3), pytest.approx(0.35, abs=0.05))
    assert pose.reason

    before = gr.read_map(path=path, region=(1, 1, 39, 39))
    gr.build_map(recordings=[later], out=path, config=config, poses=None, align=True)
    after = gr.read_map(path, region=(1, 1, 39, 39))
    assert isinstance(after, gr.Reflectivity)
    assert np.isfinite(after.values).sum() > 1.5 * np.isfinite(before.values).sum()
    for error, call in {
        gr.MapError: lambda: gr.read_map(tmp_path),
        gr.InputError: lambda: gr.build_map(tmp_path / "nothing", path),
        gr.ConfigError: lambda: gr.load_config(overrides={"sensors.range": 1}),
    }.items():
        assert issubclass(error, gr.GroundReflError)
        with pytest.raises(error):
            call()
