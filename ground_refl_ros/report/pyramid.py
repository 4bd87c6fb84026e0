"""Pictures of tiles at every zoom, within a budget of bytes.

A picture at level k is as many pixels as a tile is cells, and covers 2**k tiles a side.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.store.mosaic import bounds

_QUALITY = 85
_HALF = TILE // 2


def in_order(keys: Iterable[Key]) -> list[Key]:
    """Those that share a picture at any level come together, so that few are open at a time."""
    return sorted(keys, key=lambda key: [(key[0] >> level, key[1] >> level) for level in range(31, -1, -1)])


def top_level(keys: Iterable[Key]) -> int:
    """At which the map is no larger than a picture."""
    low, high = bounds(keys)
    return max(high[0] - low[0], high[1] - low[1]).bit_length()


@dataclass
class Pyramid:
    """Of one layer. It is fed BGRA images, north up, in the order of `in_order`."""

    top: int
    worth: float  # its share of the budget, beside the other layers
    finest: int = 0
    pictures: dict[tuple[int, int, int], bytes] = field(default_factory=dict)  # WebP, by level, x and y
    size: int = 0  # bytes
    _open: dict[int, tuple[Key, Array]] = field(default_factory=dict)

    def add(self, key: Key, image: Array, level: int = 0) -> None:
        if level >= self.finest:
            picture = cv2.imencode(".webp", image, [cv2.IMWRITE_WEBP_QUALITY, _QUALITY])[1].tobytes()
            self.pictures[level, key[0], key[1]] = picture
            self.size += len(picture)
        if level == self.top:
            return
        parent = key[0] // 2, key[1] // 2
        if level + 1 in self._open and self._open[level + 1][0] != parent:
            self._close(level + 1)
        whole = self._open.setdefault(level + 1, (parent, np.zeros_like(image)))[1]
        row, column = (1 - key[1] % 2) * _HALF, key[0] % 2 * _HALF
        whole[row : row + _HALF, column : column + _HALF] = _halved(image)

    def finish(self) -> None:
        while self._open:
            self._close(min(self._open))

    def coarsen(self) -> None:
        self.finest += 1
        self.pictures = {place: one for place, one in self.pictures.items() if place[0] >= self.finest}
        self.size = sum(map(len, self.pictures.values()))

    def _close(self, level: int) -> None:
        self.add(*self._open.pop(level), level)


def keep_within(pyramids: Mapping[str, Pyramid], budget: int) -> None:
    """The layer that is largest for its worth gives up its finest level."""
    while sum(one.size for one in pyramids.values()) > budget:
        if not (able := [one for one in pyramids.values() if one.finest < one.top]):
            return
        max(able, key=lambda one: one.size / one.worth).coarsen()


def _halved(image: Array) -> Array:
    """What is clear lends no colour. A road stays opaque from far out, where it is narrower than a pixel."""
    opacity = image[..., 3:].astype(np.float32)
    sums = cv2.resize(np.dstack([image[..., :3] * opacity, opacity]), (_HALF, _HALF), interpolation=cv2.INTER_AREA)
    colours = sums[..., :3] / np.maximum(sums[..., 3:], 1e-6)
    return np.dstack([colours, np.minimum(2 * sums[..., 3], 255)]).round().astype(np.uint8)
