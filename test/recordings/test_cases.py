"""Six seconds of a real drive, in the forms that trouble other LiDAR tools. Each must give the map of the plain bag."""

import importlib
import json
import sys

import numpy as np
import pytest

from ground_refl_ros.store.folder import MapFolder
from helpers import assert_same_map, ok, once

GRID = (-456_000, -5_428_000)
# The least correlation with that map, the share of the cells that are in both, the sweeps used, and what is said.
AS_CLEAN = {
    "names_unpadded": (0.999, 0.99, 60, ""),
    "names_dash": (0.999, 0.99, 60, ""),
    "numbered_with_tum": (0.995, 0.99, 60, "paired with a pose"),
    "pcd_padded_count_0": (0.999, 0.99, 60, ""),
    "pcd_world_frame": (0.97, 0.96, 60, "moved back by the poses"),
    "ply_folder": (0.97, 0.96, 60, ""),
    "las_folder": (0.995, 0.99, 60, ""),
    "kitti_raw_oxts": (0.99, 0.99, 60, ""),
    "matrices_with_times": (0.97, 0.96, 60, ""),
    "keyframes_one_short": (0.9, 0.65, 14, "14 poses for 15 clouds"),
    "keyframes_uneven": (0.9, 0.65, 15, ""),
    "week_seconds": (0.995, 0.99, 60, "GPS seconds of the week"),
    "degrees_minutes_seconds": (0.995, 0.99, 60, ""),
    "easting_northing_heading": (0.999, 0.99, 60, ""),
    "heading_called_yaw": (0.999, 0.99, 60, "a compass heading"),
    "geodetic_radians": (0.995, 0.99, 60, "angles in radians"),
    "w_first": (0.999, 0.99, 60, "w first"),
    "sensor_poses_beside_tf": (0.999, 0.99, 60, "the LiDAR's own poses"),
    "keyframe_poses_pcd": (0.98, 0.98, 60, ""),
    "tf_inverted": (0.999, 0.99, 60, ""),
    "points_on_other_clock": (0.999, 0.99, 60, "another clock"),
    "two_clocks": (0.93, 0.8, 60, "left out /ouster/points: its clock"),
}


@pytest.fixture(scope="module")
def cases(shared):
    sys.path.insert(0, str(shared))
    yield importlib.import_module("make_cases")
    sys.path.remove(str(shared))


def mapped(cases, name, folder, *more):
    folder.mkdir(exist_ok=True)
    said = ok("map", folder / "rec", "--out", folder / "map", "--json", *cases.CASES[name](folder), *more)
    return json.loads(said.out), said.err


@pytest.fixture(scope="module")
def clean(cases, common):
    return once(common / "clean_case", lambda folder: mapped(cases, "clean", folder)) / "map"


def way(folder, times):
    rows = np.loadtxt(next(folder.glob("map/poses/*.tum")))
    return np.transpose([np.interp(times / 1e9, rows[:, 0], column) for column in rows.T[1:3]])


@pytest.mark.parametrize("name", AS_CLEAN)
def test_as_the_plain_bag(tmp_path, cases, clean, name):
    least, cover, sweeps, words = AS_CLEAN[name]
    report, said = mapped(cases, name, tmp_path)
    assert (report["verdict"], report["sweeps"]["used"]) == ("good", sweeps)
    assert words in said
    assert not {"clock", "mount"} & {one["kind"] for one in report["drives"][0]["findings"]}
    assert_same_map(tmp_path / "map", clean, least, GRID if "heading" in name else (0, 0), cover)


def test_unpadded_names_with_no_poses(tmp_path, cases):
    assert mapped(cases, "names_unpadded_no_poses", tmp_path)[0]["sweeps"]["used"] == 60
    ways = way(tmp_path, cases.STAMPS), cases.pose_at(cases.STAMPS)[0][:, :2]
    ours, true = (np.hypot(*np.diff(one, axis=0).T).sum() for one in ways)
    assert ours == pytest.approx(true, abs=0.2)


@pytest.mark.parametrize("name", ["multipath", "trucks_with_fixes", "fixes_beside_wheels"])
def test_on_the_way_of_the_fixes(tmp_path, cases, name):
    report, _ = mapped(cases, name, tmp_path, *cases.ORIGIN)
    assert report["sweeps"]["used"] == 60
    assert MapFolder.open(tmp_path / "map").description.georeference.origin == (49, 8.4, 115)
    gaps = np.hypot(*(way(tmp_path, cases.STAMPS) - cases.pose_at(cases.STAMPS)[0][:, :2]).T)
    assert np.sqrt((gaps**2).mean()) < 0.1
    assert ("stray_fixes" in {one["kind"] for one in report["drives"][0]["findings"]}) == (name == "multipath")


def test_inspect_takes_geodetic_poses(tmp_path, cases):
    said = ok("inspect", tmp_path / "rec", "--strict", *cases.CASES["inspect_geodetic"](tmp_path)).out
    assert "geodetic from [49.0000" in said
