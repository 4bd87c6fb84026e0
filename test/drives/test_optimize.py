"""All drives placed together."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from site_helpers import NEVER, against_the_truth, bag, errors, kinds, poses_of, report, visit

import forms
from corner import SCENE
from ground_refl_ros import read_map
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.judgement import MapAlignment, judge
from ground_refl_ros.simulation.road import Road
from ground_refl_ros.simulation.scenes import SCENES
from ground_refl_ros.store.folder import MapFolder
from helpers import ROOT, assert_same_map, cli, fingerprint, ok, raster, refused

BIASES = [(0.7, 0, 0), (0, 0.7, 0), (-0.7, 0, 0), (0, -0.7, 0)]
POINTS = np.array([[2.0, -3.0], [22.0, 4.0], [26.0, 14.0], [12.0, 9.0]])


def test_biases_cancel_in_any_order(tmp_path):
    drives = [visit(SCENE, k, 9, off=off, flaws=["wander"]) for k, off in enumerate(BIASES, 1)]
    bags = [bag(tmp_path / f"drive{k}", one) for k, one in enumerate(drives)]
    ok(
        "map",
        *(bag(tmp_path / f"exact{k}", visit(SCENE, k, 9)) for k in range(1, 5)),
        "--out",
        tmp_path / "exact",
        *NEVER,
    )
    exact = against_the_truth(tmp_path / "exact", SCENE)
    for name, order in {"first": (0, 1, 2, 3), "second": (2, 3, 1, 0)}.items():
        for k in order:
            stored = fingerprint(tmp_path / name / "poses") if k != order[0] else {}
            ok("map", bags[k], "--out", tmp_path / name, "--strict")
            assert stored.items() < fingerprint(tmp_path / name / "poses").items()
        assert against_the_truth(tmp_path / name, SCENE).displacement > 0.6
        said = report("optimize", tmp_path / name, "--strict")
        assert [one["moved"]["rms"] for one in said["drives"]] == pytest.approx([0.7] * 4, abs=0.12)
        frame = MapAlignment.of_drive(poses_of(tmp_path / name, "drive0"), drives[0].truth)
        found = judge(raster(tmp_path / name), SCENE.road, frame)
        assert found.displacement < 0.15
        assert found.shape < 0.04
        assert found.decibels > exact.decibels - 0.5
    assert abs(poses_of(tmp_path / "first", "drive3") - poses_of(tmp_path / "second", "drive3")).max() < 0.02
    before = fingerprint(tmp_path / "first")
    assert "moved by 0.00 m" in ok("optimize", tmp_path / "first").out
    assert fingerprint(tmp_path / "first") == before


@pytest.mark.parametrize("how", ["stated", "set"])
def test_accurate_poses_outweigh_rough_ones(tmp_path, how):
    def stating(odometry):
        return replace(odometry, pose=replace(odometry.pose, covariance=np.eye(6).ravel() * 0.02**2))

    good = visit(SCENE, 2, 2)
    write_bag(
        tmp_path / "good", forms.changed(good.messages(), "odom", stating) if how == "stated" else good.messages()
    )
    ok("map", bag(tmp_path / "rough", visit(SCENE, 1, 2, off=(0.6, -0.5, 0.3))), "--out", tmp_path / "map")
    ok("map", tmp_path / "good", "--out", tmp_path / "map", *["--set", "poses.accuracy=0.02"] * (how == "set"))
    assert abs(errors(tmp_path / "map", "good", good) - [0.6, -0.5, 0.3]).max() < 0.04
    shutil.rmtree(tmp_path / "good")  # The recording is not needed again.
    ok("optimize", tmp_path / "map", "--strict")
    assert against_the_truth(tmp_path / "map", SCENE).displacement < 0.03
    assert abs(errors(tmp_path / "map", "good", good)).max() < 0.03


def test_drives_that_were_added_as_given_are_brought_together_and_far_tiles_stay(tmp_path):
    out, second = tmp_path / "map", visit(SCENE, 2, 2, off=(0.8, 0.0, 47.9))
    bags = bag(tmp_path / "a", visit(SCENE, 1, 2)), bag(tmp_path / "b", second)
    bags += (bag(tmp_path / "far", visit(SCENE, 3, 2, off=(500, 0, 0))),)
    ok("map", *bags, "--out", out, *NEVER)
    far = {path: path.stat().st_mtime_ns for path in out.glob("tiles/1?_*")}
    ok("optimize", out, "--workers", 2, "--strict")
    assert abs(errors(out, "b", second) - [0.4, 0, 0]).max() < 0.04
    assert not any(MapFolder.open(out).tile(key).below for key in MapFolder.open(out).keys())  # noqa: SIM118
    assert len(far) > 2
    assert far == {path: path.stat().st_mtime_ns for path in far}


def test_a_loop_of_three_drives_with_no_poses_closes(tmp_path):
    """Each covers a little over a third of the block. The second is added first, and touches nothing as yet."""
    scene = replace(SCENES["block"], road=Road(seed=12, block_length=20.0, block_width=30.0), speed=11.0)
    drives = [visit(scene, 1, 7.5, start=start) for start in (0.0, 52.0, 104.0)]
    for k, drive in enumerate(drives):
        write_bag(
            tmp_path / f"part{k}", forms.shifted([one for one in drive.messages() if "odom" not in one[1]], 100 * k, 0)
        )
        ok("map", tmp_path / f"part{k}", "--out", tmp_path / "map", "--strict")
    said = report("optimize", tmp_path / "map", "--strict")
    links = [json.loads(path.read_text()) for path in (tmp_path / "map").glob("links/*")]
    assert len({(k, one[1]) for k, own in enumerate(links) for one in own}) == 3
    assert not said["findings"]
    frame = MapAlignment.of_drive(poses_of(tmp_path / "map", "part0"), drives[0].truth)
    found = judge(raster(tmp_path / "map"), scene.road, frame)
    assert found.shape < 0.04
    assert min(one["sharpness"] for one in said["drives"]) > 0.9


def test_a_drive_with_a_poor_shape_stays_on_the_map_that_it_was_bent_onto(tmp_path):
    wheels = visit(SCENE, 2, 6, flaws=["odometry", "unplaced"])
    ok("map", bag(tmp_path / "a", visit(SCENE, 1, 3)), bag(tmp_path / "b", wheels), "--out", tmp_path / "map")
    ok("optimize", tmp_path / "map", "--strict")
    assert abs(errors(tmp_path / "map", "b", wheels)).max() < 0.08


def test_a_drive_that_was_kept_aside_joins_once_another_leads_to_it(tmp_path):
    scene, out = SCENES["urban"], tmp_path / "map"
    far = visit(scene, 2, 2, start=66.0, flaws=["unplaced"])
    ok(
        "map",
        bag(tmp_path / "first", visit(scene, 1, 1.5, off=(0, 0, 0))),
        "--out",
        out,
        "--set",
        "poses.origin=[48,11,0]",
    )
    tiles = fingerprint(out / "tiles")
    assert kinds(report("map", bag(tmp_path / "far", far), "--out", out)) == ["no_common_frame"]
    assert fingerprint(out / "tiles") == tiles
    assert kinds(report("optimize", out)) == ["no_common_frame"]
    assert cli("optimize", out, "--strict").code == 3
    ok("map", bag(tmp_path / "between", visit(scene, 3, 8, start=6.0)), "--out", out, "--set", "poses.origin=[48,11,0]")
    said = report("optimize", out, "--strict")
    assert [(one["name"], one["aside"]) for one in said["drives"] if one["joined"]] == [("far", False)]
    assert abs(errors(out, "far", far)).max() < 0.06


@pytest.fixture(scope="module")
def askew(tmp_path_factory):
    """A map that lies 1 m and half a degree off."""
    folder, turn = tmp_path_factory.mktemp("askew"), np.exp(1j * np.radians(0.5))
    drives = [visit(SCENE, k, 5, off=(0.8, -0.6, 0.25), turn=0.5) for k in (1, 2)]
    ok("map", *(bag(folder / f"drive{k}", one) for k, one in enumerate(drives)), "--out", folder / "map")
    picked = (POINTS @ [1, 1j]) * turn + 0.8 - 0.6j
    return SimpleNamespace(map=folder / "map", picked=np.column_stack([picked.real, picked.imag]), drive=drives[0])


def control(path, header, *columns):
    rows = (",".join([f"P{k}", *map(repr, row.tolist())]) for k, row in enumerate(np.column_stack(columns)))
    path.write_text("\n".join([f"name,{header}", *rows]))
    return path


def test_control_points_put_the_map_in_its_place_and_stay_with_it(tmp_path, askew):
    out, file = (
        shutil.copytree(askew.map, tmp_path / "map"),
        control(tmp_path / "a.csv", "map_x,map_y,x,y", askew.picked, POINTS),
    )
    assert np.hypot(*errors(out, "drive0", askew.drive)[:, :2].T).mean() > 0.85
    said = report("optimize", out, "--control", file, "--strict")
    assert against_the_truth(out, SCENE).displacement < 0.03
    assert [one["name"] for one in said["control"]] == ["P0", "P1", "P2", "P3"]
    assert abs(np.array([one["residual"] for one in said["control"]])).max() < 0.01
    before = fingerprint(out)
    ok("optimize", out, "--control", file)  # Its places are those of the map as it was.
    assert fingerprint(out) == before
    assert "P2  0.00" in ok("inspect", out).out
    ok("map", bag(tmp_path / "third", visit(SCENE, 3, 2, off=(-0.9, 0.2, 0.25))), "--out", out)
    assert len(report("optimize", out, "--strict")["control"]) == 4
    assert against_the_truth(out, SCENE).displacement < 0.03


def test_a_wrong_control_point_is_named_and_heights_are_controlled(tmp_path, askew):
    out, wrong = shutil.copytree(askew.map, tmp_path / "map"), POINTS + np.outer([0, 1, 0, 0], [0.0, 0.8])
    picked, targets = np.vstack([askew.picked, [900, 900]]), np.vstack([wrong, [900, 900]])
    file = control(tmp_path / "a.csv", "map_x,map_y,map_z,x,y,z", picked, [0.25] * 5, targets, [0.0] * 5)
    said = report("optimize", out, "--control", file)
    assert [(one["kind"], one["facts"]["name"]) for one in said["problems"]] == [
        ("control_left_out", "P1"),
        ("control_astray", "P4"),
    ]
    assert said["problems"][0]["facts"]["metres"] == pytest.approx(0.8, abs=0.03)
    assert abs(errors(out, "drive0", askew.drive)).max() < 0.03
    assert kinds(report("inspect", out)) == kinds(said)


def test_latitudes_and_longitudes_give_a_map_its_georeference(tmp_path, askew):
    out = shutil.copytree(askew.map, tmp_path / "map")
    rows = np.column_stack([np.zeros(4), POINTS, np.zeros((4, 4)), np.ones(4)])
    globe = forms.geodetic(rows)[:, :2]
    header = "map_x,map_y,latitude,longitude"
    assert "two control points" in refused(
        "optimize", out, "--control", control(tmp_path / "a.csv", header, askew.picked[:1], globe[:1])
    )
    ok("optimize", out, "--control", control(tmp_path / "a.csv", header, askew.picked, globe), "--strict")
    assert f"lat_0={globe[0, 0]}" in read_map(out).crs
    assert abs(errors(out, "drive0", askew.drive)[:, :2] + POINTS[0]).max() < 0.03


@pytest.mark.parametrize("version", [1, 2])
def test_the_drives_of_an_old_map_stay_fixed(tmp_path, version):
    source = ROOT / "test" / "store" / f"version_{version}"
    out, origin = shutil.copytree(source, tmp_path / "map"), ("--set", "poses.origin=[48.1,11.5,520]")
    assert "stays fixed" in ok("optimize", out).out
    assert "cannot be tied" in refused(
        "optimize", out, "--control", control(tmp_path / "a.csv", "map_x,map_y,x,y", POINTS, POINTS)
    )
    assert fingerprint(out) == fingerprint(source)
    later = visit(SCENES["cruise"], 1, 1.5, off=(12.3, 17.6, 0))
    ok("map", bag(tmp_path / "later", later), "--out", out, *origin, *NEVER)
    said = report("optimize", out)
    assert [one["name"] for one in said["drives"] if not one["fixed"]] == ["later"]
    assert abs(errors(out, "later", later)[:, :2] - [12, 18]).max() < 0.06
    assert fingerprint(source / "perspectives").items() < fingerprint(out / "perspectives").items()


def test_pieces_and_tiles_are_a_cache(tmp_path, askew):
    out = shutil.copytree(askew.map, tmp_path / "map")
    for name in ("perspectives", "tiles", "index", "poses"):
        shutil.rmtree(out / name)
    assert "2 pieces of its drives are missing" in ok("inspect", out).out
    ok("reconstruct", out)
    assert_same_map(out, askew.map, 0.999999, cover=1)
    assert fingerprint(out) == fingerprint(askew.map)
