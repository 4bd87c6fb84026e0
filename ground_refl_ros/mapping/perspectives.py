"""Map-perspectives: for each laser, its mean return in each cell of a tile that it saw."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ground_refl_ros.kernels import Array, kernel

TILE = 400  # cells a side
MARGIN = 16  # cells of its neighbours that a tile also keeps, so that it can be solved alone and still join them
SIDE = TILE + 2 * MARGIN
CELLS = SIDE * SIDE
CORE = (slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))

Key = tuple[int, int]  # a tile's corner, in tiles along x and y


class Entries(NamedTuple):
    """Sparse images as kernels take them: `starts` and `cell` as in `Perspectives`, and two float32 for each entry."""

    starts: Array
    cell: Array
    value: Array
    weight: Array


@dataclass(frozen=True)
class Perspectives:
    """Sparse images. Image p holds the entries starts[p]:starts[p + 1], in rising order of cell."""

    ids: Array  # (P,) int64, rising: see sensing.sensor
    starts: Array  # (P + 1,) int64
    cell: Array  # (N,) uint32: row * SIDE + column, margin included; rows go up with y
    mean: Array  # (N,) float32, 0..255
    count: Array  # (N,) float32 returns
    height: Array  # (CELLS,) float32 metres, NaN where unseen
    uprights: Array = field(default_factory=lambda: np.zeros(CELLS, np.uint16))  # returns from what stands in each cell

    @property
    def image(self) -> Array:
        """(N,) the image that each entry belongs to."""
        return np.repeat(np.arange(len(self.ids)), np.diff(self.starts))

    @property
    def entries(self) -> Entries:
        return Entries(self.starts, self.cell, self.mean, self.count)

    def returns(self) -> Array:
        """(CELLS,) returns in each cell."""
        return total(self.cell, self.count)

    def within(self, cells: Array) -> "Perspectives":
        """Only the ground in these (CELLS,) bool cells."""
        kept = cells[self.cell]
        sizes = np.bincount(self.image[kept], minlength=len(self.ids))
        entries = self.cell[kept], self.mean[kept], self.count[kept]
        height = np.where(cells, self.height, np.float32(np.nan))
        return Perspectives(
            self.ids[sizes > 0], np.append(0, np.cumsum(sizes[sizes > 0])), *entries, height, self.uprights
        )


@kernel
def total(cell: Array, values: Array) -> Array:
    out = np.zeros(CELLS, np.float32)
    for i in range(len(cell)):
        out[cell[i]] += values[i]
    return out


def rows_of(ids: Array, known: Array) -> Array:
    """Where each perspective stands among the rising `known` ones, or -1."""
    index = np.searchsorted(known, ids)
    return np.where(np.append(known, -1)[index] == ids, index, -1)


def merge(a: Perspectives, b: Perspectives) -> Perspectives:
    """As if the same lasers' returns had been accumulated together."""
    ids = np.union1d(a.ids, b.ids)
    first, second = (np.append(one.starts[np.searchsorted(one.ids, ids)], len(one.cell)) for one in (a, b))
    entries = _merge(a.entries._replace(starts=first), b.entries._replace(starts=second))
    height = blend_heights(a.height, a.returns(), b.height, b.returns())
    return Perspectives(ids, *entries, height, add_uprights(a.uprights, b.uprights))


def mean_height(some: Sequence[Perspectives]) -> Array:
    height, returns = some[0].height, some[0].returns()
    for one in some[1:]:
        height, returns = blend_heights(height, returns, one.height, one.returns()), returns + one.returns()
    return height


def add_uprights(a: Array, b: Array) -> Array:
    total: Array = a + np.minimum(b, ~a)  # It saturates.
    return total


@kernel
def blend_heights(a: Array, weight_a: Array, b: Array, weight_b: Array) -> Array:
    out = np.empty(CELLS, np.float32)
    for i in range(CELLS):
        both = a[i] + (b[i] - a[i]) * weight_b[i] / (weight_a[i] + weight_b[i])
        out[i] = a[i] if weight_b[i] == 0 else b[i] if weight_a[i] == 0 else both
    return out


@kernel
def _merge(a: Entries, b: Entries) -> tuple[Array, Array, Array, Array]:
    """Both have the same images, some of them empty."""
    starts_a, cell_a, mean_a, count_a = a
    starts_b, cell_b, mean_b, count_b = b
    size, one = len(cell_a) + len(cell_b), np.uint64(1)
    starts, cell = np.zeros(len(starts_a), np.int64), np.empty(size, np.uint32)
    mean, count, n = np.empty(size, np.float32), np.empty(size, np.float32), np.uint64(0)
    for p in range(len(starts) - 1):
        i, end_a = np.uint64(starts_a[p]), np.uint64(starts_a[p + 1])
        j, end_b = np.uint64(starts_b[p]), np.uint64(starts_b[p + 1])
        while i < end_a or j < end_b:
            if j == end_b or (i < end_a and cell_a[i] < cell_b[j]):
                cell[n], mean[n], count[n] = cell_a[i], mean_a[i], count_a[i]
                i += one
            elif i == end_a or cell_b[j] < cell_a[i]:
                cell[n], mean[n], count[n] = cell_b[j], mean_b[j], count_b[j]
                j += one
            else:
                cell[n], count[n] = cell_a[i], count_a[i] + count_b[j]
                mean[n] = (mean_a[i] * count_a[i] + mean_b[j] * count_b[j]) / count[n]
                i, j = i + one, j + one
            n += one
        starts[p + 1] = n
    return starts, cell[:n], mean[:n], count[:n]
