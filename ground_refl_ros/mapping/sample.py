"""A bounded sample of one vehicle's perspectives over many tiles, from which its lasers are compared."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.perspectives import CELLS, Entries, Perspectives

TILES = 10
_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Sample:
    """Entries as in `Perspectives`, in no order, with cells numbered across the tiles."""

    ids: Array  # (P,)
    image: Array  # (N,) uint16 index into ids
    cell: Array  # (N,) uint32
    mean: Array
    count: Array
    cells: int


def draw(tiles: Iterable[Perspectives], entries: int) -> Sample:
    """Keep every k-th cell, with all of its lasers. `entries` is about how many the tiles hold."""
    stride = next(k for k in range(-(-entries // _ENTRIES), 10**9) if k > 0 and k % 2 and k % 3)  # so no whole column
    per_tile = CELLS // stride + 1
    kept = np.arange(CELLS)
    kept = np.where(kept % stride == 0, kept // stride, -1).astype(np.int32)
    parts = [_thin(one.ids, one.entries, kept, k * per_tile) for k, one in enumerate(tiles)]
    perspective, cell, mean, count = (np.concatenate(column) for column in zip(*parts, strict=True))
    present = np.bincount(perspective, minlength=1) > 0
    image = (np.cumsum(present) - 1).astype(np.uint16)[perspective]
    return Sample(np.flatnonzero(present), image, cell, mean, count, len(parts) * per_tile)


@kernel
def _thin(ids: Array, entries: Entries, kept: Array, first: int) -> tuple[Array, Array, Array, Array]:
    starts, cell, mean, count = entries
    size, n = len(cell) + 1, np.uint64(0)
    perspective, cells = np.empty(size, np.uint16), np.empty(size, np.uint32)
    means, counts = np.empty(size, np.float32), np.empty(size, np.float32)
    for p in range(len(ids)):
        for i in range(starts[p], starts[p + 1]):
            perspective[n], cells[n], means[n], counts[n] = ids[p], first + kept[cell[i]], mean[i], count[i]
            n += np.uint64(kept[cell[i]] >= 0)
    return perspective[:n].copy(), cells[:n].copy(), means[:n].copy(), counts[:n].copy()
