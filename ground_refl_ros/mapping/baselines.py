"""What the paper is compared with: the plain mean, and the mean after Levinson and Thrun's calibration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import Perspectives, rows_of, total
from ground_refl_ros.mapping.sample import Sample

READINGS = 256
_ENOUGH = 20.0  # cells behind a table entry before it is believed without its neighbours


@dataclass(frozen=True)
class IntensityTable:
    ids: Array  # (P,)
    table: Array  # (P + 1, 256) float32: what each reading stands for; the last row serves unknown lasers

    def look_up(self, one: Perspectives) -> Array:
        row = rows_of(one.ids, self.ids)[one.image]
        low = np.minimum(one.mean.astype(np.int64), READINGS - 2)
        value: Array = self.table[row, low] + (one.mean - low) * (self.table[row, low + 1] - self.table[row, low])
        return value.astype(np.float32)


def fit_calibration(sample: Sample) -> IntensityTable:
    """For each laser and reading, the mean of the other lasers' returns in the cells where it read that."""
    others = np.bincount(sample.cell, sample.count, sample.cells)[sample.cell] - sample.count
    their_sum = (
        np.bincount(sample.cell, sample.mean * sample.count, sample.cells)[sample.cell] - sample.mean * sample.count
    )
    shared = others > 0.5
    slot = sample.image[shared].astype(np.int64) * READINGS + np.rint(sample.mean[shared]).astype(np.int64)
    size = len(sample.ids) * READINGS
    cells = np.bincount(slot, minlength=size).reshape(-1, READINGS)
    sums = np.bincount(slot, their_sum[shared] / others[shared], size).reshape(-1, READINGS)
    return IntensityTable(sample.ids, np.vstack([fill_table(sums, cells), np.arange(READINGS)]).astype(np.float32))


def fill_table(sums: Array, cells: Array) -> Array:
    """Means of (P, 256) sums. Rare readings borrow from their neighbours; a laser never compared stays as it is."""
    readings = np.arange(READINGS)
    nearness = 1 / (1 + (readings[:, None] - readings) ** 4.0)
    borrowed = (sums @ nearness + 1e-15 * readings) / (cells @ nearness + 1e-15)
    table: Array = (sums + _ENOUGH * borrowed) / (cells + _ENOUGH)
    return table


def reconstruct(legs: Sequence[tuple[Perspectives, IntensityTable | None]]) -> tuple[Array, Array]:
    """(CELLS,) mean of the returns, calibrated if there is a table, and their number."""
    sums = sum(total(one.cell, (table.look_up(one) if table else one.mean) * one.count) for one, table in legs)
    returns = np.sum([one.returns() for one, _ in legs], axis=0)
    with np.errstate(invalid="ignore"):
        return sums / returns, returns
