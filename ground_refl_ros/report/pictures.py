"""The layers of one tile, in colour."""

from collections import defaultdict

import cv2
import numpy as np

from ground_refl_ros.config import Markings
from ground_refl_ros.export.layer import display_range, shades
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping import baselines
from ground_refl_ros.mapping.perspectives import CORE, SIDE, Key
from ground_refl_ros.mapping.surfaces import on_one_level
from ground_refl_ros.markings.extraction import tile_extractor
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import Block
from ground_refl_ros.store.tiles import LOWEST, Tile

WORTH = {"map": 6.0, "mean": 1.0, "coverage": 0.5, "paint": 1.0, "lower": 2.0}  # each layer's share of the file
MOST_RETURNS = 100  # in a cell, at the top of the coverage's scale
PAINT = "#ff5fa2"
_SAMPLED = 24  # tiles from which the greys are chosen


def coverage_colours() -> list[str]:
    """From one return to MOST_RETURNS, evenly in the logarithm."""
    colours = cv2.applyColorMap(np.linspace(0, 255, 7).astype(np.uint8), cv2.COLORMAP_VIRIDIS).reshape(-1, 3)
    return [f"#{one[::-1].tobytes().hex()}" for one in colours]


class Painter:
    def __init__(self, folder: MapFolder, settings: Markings) -> None:
        self._tile = folder.tile
        self._paint = tile_extractor(self._tile, folder.description, settings)
        self._blocks = defaultdict[Key, list[Block]](list)
        for piece in (one for drive in folder.merged() for one in folder.pieces(drive)):
            for key, block in piece.blocks.items():
                self._blocks[key].append(block)
        keys = folder.keys()
        some = [(key, tile) for key in keys[:: len(keys) // _SAMPLED + 1] if (tile := self._tile(key))]
        self._greys = display_range(np.array([tile.reflectivity for _, tile in some]))
        self._mean_greys = display_range(np.array([self._plain(key, tile)[0] for key, tile in some]))

    def layers(self, key: Key) -> dict[str, Array]:
        """BGRA, north up. A layer that has nothing here is left out."""
        if not (tile := self._tile(key)):
            return {}
        (mean, returns), lowest, paint = self._plain(key, tile), tile.surface(LOWEST), self._paint(key)
        scale = shades(np.log(np.maximum(returns, 1)), (0.0, np.log(MOST_RETURNS)), 255)
        pink = np.full((*scale.shape, 3), list(bytes.fromhex(PAINT[1:]))[::-1], np.uint8)
        layers = {
            "map": (_grey(tile.reflectivity, self._greys), np.isfinite(tile.reflectivity)),
            "mean": (_grey(mean, self._mean_greys), np.isfinite(mean)),
            "coverage": (cv2.applyColorMap(scale, cv2.COLORMAP_VIRIDIS), returns > 0),
            "paint": (pink, np.zeros(scale.shape, bool) if paint is None else paint > 0),
            "lower": (_grey(lowest.reflectivity, self._greys), lowest.height < tile.height - 1),
        }
        return {
            name: np.dstack([colours, shown * np.uint8(255)])[::-1]
            for name, (colours, shown) in layers.items()
            if shown.any()
        }

    def _plain(self, key: Key, tile: Tile) -> tuple[Array, Array]:
        """The mean of the returns on the highest road, and their number."""
        sums, returns = np.zeros((2, SIDE, SIDE), np.float32)
        top = np.pad(tile.height, CORE[0].start, constant_values=np.nan).reshape(-1)
        for block in self._blocks.get(key, ()):
            seen = block.read()
            seen = seen.within(on_one_level(seen.height, top)) if tile.below else seen
            mean, count = (one.reshape(SIDE, SIDE) for one in baselines.reconstruct([(seen, None)]))
            sums, returns = sums + np.nan_to_num(mean) * count, returns + count
        with np.errstate(invalid="ignore"):
            return (sums / returns)[CORE], returns[CORE]


def _grey(values: Array, limits: tuple[float, float]) -> Array:
    return cv2.cvtColor(shades(values, limits, 255), cv2.COLOR_GRAY2BGR)
