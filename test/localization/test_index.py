"""The index of places, on a map of more tiles than are ever searched."""

import shutil
import threading
from dataclasses import replace

import cv2
import numpy as np
import pytest

from ground_refl_ros.config import Localization
from ground_refl_ros.errors import MapError
from ground_refl_ros.localization import places
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.mapping import constellations
from ground_refl_ros.simulation.scenes import SCENES
from ground_refl_ros.store import files, place_index
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.tiles import Tile, write_tile
from helpers import simulation
from visits import Outcome, ground, localized

SCENE = replace(SCENES["cruise"], start=25.0)


def grain(seed):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).normal(0, 20, (400, 400)).astype(np.float32), (0, 0), 2.5)
    return Tile(30 + noise, noise * 0 + 1, noise * 0)


@pytest.fixture(scope="module")
def city(tmp_path_factory, survey_map):
    """One true street, and eighty tiles of other ground."""
    folder = MapFolder.open(shutil.copytree(survey_map, tmp_path_factory.mktemp("city") / "map"))
    for k in range(80):
        write_tile(folder.tile_path((10 + k % 10, k // 10)), grain(k), "", 0.1)
    place_index.update_index(folder)
    return folder


@pytest.fixture
def copy(tmp_path, city):
    return MapFolder.open(shutil.copytree(city.path, tmp_path / "map", copy_function=shutil.copyfile))


def search(folder, monkeypatch):
    """The outcome of a start with no first guess, and the tiles that its first search looked at."""
    looked_at, in_tile = [], places.Places._in_tile
    monkeypatch.setattr(places.Places, "_in_tile", lambda *given: looked_at.append(given[1]) or in_tile(*given))
    drive = simulation(SCENE, vehicle=2, sensors=2, seconds=1.2, flaws=["unplaced"])
    return Outcome(localized(ground(drive), folder, 2)[0], drive.truth), set(looked_at)


def test_a_large_map_is_searched_only_where_the_index_says(copy, monkeypatch):
    monkeypatch.setattr(places, "_SHORTLIST", 5)
    outcome, looked_at = search(copy, monkeypatch)
    assert outcome.states[-1] == "tracking"
    assert outcome.worst_tracking < 0.05
    assert len(looked_at) <= 5


def test_a_damaged_index_is_named_and_does_not_stop_a_search_and_is_made_again(city, copy, monkeypatch, caplog):
    copy.places_path.write_bytes(copy.places_path.read_bytes()[:-99])
    outcome, looked_at = search(copy, monkeypatch)
    assert outcome.states[-1] == "tracking"
    assert looked_at == set(copy.keys())
    assert "places.index is damaged" in caplog.text
    place_index.update_index(copy)
    assert copy.places_path.read_bytes() == city.places_path.read_bytes()


@pytest.mark.parametrize("column", ["tile", "code"])
def test_entries_that_point_outside_are_refused(copy, column):
    index = place_index.read_index(copy)
    getattr(index.entries, column)[-1] = 2**31
    files.write_packet(copy.places_path, {}, [files.pack([index.tiles, index.sketches, *index.entries])])
    with pytest.raises(MapError, match="damaged"):
        place_index.read_index(copy)


def test_an_update_reads_only_the_changed_tiles_and_gives_what_a_new_index_holds(copy, monkeypatch):
    def content():
        index = place_index.read_index(copy)
        return sorted(zip(*index.tiles[index.entries.tile].T, index.entries.code, *index.entries[2:], strict=True))

    changed = [(10 + k % 10, 6 + k // 10) for k in range(40)]
    for k, key in enumerate(changed):
        write_tile(copy.tile_path(key), grain(100 + k), "", 0.1)
    copy.tile_path((10, 0)).unlink()
    assert set(place_index.read_index(copy).lacking(place_index.sizes_of(copy))) == set(changed)
    read, tile = [], MapFolder.tile
    monkeypatch.setattr(MapFolder, "tile", lambda folder, key: read.append(key) or tile(folder, key))
    place_index.update_index(copy)
    assert sorted(read) == sorted(changed)
    updated = content()
    copy.places_path.unlink()
    place_index.update_index(copy)
    assert updated == content()


@pytest.mark.parametrize("quarters", [1, 2, 3])
def test_triangles_keep_their_codes_when_the_ground_is_turned(quarters):
    image, none = grain(0).reflectivity, np.zeros((400, 400), np.uint8)
    first, second = (constellations.triangles_of_tile(np.rot90(image, k).copy(), none, 0.1) for k in (0, quarters))
    assert len(first.codes) > 1000
    assert np.isin(first.codes, second.codes).mean() > 0.95


def test_a_new_first_guess_cancels_a_search_that_is_under_way(city, monkeypatch):
    began, gate, looked_at = threading.Event(), threading.Event(), []

    def in_tile(_, key, *rest):
        looked_at.append(key)
        began.set()
        gate.wait()
        return []

    monkeypatch.setattr(places.Places, "_in_tile", in_tile)
    localizer = Localizer(city, Localization(), live=True)
    try:
        for points in ground(simulation(SCENE, vehicle=2, seconds=2.0, flaws=["unplaced"])):
            localizer.add(points)
            if localizer._seeker._running:
                break
        assert began.wait(120)
        localizer.restart((0.0, 0.0, 0.0))
    finally:
        gate.set()
    localizer._seeker._running.result()
    assert len(looked_at) == 1
