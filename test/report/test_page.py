"""The report in a real Chromium."""

import re
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

import forms
from browsing import CHROMIUM, chromium
from ground_refl_ros import build_map, load_config, write_report
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.recordings.control_file import read_control_file
from ground_refl_ros.sensing.layouts import GSOF
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows import reporting
from helpers import ROOT, ok, once, raster, refused, simulation

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="there is no chromium on the PATH")
NAME = "</script><img src=x onerror=alert(1)> {{script}} <!--"
PLACE = (9.0, -4.0)


@pytest.fixture(scope="module")
def site(common):
    """A georeferenced bridge, of which one drive has an odd name, a problem and corrected poses."""

    def make(path):
        for scene in ("underpass", "overpass"):
            drive = simulation(replace(simulation(scene).scene, start=-15.0), seconds=3.2)
            write_bag(path / scene, forms.with_gsof(list(drive.messages()), GSOF[1]))
        config = load_config(overrides={"sensors.max_range": 15, "mapping.refine": "never"})
        build_map([path / "underpass", path / "overpass"], path / "map", config=config)
        folder = MapFolder.open(path / "map")
        drive, record = next(iter(folder.drives().items()))
        unsure = Finding.of(Kind.ODOMETRY_UNSURE, (1, 2), PLACE, metres=0.7)
        folder.save_drive(drive, replace(record, name=NAME, findings=[unsure], clock=0.05))
        np.savetxt(folder.returns_path(drive) / "given.tum", np.loadtxt(folder.poses_path(drive)) + np.eye(8)[2])
        assert not write_report(path / "map", path / "report.html").good

    return once(common / "reported", make)


@pytest.fixture(scope="module")
def browser():
    with chromium() as own:
        yield own


@pytest.fixture
def opened(browser):
    """Whatever a test does, the page logs no error and asks for nothing but itself."""
    faults, pages = [], []

    def open_page(path, width=1280):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 900}, reduced_motion="reduce"))
        page.set_default_timeout(120_000)
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on(
            "request", lambda one: one.url == path.as_uri() or one.url.startswith("data:") or faults.append(one.url)
        )
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not faults


@pytest.fixture
def page(opened, site):
    return opened(site / "report.html")


def picture(page):
    page.evaluate("Promise.all([...document.images].map(one => one.decode()))")
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return cv2.imdecode(np.frombuffer(page.locator("#map").screenshot(), np.uint8), cv2.IMREAD_COLOR).astype(int)


def said(page):
    return np.array(re.findall(r"-?\d+\.\d+", page.inner_text("#pointer")), float)


def point_at(page, x, y):
    page.locator("#map").hover(position={"x": x, "y": y})
    return said(page)


def until_it_moves(page, key):
    before = page.inner_text("#pointer")
    page.keyboard.press(key)
    page.wait_for_function("before => document.getElementById('pointer').textContent !== before", arg=before)


def test_the_verdict_comes_first_and_a_finding_goes_to_its_place(page):
    assert page.inner_text("h1") == "This map has 1 problem"
    assert page.inner_text("#findings button").startswith(f"{NAME}: LiDAR odometry is unsure")
    assert "What to do: give better poses" in page.inner_text("#findings")
    whole = said(page)
    page.click("#findings button")
    assert said(page)[:2] == pytest.approx(PLACE, abs=0.06)
    page.click("#whole")
    assert said(page) == pytest.approx(whole)
    rows = page.locator("#drives tbody tr").all_inner_texts()
    assert len(rows) == 2
    assert all(words in rows[0] for words in (NAME, "velodyne_0", "1.10, 0.35, 1.90 m", "Corrected by +50 ms"))
    page.click("#drives button")
    assert said(page) != pytest.approx(whole)


