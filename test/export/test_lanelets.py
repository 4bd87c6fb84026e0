"""The Lanelet2 library is the judge."""

import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from painting import grid, read, straight, way
from pypcd4 import PointCloud
from scipy.spatial import KDTree

import forms
from corner import SCENE
from ground_refl_ros import build_map
from ground_refl_ros.export.lanelet import write_osm
from ground_refl_ros.roads.ways import driven_ways
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.layouts import GSOF
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.road import lap_length
from helpers import ok, refused, simulation

routing = pytest.importorskip("routing", reason="lanelet2 is not installed")
X, Y = grid(100, 14)
EDGES, DASHES = abs(abs(Y - 7.05) - 3.5) < 0.1, (abs(Y - 7.05) < 0.1) & (X % 6 < 2.5)
RIGHT, LEFT = 5.3, 8.8


@pytest.fixture
def planned(tmp_path):
    def plan(*arguments, **options):
        write_osm(read(*arguments, **options), Georeference(), tmp_path / "lanes.osm")
        return routing.Planner(tmp_path / "lanes.osm")

    return plan


def kinds(lanelet):
    return [
        dict(one.attributes).get("subtype", one.attributes["type"]) for one in (lanelet.leftBound, lanelet.rightBound)
    ]


def test_it_routes_round_a_simulated_block(tmp_path):
    write_bag(tmp_path / "bag", simulation(SCENE, seconds=30.0).messages())
    ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", "sensors.max_range=15")
    ok("lanes", tmp_path / "map", "--out", tmp_path / "a.osm")
    metres, rms = routing.round_the_block(tmp_path / "a.osm", SCENE.road)
    assert metres == pytest.approx(lap_length(SCENE.road) + 2 * np.pi * 1.8, abs=1.0)
    assert rms < 0.06


def test_a_lane_that_nobody_drove_has_no_direction_and_stays_out(planned):
    planner = planned(EDGES | DASHES, [straight(2, 98, RIGHT)])
    assert kinds(planner.at(30, RIGHT)) == ["dashed", "solid"]
    assert planner.route((5, RIGHT), (95, RIGHT))
    assert not planner.route((95, RIGHT), (5, RIGHT))
    assert planner.at(30, LEFT) is None
    assert sum(np.ptp(one[:, 0]) for one in planner.lines("line_thin")) == pytest.approx(297, abs=6)  # Each once.


def test_oncoming_lanes_share_their_line(planned):
    planner = planned(
        EDGES | DASHES, [straight(2, 98, RIGHT), straight(97.5, 2.5, LEFT), straight(2.3, 90, RIGHT + 0.3)]
    )
    assert planner.at(30, RIGHT).leftBound.id == planner.at(30, LEFT).leftBound.id
    assert planner.route((95, LEFT), (5, LEFT))
    assert not planner.route((5, RIGHT), (95, LEFT))
    assert sum(np.ptp(routing.points(one.centerline)[:, 0]) for one in planner.lanelets()) == pytest.approx(192, abs=4)


@pytest.mark.parametrize("middle", [DASHES, abs(Y - 7.05) < 0.1], ids=["dashed", "solid"])
def test_a_change_of_lane_can_be_planned_where_it_was_driven(planned, middle):
    x = np.arange(2.0, 99)
    planner = planned(EDGES | middle, [way(x, np.interp(x, [40, 60], [RIGHT, LEFT]))])
    assert planner.route((5, RIGHT), (95, LEFT))
    assert bool(planner.graph.left(planner.at(20, RIGHT))) == (middle is DASHES)
    assert bool(planner.route((5, LEFT), (95, RIGHT))) == (middle is DASHES)


