import json

import numpy as np
import pytest
from painting import grid, read, straight

from corner import SCENE
from ground_refl_ros import find_lanes
from ground_refl_ros.export import geojson, lanelet
from ground_refl_ros.roads.features import Feature
from ground_refl_ros.roads.reading import RoadFeatures
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.lines import score_lines
from ground_refl_ros.simulation.scenes import SCENES
from helpers import ok, refused, simulation


def traced(*arguments, **options):
    return [one for one in read(*arguments, **options).features if one.sure and one.kind != "lane"]


def test_round_a_corner_each_line_is_one_polyline_of_its_kind(tmp_path, corner):
    assert "dashed" in ok("lanes", corner.map, "--out", tmp_path / "a.geojson").out
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    lines = [Feature(one["properties"]["kind"], np.array(one["geometry"]["coordinates"])) for one in features]
    for score in score_lines(lines, SCENE.road, 0, 55):
        assert (score.covered > 0.95, score.pieces, score.rms < 0.03) == (True, 1, True), score
    assert ".geojson, .osm" in refused("lanes", corner.map, "--out", tmp_path / "a.png")


def test_a_stop_line_is_named_and_an_arrow_and_a_crossing_are_no_lines():
    y, x = np.indices((200, 500)) / 10
    lines = (abs(y - 5.05) < 0.1) | ((abs(y - 9.05) < 0.1) & (x % 9 < 3) & (x < 31))
    stop, arrow = (abs(x - 31.5) < 0.25) & (y > 5) & (y < 9), (abs(y - 7.05) < 0.1) & (abs(x - 20) < 2)
    crossing = (abs(x - 38) < 1.5) & (y % 1 < 0.5) & (y > 5.9) & (y < 14)
    found = {one.kind: one for one in traced(lines | stop | arrow | crossing)}
    assert found.pop("crosswalk").points[:4, :2].mean(axis=0) == pytest.approx([38, 9.7], abs=0.2)
    assert {kind: one.length for kind, one in found.items()} == pytest.approx(
        {"solid": 49, "dashed": 29, "stop": 3}, abs=1.1
    )
    assert len(traced(lines | stop | arrow | crossing)) == 4
    assert found["stop"].points[:, 0] == pytest.approx(31.5, abs=0.05)


def test_a_line_changes_its_kind_where_the_paint_does_and_no_paint_gives_none():
    y, x = np.indices((100, 600)) / 10
    found = traced((abs(y - 5.05) < 0.1) & ((x < 20) | (x % 9 < 3)))
    assert sorted((one.kind, round(one.points[:, 0].min() / 9)) for one in found) == [("dashed", 2), ("solid", 0)]
    assert np.allclose(*(min(one.points[[0, -1]], key=lambda end: abs(end[0] - 21)) for one in found))
    assert traced(np.zeros((100, 100))) == []


@pytest.mark.parametrize("origin", [(), (48.1, 11.6, 520.0)])
def test_lanelet2_loads_the_lines_in_their_place(tmp_path, origin):
    lanelet2 = pytest.importorskip("lanelet2")
    points = np.array([[10.0, -20, 1], [60, 30, 2.5]])
    lines = [Feature(kind, points + index) for index, kind in enumerate(["solid", "dashed", "stop"])]
    lanelet.write_osm(
        RoadFeatures([*lines, Feature("solid", points + 9, 0.4)], []), Georeference(origin), tmp_path / "a.osm"
    )
    projector = lanelet2.projection.LocalCartesianProjector(lanelet2.io.Origin(*(origin or (0.0, 0.0, 0.0))))
    loaded, errors = lanelet2.io.loadRobust(str(tmp_path / "a.osm"), projector)
    strings = sorted(loaded.lineStringLayer, key=lambda one: one.id)
    assert not errors
    assert [list(dict(one.attributes).values()) for one in strings] == [
        ["solid", "line_thin"],
        ["dashed", "line_thin"],
        ["stop_line"],
    ]
    assert np.allclose([[one.x, one.y, one.z] for one in strings[0]], points, atol=0.005)
    geojson.write_lines(lines, Georeference(origin), tmp_path / "a.geojson")
    first = json.loads((tmp_path / "a.geojson").read_text())["features"][0]["geometry"]["coordinates"][0]
    assert first == pytest.approx([11.6, 48.1, 521] if origin else points[0], abs=1e-3)