def test_the_cell_under_the_pointer_is_the_map_s(page, site):
    page.uncheck("#layer-placed")
    page.click("#findings button")
    shown, (first, second) = picture(page)[..., 1], (point_at(page, *place) for place in [(100, 100), (800, 600)])
    assert (second - first)[:2] == pytest.approx([35, -25], abs=0.06)  # two pixels a cell
    corner = np.floor(np.array([first[0], second[1]]) * 10 + 0.5) / 10
    true = raster(site / "map").window(corner, (250, 350))[::-1]
    drawn, known = shown[100:600:2, 100:800:2], np.isfinite(true)
    assert np.corrcoef(drawn[known], true[known])[0, 1] > 0.85
    longitude, latitude = MapFolder.open(site / "map").description.georeference.longitude_latitude(first[None])[0]
    assert first[2:] == pytest.approx([latitude, longitude], abs=2e-7)
    metres = float(page.inner_text(".leaflet-control-scale-line").removesuffix(" m"))
    assert page.locator(".leaflet-control-scale-line").bounding_box()["width"] == pytest.approx(20 * metres, abs=1)


def test_each_layer_draws_and_has_a_key(page):
    page.uncheck("#layer-placed")
    plain = picture(page)
    for name in ("mean", "coverage", "placed", "given", "sharpness", "paint", "lanes", "lower"):
        page.check(f"#layer-{name}")
        assert (abs(picture(page) - plain).max(axis=2) > 20).sum() > 100, name
        assert page.is_visible(f"div:has(> label > #layer-{name}) > .key")
        page.click("#layer-map" if name in ("mean", "coverage") else f"#layer-{name}")
        assert abs(picture(page) - plain).max() < 20, name


def test_it_measures_and_gives_the_start_of_a_control_file(page, tmp_path):
    places = [point_at(page, *one)[:2] for one in [(200, 300), (500, 100)]]
    for tool in ("#measure", "#pick"):
        page.click(tool)
        for x, y in [(200, 300), (500, 100)]:
            page.locator("#map").click(position={"x": x, "y": y})
        if tool == "#measure":
            assert float(page.inner_text("#hint").split()[1]) == pytest.approx(
                np.hypot(*np.subtract(*places)), abs=0.03
            )
    page.locator("#map").click(position={"x": 400, "y": 400})
    page.click("#undo")
    page.fill("#control-file", page.input_value("#control-file").replace(",,", ",48.1,11.6"))
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(tmp_path / "control.csv")
    assert read_control_file(tmp_path / "control.csv")
    rows = np.genfromtxt(tmp_path / "control.csv", delimiter=",", names=True)
    assert np.column_stack([rows["map_x"], rows["map_y"]]) == pytest.approx(np.array(places), abs=0.01)


def test_it_works_by_keyboard(page):
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    assert said(page)[:2] == pytest.approx(PLACE, abs=0.06)
    while page.evaluate("document.activeElement.id") != "measure":
        page.keyboard.press("Tab")
    for key in ("Enter", "Enter"):
        page.keyboard.press(key)
    until_it_moves(page, "ArrowRight")
    page.keyboard.press("Enter")
    assert page.inner_text("#hint") == "Distance: 4.00 m"
    page.keyboard.press("Escape")
    assert page.get_attribute("#measure", "aria-pressed") == "false"
    page.keyboard.press("Equal")
    page.wait_for_selector("#map.close")


def test_it_fits_a_phone(opened, site):
    page = opened(site / "report.html", 360)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("#map").bounding_box()["width"] > 320


def test_it_says_when_detail_is_given_up(opened, site, tmp_path, monkeypatch):
    assert "Every cell of 10 cm" in opened(site / "report.html").inner_text("#detail")
    monkeypatch.setattr(reporting, "_BUDGET", 20_000)
    ok("report", site / "map", "--out", tmp_path / "small.html")
    page = opened(tmp_path / "small.html")
    assert re.search(r"given up .* reflectivity [24]0 cm", page.inner_text("#detail"))
    assert picture(page).max() > 200
    assert ".html" in refused("report", site / "map", "--out", tmp_path / "a.pdf")


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_map_and_its_tiles_alone_have_a_report(opened, tmp_path, version):
    path = shutil.copytree(ROOT / "test" / "store" / f"version_{version}", tmp_path / "map")
    for name in ("whole", "tiles"):
        ok("report", path, "--out", tmp_path / f"{name}.html")
        page = opened(tmp_path / f"{name}.html")
        assert f"version {version}" in page.inner_text("#facts")
        assert page.locator("img.leaflet-tile").count()
        assert page.is_enabled("#layer-mean") == (name == "whole")
        for folder in ("perspectives", "drives"):
            shutil.rmtree(path / folder, ignore_errors=True)
