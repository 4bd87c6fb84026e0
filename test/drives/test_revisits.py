"""A second day on a real street, with another datum, zone, frame or clock."""

import importlib
import sys

import numpy as np
import pytest
import rasterio
from site_helpers import NEVER, kinds, poses_of, report

import ground_refl_ros as gr
from ground_refl_ros.findings import Kind
from ground_refl_ros.store.folder import MapFolder
from helpers import fingerprint, ok, refused


@pytest.fixture(scope="module")
def revisits(shared):
    sys.path.insert(0, str(shared))
    yield importlib.import_module("make_revisits")
    sys.path.remove(str(shared))


@pytest.fixture
def case(revisits, tmp_path, request):
    """The commands of the case that the test is named after. The first day's poses need no mending."""
    first, *others = revisits.CASES[request.node.name.removeprefix("test_")](tmp_path)
    return [*first, *NEVER], *others


def apart(first, second):
    """(N, 3) between two days' rows, where both drove."""
    second = second[second[:, 0] - 86_400 < first[-1, 0]]
    return second[:, 1:4] - np.transpose([np.interp(second[:, 0] - 86_400, first[:, 0], one) for one in first.T[1:4]])


def assert_one_road(path):
    assert np.sqrt((apart(poses_of(path, "day1"), poses_of(path, "day2")) ** 2).mean(axis=0)).max() < 0.04
    assert not any(MapFolder.open(path).tile(key).below for key in MapFolder.open(path).keys())  # noqa: SIM118
    ok("inspect", path, "--strict")


def assert_localized(tmp_path, *settings, poses=None):
    config = gr.load_config(overrides=dict(settings))
    found = [
        one
        for one in gr.localize(tmp_path / "day2", tmp_path / "map", config=config, poses=poses)
        if one.state == "tracking"
    ]
    gaps = apart(poses_of(tmp_path / "map", "day1"), np.array([[one.stamp, one.x, one.y, 0] for one in found]))
    assert len(gaps) > 30
    assert np.median(abs(gaps[:, :2]), axis=0).max() < 0.02


def test_other_height_datum(tmp_path, case):
    ok(*case[0])
    assert_localized(tmp_path, poses=tmp_path / "day2.csv")
    assert "shifted by -47.9" in ok(*case[1]).out
    findings = [one for drive in MapFolder.open(tmp_path / "map").drives().values() for one in drive.findings]
    shifts = [one.facts["metres"] for one in findings if one.kind is Kind.OTHER_DATUM]
    assert shifts == [pytest.approx(-47.9, abs=0.015)]
    assert_one_road(tmp_path / "map")
    ok("optimize", tmp_path / "map", "--strict")
    assert_one_road(tmp_path / "map")


def test_power_on_clocks(tmp_path, case):
    for words in case:
        ok(*words)
    with rasterio.open(tmp_path / "map.tif") as file:
        greys = [one[0] for one in file.sample([(x, 18.5) for x in np.arange(37, 39, 0.1)])]
    assert np.median(greys) == pytest.approx(43, abs=6)


def test_web_mercator(case):
    assert "distorts lengths by 52" in refused(*case[0])


def test_next_utm_zone(tmp_path, case):
    ok(*case[0])
    assert_localized(tmp_path, ("poses.crs", "EPSG:32633"))
    ok(*case[1], *NEVER)
    assert abs(apart(poses_of(tmp_path / "map", "day1"), poses_of(tmp_path / "map", "day2"))).max() < 0.005
    assert_one_road(tmp_path / "map")
    ok("remove", tmp_path / "map", "day2")
    ok(*case[2])  # The wrong zone is named, so it lies 439 km away.
    assert_one_road(tmp_path / "map")


def test_odometry_on_georeferenced_map(tmp_path, case):
    ok(*case[0])
    assert_localized(tmp_path)
    ok(*case[2])
    assert_one_road(tmp_path / "map")


def test_other_street_from_zero(tmp_path, case):
    ok(*case[0])
    tiles = fingerprint(tmp_path / "map" / "tiles")
    assert kinds(report(*case[1])) == kinds(report(*case[2])) == ["contradicts_map"]
    assert fingerprint(tmp_path / "map" / "tiles") == tiles
