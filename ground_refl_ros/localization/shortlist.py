"""The few tiles of a large map that are worth searching.

Each of the view's triangles that the index has too suggests a pose, and each such pose is tried on a sample of the
view's sketch. One true triangle is enough, and most wrong poses are given up after a few cells.
"""

import math

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.constellations import Triangles
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.store.place_index import WHOLE, IndexEntries, PlaceIndex

_POSES = 400_000  # that are tried at the most, however large the map. The commonest shapes are left out.
_PROBES, _REACH = 512, 11.0  # cells of the view's sketch, and metres from a triangle at which they lie
_CHECK_EVERY, _HOPEFUL = 32, 4.0  # cells, and what they must have found in the sketch on average: about 30 is all


class Shortlist:
    def __init__(self, index: PlaceIndex, cell: float) -> None:
        self._entries, self._cell, self._keys = index.entries, cell, index.keys
        self._side, self._border = index.sketches.shape[1], min(math.ceil(_REACH / cell) + 1, index.sketches.shape[1])
        self._sketches = _bordered(dict(zip(self._keys, index.sketches, strict=True)), self._side, self._border)

    def tiles(self, view: Triangles, sketch: Array, most: int) -> list[tuple[Key, float]]:
        """Where the vehicle may be, from the likeliest down, each with the view's turn there.

        The vehicle is in the middle of the sketch, and the triangles' places count from it.
        """
        entries, codes = self._entries, view.codes.astype(np.uint32)
        spans = np.column_stack([np.searchsorted(entries.code, codes, side) for side in ("left", "right")])
        rarest = np.argsort(counts := spans[:, 1] - spans[:, 0], kind="stable")
        tried = np.sort(rarest[(np.cumsum(counts[rarest]) <= _POSES) & (counts[rarest] > 0)])
        rows, columns = np.nonzero(sketch)
        cells, values = columns + 1j * rows + (1 - len(sketch)) * (0.5 + 0.5j), sketch[rows, columns]
        best = np.zeros((len(self._keys), 4))
        for corner in np.unique(view.corners[tried]):
            own, arms = tried[view.corners[tried] == corner], cells - corner / self._cell
            # A small triangle's bearing is rough, so near cells say more than far ones.
            worth = abs(values) * (1 - abs(arms) / (self._border - 1))
            chosen = np.argsort(-worth)[: min(_PROBES, np.count_nonzero(worth > 0))]
            probes = np.array([arms[chosen].real, arms[chosen].imag, np.sign(values[chosen])], np.float32)
            bearings, sketches = np.angle(view.sides[own]), self._sketches
            _try_poses(spans[own], bearings, probes, corner / self._cell, entries, sketches, self._border, best)
        side, found = self._side, dict[Key, float]()
        for slot in np.argsort(-best[:, 0])[: min(most, np.count_nonzero(best[:, 0]))]:
            (x, y), (_, column, row, turn) = self._keys[slot], best[slot]
            found.setdefault((x + math.floor(column / side), y + math.floor(row / side)), turn)
        return list(found.items())


def _bordered(sketches: dict[Key, Array], side: int, border: int) -> Array:
    """Each with so many cells of its neighbours'."""
    bordered = np.zeros((len(sketches), side + 2 * border, side + 2 * border), np.int8)
    blank, kept = np.zeros((side, side), np.int8), slice(side - border, 2 * side + border)
    for slot, (x, y) in enumerate(sketches):
        rows = [np.hstack([sketches.get((x + dx, y + dy), blank) for dx in (-1, 0, 1)]) for dy in (-1, 0, 1)]
        bordered[slot] = np.vstack(rows)[kept, kept]
    return bordered


@kernel
def _try_poses(
    spans: Array, bearings: Array, probes: Array, corner: complex, entries: IndexEntries, sketches: Array, border: int,
    best: Array,
) -> None:  # fmt: skip
    """Keeps each tile's best score in `best`, with the vehicle's column, row and turn. All is in cells."""
    width, cells, under = np.int32(sketches.shape[1]), sketches.reshape(-1), np.empty(_CHECK_EVERY, np.uint32)
    scale, (along, across, signs) = (width - 2 * border) / WHOLE, (probes[0], probes[1], probes[2])
    for k in range(len(spans)):
        for entry in range(spans[k, 0], spans[k, 1]):
            tile, turn = entries.tile[entry], np.float32(entries.bearing[entry] * (2 * math.pi / WHOLE) - bearings[k])
            x0, y0 = np.float32(entries.x[entry] * scale + border), np.float32(entries.y[entry] * scale + border)
            c, s, score, sketch = np.cos(turn), np.sin(turn), np.float32(0), cells[np.int64(tile) * width * width :]
            for first in range(0, len(signs) - _CHECK_EVERY + 1, _CHECK_EVERY):
                xs, ys, ours = along[first:], across[first:], signs[first:]
                for i in range(_CHECK_EVERY):  # This loop vectorizes as long as it does not read the sketch.
                    under[i] = np.int32(y0 + s * xs[i] + c * ys[i]) * width + np.int32(x0 + c * xs[i] - s * ys[i])
                for i in range(_CHECK_EVERY):
                    score += ours[i] * np.float32(sketch[under[i]])
                if score < _HOPEFUL * (first + _CHECK_EVERY):
                    break
            if score > best[tile, 0]:
                best[tile, 0], best[tile, 3] = score, turn
                best[tile, 1] = x0 - border - c * corner.real + s * corner.imag
                best[tile, 2] = y0 - border - s * corner.real - c * corner.imag
