"""Names of files that are not UTF-8, or not one line."""

import json
import os
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import yaml

import forms
from ground_refl_ros import load_config
from ground_refl_ros.printing import encodable, printable
from ground_refl_ros.store import files
from helpers import assert_same_map, ok, refused

ODD = os.fsdecode(b"caf\xe9") + "\u2028a\x85b\nc"
SHOWN, IN_JSON = r"caf\xe9\u2028a\x85b\nc", "caf\\xe9\u2028a\x85b\nc"


def strict_json(text):
    content = json.loads(text)
    json.dumps(content, ensure_ascii=False, allow_nan=False).encode()
    return content


def run(*arguments):
    result = ok(*arguments)
    assert (result.out + result.err).replace("\n", "").isprintable()
    return result.out


@pytest.fixture(scope="module")
def place(tmp_path_factory, short):
    """A recording that is cut short, so that its name is in a warning, with its poses and its map."""
    place = tmp_path_factory.mktemp("names") / ODD
    place.mkdir()
    (place / f"{ODD}.mcap").write_bytes(forms.write_mcap(place.parent / "whole.mcap", short[1]).read_bytes()[:-40])
    np.savetxt(place / f"{ODD}.tum", short[0].ins)
    assert f"Drive {SHOWN}.mcap" in run("map", *drive(place), "--out", place / ODD)
    return place


def drive(place):
    return place / f"{ODD}.mcap", "--poses", place / f"{ODD}.tum"


def test_only_what_is_not_text_is_escaped():
    assert printable(ODD) == printable(IN_JSON) == SHOWN
    assert encodable({ODD: (ODD, 1, "café 道")}) == {IN_JSON: [IN_JSON, 1, "café 道"]}


def test_the_map_is_the_same_and_its_records_are_text(place, short_map):
    assert_same_map(place / ODD, short_map)
    assert [strict_json(path.read_text())["name"] for path in (place / ODD).glob("drives/*")] == [f"{IN_JSON}.mcap"]
    for path in (place / ODD).rglob("*.piece"):
        with path.open("rb") as file:
            assert b"mcap is cut short" in json.dumps(files.read_header(file), ensure_ascii=False).encode()


def test_reports(place):
    for words in (["inspect", *drive(place)], ["inspect", place / ODD], ["map", *drive(place), "--out", place / ODD]):
        run(*words)
        report = strict_json(run(*words, "--json"))
    assert report["drives"][0]["name"] == f"{IN_JSON}.mcap"
    assert f"{SHOWN}.bag" in refused("inspect", place / f"{ODD}.bag")


def test_calibrate_and_localize(place):
    run("calibrate", *drive(place), "--out", place / f"{ODD} 2.yaml")
    assert (place / f"{ODD} 2.yaml").read_text().splitlines()[1].startswith("# vehicle's axis")
    assert load_config(place / f"{ODD} 2.yaml").mounts
    run("localize", *drive(place), "--map", place / ODD, "--out", place / f"{ODD} 2", "--reference", drive(place)[2])
    assert all(path.read_text() for path in (place / f"{ODD} 2").iterdir() if path.suffix != ".png")


def test_exports(place, tmp_path):
    for command, suffixes in {"export": "png tif yaml", "markings": "tif geojson png", "lanes": "osm geojson"}.items():
        for suffix in suffixes.split():
            run(command, place / ODD, "--out", place / f"{ODD}{command}.{suffix}")
    run("changes", *drive(place), "--map", place / ODD, "--out", place / f"{ODD}changes.tif")
    assert (place / yaml.safe_load((place / f"{ODD}export.yaml").read_text())["image"]).read_bytes()[:2] == b"P5"
    with rasterio.open(shutil.copy(place / f"{ODD}export.tif", tmp_path / "a.tif")) as tif:
        assert np.isfinite(tif.read(1)).any()
    assert strict_json((place / f"{ODD}markings.geojson").read_text())["features"]
    ElementTree.parse(place / f"{ODD}lanes.osm")
    scored = "markings", place / ODD, "--out", tmp_path / "b.tif", "--reference"
    assert run(*scored, place / f"{ODD}markings.tif").count("1.000") == 3
    assert "Completeness  0.000" not in run(*scored, place / f"{ODD}markings.png")  # It is placed by its world file.
    assert "as a raster" in refused(*scored, place / f"{ODD}.mcap")


def test_a_simulated_bag_names_its_file(tmp_path):
    run("simulate", "cruise", "--seconds", 0.3, "--out", tmp_path / ODD)
    (described,) = yaml.safe_load((tmp_path / ODD / "metadata.yaml").read_text()).values()
    assert described["relative_file_paths"] == ["caf_xe9_u2028a_x85b_nc.mcap"]
    assert (tmp_path / ODD / described["relative_file_paths"][0]).is_file()


@pytest.mark.parametrize("name", [ODD, SHOWN], ids=["as it is", "as it is shown"])
def test_a_drive_is_removed_by_its_name(place, tmp_path, name):
    copy = shutil.copytree(place / ODD, tmp_path / ODD)
    run("remove", copy, f"{name}.mcap")
    assert not list(copy.glob("drives/*"))
