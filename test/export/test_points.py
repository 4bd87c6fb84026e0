import shutil

import laspy
import numpy as np
import pytest
from pypcd4 import PointCloud

from ground_refl_ros import export_map
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.tiles import Tile, write_tile
from helpers import ok, raster


def read(path):
    if path.suffix == ".pcd":
        return PointCloud.from_path(path).numpy(("x", "y", "z", "intensity"))
    las = laspy.read(path)
    return np.column_stack([las.xyz, las.intensity / 256])


@pytest.mark.parametrize("suffix", [".pcd", ".laz"])
def test_each_cell_is_a_point(tmp_path, short_map, suffix):
    ok("export", short_map, "--out", out := tmp_path / f"a{suffix}", "--region", -3, 1, 12, 9)
    greys, heights = (raster(short_map, name).window((-3, 1), (80, 150)) for name in ("reflectivity", "height"))
    rows, columns = np.nonzero(np.isfinite(greys))
    true = np.column_stack([columns / 10 - 2.95, rows / 10 + 1.05, heights[rows, columns], greys[rows, columns]])
    found = read(out)
    assert found[np.lexsort(found[:, :2].round(2).T)] == pytest.approx(true, abs=0.003)


@pytest.mark.parametrize("suffix", [".pcd", ".laz"])
def test_points_are_of_every_level_and_stay_exact_far_from_the_origin(tmp_path, short_map, suffix):
    folder = MapFolder.open(shutil.copytree(short_map, tmp_path / "map"))
    shutil.rmtree(folder.path / "tiles")
    ones, bridge = np.ones((400, 400), np.float32), np.indices((400, 400))[0] < 100
    tile = Tile(20 * ones, ones, 6 * ones * bridge, below=(Tile(20 * ones, ones, 0 * ones),))
    write_tile(folder.tile_path((12_000, 130_000)), tile, "", 0.1)
    for level, (high, low) in {None: (1, 4), "highest": (1, 3), "lowest": (0, 4)}.items():
        export_map(folder.path, out := tmp_path / f"a{suffix}", level=level)
        found = read(out)
        assert [np.sum(found[:, 2] == z) for z in (6, 0)] == [40_000 * high, 40_000 * low]
        assert found[:, :2].min(axis=0) == pytest.approx([480_000.05, 5_200_000.05], abs=0.001)
