import json
import shutil

import numpy as np
import pytest

from ground_refl_ros import Config, ConfigError, read_map
from ground_refl_ros.config import Poses
from ground_refl_ros.sensing.geodesy import Georeference, choose_georeference
from ground_refl_ros.store.folder import MapFolder
from helpers import ok, refused

MUNICH, SYDNEY = np.array([48.0, 11.5, 500.0]), np.array([-33.9, 151.2, 0.0])


@pytest.mark.parametrize(
    ("crs", "fix", "said"),
    [
        ("EPSG:3857", MUNICH, r"by 49\.\d%.*EPSG:32632"),  # 1 / cos(48 degrees)
        ("EPSG:3857", SYDNEY, r"by 2[01]\.\d%.*EPSG:32756"),
        ("EPSG:32630", MUNICH, r"by 1\.4%.*EPSG:32632"),  # 14.5 degrees from its meridian
        ("EPSG:6933", MUNICH, "EPSG:32632"),  # Areas are true in it, and lengths are not.
        ("EPSG:32617", np.array([0.0, 9.0, 0.0]), "EPSG:32632"),  # It has no coordinates there.
        ("EPSG:3857", None, "UTM zone"),
    ],
)
def test_a_crs_whose_metres_are_not_the_grounds_is_refused(crs, fix, said):
    with pytest.raises(ConfigError, match=said):
        choose_georeference(None, Poses(crs=crs), fix)


@pytest.mark.parametrize(
    ("crs", "fix"),
    [
        *((f"EPSG:{code}", MUNICH) for code in (32632, 32633, 25832, 31468, 3035)),
        ("EPSG:32756", SYDNEY),
        ("EPSG:27572", np.array([47.0, 2.0, 0.0])),  # from the meridian of Paris, in grads
        ("EPSG:3460", np.array([-16.8, 180.0, 0.0])),
        ("+proj=tmerc +lon_0=11 +datum=WGS84", MUNICH),
    ],
)
def test_grids_serve_in_their_own_land(crs, fix):
    assert choose_georeference(None, Poses(crs=crs), fix).projected == crs
    assert choose_georeference(None, Poses(crs=crs), None).projected == crs


def test_plain_poses_are_judged_where_they_start(tmp_path):
    def start(crs, x, y):
        MapFolder.for_writing(tmp_path, None, Config(), Georeference(projected=crs), np.array([[0, x, y, 0]]))

    start("EPSG:32632", 690e3, 5320e3)
    with pytest.raises(ConfigError, match=r"by 1\.2%.*EPSG:32634"):  # x^2 / 2R^2, 1000 km from the meridian
        start("EPSG:32632", 1500e3, 5320e3)
    with pytest.raises(ConfigError, match="outside"):
        start("EPSG:32632", 1e9, 0)


def test_no_map_is_made_in_web_mercator_but_a_stored_one_serves(tmp_path, short_bag, short_map):
    setting = "--set", "poses.crs=EPSG:3857"
    assert "distorts lengths" in refused("map", short_bag, "--out", tmp_path / "new", *setting)
    old = shutil.copytree(short_map, tmp_path / "old")
    (old / "map.json").write_text(json.dumps(json.loads((old / "map.json").read_text()) | {"crs": "EPSG:3857"}))
    assert read_map(old).crs == "EPSG:3857"
    ok("export", old, "--out", tmp_path / "a.tif")
    assert "distorts lengths" in ok("localize", short_bag, "--map", old, "--out", tmp_path / "out", *setting).err
