import shutil
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given

from ground_refl_ros import MapError, read_map
from ground_refl_ros.mapping.perspectives import SIDE, TILE
from ground_refl_ros.store import files, pieces, tiles
from ground_refl_ros.store.locks import WRITER, locked
from ground_refl_ros.store.records import PieceFacts
from helpers import ROOT, cli, damaged, damages, fingerprint, ok, perspectives, refused

STORED = ROOT / "test" / "store" / "version_1"


@pytest.fixture
def copy(tmp_path, short_map):
    return shutil.copytree(short_map, tmp_path / "map")


def test_pieces_and_tiles_read_back(tmp_path):
    random = np.random.default_rng(0)
    one = perspectives(
        {
            k: np.where(random.random((SIDE, SIDE)) < 0.1, random.uniform(0, 255, (SIDE, SIDE)), np.nan)
            for k in (3, 32767)
        },
        7,
    )
    pieces.write_piece(tmp_path / "a", [((-3, 9), one)], PieceFacts())
    back = pieces.read_piece(tmp_path / "a").blocks[-3, 9].read()
    for name in ("ids", "starts", "cell", "mean", "count", "height"):
        assert np.allclose(getattr(back, name), getattr(one, name), rtol=0, atol=0.008, equal_nan=True)
    layer = np.where(random.random((TILE, TILE)) < 0.5, random.uniform(1, 255, (TILE, TILE)), np.nan).astype(np.float32)
    tiles.write_tile(tmp_path / "b", tiles.Tile(layer, layer, layer), "source", 0.1)
    for name, tolerance in zip(tiles.LAYERS, (3e-4, 0.02, 4e-3), strict=True):
        assert np.allclose(getattr(tiles.read_tile(tmp_path / "b"), name), layer, rtol=tolerance, equal_nan=True)


@pytest.mark.parametrize("pattern", ["tiles/*.tile", "perspectives/*/*.piece", "map.json", "drives/*.json"])
@given(damage=damages)
def test_damaged_files_give_the_projects_own_error(shelf, pattern, damage):
    out = shutil.copytree(STORED, shelf / "damaged", dirs_exist_ok=True)
    path = next(out.glob(pattern))
    path.write_bytes(damaged(path.read_bytes(), damage))
    with suppress(MapError):
        assert np.array_equal(read_map(out).values, read_map(STORED).values, equal_nan=True)
    with suppress(MapError):
        for block in pieces.read_piece(next(out.glob("perspectives/*/*.piece"))).blocks.values():
            assert np.isfinite(block.read().mean).all()
    assert cli("inspect", out).code in (0, 1)


def test_a_crafted_piece_cannot_index_outside_a_tile(tmp_path):
    one = perspectives({0: np.ones((SIDE, SIDE))})
    one.cell[-1] = 2**31
    pieces.write_piece(tmp_path / "a", [((0, 0), one)], PieceFacts())
    with pytest.raises(MapError, match="inconsistent"):
        pieces.read_piece(tmp_path / "a").blocks[0, 0].read()


def test_a_damaged_tile_is_shown_and_reconstruct_mends_it(copy, short_map, tmp_path):
    path = copy / "tiles" / "0_0.tile"
    path.write_bytes(path.read_bytes()[:-99])
    assert "0_0.tile is damaged" in ok("inspect", copy).out
    assert "reconstruct" in refused("export", copy, "--out", tmp_path / "a.png")
    ok("reconstruct", copy)
    assert fingerprint(copy) == fingerprint(short_map)


def test_a_newer_format_is_refused(copy, tmp_path):
    (copy / "map.json").write_text((copy / "map.json").read_text().replace('"version": 3', '"version": 4'))
    assert "upgrade" in refused("export", copy, "--out", tmp_path / "a.png")


def test_a_map_without_perspectives_is_used_but_never_overwritten(copy, tmp_path, short_bag, visit):
    shutil.rmtree(copy / "perspectives")
    shutil.rmtree(copy / "returns")
    before = fingerprint(copy)
    ok("localize", short_bag, "--map", copy, "--out", tmp_path / "out")
    assert "lacks the perspectives" in refused("map", visit, "--out", copy)
    assert "lacks the perspectives" in refused("reconstruct", copy, "--method", "mean")
    assert fingerprint(copy) == before
    shutil.rmtree(copy / "drives")
    assert "lacks the perspectives" in refused("map", visit, "--out", copy)


def test_two_writers_are_kept_apart(copy, short_bag):
    with locked(copy, WRITER):
        assert "another process" in refused("map", short_bag, "--out", copy)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def chunks():
        yield b"new"
        raise OSError(28, "No space left on device")

    files.write_bytes(tmp_path / "a", [b"old"])
    with pytest.raises(MapError, match="No space"):
        files.write_bytes(tmp_path / "a", chunks())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
