"""A finished tile and its file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.store import files

LAYERS = ("reflectivity", "confidence", "height")


@dataclass(frozen=True)
class Tile:
    """Each layer is (400, 400) float32, row 0 at the lowest y, NaN where nothing was seen."""

    reflectivity: Array  # 0..255
    confidence: Array  # inverse variance of the reflectivity for `fused`; the number of returns for other methods
    height: Array  # metres


def write_tile(path: Path, tile: Tile, source: str) -> None:
    """`source` names all that the tile was made from, so that a stale one can be told from its header."""
    # Low bits are only noise, and would be most of the file: 11 are kept of reflectivity's and 5 of confidence's.
    layers = [
        _rounded(tile.reflectivity, 12),
        _rounded(tile.confidence, 18),
        np.rint(tile.height * 128) / np.float32(128),
    ]
    files.write_packet(path, {"source": source}, [files.pack(layers)])


def _rounded(values: Array, bits: int) -> Array:
    whole = np.ascontiguousarray(values, np.float32).view(np.uint32)
    rounded: Array = ((whole + np.uint32(1 << bits - 1)) >> np.uint32(bits) << np.uint32(bits)).view(np.float32)
    return rounded


def read_tile(path: Path) -> Tile:
    with files.reading(path, "'ground-refl reconstruct' makes it again") as file:
        files.read_header(file)
        return Tile(*(layer.reshape(TILE, TILE) for layer in files.unpack(file.read(), ["<f4"] * len(LAYERS))))


def read_source(path: Path) -> str:
    with files.reading(path) as file:
        return str(files.read_header(file)["source"])