def test_an_arrow_points_its_way_and_hatching_is_neither_a_crosswalk_nor_lines():
    x, y = grid(60, 16)
    arrow = ((abs(y - 3) < 0.1) & (abs(x - 20) < 2)) | ((x > 16.5) & (x < 18) & (abs(y - 3) < (x - 16.5) * 0.3))
    inside = (x > 10) & (x < 50) & (y > 6) & (y < 10)
    hatching = inside & (((x - y) % 1.6 < 0.4) | (abs(abs(y - 8) - 1.95) < 0.1))
    found = traced(arrow | hatching)
    assert sorted(one.kind for one in found) == ["arrow", "solid", "solid"]
    tail, tip = next(one.points for one in found if one.kind == "arrow")
    assert (tail[0], tip[0]) == pytest.approx((22, 17), abs=0.6)


def test_a_line_at_the_foot_of_a_kerb_is_kept_and_kerbstones_and_paving_are_not():
    _, y = grid(50, 16)
    paint = (abs(y - 7.65) < 0.1) | (abs(y - 9.55) < 0.1) | (abs(y - 1.05) < 0.1)
    found = traced(paint, [straight(0, 50, 4.5)], height=0.12 * ((y > 8) | (y < 1.1)))
    assert sorted((one.kind, round(one.points[:, 1].mean(), 1)) for one in found) == [
        ("border", pytest.approx(1.1, abs=0.11)),
        ("border", pytest.approx(8.0, abs=0.11)),
        ("solid", pytest.approx(7.65, abs=0.06)),
    ]


@pytest.mark.parametrize(("start", "end", "stops"), [(0, 50, 1), (50, 0, 0)])
def test_a_bar_where_a_driven_lane_begins_is_no_stop_line(start, end, stops):
    x, y = grid(50, 12)
    paint = ((abs(abs(y - 6.05) - 1.8) < 0.1) & (x < 30)) | ((abs(x - 30) < 0.25) & (abs(y - 6) < 1.9))
    assert [one.kind for one in traced(paint, [straight(start, end, 6)])].count("stop") == stops


def test_the_dots_of_a_crossing_are_no_line_and_the_dashes_end_there(tmp_path):
    write_bag(tmp_path / "bag", simulation("urban", seconds=5).messages())
    ok("map", tmp_path / "bag", "--out", tmp_path / "map")
    heading = SCENES["urban"].road.heading
    axes = np.array([[np.cos(heading), -np.sin(heading)], [np.sin(heading), np.cos(heading)]])
    found = [(one.kind, one.points[:, :2] @ axes) for one in find_lanes(tmp_path / "map") if one.confidence >= 0.5]
    assert all(np.ptp(points[:, 1]) < 0.3 for kind, points in found if kind in ("solid", "dashed"))
    assert not any(points[:, 0].min() < 24 < points[:, 0].max() for kind, points in found if kind == "dashed")
    assert [points[:, 0].mean() for kind, points in found if kind == "stop"] == pytest.approx([20.2], abs=0.1)
    assert [points[:4, 0].mean() for kind, points in found if kind == "crosswalk"] == pytest.approx([24], abs=0.1)


def test_arrows_beside_a_dash_are_no_stripes():
    x, y = grid(60, 12)
    aside = abs(abs(y - 6.05) - 1.8)
    arrows = ((aside < 0.1) & (abs(x - 28) < 1.5)) | ((x > 29.5) & (x < 31) & (aside < (31 - x) * 0.3))
    found = traced(arrows | ((abs(y - 6.05) < 0.1) & (x % 9 < 3)))
    assert sorted(one.kind for one in found) == ["arrow", "arrow", "dashed"]
