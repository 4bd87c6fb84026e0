"""A street with real paint's troubles, and what later drives do to its map."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from rasterio.features import rasterize
from scipy import ndimage

from ground_refl_ros.config import Markings
from ground_refl_ros.export.layer import Layer
from ground_refl_ros.mapping.coverage import tidy
from ground_refl_ros.markings import scoring
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.quality import Truth
from ground_refl_ros.simulation.scenes import SCENES
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import Raster
from helpers import fingerprint, ok, raster, refused, simulation

OLD = replace(SCENES["urban"], start=12.0)
NEW = replace(OLD, road=OLD.road._replace(repaved_from=30.0, repaved_to=42.0))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, survey = tmp_path_factory.mktemp("site"), simulation(OLD, sensors=2)
    write_bag(folder / "survey", survey.messages())
    write_bag(folder / "later", simulation(NEW, vehicle=2, sensors=2).messages())
    ok("map", folder / "survey", "--out", folder / "map")
    old, new = Truth(**survey.true_map()), Truth(**simulation(NEW).true_map())
    y, x = np.indices(old.road.shape) / 10 + old.corner[::-1, None, None]
    s, d = x * np.cos(0.35) + y * np.sin(0.35), y * np.cos(0.35) - x * np.sin(0.35)
    stretch, rest = old.road & (s > 30) & (s < 42), old.road & (s > 13) & (s < 28)
    return SimpleNamespace(**locals(), map=folder / "map")


def flagged(site, recording, out):
    ok("changes", recording, "--map", site.map, "--out", out)
    with rasterio.open(out) as file:
        return site.old.under(Raster(file.read(1)[::-1], file.bounds[:2], 0.1))


def test_stop_lines_at_the_kerb_and_faint_dashes_are_paint_and_ruts_and_gutters_are_not(site):
    found = site.old.under(Layer.of(MapFolder.open(site.map)).paint(Markings()).raster())
    near, paint = ndimage.binary_dilation(found > 0, iterations=2), site.old.paint >= 0.5
    assert scoring.score(scoring.count_cells(np.where(site.rest, found, np.nan), paint)).f > 0.88
    assert near[paint & (abs(site.s - 20.2) < 0.3) & (site.d > -5.5) & np.isfinite(found)].mean() > 0.95
    assert near[paint & (abs(site.s - 24) < 2) & (abs(site.d) < 5.5) & np.isfinite(found)].mean() > 0.9
    assert np.nanmean(found[site.rest & ~ndimage.binary_dilation(site.old.paint > 0, iterations=2)]) < 0.002


def test_new_asphalt_is_flagged_on_the_exports_grid_and_the_map_is_only_read(site, tmp_path):
    before, found = fingerprint(site.map), flagged(site, site.folder / "later", tmp_path / "a.tif")
    assert np.nanmean(found[site.stretch]) > 0.85
    assert np.nanmean(found[site.rest]) < 0.005
    assert fingerprint(site.map) == before
    ok("export", site.map, "--out", tmp_path / "b.tif")
    with rasterio.open(tmp_path / "a.tif") as ours, rasterio.open(tmp_path / "b.tif") as export:
        assert (ours.shape, ours.transform) == (export.shape, export.transform)


def test_each_change_says_whether_paint_came_or_went_or_the_surface_changed(site, tmp_path):
    words = "changes", site.folder / "later", "--map", site.map, "--out", tmp_path / "a.geojson", "--json"
    report, features = json.loads(ok(*words).out), json.loads((tmp_path / "a.geojson").read_text())["features"]
    grid = rasterio.Affine(0.1, 0, site.old.corner[0], 0, 0.1, site.old.corner[1])
    cells = {}
    for kind, area in report["kinds"].items():
        own = [one for one in features if one["properties"]["kind"] == kind]
        assert sum(one["properties"]["area"] for one in own) == pytest.approx(area)
        cells[kind] = rasterize([one["geometry"] for one in own], site.s.shape, transform=grid) > 0
    assert report["changed"] == pytest.approx(sum(report["kinds"].values()))
    old, new = (site.stretch & (one.paint > 0.7) for one in (site.old, site.new))
    assert cells["paint_went"][old & ~new].mean() > 0.7 > 0.05 > cells["paint_came"][old & ~new].mean()
    assert cells["paint_came"][new & ~old].mean() > 0.7 > 0.05 > cells["paint_went"][new & ~old].mean()
    assert cells["surface_changed"][site.stretch].mean() > 0.55


def test_a_wet_road_is_no_change_and_another_road_is_refused(site, tmp_path, short_bag):
    write_bag(
        tmp_path / "wet", simulation(replace(OLD, road=OLD.road._replace(wet=1.0)), vehicle=3, seconds=3).messages()
    )
    assert np.nanmean(flagged(site, tmp_path / "wet", tmp_path / "a.tif")[site.old.road]) < 0.005
    assert "nowhere on the map" in refused("changes", short_bag, "--map", site.map, "--out", tmp_path / "a.png")


def test_the_newer_drive_wins_where_the_road_changed_and_remove_takes_it_out_again(site, tmp_path, monkeypatch):
    path = shutil.copytree(site.map, tmp_path / "map")
    ok("map", site.folder / "later", "--out", path)
    values, gone = site.new.under(raster(path)), site.stretch & (site.old.paint > 0.7) & (site.new.paint == 0)
    asphalt, paint = (np.nanmean(values[site.stretch & one]) for one in (site.new.paint == 0, site.new.paint > 0.7))
    assert np.nanmean(values[gone]) - asphalt < 0.1 * (paint - asphalt)
    assert site.new.decibels(raster(path), site.rest) > site.old.decibels(raster(site.map), site.rest)
    assert site.new.decibels(raster(path), site.stretch) > site.new.decibels(raster(path), site.rest) - 3

    assert "no drive 'other'; choose from:" in refused("remove", path, "other")
    with monkeypatch.context() as patch:  # It dies with the pieces gone and the record still there.
        patch.setattr(MapFolder, "clear_refining", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            ok("remove", path, "later")
    ok("inspect", path)
    ok("remove", path, site.folder / "later")
    assert fingerprint(path) == fingerprint(site.map)
    ok("remove", path, next(path.glob("drives/*.json")).stem)
    assert fingerprint(path) == {}


def test_small_gaps_are_filled_without_confidence_and_large_ones_stay(site):
    whole = ndimage.gaussian_filter(np.random.default_rng(0).normal(50, 30, (120, 120)), 2).astype(np.float32)
    holed, height = whole.copy(), np.zeros_like(whole)
    holed[10:50:8], holed[11:50:8], holed[60:75, 20:35], holed[90:] = np.nan, np.nan, np.nan, np.nan
    holed[110, 10:100], height[80:83, 60:63] = 50, 0.2  # a stray arc, and a tyre
    filled, heights, seen = tidy(holed, height + 0 * holed, np.isfinite(holed).astype(np.float32), 0.1)
    nearest = holed[tuple(ndimage.distance_transform_edt(np.isnan(holed), return_indices=True)[1])]
    assert abs(filled - whole)[10:50].mean() < 0.8 * abs(nearest - whole)[10:50].mean()
    assert np.isnan(filled[60:75, 20:35]).all()
    assert np.isnan(filled[90:]).all()
    assert not seen[80:83, 60:63].any()
    assert np.nanmax(heights) == 0
    assert np.array_equal(filled[seen], whole[seen])
    for pad in (30, 200):  # How much of the tile is empty makes no difference.
        wide = np.pad(holed, pad, constant_values=np.nan)
        inner = tidy(wide, np.pad(height, pad) + 0 * wide, np.isfinite(wide).astype(np.float32), 0.1)[0]
        assert np.allclose(inner[pad:-pad, pad:-pad][15:-15, 15:-15], filled[15:-15, 15:-15], atol=0.1, equal_nan=True)
    shown, confidence = raster(site.map).values, raster(site.map, "confidence").values
    assert np.array_equal(np.isnan(shown), np.isnan(confidence))
    assert (confidence == 0).sum() > 1000


def test_markings_of_a_region_stay_inside_it(site, tmp_path):
    ok("markings", site.map, "--out", tmp_path / "a.geojson", "--region", 20, 2, 45, 30)
    corners = np.vstack(
        [one["geometry"]["coordinates"][0] for one in json.loads((tmp_path / "a.geojson").read_text())["features"]]
    )
    assert (corners[:, 0].min(), corners[:, 0].max()) == (20, 45)
