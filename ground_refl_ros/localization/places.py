"""Every position and heading on the map at which a view might have been taken.

The view's sketch is correlated with those of the tiles that the index names, and of any that it lacks. Only headings
that make their lines and walls parallel are tried, and the one that the index suggests.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ground_refl_ros.errors import MapError, log
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.local_map import LocalMap
from ground_refl_ros.localization.shortlist import Shortlist
from ground_refl_ros.mapping import constellations
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.mapping.sketch import CELL, draw_sketch, side_of
from ground_refl_ros.sensing import rigid
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.place_index import PlaceIndex, read_index, sizes_of
from ground_refl_ros.store.tiles import read_sketch

TURNS = 90  # headings in a half turn
_VIEW = 24.0  # metres around the vehicle
_SHORTLIST = 48  # tiles. A map that has no more is searched whole.
_PAGED_TILES = 1024  # sketches that are kept in memory, of about 6 kB each
_KNOWN = 8.0  # of the weight of a view's cells, in a square metre of ground that is well known
_NEAR = 3.0  # metres in which most of the ground must be known, for a vehicle to be there
_LEAST_ROOM = 20  # such cells, for a tile to be searched
_PARALLEL = 0.5  # how far the lines' likeness must rise from its mean towards its peak
_DIRECTED = 1.25  # that peak over the mean, below which lines say nothing and every heading is tried
_TRIES = 1500  # of a tile at a heading, that any map may take. The rings of a sparse sensor can outweigh its lines.
_APART = 3  # cells between peaks that count as different places
_A_TILE = 2  # peaks


@dataclass(frozen=True, order=True)
class Candidate:
    score: float
    x: float
    y: float
    turn: float  # of the view, about the vehicle


class Places:
    def __init__(self, folder: MapFolder) -> None:
        self._side = side_of(TILE * folder.resolution)
        self._cell = TILE * folder.resolution / self._side
        self._half = math.ceil(_VIEW / self._cell)
        self._size = cv2.getOptimalDFTSize(self._side + 2 * self._half)
        self._sketch = functools.lru_cache(_PAGED_TILES)(functools.partial(_read, folder))
        sizes = sizes_of(folder)
        index = _index_of(folder) if len(sizes) > _SHORTLIST else PlaceIndex.empty(folder.resolution)
        self._tiles, self._unindexed, self._shortlist = len(sizes), index.lacking(sizes), Shortlist(index, self._cell)

    def candidates(self, ground: LocalMap, uprights: LocalMap, most: int, stop: Callable[[], bool]) -> list[Candidate]:
        """The likeliest places, from the best down."""
        spectrum = functools.cache(lambda turn: cv2.dft(self._drawn(ground, uprights, turn * math.pi / TURNS)))
        sketch = self._drawn(ground, uprights, 0.0)
        directions, hints = _directions(sketch), dict[Key, float | None].fromkeys(self._unindexed)
        if len(hints) < self._tiles:
            view = sketch[: 2 * self._half, : 2 * self._half]
            hints.update(self._shortlist.tiles(_triangles(ground, uprights), view, _SHORTLIST))
        tiles = (self._in_tile(key, spectrum, directions, hint) for key, hint in hints.items() if not stop())
        return heapq.nlargest(most, itertools.chain.from_iterable(tiles))

    def _in_tile(
        self, key: Key, spectrum: Callable[[int], Array], directions: Array, hint: float | None
    ) -> Iterator[Candidate]:
        side, half, image = self._side, self._half, self._around(key)
        near = round(_NEAR / self._cell) | 1
        room = cv2.blur((image != 0).astype(np.float32), (near, near))[half : half + side, half : half + side] > 0.8
        if room.sum() < _LEAST_ROOM:
            return
        turns, whole = _parallel(_directions(image), directions, _TRIES // self._tiles), cv2.dft(image)
        if hint is not None:
            turns = np.union1d(turns, (round(hint / math.pi * TURNS) + np.arange(-1, 2)) % TURNS)
        scores = np.empty((2, len(turns), side, side), np.float32)
        for k, turn in enumerate(turns):
            # A half turn mirrors the view, which makes a convolution of the correlation.
            ahead, behind = (
                cv2.idft(cv2.mulSpectrums(whole, spectrum(int(turn)), 0, conjB=flag), flags=cv2.DFT_REAL_OUTPUT)
                for flag in (True, False)
            )
            scores[0, k], scores[1, k] = ahead[:side, :side], behind[2 * half - 1 :, 2 * half - 1 :][:side, :side]
        best = scores.max(axis=(0, 1)) * room
        for _ in range(_A_TILE):
            row, column = divmod(int(best.argmax()), side)
            flipped, k = divmod(int(scores[:, :, row, column].argmax()), len(turns))
            x, y = (np.array(key) * side + [column, row]) * self._cell
            yield Candidate(float(best[row, column]), x, y, math.pi * (turns[k] / TURNS + flipped))
            best[max(row - _APART, 0) : row + _APART + 1, max(column - _APART, 0) : column + _APART + 1] = 0

    def _around(self, key: Key) -> Array:
        """The tile's sketch, with as much of its neighbours' as can be seen from it."""
        side, half, reach = self._side, self._half, -(-self._half // self._side)
        steps = range(-reach, reach + 1)
        whole = np.block([[self._sketch((key[0] + x, key[1] + y)) for x in steps] for y in steps])
        image, seen = np.zeros((self._size,) * 2, np.float32), slice(reach * side - half, (reach + 1) * side + half)
        image[: side + 2 * half, : side + 2 * half] = whole[seen, seen]
        return image

    def _drawn(self, ground: LocalMap, uprights: LocalMap, turn: float) -> Array:
        """The view's sketch, in the corner of an image of the transform's size."""
        side, image = 2 * self._half, np.zeros((self._size,) * 2, np.float32)
        image[:side, :side] = draw_sketch(*_images(ground, uprights, turn, self._cell, side))
        return image


def _images(ground: LocalMap, uprights: LocalMap, turn: float, cell: float, side: int) -> tuple[Array, Array]:
    """As `draw_sketch` takes them, with the vehicle in the middle."""

    def sums(xy: Array, *weights: Array) -> list[Array]:
        cells = (xy @ (rigid.turn(turn).T / cell).astype(np.float32) + side // 2).astype(np.int32)
        index = cells[:, 1] * side + cells[:, 0]
        return [np.bincount(index, one, side * side).reshape(side, side).astype(np.float32) for one in weights]

    total, weight = sums(ground.xy, ground.value * ground.weight, ground.weight)
    standing = np.minimum(sums(uprights.xy, uprights.value)[0] / 2, 1)
    return np.dstack([total, weight]) / np.maximum(weight, np.float32(_KNOWN * cell**2))[..., None], standing


def _triangles(ground: LocalMap, uprights: LocalMap) -> constellations.Triangles:
    """About the vehicle."""
    images = _images(ground, uprights, 0.0, constellations.CELL, 2 * round(_VIEW / constellations.CELL))
    found = constellations.triangles_of(*images, constellations.OF_A_VIEW)
    return replace(found, corners=found.corners - _VIEW * (1 + 1j))


def _index_of(folder: MapFolder) -> PlaceIndex:
    try:
        return read_index(folder)
    except MapError as error:
        log.warning("%s. Until then, every tile is searched", error)
        return PlaceIndex.empty(folder.resolution)


def _read(folder: MapFolder, key: Key) -> Array:
    with suppress(MapError):  # Not there, or damaged, which tracking says when it comes to it.
        if (sketch := read_sketch(folder.tile_path(key), folder.resolution)) is not None:
            return sketch
    return np.zeros((side_of(TILE * folder.resolution),) * 2, np.int8)


def in_view(local: LocalMap) -> LocalMap:
    """The part that the index compares."""
    return local.where(np.hypot(*local.xy.T) < _VIEW - CELL)


def _directions(image: Array) -> Array:
    """(TURNS,) how much of an image's lines runs each way."""
    dx, dy = cv2.Scharr(image, -1, 1, 0), cv2.Scharr(image, -1, 0, 1)
    # Edges that do not go on for a few metres cancel here.
    cosine, sine = (cv2.blur(one, (9, 9))[::3, ::3].ravel() for one in (dx * dx - dy * dy, 2 * dx * dy))
    bins = np.rint(np.arctan2(sine, cosine) * (TURNS / 2 / np.pi)).astype(np.intp) % TURNS
    return np.bincount(bins, (cosine.astype(np.float64) ** 2 + sine**2), TURNS)


def _parallel(theirs: Array, ours: Array, least: int) -> Array:
    """The turns of the view that lay its lines along the map's: at least so many."""
    likeness = np.fft.irfft(np.fft.rfft(theirs) * np.fft.rfft(ours).conj(), TURNS)
    mean, peak = likeness.mean(), likeness.max()
    needed = mean + _PARALLEL * (peak - mean) if peak > _DIRECTED * mean else -np.inf
    return np.argsort(-likeness)[: max(least, int((likeness >= needed).sum()))]
