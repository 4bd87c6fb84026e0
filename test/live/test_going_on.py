"""A mapper that is started on a map which has drives already."""

import shutil

import numpy as np
import pytest
from driving import Driver
from site_helpers import against_the_truth, bag, copied_at_each_change, errors, kinds, report, visit
from street import without

import forms
from ground_refl_ros import load_config, read_map
from ground_refl_ros.odometry.tracker import Odometry
from ground_refl_ros.simulation.scenes import SCENES
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.journal import SEGMENT, journal_drive
from helpers import assert_same_map, fingerprint, ok, once, simulation

URBAN, NONE = SCENES["urban"], {"poses.topic": "none"}
OFF = (0.3, -0.35, 0.2)


@pytest.fixture(scope="module")
def yesterday(common):
    def make(folder):
        ok("map", bag(folder / "a", visit(URBAN, 1, 4)), "--out", folder / "map")

    return once(common / "yesterday", make) / "map"


@pytest.fixture
def site(yesterday, tmp_path):
    return shutil.copytree(yesterday, tmp_path / "map")


def kept(before, folder):
    now = fingerprint(folder)
    return all(now.get(name) == one for name, one in before.items())


@pytest.mark.parametrize("poses", [True, False], ids=["a biased INS", "no poses"])
def test_nothing_stored_is_touched_until_the_drive_is_found(site, poses):
    today, before = visit(URBAN, 2, 4, off=OFF), fingerprint(site / "tiles")
    quality = against_the_truth(site, URBAN)
    driver = Driver(site, {} if poses else NONE).play(without(today.messages(), *["odom"] * (not poses)))
    driver.map.flush()
    driver.solve()
    assert driver.record.unmended
    assert driver.map.standing().seeking != poses
    assert kept(before, site / "tiles")

    driver.finish().close()
    assert np.linalg.norm(errors(site, driver.record.name, today), axis=1).mean() < 0.04
    after = against_the_truth(site, URBAN)
    assert after.decibels > quality.decibels
    assert after.displacement < 0.02
    assert driver.map.standing().outcome.agreement > 0.9
    assert report("inspect", site)["verdict"] == "good"


def test_a_drive_that_is_found_nowhere_is_kept_aside_until_another_leads_to_it(site, tmp_path):
    far, before = visit(URBAN, 2, 3, start=110), fingerprint(site / "tiles")
    driver = Driver(site, NONE).play(without(far.messages(), "odom")).finish().close()
    assert [one.kind.name for one in driver.map.standing().problems] == ["NO_COMMON_FRAME"]
    assert fingerprint(site / "tiles") == before
    ok("map", bag(tmp_path / "between", visit(URBAN, 1, 4, start=105)), "--out", site)
    assert [one["name"] for one in report("optimize", site)["drives"] if one["joined"]] == [driver.record.name]
    assert np.linalg.norm(errors(site, driver.record.name, far), axis=1).mean() < 0.05


@pytest.mark.parametrize("by", ["optimize", "the next start"])
def test_what_is_left_unmended_is_marked_and_finished_later(site, by):
    today, before = visit(URBAN, 2, 3, off=OFF), fingerprint(site / "tiles")
    record = Driver(site).play(today.messages()).close().record
    said = report("inspect", site)["drives"][1]
    assert (said["sweeps"], [one["kind"] for one in said["findings"]]) == (30, ["unmended"])
    assert kept(before, site / "tiles")
    ok("optimize", site) if by == "optimize" else Driver(site).finish().close()
    assert "unmended" not in [one["kind"] for one in report("inspect", site)["drives"][1]["findings"]]
    assert not (site / "journal").exists()
    found = errors(site, record.name, today) - errors(site, "a", visit(URBAN, 1, 4)).mean(axis=0)
    assert np.linalg.norm(found, axis=1).mean() < 0.04


def test_a_kill_at_any_moment_spares_the_older_drive_and_what_was_stored(site, tmp_path):
    old, copies = {name: one for name, one in fingerprint(site).items() if name.startswith(("returns", "drives"))}, []
    driver = Driver(site, {"sensors.max_range": 15}).play(visit(URBAN, 2, 1.2).messages())
    with copied_at_each_change(site, copies, ignoring=(".refining", "tiles", "index")):
        driver.finish().close()
    assert len(copies) > 8
    whole = [copy for copy in copies if list(copy.glob("journal/*/*.sweeps")) or len(list(copy.glob("returns/*"))) == 2]
    assert whole == copies[1:]  # The first has only the new drive's record.
    for copy in copies:
        assert kept(old, copy)
        assert read_map(copy).values.size
    for copy in whole[::3]:
        Driver(copy).finish().close()
        assert_same_map(copy, site, 0.9999)
        assert [one.sweeps for one in MapFolder.open(copy).drives().values()] == [40, 12]
    Driver(copies[0]).finish().close()
    assert len(MapFolder.open(copies[0]).drives()) == 1


