"""A drive that is added moves no other, tears nothing and loses nothing."""

import resource
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from site_helpers import NEVER, against_the_truth, bag, errors, kinds, report, visit

import forms
from ground_refl_ros.mapping import renewal
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.scenes import SCENES
from ground_refl_ros.store import catalog
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows import placing
from helpers import fingerprint, ok, once, raster, refused

ROAD, OTHER = SCENES["urban"], SCENES["multilane"]


@pytest.fixture(scope="module")
def first(common):
    def make(path):
        ok("map", bag(path.with_name("first_drive"), visit(ROAD, 1, 2.5)), "--out", path)

    return once(common / "first_map", make)


@pytest.fixture
def out(tmp_path, first):
    return shutil.copytree(first, tmp_path / "map")


def dying(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("off", "turn"),
    [((0.35, 0, 0), 0), ((0, 0, 0.4), 0), ((0.2, 0.1, -31), 0), ((6e5, 4e6, 90), 140), ((3, 8, 0), 40)],
    ids=["aside", "higher", "another datum", "another projection", "another frame"],
)  # fmt: skip
def test_a_drive_that_overlaps_is_aligned_unasked(tmp_path, first, out, off, turn):
    drive = visit(ROAD, 2, 4, off=off, turn=turn)
    ok("map", bag(tmp_path / "second", drive), "--out", out, "--strict")
    assert abs(errors(out, "second", drive)).max() < 0.05
    assert fingerprint(first / "perspectives").items() < fingerprint(out / "perspectives").items()
    assert not any(MapFolder.open(out).tile(key).below for key in MapFolder.open(out).keys())  # noqa: SIM118
    assert against_the_truth(out, ROAD).shape < 0.03


def test_the_same_road_at_another_height_is_named_if_it_is_added_as_given(tmp_path, out):
    said = report("map", bag(tmp_path / "second", visit(ROAD, 2, 2, off=(0, 0, 47.9))), "--out", out, *NEVER)
    assert [(one["kind"], round(one["facts"]["metres"], 1)) for one in said["problems"]] == [("doubled", 47.9)]
    ok("optimize", out, "--strict")
    ok("map", bag(tmp_path / "bridge", visit(OTHER, 3, 2, off=(0, 0, 7))), "--out", out, "--strict")
    assert MapFolder.open(out).tile((0, 0)).crossing_heights[0] == pytest.approx(7, abs=0.5)


def test_a_misplaced_drive_is_not_taken_for_a_changed_road(tmp_path, out, monkeypatch):
    second = bag(tmp_path / "second", visit(ROAD, 2, 2.5, off=(0.25, -0.25, 0)))
    assert kinds(report("map", second, "--out", out, *NEVER)) == ["disagrees"]
    kept = np.nansum(raster(out, "confidence").values)
    monkeypatch.setattr(renewal, "find_changes", lambda old, *_: np.zeros_like(old.height))
    ok("reconstruct", out)
    assert kept == pytest.approx(np.nansum(raster(out, "confidence").values), rel=0.002)


def test_new_ground_is_added_by_its_poses_and_another_street_in_the_same_place_is_kept_aside(tmp_path, first, out):
    other = bag(tmp_path / "other", visit(OTHER, 2, 2))
    assert "cannot be aligned" in refused("map", other, "--out", out, "--align")
    assert fingerprint(out) == fingerprint(first)
    assert kinds(report("map", other, "--out", out)) == kinds(report("inspect", out)) == ["contradicts_map"]
    ok("reconstruct", out)
    assert fingerprint(out / "tiles") == fingerprint(first / "tiles")

    np.savetxt(tmp_path / "right.tum", visit(OTHER, 2, 2, off=(0, 300, 0)).ins)  # The cure that it names.
    ok("map", other, "--out", out, "--poses", tmp_path / "right.tum", "--strict")
    assert abs(errors(out, "other", visit(OTHER, 2, 2)) - [0, 300, 0]).max() < 1e-3
    assert "km from the rest" in ok("map", bag(tmp_path / "far", visit(OTHER, 3, 1, off=(4e5, 0, 0))), "--out", out).err


def test_a_refused_whole_bag_leaves_the_part_that_was_stored(tmp_path, out):
    drive = visit(OTHER, 2, 3, off=(-8.5, 23.5, 0))
    ok("map", bag(tmp_path / "cut", drive, until=1.5), "--out", out)
    before = fingerprint(out)
    assert "cannot be aligned" in refused("map", bag(tmp_path / "whole", drive), "--out", out, "--align")
    assert fingerprint(out) == before
    assert len(MapFolder.open(out).drives()) == 2


def test_the_whole_bag_at_the_right_poses_leaves_nothing_of_the_cut_one(tmp_path, first, out):
    ok("map", bag(tmp_path / "cut", visit(ROAD, 2, 3, off=(0, 200, 0)), until=1.5), "--out", out)
    whole, direct = (
        bag(tmp_path / "whole", visit(ROAD, 2, 3, off=(0.3, 0, 0))),
        shutil.copytree(first, tmp_path / "direct"),
    )
    for path in (out, direct):
        ok("map", whole, "--out", path, "--strict")
    assert fingerprint(out) == fingerprint(direct)


