"""A finished tile and its file."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.mapping.sketch import side_of, sketch_tile
from ground_refl_ros.store import files

LAYERS = ("reflectivity", "confidence", "height")
HIGHEST, LOWEST = 0, 99  # depths of a surface
_CURE = "'ground-refl reconstruct' makes it again"


@dataclass(frozen=True)
class Tile:
    """Each layer is (400, 400) float32, row 0 at the lowest y, NaN where nothing was seen, of the highest road."""

    reflectivity: Array  # 0..255
    confidence: Array  # for `fused` the inverse variance, which is 0 in a filled gap; else the number of returns
    height: Array  # metres
    uprights: Array = field(default_factory=lambda: np.zeros((TILE, TILE), np.uint8))  # the root of their returns
    below: tuple["Tile", ...] = ()  # the other surfaces, from the top down: see mapping.surfaces

    def surface(self, depth: int) -> "Tile":
        return replace((self, *self.below)[min(depth, len(self.below))], uprights=self.uprights, below=())

    @cached_property
    def crossing_heights(self) -> Array:
        """Each surface's height, where they differ. For a tile that has several."""
        stacked = self.below[0].height < self.height - 1
        return np.array([np.median(one.height[stacked]) if stacked.any() else 0.0 for one in (self, *self.below)])

    def depth_at(self, height: float) -> int:
        """That of the surface that is nearest to a height."""
        return (
            int(abs(self.crossing_heights - min(height, self.crossing_heights[0])).argmin()) if self.below else HIGHEST
        )


def write_tile(path: Path, tile: Tile, source: str, resolution: float) -> None:
    """`source` names all that the tile was made from, so that a stale one can be told from its header."""
    arrays = [*_stored(tile), tile.uprights]
    for above, lower in zip((tile, *tile.below), tile.below, strict=False):
        shared = (abs(lower.height - above.height) <= 1) | (np.isnan(lower.height) & np.isnan(above.height))
        marked = replace(lower, confidence=np.nan_to_num(lower.confidence))  # So an unknown cell is its own too.
        arrays += [np.where(shared, np.float32(np.nan), one) for one in _stored(marked)]
    sketch = files.pack([sketch_tile(tile.reflectivity, tile.uprights, resolution)])
    header = {"source": source, "surfaces": 1 + len(tile.below), "sketch": len(sketch)}
    files.write_packet(path, header, [files.pack(arrays), sketch])


def _stored(tile: Tile) -> list[Array]:
    """Low bits are only noise, and would be most of the file: 11 are kept of reflectivity's and 5 of confidence's."""
    return [
        _rounded(tile.reflectivity, 12),
        _rounded(tile.confidence, 18),
        np.rint(tile.height * 128) / np.float32(128),
    ]


def _rounded(values: Array, bits: int) -> Array:
    whole = np.ascontiguousarray(values, np.float32).view(np.uint32)
    rounded: Array = ((whole + np.uint32(1 << bits - 1)) >> np.uint32(bits) << np.uint32(bits)).view(np.float32)
    return rounded


def read_tile(path: Path) -> Tile:
    with files.reading(path, _CURE) as file:
        surfaces, layers = int(files.read_header(file).get("surfaces", 0)), ["<f4"] * len(LAYERS)
        # Format 1 names no surfaces. The sketch comes last, and is read only so that its damage shows.
        types = [*layers, "u1", *layers * min(surfaces - 1, LOWEST), "i1"] if surfaces else layers
        stored = [one for _, one in zip(types, files.unpack(file.read(), types), strict=True)]
        arrays = [one.reshape(TILE, TILE) for one in (stored[:-1] if surfaces else stored)]
    top = Tile(arrays[0], arrays[1], arrays[2])
    found = [replace(top, uprights=arrays[3]) if surfaces else top]
    for first in range(4, len(arrays), len(LAYERS)):
        named, own = zip(LAYERS, arrays[first:], strict=False), np.isfinite(arrays[first + 1])
        reflectivity, confidence, height = (np.where(own, one, getattr(found[-1], name)) for name, one in named)
        found.append(Tile(reflectivity, np.where(np.isnan(height), height, confidence), height))
    return replace(found[0], below=tuple(found[1:]))


def read_sketch(path: Path, resolution: float) -> Array | None:
    """Only the file's end is read. None for a tile of format 1."""
    with files.reading(path, _CURE) as file:
        if not (size := int(files.read_header(file).get("sketch", 0))):
            return None
        file.seek(-size, 2)
        return files.unpack(file.read(), ["i1"])[0].reshape((side_of(TILE * resolution),) * 2)


def read_source(path: Path) -> str:
    with files.reading(path) as file:
        return str(files.read_header(file)["source"])
