import shutil
from unittest import mock

import numpy as np
import pytest

from ground_refl_ros import build_map
from ground_refl_ros.config import Markings
from ground_refl_ros.export.layer import Layer
from ground_refl_ros.mapping import fusion
from ground_refl_ros.mapping.perspectives import MARGIN, SIDE, TILE
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.quality import Truth
from ground_refl_ros.simulation.scenes import Scene
from ground_refl_ros.store.catalog import Catalog
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows import reconstruction
from ground_refl_ros.workflows.reconstruction import compare_lasers, read_blocks
from helpers import fingerprint, ok, raster, simulation
from strokes import against_labels


def test_fused_beats_the_others_and_reconstruct_goes_back_and_forth(tmp_path, survey, survey_map):
    truth, out, decibels = Truth.load(survey), shutil.copytree(survey_map, tmp_path / "map"), {}
    seen = raster(survey_map, "confidence").values > 0
    for method in ("mean", "calibrated", "paper", "fused"):
        ok("reconstruct", out, "--method", method)
        decibels[method] = truth.decibels(raster(out))
        assert np.isfinite(raster(out).values[seen]).all()
    assert decibels["fused"] > decibels["calibrated"] + 3 > decibels["mean"] + 5
    assert fingerprint(out) == fingerprint(survey_map)


def test_neighbouring_tiles_agree_where_they_meet(survey_map):
    """The first column of a tile's margin is its neighbour's first column, solved from other data."""
    catalog = Catalog(MapFolder.open(survey_map))
    catalog.refresh()
    levels = {name: compare_lasers(leg, "fused") for name, leg in catalog.legs.items()}
    left, right = (
        fusion.reconstruct([(read_blocks(blocks), levels[leg]) for leg, blocks in catalog.plans[key].blocks.items()])[
            0
        ].reshape(SIDE, SIDE)
        for key in [(0, 0), (1, 0)]
    )
    step = np.nanmean(abs(right[:, MARGIN + 1] - right[:, MARGIN]))
    assert np.nanmean(abs(left[:, MARGIN + TILE] - right[:, MARGIN])) < 0.03 * step


def test_a_vehicle_with_half_the_gain_takes_on_the_maps_grey_levels(tmp_path, survey_map):
    other, out = (
        simulation(Scene(speed=30.0), vehicle=2, seconds=4.5, gain=0.5),
        shutil.copytree(survey_map, tmp_path / "map"),
    )
    other.ins = other.truth
    write_bag(tmp_path / "bag", other.messages())
    build_map(tmp_path / "bag", out)
    truth = Truth(**other.true_map())
    before, after = truth.under(raster(survey_map)), truth.under(raster(out))
    asphalt, beyond = truth.road & (truth.paint == 0), np.isnan(before) & (np.arange(before.shape[1]) > 1400)
    assert np.nanmedian(after[asphalt & beyond]) == pytest.approx(np.nanmedian(before[asphalt]), rel=0.05)


def test_a_chain_of_aligned_drives_compares_each_link_once(tmp_path):
    bags, out = [tmp_path / str(number) for number in (1, 2, 3)], tmp_path / "map"
    for number, bag in enumerate(bags, 1):
        write_bag(bag, simulation("cruise", vehicle=number, seconds=1.5).messages())
    with mock.patch.object(reconstruction, "compare_drives", wraps=reconstruction.compare_drives) as compared:
        ok("map", *bags, "--out", out, "--align", "--set", "mapping.refine=never")
    assert compared.call_count == 2
    before = fingerprint(out)
    ok("reconstruct", out)
    assert fingerprint(out) == before


def test_standing_still_gives_a_finite_map(tmp_path):
    still = simulation(Scene(speed=0.0), seconds=1)
    write_bag(tmp_path / "bag", still.messages())
    build_map(tmp_path / "bag", tmp_path / "map")
    values = raster(tmp_path / "map").values
    assert np.isfinite(values).sum() > 5000
    assert np.nanstd(values) < 12  # The lasers' offsets alone spread more than this.


@pytest.mark.parametrize("name", ["town", "carpark"])
def test_real_drives_map_with_no_options(tmp_path, real_bag, shared, name):
    ok("map", real_bag(name), "--out", tmp_path / "map")
    assert np.isfinite(raster(tmp_path / "map").values).sum() > 50_000
    if name == "town":
        paint = Layer.of(MapFolder.open(tmp_path / "map")).paint(Markings()).raster()
        covered, false = against_labels(paint, shared / "drives" / "town_paint.geojson")
        assert (covered > 0.9, false < 0.002) == (True, True)
