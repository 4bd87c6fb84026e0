"""What `map` and `inspect` say in the end: good, or what is wrong, where, and what to do."""

import json
import shutil
import string
from dataclasses import replace

import numpy as np
import pytest
from street import posed, without

import forms
from ground_refl_ros.findings import PROBLEM, Finding, Kind
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.store.folder import MapFolder
from helpers import ROOT, cli, ok, simulation

UNJUDGED = "--set", "poses.check_heading=false"  # or the set-up would refuse such poses, or read them otherwise


def problems_of(tmp_path, messages, *options):
    """By kind. `inspect` must find the same in the map, and so must a second run, which adds nothing."""
    write_bag(tmp_path / "bag", messages)
    command = "map", tmp_path / "bag", "--out", tmp_path / "map", *options
    runs = [cli(*words, "--json", "--strict") for words in (command, ("inspect", tmp_path / "map"), command)]
    reports = [json.loads(run.out) for run in runs]
    assert [run.code for run in runs] == [3 if reports[0]["problems"] else 0] * 3
    assert reports[0]["problems"] == reports[1]["problems"] == reports[2]["problems"]
    assert all(one["cure"] and one["drive"] == "bag" for one in reports[0]["problems"])
    return {one["kind"]: one for one in reports[0]["problems"]}


def test_a_good_drive_is_good(tmp_path, street):
    assert not problems_of(tmp_path, street.messages)
    assert ok("inspect", tmp_path / "map").out.endswith("Verdict: good. No problems found\n")
    assert json.loads(ok("inspect", tmp_path / "bag", "--json", "--strict").out)["verdict"] == "good"


def test_a_sensor_that_never_moves(tmp_path):
    assert list(problems_of(tmp_path, simulation("parked", seconds=1.5).messages())) == ["standing"]
    said = ok("inspect", tmp_path / "map").out
    assert "Verdict: 1 problem\n  bag: the sensor never moved" in said
    assert "What to do: record while driving" in said
    shutil.rmtree(tmp_path / "map" / "perspectives")
    assert "never moved" in ok("inspect", tmp_path / "map").out


@pytest.mark.parametrize("last", [0, 260], ids=["throughout", "after a sharp start"])
def test_frozen_poses_are_contradicted(tmp_path, street, last):
    frozen = posed(
        street.messages, lambda row: row if row[0] < street.truth[last, 0] else np.r_[row[0], street.truth[last, 1:]]
    )
    assert "contradicted" in problems_of(tmp_path, frozen, "--set", "mapping.refine=never", *UNJUDGED)


def test_a_true_stop_and_poses_that_outlast_the_clouds_are_no_problem(tmp_path):
    drive = simulation("stop", seconds=6)
    assert not problems_of(
        tmp_path, [one for one in drive.messages() if "points" not in one[1] or one[0] / 1e9 < drive.epoch + 4.5]
    )


@pytest.mark.parametrize("mode", ["never", "auto"])
def test_poses_in_feet(tmp_path, street, mode):
    feet = posed(street.messages, lambda row: row * np.r_[1, [3.28] * 3, [1] * 4])
    assert problems_of(tmp_path, feet, "--set", f"mapping.refine={mode}", *UNJUDGED).keys() & {
        "contradicted",
        "reshaped",
    }


def test_a_blurred_map_says_where(tmp_path):
    drive = simulation("urban", seconds=3, sensors=2, flaws=["tape"])
    turned = "mounts.velodyne_1=[1.1,-0.35,1.9,-0.5,0.7,-86]"
    found = problems_of(tmp_path, drive.messages(), "--set", "mapping.refine=never", "--set", turned)
    assert list(found) == ["blurred"]
    assert found["blurred"]["span"] == pytest.approx([0, 3], abs=0.3)
    assert np.hypot(*(drive.truth[:, 1:3] - found["blurred"]["place"]).T).min() < 10


def test_missing_sweeps_leave_a_hole(tmp_path, street):
    def missing(one):
        return "points" in one[1] and 0.85 < one[0] / 1e9 - street.simulation.epoch < 2.15

    found = problems_of(tmp_path, [one for one in street.messages if not missing(one)])
    assert found["hole"]["span"] == pytest.approx([0.7, 2.1], abs=0.15)


def test_sweeps_that_no_poses_cover(tmp_path, street):
    early = [one for one in street.messages if "odom" not in one[1] or one[0] / 1e9 < street.simulation.epoch + 2.25]
    assert problems_of(tmp_path, early)["left_out"]["facts"]["count"] == 8


def test_a_repeated_sweep(tmp_path, street):
    def repeated(stamp, points):
        return stamp, street.simulation.sweep(0, 13)[1] if abs(stamp - street.simulation.epoch - 1.5) < 0.05 else points

    found = problems_of(tmp_path, without(forms.with_clouds(street.messages, repeated), "odom"))
    assert found["jerks"]["span"] == pytest.approx([1.35, 1.35], abs=0.2)


def test_odometry_that_only_fixes_hold_is_unsure(tmp_path):
    drive = simulation(replace(simulation("motorway").scene, road=simulation("solid").scene.road), seconds=2)
    np.savetxt(tmp_path / "a.csv", drive.truth[::40, :4], delimiter=",", header="time,x,y,z")
    assert "odometry_unsure" in problems_of(tmp_path, without(drive.messages(), "odom"), "--poses", tmp_path / "a.csv")


def test_a_drive_that_disagrees_until_it_is_removed(tmp_path, street):
    out = shutil.copytree(street.map, tmp_path / "map")
    later = simulation(street.simulation.scene, vehicle=2, seconds=3)
    assert "disagrees" in problems_of(tmp_path, later.messages(), "--set", "mapping.refine=never")
    ok("remove", out, min(MapFolder.open(out).drives().items(), key=lambda one: one[1].stamp)[0])
    ok("inspect", out, "--strict")


def test_an_earlier_releases_sentences_are_kept(tmp_path):
    out = shutil.copytree(ROOT / "test" / "store" / "version_2", tmp_path / "map")
    stored = json.loads((path := next(out.glob("drives/*.json"))).read_text())
    path.write_text(json.dumps(stored | {"refinement": {"mounts": [], "findings": ["{a}"], "warnings": ["b"]}}))
    drives = json.loads(ok("inspect", out, "--json").out)["drives"]
    said = {(one["level"], one["text"]) for drive in drives for one in drive["findings"]}
    assert {("note", "{a}"), ("problem", "b")} <= said


@pytest.mark.parametrize("kind", Kind, ids=lambda kind: kind.name)
def test_every_kind_is_stored_whole_and_documented(kind):
    facts = {"offsets": {"yaw": 1.0}, "odometry": {"levelled_by": "the ground", "loops": 2}, "names": ["x"]}
    names = {name for _, name, _, _ in string.Formatter().parse(kind.sentence)} - {None, "span", "place"}
    found = Finding.of(kind, np.array([1.0, 2.0]), (3, 4), **{name: facts.get(name, np.float32(2)) for name in names})
    assert Finding.from_json(json.loads(json.dumps(found.to_json()))) == found
    assert kind.cure or kind.level != PROBLEM or kind is Kind.FAULT
    assert f"`{kind.name.lower()}`" in (ROOT / "docs" / "verdict.md").read_text()