def test_a_whole_bag_is_not_aligned_to_its_own_cut_copy(tmp_path):
    ok("map", bag(tmp_path / "cut", visit(ROAD, 1, 3, off=(2, 1, 0)), until=1.5), "--out", tmp_path / "map")
    ok("map", bag(tmp_path / "whole", drive := visit(ROAD, 1, 3)), "--out", tmp_path / "map", "--strict")
    assert abs(errors(tmp_path / "map", "whole", drive)).max() < 1e-3


def test_a_drive_that_was_killed_before_it_was_aligned_is_not_merged(tmp_path, first, out, monkeypatch):
    monkeypatch.setattr(placing.Placer, "place", dying)
    with pytest.raises(AssertionError):
        ok("map", bag(tmp_path / "second", visit(ROAD, 2, 1.5, off=(0.5, 0, 0))), "--out", out, "--align")
    ok("reconstruct", out)
    assert fingerprint(out / "tiles") == fingerprint(first / "tiles")
    assert kinds(report("inspect", out)) == ["unfinished"]


@pytest.mark.parametrize("setting", ["sensors.max_range=12", "mapping.resolution=0.2", "poses.time_offset=0.02"])
def test_a_killed_run_is_not_continued_with_other_settings(tmp_path, first, monkeypatch, setting):
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(placing.Placer, "place", dying)
        ok("map", first.with_name("first_drive"), "--out", tmp_path / "map", "--set", setting)
    ok("map", first.with_name("first_drive"), "--out", tmp_path / "map")
    assert fingerprint(tmp_path / "map") == fingerprint(first)


@pytest.mark.parametrize("cure", ["map", "remove"])
def test_a_lost_record_stops_all_that_would_lose_its_drive(tmp_path, first, out, cure):
    ok("map", bag(tmp_path / "second", visit(ROAD, 2, 1.5)), "--out", out)
    whole, drive = fingerprint(out), list(MapFolder.open(out).drives())[-1]
    (out / "drives" / f"{drive}.json").unlink()
    before = fingerprint(out)
    assert f"drives/{drive}.json is gone" in report("inspect", out)["problems"][0]["text"]
    for command in (["reconstruct", out], ["optimize", out], ["map", first.with_name("first_drive"), "--out", out]):
        assert "is gone" in refused(*command)
    assert fingerprint(out) == before
    ok(*(["map", tmp_path / "second", "--out", out] if cure == "map" else ["remove", out, drive]))
    assert fingerprint(out) == (whole if cure == "map" else fingerprint(first))


@pytest.mark.parametrize(
    ("command", "name"), [("markings", "a.tif"), ("export", "a.tif"), ("export", "a.png"), ("export", "a.yaml")]
)
def test_a_full_disk_leaves_the_output_that_was_there(tmp_path, first, command, name):
    def fill():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    ok(command, first, "--out", tmp_path / name, "--region", 0, -9, 30, 19)
    before, room = fingerprint(tmp_path), max(path.stat().st_size for path in tmp_path.iterdir()) * 9 // 10
    words = [sys.executable, "-m", "ground_refl_ros", command, first, "--out", tmp_path / name]
    done = subprocess.run(words, preexec_fn=fill, capture_output=True, text=True)
    assert (done.returncode, done.stderr.splitlines()[-1][:19]) == (1, "error: cannot write")
    assert fingerprint(tmp_path) == before


def test_with_no_date_on_any_clock_the_drive_that_is_added_last_is_the_newest(tmp_path):
    for vehicle, since in [(1, 4000), (2, 300)]:
        drive = visit(ROAD, vehicle, 1)
        lead = since - drive.epoch
        write_bag(
            tmp_path / f"day{vehicle}",
            [(at + round(lead * 1e9), *rest) for at, *rest in forms.shifted(drive.messages(), lead, lead)],
        )
        said = ok("map", tmp_path / f"day{vehicle}", "--out", tmp_path / "map").out
    assert "do not tell the date" in said
    assert [one.name for one in MapFolder.open(tmp_path / "map").drives().values()] == ["day1", "day2"]


def test_adding_reads_no_drive_that_it_does_not_touch_and_only_the_latest_of_many_visits(tmp_path, monkeypatch):
    drive, out = visit(ROAD, 1, 0.6), tmp_path / "map"
    messages = list(drive.messages())
    for day in range(10):
        write_bag(tmp_path / f"day{day}", forms.shifted(messages, 1e5 * day, 1e5 * day))
    ok("map", *(tmp_path / f"day{day}" for day in range(10)), "--out", out, *NEVER)
    made = catalog.Catalog(MapFolder.open(out))
    made.refresh()
    assert {len(plan.blocks) for plan in made.plans.values()} == {6}

    read, original = set(), catalog.read_piece
    monkeypatch.setattr(catalog, "read_piece", lambda path: read.add(path.parent.name) or original(path))
    ok("map", bag(tmp_path / "far", visit(ROAD, 2, 0.6, off=(500, 0, 0))), "--out", out, *NEVER)
    assert [MapFolder.open(out).drives()[one].name for one in read] == ["far"]
