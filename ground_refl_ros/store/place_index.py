"""The index of places: the tiles' triangles in the order of their codes, and the sketches that they are checked on.

It is derived, and only says where to look. A tile that it lacks, or that has changed since, is simply searched.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ground_refl_ros.errors import MapError
from ground_refl_ros.jobs import Runner, in_turn
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.constellations import CODES, triangles_of_tile
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.mapping.sketch import side_of, sketch_tile
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder

UNINDEXED = 24  # tiles that may be missing from it. So few are searched faster than it is written.
WHOLE = 2**16  # of a tile's side, or of a turn, in an entry
_CURE = "'ground-refl reconstruct' makes it again"


class IndexEntries(NamedTuple):
    """A triangle each."""

    code: Array  # uint32, rising
    tile: Array  # uint32
    x: Array  # uint16: its first corner, in the tile
    y: Array
    bearing: Array  # uint16: of its longest side from there


_TYPES = ("<u4", "<u4", "<u2", "<u2", "<u2")


@dataclass(frozen=True)
class PlaceIndex:
    tiles: Array  # (N, 3) int64: each one's key, and the bytes of its file
    sketches: Array  # (N, side, side) int8
    entries: IndexEntries

    @classmethod
    def empty(cls, resolution: float) -> "PlaceIndex":
        side, entries = side_of(TILE * resolution), IndexEntries(*(np.zeros(0, kind) for kind in _TYPES))
        return cls(np.zeros((0, 3), np.int64), np.zeros((0, side, side), np.int8), entries)

    @property
    def keys(self) -> list[Key]:
        return [(x, y) for x, y, _ in self.tiles.tolist()]

    def lacking(self, sizes: dict[Key, int]) -> list[Key]:
        indexed = set(map(tuple, self.tiles.tolist()))
        return [key for key, size in sizes.items() if (*key, size) not in indexed]


def sizes_of(folder: MapFolder) -> dict[Key, int]:
    """A packed tile hardly changes without changing its size, and unlike its time that survives a copy."""
    sizes, keys = {}, folder.keys()
    for key in keys:
        with suppress(OSError):  # It has just been dropped.
            sizes[key] = folder.tile_path(key).stat().st_size
    return sizes


def read_index(folder: MapFolder) -> PlaceIndex:
    if not folder.places_path.exists():
        return PlaceIndex.empty(folder.resolution)
    with files.reading(folder.places_path, _CURE) as file:
        files.read_header(file)
        tiles, sketches, *columns = files.unpack(file.read(), ["<i8", "i1", *_TYPES])
        side, entries = side_of(TILE * folder.resolution), IndexEntries(*columns)
        index = PlaceIndex(tiles.reshape(-1, 3), sketches.reshape(len(tiles) // 3, side, side), entries)
        if len(set(map(len, entries))) > 1 or (entries.tile >= len(index.tiles)).any():
            raise ValueError("its entries do not fit its tiles")
        if (entries.code[1:] < entries.code[:-1]).any() or (entries.code >= CODES).any():
            raise ValueError("its codes are out of order")
    return index


def update_index(folder: MapFolder, run: Runner = in_turn) -> None:
    """Only the tiles that it lacks are read. One that is damaged is made anew."""
    sizes = sizes_of(folder)
    try:
        before = read_index(folder)
    except MapError:
        before = PlaceIndex.empty(folder.resolution)
        folder.places_path.unlink(missing_ok=True)
    if len(lacking := before.lacking(sizes)) <= UNINDEXED:
        return
    parts = [before, *filter(None, run(_of_tile, ((folder, key, sizes[key]) for key in lacking)))]
    files.write_packet(folder.places_path, {}, (files.pack([array]) for array in _joined(parts, sizes)))


def _of_tile(folder: MapFolder, key: Key, size: int) -> PlaceIndex | None:
    try:
        tile = folder.tile(key)
    except MapError:  # Whoever needs a damaged tile says so.
        return None
    if tile is None:
        return None
    images = tile.reflectivity, tile.uprights, folder.resolution
    found, metres = triangles_of_tile(*images), TILE * folder.resolution
    shares = found.corners.real / metres, found.corners.imag / metres, np.angle(found.sides) / (2 * np.pi)
    places = ((share * WHOLE).astype(np.int64).astype(np.uint16) for share in shares)
    entries = IndexEntries(found.codes.astype(np.uint32), np.zeros(len(found.codes), np.uint32), *places)
    return PlaceIndex(np.array([[*key, size]]), sketch_tile(*images)[None], entries)


def _joined(parts: list[PlaceIndex], sizes: dict[Key, int]) -> Iterator[Array]:
    """The file's arrays, less the tiles that have changed or gone. They grow with the map, so one comes at a time."""
    tiles = np.concatenate([one.tiles for one in parts])
    kept = np.array([sizes.get((x, y)) == size for x, y, size in tiles.tolist()], bool)
    yield tiles[kept]
    yield np.concatenate([one.sketches for one in parts])[kept]
    firsts = np.cumsum([0, *(len(one.tiles) for one in parts[:-1])]).astype(np.uint32)
    tile = np.concatenate([one.entries.tile + first for one, first in zip(parts, firsts, strict=True)])
    codes, _, *places = zip(*(one.entries for one in parts), strict=True)
    order = np.argsort(np.concatenate(codes), kind="stable")
    order = order[kept[tile][order]]
    yield np.concatenate(codes)[order]
    yield (np.cumsum(kept) - 1).astype(np.uint32)[tile[order]]
    yield from (np.concatenate(column)[order] for column in places)