def test_mounts_and_clock_are_kept_and_tried_first_on_the_same_vehicle(tmp_path, corner):
    flawed, out = corner.flawed("tape", "clock"), tmp_path / "map"
    messages = list(flawed.messages())
    first = Driver(out).play(messages).finish().close()
    settings = load_config(MapFolder.open(out).calibration_path(first.map.drives[0]))
    assert settings.poses.time_offset == pytest.approx(-0.05, abs=0.005)
    assert len(settings.mounts) == 2

    rough = {}
    for name, path in (("again", out), ("elsewhere", tmp_path / "other")):
        driver = Driver(path).play(forms.shifted(messages[: len(messages) // 2], 500.0, 500.0))
        driver.map.flush()
        rough[name] = driver.map.recorder.sharpness.value
        driver.close()
    assert rough["again"] > 0.95 > 0.9 > rough["elsewhere"]
    again = Driver(out).finish().close().record
    assert "SHARPENED" not in [one.kind.name for one in again.findings]
    assert again.clock == first.record.clock

    other = Driver(out).play(forms.shifted(list(simulation("cruise", seconds=1).messages()), 900.0, 900.0))
    assert not other.feed.adjustment.mounts


def test_never_means_as_given(site, tmp_path):
    today = visit(URBAN, 2, 2, off=OFF)
    driver = Driver(site, {"mapping.refine": "never"}).play(today.messages()).finish().close()
    assert errors(site, driver.record.name, today).mean(axis=0) == pytest.approx(OFF, abs=1e-3)
    assert kinds(report("inspect", site)) == [one.kind.name.lower() for one in driver.map.standing().problems]
    assert "disagrees" in kinds(report("inspect", site))


def test_a_pause_or_a_leap_of_the_stamps_begins_another_drive(tmp_path):
    messages, out = list(simulation("cruise", seconds=4.5).messages()), tmp_path / "map"
    third = len(messages) // 3
    driver = Driver(out).play(messages[:third])
    driver.map.paused = True
    driver.map.end_drive()
    driver.play(messages[third : 2 * third])
    driver.map.paused = False
    # The last of these leaps brings the stamps of the first third again, on other sweeps.
    driver.play(messages[2 * third :]).play(messages[:third])
    assert driver.feed.dropped == {"they are in the map already": pytest.approx(13, abs=2)}
    driver.play(forms.shifted(messages[third : 2 * third], -1.5, -1.5)).finish().close()
    said = report("inspect", out)
    assert sorted(one["sweeps"] for one in said["drives"]) == pytest.approx([13, 15, 17], abs=2)
    assert said["verdict"] == "good"


def segments(out, number):
    """Those of that share of the drive. A slow machine writes it in several."""
    return [path for path in out.glob("journal/*/*.sweeps") if int(path.stem) // SEGMENT == number]


def test_a_damaged_segment_is_named_and_the_rest_is_mended(tmp_path):
    out = Driver(tmp_path / "map").play(simulation("cruise", seconds=6).messages()).close().path
    for middle in segments(out, 1):
        middle.write_bytes(middle.read_bytes()[:30])
    said = report("optimize", out)
    assert {"damaged", "hole"} <= set(kinds(said))
    assert said["drives"][0]["sweeps"] == pytest.approx(35, abs=2)


@pytest.mark.parametrize(
    "damage", [{"rows": 2**40}, {"sweeps": [[0, "/a", 2**40]]}, {"sweeps": [[10**400, "/a", 1]]}, {"motion": {}}]
)
def test_a_segment_with_an_impossible_header_is_only_left_out(tmp_path, damage):
    driver = Driver(tmp_path / "map").play(simulation("cruise", seconds=3).messages(), mending=False).close()
    folder, (drive,) = MapFolder.open(driver.path), driver.map.drives
    for path in segments(driver.path, 0):
        with path.open("rb") as file:
            header, body = files.read_header(file), file.read()
        files.write_packet(path, header | damage, [body])
    bag = journal_drive(folder, drive, driver.record, (0.0, 10.0)).bag
    assert len(list(bag.records(bag.topics))) == 5


@pytest.mark.parametrize(("hurried", "most"), [(False, 0.65), (True, 0.45)])
def test_live_odometry_leaves_out_turns_and_still_places_every_sweep(tmp_path, monkeypatch, hurried, most):
    drive, taken, add = simulation("cruise", seconds=4), [], Odometry.add
    monkeypatch.setattr(Odometry, "add", lambda self, turn: taken.append(turn) or add(self, turn))
    driver = Driver(tmp_path / "map", {"poses.topic": "none"})
    driver.feed.hurried = hurried
    driver.play(without(drive.messages(), "odom"), mending=False).close()
    stamps, poses = zip(*driver.poses, strict=True)
    assert len(taken) <= most * 40
    assert len(stamps) >= 35
    assert np.diff(stamps).max() < 0.11
    true = np.transpose([np.interp([stamps[0], stamps[-1]], drive.truth[:, 0], drive.truth[:, k]) for k in (1, 2)])
    assert np.linalg.norm(poses[-1].xy - poses[0].xy) == pytest.approx(np.linalg.norm(true[1] - true[0]), rel=0.01)
