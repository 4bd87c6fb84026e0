import json
import shutil
from dataclasses import replace

import cv2
import laspy
import numpy as np
import pyproj
import pytest
import rasterio
import yaml
from rasterio.features import rasterize
from scipy.spatial import KDTree

import forms
from ground_refl_ros import build_map, read_map
from ground_refl_ros.config import Markings
from ground_refl_ros.markings import scoring
from ground_refl_ros.markings.extraction import extract
from ground_refl_ros.sensing.layouts import GSOF
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.quality import Truth
from helpers import ok, raster, refused, simulation


def test_every_format_puts_each_cell_in_its_place(tmp_path, survey_map):
    stored = read_map(survey_map)
    rows, columns = np.nonzero(np.isfinite(stored.values))
    corner = np.add(stored.corner, [columns.min() / 10, rows.min() / 10])
    stored = replace(
        stored, values=stored.values[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1], corner=corner
    )
    for name in ("a.tif", "a.png", "a: b.yaml"):
        ok("export", survey_map, "--out", tmp_path / name)
    with rasterio.open(tmp_path / "a.tif") as tif, rasterio.open(tmp_path / "a.png") as png:
        assert (tif.dtypes[0], tif.crs, tif.descriptions) == ("float32", None, ("reflectivity", "confidence", "height"))
        assert np.isnan(tif.nodata)
        assert tif.overviews(1)[:2] == [2, 4]
        small = tif.read(1, out_shape=(tif.height // 4, tif.width // 4))
        assert np.nanmean(small) == pytest.approx(np.nanmean(stored.values), rel=0.02)
        assert np.array_equal(tif.read(1)[::-1], stored.values, equal_nan=True)
        assert tif.bounds[:2] == pytest.approx(stored.corner)
        assert png.transform.almost_equals(tif.transform)
        assert ((png.read(1)[::-1] > 0) == np.isfinite(stored.values)).all()
    nav2 = yaml.safe_load((tmp_path / "a: b.yaml").read_text())
    assert {"negate", "free_thresh", "occupied_thresh"} < set(nav2)
    assert (nav2["mode"], nav2["resolution"], nav2["origin"]) == ("raw", 0.1, pytest.approx([*stored.corner, 0]))
    cells, seen = cv2.imread(str(tmp_path / nav2["image"]), cv2.IMREAD_UNCHANGED)[::-1], np.isfinite(stored.values)
    assert (cells[~seen] == 255).all()
    assert cells[seen].max() <= 100
    assert np.corrcoef(cells[seen], stored.values[seen])[0, 1] < -0.97


def test_markings_as_raster_and_polygons_and_their_score(tmp_path, survey, survey_map):
    truth = Truth.load(survey)
    sure = truth.under(raster(survey_map, "confidence")) > np.nanmedian(raster(survey_map, "confidence").values)
    grid = rasterio.Affine(0.1, 0, truth.corner[0], 0, -0.1, truth.corner[1] + len(truth.road) / 10)
    with rasterio.open(
        tmp_path / "true.tif", "w", "GTiff", *truth.road.shape[::-1], 1, None, grid, "uint8", nodata=9
    ) as out:
        out.write(np.where(sure, truth.paint >= 0.5, 9)[::-1], 1)
    said = ok("markings", survey_map, "--out", tmp_path / "a.tif", "--reference", tmp_path / "true.tif").out
    assert float(said.partition("  F")[2].split()[0]) > 0.9
    ok("markings", survey_map, "--out", tmp_path / "a.geojson")
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    with rasterio.open(tmp_path / "a.tif") as tif:
        paint = tif.read(1) > 0
        assert (rasterize([one["geometry"] for one in features], paint.shape, transform=tif.transform) == paint).all()
    assert sum(one["properties"]["area"] for one in features) == pytest.approx(paint.sum() / 100)


def test_a_bare_road_has_no_paint(tmp_path):
    write_bag(tmp_path / "bag", simulation("bare").messages())
    build_map(tmp_path / "bag", tmp_path / "map")
    values = raster(tmp_path / "map").values
    assert (
        extract(values, raster(tmp_path / "map", "height").values, 0.1, Markings()).sum()
        < 0.0005 * np.isfinite(values).sum()
    )


def test_a_crossing_is_paint_on_any_background_and_a_kerb_is_not():
    rows, columns = np.indices((200, 200))
    paint, kerb = (abs(rows - 100) < 15) & (columns % 10 < 5) & (abs(columns - 97) < 68), abs(rows - 170.5) < 1
    image = (20 + columns / 5) * (1 + 0.9 * (paint | kerb)) + np.random.default_rng(0).normal(0, 1, rows.shape)
    found = extract(image.astype(np.float32), (rows > 170).astype(np.float32) * 0.12, 0.1, Markings())
    assert scoring.score(scoring.count_cells(found, paint)).f > 0.98


def test_a_soft_band_is_no_paint_and_neither_is_what_lies_within_its_error():
    rows = np.indices((200, 200))[0]
    noise = np.random.default_rng(0).normal(0, 0.2, rows.shape)
    image = (30 + noise + 14 * np.exp(-(((rows - 50) / 7) ** 2) / 2) + 12 * (abs(rows - 140.5) < 1)).astype(np.float32)
    flat = np.zeros_like(image)
    assert (extract(image, flat, 0.1, Markings(), flat + 1) == (abs(rows - 140.5) < 1)).all()
    assert not extract(image, flat, 0.1, Markings(), flat + 1 / 12**2).any()


def test_scores():
    score = scoring.score(scoring.count_cells(np.array([1, 1, 0, 0, 0, np.nan]), np.array([1, 0, 1, 1, 0, 1])))
    assert (score.completeness, score.correctness, score.f) == pytest.approx((1 / 3, 1 / 2, 0.4))


def test_geodetic_exports_are_in_their_true_place(tmp_path, survey):
    simulated = simulation("cruise")
    write_bag(tmp_path / "bag", forms.with_gsof(list(simulated.messages()), GSOF[1]))
    build_map(tmp_path / "bag", tmp_path / "map")
    ok("export", tmp_path / "map", "--out", tmp_path / "a.tif")
    ok("markings", tmp_path / "map", "--out", tmp_path / "a.geojson")
    truth = Truth.load(survey)
    rows, columns = np.nonzero(truth.paint > 0.9)
    places = np.column_stack([columns, rows]) / 10 + 0.05 + truth.corner
    globe = forms.geodetic(np.column_stack([0 * rows, places, np.tile([0, 0, 0, 0, 1], (len(rows), 1))]))[:, [1, 0]]
    with rasterio.open(tmp_path / "a.tif") as tif:
        xy = pyproj.Transformer.from_crs(4326, tif.crs.to_wkt(), always_xy=True).transform(*globe.T)
        paint = np.nanmedian(list(tif.sample(zip(*xy, strict=True), 1)))
        assert paint > np.nanquantile(tif.read(1), 0.2) + 12
        for aside in (-0.3, 0.3):  # The verges are bright too, so the paint is held against the asphalt beside it.
            assert paint > np.nanmedian(list(tif.sample(zip(xy[0], xy[1] + aside, strict=True), 1))) + 12
    ok("export", tmp_path / "map", "--out", tmp_path / "a.png")
    with rasterio.open(tmp_path / "a.png") as png:
        xy = pyproj.Transformer.from_crs(4326, png.crs.to_wkt(), always_xy=True).transform(*globe.T)
        assert png.nodata == 0
        greys = np.array(list(png.sample(zip(*xy, strict=True), 1)))
        assert np.median(greys[greys > 0]) > 200
    ok("export", tmp_path / "map", "--out", tmp_path / "a.laz")
    las = laspy.read(tmp_path / "a.laz")
    xy = pyproj.Transformer.from_crs(4326, las.header.parse_crs(), always_xy=True).transform(*globe.T)
    gaps, nearest = KDTree(las.xyz[:, :2]).query(np.transpose(xy))
    assert np.median(las.intensity[nearest[gaps < 0.08]]) / 256 > np.quantile(las.intensity, 0.2) / 256 + 12
    origin = json.loads((tmp_path / "map" / "map.json").read_text())["origin"]
    assert np.median(las.z) == pytest.approx(
        origin[2] + np.nanmedian(raster(tmp_path / "map", "height").values), abs=0.01
    )
    corners = np.array(
        [one["geometry"]["coordinates"][0][0] for one in json.loads((tmp_path / "a.geojson").read_text())["features"]]
    )
    assert np.median(np.linalg.norm(corners[:, None] - globe, axis=2).min(axis=1)) < 3e-6  # degrees: about 30 cm


def test_the_limits_on_exports(tmp_path, short_map):
    out = shutil.copytree(short_map, tmp_path / "map")
    shutil.copy(out / "tiles" / "0_0.tile", out / "tiles" / "6000_200.tile")
    assert "over the limit of 400000000" in refused("export", out, "--out", tmp_path / "a.png")
    assert "over the limit of 2000000" in refused("export", out, "--out", tmp_path / "a.tif")
    ok("export", out, "--out", tmp_path / "a.png", "--region", -3.3, 1, 47, 12.5)
    ok("export", out, "--out", tmp_path / "a.tif", "--region", -3.3, 1, 47, 12.5)
    assert cv2.imread(str(tmp_path / "a.png")).shape[:2] == (115, 503)
    with rasterio.open(tmp_path / "a.tif") as tif:
        assert list(tif.bounds) == pytest.approx([-3.3, 1, 47, 12.5])
        assert np.array_equal(tif.read(1)[::-1], raster(short_map).window((-3.3, 1), (115, 503)), equal_nan=True)
    assert "lowest x and y" in refused("export", out, "--out", tmp_path / "a.png", "--region", 9, 0, 1, 5)
    assert ".tif, .png, .yaml, .pcd, .laz" in refused("export", out, "--out", tmp_path / "a.jpg")


def test_a_wide_map_has_its_overviews_beside_it(tmp_path, short_map):
    out = shutil.copytree(short_map, tmp_path / "map")
    shutil.copy(out / "tiles" / "0_0.tile", out / "tiles" / "70_60.tile")
    ok("export", out, "--out", tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as tif:
        assert tif.overviews(1)[:2] == [16, 32]
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as small:
        (value,) = next(small.sample([(2808, 2404)], 1))
    assert value == pytest.approx(np.nanmean(raster(short_map).window((7.2, 3.2), (16, 16))), rel=0.15)
    ok("export", short_map, "--out", tmp_path / "a.tif")
    assert not (tmp_path / "a.tif.ovr").exists()
