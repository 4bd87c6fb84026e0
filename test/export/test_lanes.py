import json

import numpy as np
import pytest

from corner import SCENE
from ground_refl_ros.config import Markings
from ground_refl_ros.export import geojson, lanelet
from ground_refl_ros.markings.extraction import extract
from ground_refl_ros.markings.lanes import Line, trace_lines
from ground_refl_ros.markings.spots import find_spots
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.simulation.lines import score_lines
from helpers import ok, refused


def traced(paint):
    image = (30 + 25 * paint + np.random.default_rng(0).normal(0, 0.5, paint.shape)).astype(np.float32)
    flat = np.zeros_like(image)
    return trace_lines([find_spots(extract(image, flat, 0.1, Markings()), image, flat, resolution=0.1)])


def test_round_a_corner_each_line_is_one_polyline_of_its_kind(tmp_path, corner):
    assert "dashed" in ok("lanes", corner.map, "--out", tmp_path / "a.geojson").out
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    lines = [Line(one["properties"]["kind"], np.array(one["geometry"]["coordinates"])) for one in features]
    for score in score_lines(lines, SCENE.road, 0, 55):
        assert (score.covered > 0.95, score.pieces, score.rms < 0.03) == (True, 1, True), score
    assert ".geojson, .osm" in refused("lanes", corner.map, "--out", tmp_path / "a.png")


def test_a_stop_line_is_named_and_an_arrow_and_a_crossing_are_no_lines():
    y, x = np.indices((200, 500)) / 10
    lines = (abs(y - 5.05) < 0.1) | ((abs(y - 9.05) < 0.1) & (x % 9 < 3) & (x < 31))
    stop, arrow = (abs(x - 31.5) < 0.25) & (y > 5) & (y < 9), (abs(y - 7.05) < 0.1) & (abs(x - 20) < 2)
    crossing = (abs(x - 38) < 1.5) & (y % 1 < 0.5) & (y > 5.9) & (y < 14)
    found = {one.kind: one for one in traced(lines | stop | arrow | crossing)}
    assert {kind: one.length for kind, one in found.items()} == pytest.approx(
        {"solid": 49, "dashed": 29, "stop": 3}, abs=1.1
    )
    assert len(traced(lines | stop | arrow | crossing)) == 3
    assert found["stop"].points[:, 0] == pytest.approx(31.5, abs=0.05)


def test_a_line_changes_its_kind_where_the_paint_does_and_no_paint_gives_none():
    y, x = np.indices((100, 600)) / 10
    found = traced((abs(y - 5.05) < 0.1) & ((x < 20) | (x % 9 < 3)))
    assert sorted((one.kind, round(one.points[:, 0].min() / 9)) for one in found) == [("dashed", 3), ("solid", 0)]
    assert traced(np.zeros((100, 100))) == []


@pytest.mark.parametrize("origin", [(), (48.1, 11.6, 520.0)])
def test_lanelet2_loads_the_lines_in_their_place(tmp_path, origin):
    lanelet2 = pytest.importorskip("lanelet2")
    points = np.array([[10.0, -20, 1], [60, 30, 2.5]])
    lines = [Line(kind, points + index) for index, kind in enumerate(["solid", "dashed", "stop"])]
    lanelet.write_osm(lines, Georeference(origin), tmp_path / "a.osm")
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