def test_a_junction_has_the_turns_that_were_driven(planned):
    x, y = grid(80, 60)
    paint = (abs(abs(y - 10.05) - 1.7) < 0.1) & (abs(x - 40) > 12) | (abs(abs(x - 42.05) - 1.7) < 0.1) & (y > 24)
    paint |= (abs(x - 28) < 0.25) & (abs(y - 10) < 1.8) | (abs(x - 32) < 1.5) & (y % 1 < 0.5) & (abs(y - 10) < 4)
    angles = np.linspace(0, np.pi / 2, 30)
    turn = way([2, *(30 + 12 * np.sin(angles)), 42], [10, *(22 - 12 * np.cos(angles)), 58])
    planner = planned(paint, [straight(2, 78, 10), turn, turn + np.array([0.2, 0.2, 0])])
    for end in [(75, 10), (42, 55)]:
        assert ["virtual", "virtual"] in map(kinds, planner.route((5, 10), end))
    assert not planner.route((55, 10), (42, 55))
    assert sorted(len(planner.graph.following(one)) for one in planner.lanelets())[-2:] == [1, 2]
    assert (len(planner.lines("stop_line")), len(planner.lanelets("crosswalk"))) == (1, 1)


def test_with_no_paint_a_kerb_or_the_way_is_the_bound(planned):
    planner = planned(X < 0, [straight(2, 98, RIGHT)], height=0.12 * ((Y < 3.3) & (X > 30)))
    assert planner.route((5, RIGHT), (95, RIGHT))
    assert [kinds(planner.at(x, RIGHT)) for x in (10, 60)] == [["virtual", "virtual"], ["virtual", "road_border"]]
    assert routing.points(planner.at(60, RIGHT).rightBound)[:, 1] == pytest.approx(3.25, abs=0.1)


def test_reversing_and_a_hole_in_a_drive_make_no_lane():
    x = np.concatenate([np.arange(20, 8, -0.5), np.arange(8, 50, 0.5), np.arange(90, 120, 0.5)])
    ways = driven_ways([np.column_stack([x, 0 * x, 0 * x])], lambda _: None, 0.1)
    assert [one[[0, -1], 0].round().tolist() for one in ways] == [[8, 50], [90, 120]]


def test_autoware_s_folder_agrees_with_the_poses(tmp_path):
    write_bag(tmp_path / "bag", forms.with_gsof(list(simulation("cruise").messages()), GSOF[1]))
    build_map(tmp_path / "bag", path := tmp_path / "map")
    out = tmp_path / "out"
    assert json.loads(ok("export", path, "--autoware", "--out", out, "--json").out)["features"]["lane"]
    assert sorted(one.name for one in out.iterdir()) == [
        "lanelet2_map.osm",
        "map_projector_info.yaml",
        "pointcloud_map.pcd",
    ]
    assert yaml.safe_load((out / "map_projector_info.yaml").read_text()) == {"projector_type": "Local"}
    document, poses = ElementTree.parse(out / "lanelet2_map.osm"), np.loadtxt(next(path.glob("poses/*")))[::20, 1:4]
    assert document.find("MetaInfo").get("format_version")
    tags = [{one.get("k"): float(one.get("v")) for one in node} for node in document.findall("node")]
    nodes = np.array([[one[name] for name in ("local_x", "local_y", "ele")] for one in tags])
    cloud = PointCloud.from_path(out / "pointcloud_map.pcd")
    assert cloud.types == (np.float32,) * 4
    for places in (nodes, poses):  # The simulated body's origin is on the ground.
        assert np.median(KDTree(cloud.numpy(("x", "y", "z"))).query(places)[0]) < 0.12
    origin = json.loads((path / "map.json").read_text())["origin"]
    assert routing.Planner(out / "lanelet2_map.osm", [*origin[:2], 0.0]).route(poses[3, :2], poses[-4, :2])

    assert "--region" in refused("export", path, "--autoware", "--out", out, "--level", "lowest")
    shutil.copy(next(path.glob("tiles/*")), path / "tiles" / "9000_0.tile")
    assert "poses.origin" in refused("export", path, "--autoware", "--out", out)
