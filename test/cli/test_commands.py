import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file

import forms
import ground_refl_ros
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.workflows import demo
from helpers import ok, refused


def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "_SCENE", replace(demo._SCENE, seconds=6.0))
    said = ok("demo", "--out", tmp_path / "demo").out
    assert "60 tracking" in said
    assert "the mount of velodyne_1 is corrected" in said
    assert all(
        (tmp_path / "demo" / name).stat().st_size > 5000
        for name in (
            "methods.png",
            "mending.png",
            "map.png",
            "markings.png",
            "report.html",
            "localization/corrections.png",
        )
    )
    assert said.endswith(f"{tmp_path / 'demo' / 'report.html'}\n")
    assert "holds other files" in refused("demo", "--out", tmp_path)


def test_localize_writes_what_it_promises(tmp_path, visit, survey_map):
    said = ok("localize", visit, "--map", survey_map, "--out", tmp_path, "--reference", f"{visit}.tum").out
    assert "cm along" in said
    with (tmp_path / "matches.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]).startswith("stamp,x,y,yaw,state,var_x,cov_xy,var_y,var_yaw,score,milliseconds")
    trajectory, poses = (
        read_tum_trajectory_file(tmp_path / "trajectory.tum"),
        list(ground_refl_ros.localize(visit, survey_map)),
    )
    assert trajectory.check()[0]
    assert len(rows) == len(poses) == trajectory.num_poses == 60
    written = [[float(row[name]) for name in ("stamp", "x", "y", "yaw")] for row in rows]
    assert np.allclose(written, [[one.stamp, one.x, one.y, one.yaw] for one in poses], rtol=0, atol=1e-4)
    assert np.allclose(trajectory.positions_xyz[:, :2], np.array(written)[:, 1:3], atol=1e-4)
    assert ground_refl_ros.load_config(tmp_path / "settings.yaml") == ground_refl_ros.Config()


def test_every_command_that_reports_prints_json_alone(tmp_path, short_bag, short_map, visit, survey_map):
    def said(*words):
        return json.loads(ok(*words, "--json").out)

    located = said("localize", visit, "--map", survey_map, "--out", tmp_path, "--reference", f"{visit}.tum")
    assert (sum(located["states"].values()), located["errors"]["across"] < 0.02) == (60, True)
    assert said("calibrate", short_bag, "--out", tmp_path / "a.yaml")["findings"]
    assert said("markings", short_map, "--out", tmp_path / "a.tif") == {"score": None}
    assert (
        said("markings", short_map, "--out", tmp_path / "b.tif", "--reference", tmp_path / "a.tif")["score"]["f"] == 1
    )
    assert said("lanes", short_map, "--out", tmp_path / "a.osm")["features"]["solid"]["count"] == 2
    assert said("export", short_map, "--out", tmp_path / "a.png") == {}
    assert said("report", short_map, "--out", tmp_path / "a.html")["verdict"] == "good"
    path = shutil.copytree(short_map, tmp_path / "map")
    assert said("reconstruct", path)["tiles"]["made"] > 0
    assert said("remove", path, short_bag.name)["tiles"]["total"] == 0


def test_a_script_has_the_verdict_the_lanes_and_the_exports(tmp_path, short_bag):
    path = tmp_path / "map"
    assert ground_refl_ros.build_map(short_bag, path).good
    assert ground_refl_ros.optimize_map(path).good
    lines = ground_refl_ros.find_lanes(path, tmp_path / "a.geojson")
    assert {"solid", "dashed", "border", "lane"} <= {one.kind for one in lines}
    assert len(json.loads((tmp_path / "a.geojson").read_text())["features"]) == len(lines)
    ground_refl_ros.export_autoware(path, tmp_path / "autoware")
    assert len(list((tmp_path / "autoware").iterdir())) == 3
    next(path.glob("tiles/*")).unlink()
    (problem,) = ground_refl_ros.check_map(path).problems
    assert (problem.kind, "1 tiles are missing" in problem.text) == ("fault", True)


def test_a_pose_uses_only_the_data_up_to_its_stamp(tmp_path, short, short_bag, survey_map):
    write_bag(tmp_path / "cut", short[1][:260])
    cut, whole = (list(ground_refl_ros.localize(bag, survey_map)) for bag in (tmp_path / "cut", short_bag))
    assert 5 < len(cut) < len(whole)
    assert [(one.x, one.y) for one in cut] == [(one.x, one.y) for one in whole[: len(cut)]]


def test_inspect_lists_every_problem_and_a_configuration_that_loads(tmp_path, short, short_bag):
    assert "No problems" in ok("inspect", short_bag).out
    write_bag(tmp_path / "bag", forms.shifted(short[1][1:], 0, 30))
    said = ok("inspect", tmp_path / "bag").out
    assert "no mount" in said
    assert "time_offset to -30" in said
    (tmp_path / "a.yaml").write_text(said.partition("--config\n")[2])
    assert ground_refl_ros.load_config(tmp_path / "a.yaml").sensors.topics == ("/velodyne_0/points",)


def test_users_text_stays_text(tmp_path, short_bag):
    bag = shutil.copytree(short_bag, tmp_path / "[bold]Straße\x1b[2J $(x)")
    ok("map", bag, "--out", tmp_path / "map")
    said = ok("inspect", tmp_path / "map").out
    assert "[bold]Straße\\x1b[2J $(x)" in said
    assert "fused" in said


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["nowhere"], "choose one of: cruise"),
        (["cruise", "--sensors", "5"], "1 to 4"),
        (["cruise", "--seconds", "1"], "exists already"),
    ],
)
def test_simulate_refuses(tmp_path, arguments, words):
    assert words in refused("simulate", *arguments, "--out", tmp_path)
