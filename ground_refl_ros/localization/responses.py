"""The localizing vehicle's own lasers, levelled as it drives. It needs to share none with the mapping vehicle."""

import math

import numpy as np

from ground_refl_ros.kernels import Array, inlined, kernel
from ground_refl_ros.localization.correction import Correction
from ground_refl_ros.localization.prior import Patch, sample
from ground_refl_ros.localization.revolutions import Revolution
from ground_refl_ros.mapping.baselines import READINGS, fill_table
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.sensor import PER_SENSOR

_MEMORY = 0.95  # of the sums, from one revolution to the next
_ENOUGH = 60.0
_STRIDE = 3


class Responses:
    """Until the pose is known a laser is scaled by its own mean and spread; after that it is fitted to the map."""

    def __init__(self, *, calibrate: bool = False) -> None:
        self._own, self._against_map = np.zeros((0, 3)), np.zeros((0, 6))
        self._calibrate = calibrate
        self._tally = np.zeros((0, 2, READINGS))

    def hear(self, revolution: Revolution) -> None:
        missing = (max(sweep.slot for sweep in revolution.sweeps) + 1) * PER_SENSOR - len(self._own)
        if missing > 0:
            self._own, self._against_map = (
                np.pad(one, ((0, missing), (0, 0))) for one in (self._own, self._against_map)
            )
            self._tally = np.pad(self._tally, ((0, missing * self._calibrate), (0, 0), (0, 0)))
        self._own *= _MEMORY
        for sweep in revolution.sweeps:
            _add_own(sweep.samples, self._own)

    def learn(self, revolution: Revolution, correction: Correction, patch: Patch) -> None:
        self._against_map *= _MEMORY
        for sweep in revolution.sweeps:
            placement = correction.placement(sweep, patch.origin(correction.position), patch.resolution)
            _add_pairs(sweep.samples, placement, patch.reflectivity, patch.trust, self._against_map, self._tally)

    def forget_map(self) -> None:
        self._against_map[:] = 0

    def lines(self) -> Array:
        """(perspectives, 3) float32: level = a + b * reading, and the weight of one return."""
        return _lines(self._own, self._against_map)

    def calibration(self) -> Array:
        """(perspectives, 256): Levinson and Thrun's table, against the map, as they would build it."""
        lines = self.lines()
        table: Array = lines[:, :1] + lines[:, 1:2] * np.arange(READINGS, dtype=np.float32)
        known = np.flatnonzero(self._against_map[:, 0] > _ENOUGH)
        table[known] = fill_table(self._tally[known, 0], self._tally[known, 1])
        return table

    def agreement(self, revolution: Revolution, correction: Correction, patch: Patch) -> tuple[Array, Array]:
        """Correlation of this revolution alone with what changes in the map along the vehicle, and across it.

        Also how large each would be by chance.
        """
        sums, lines = np.zeros((2, 4)), self.lines()
        shifts = (rigid.turn(-correction.heading) * (0.3 / patch.resolution)).astype(np.float32)
        for sweep in revolution.sweeps:
            placement = correction.placement(sweep, patch.origin(correction.position), patch.resolution)
            _add_products(sweep.samples, placement, lines, patch.reflectivity, patch.detail, shifts, sums)
        scale = np.sqrt(sums[:, 1] * sums[:, 2] + 1e-12)
        return sums[:, 0] / scale, np.sqrt(sums[:, 3]) / scale


@inlined
def locate(one: Array, placement: Array) -> tuple[np.float32, np.float32]:
    """A sample's column and row, by the (2, 4) matrix of `Correction.placement`."""
    x = placement[0, 0] * one["x"] + placement[0, 1] * one["y"] + placement[0, 2] * one["time"] + placement[0, 3]
    return x, placement[1, 0] * one["x"] + placement[1, 1] * one["y"] + placement[1, 2] * one["time"] + placement[1, 3]


@kernel
def _add_own(samples: Array, sums: Array) -> None:
    for one in samples[::_STRIDE]:
        row, y = sums[one["perspective"]], one["reading"]
        row[0], row[1], row[2] = row[0] + 1, row[1] + y, row[2] + y * y


@kernel
def _add_pairs(samples: Array, placement: Array, image: Array, trust: Array, sums: Array, tally: Array) -> None:
    for one in samples[:: 1 if len(tally) else _STRIDE]:
        column, row = locate(one, placement)
        x, y = np.float64(sample(image, column, row)), np.float64(one["reading"])
        if x == x:
            w, m = trust[int(row), int(column)], sums[one["perspective"]]
            m[0], m[1], m[2] = m[0] + w, m[1] + w * x, m[2] + w * x * x
            m[3], m[4], m[5] = m[3] + w * y, m[4] + w * x * y, m[5] + w * y * y
            if len(tally):
                tally[one["perspective"], 0, round(y)] += x
                tally[one["perspective"], 1, round(y)] += 1


@kernel
def _add_products(
    samples: Array, placement: Array, lines: Array, image: Array, detail: Array, shifts: Array, sums: Array
) -> None:
    for one in samples[:: len(samples) // 2000 + 1]:
        column, row = locate(one, placement)
        here, line = sample(image, column, row), lines[one["perspective"]]
        blur = here - sample(detail, column, row)
        for k in range(2):
            dx, dy = shifts[k, 0], shifts[k, 1]
            away = (sample(image, column + dx, row + dy) + sample(image, column - dx, row - dy)) * np.float32(0.5)
            a, b = line[0] + line[1] * one["reading"] - blur, here - away
            if b == b:
                sums[k, 0] += line[2] * a * b
                sums[k, 1] += line[2] * a * a
                sums[k, 2] += line[2] * b * b
                sums[k, 3] += (line[2] * a * b) ** 2


@kernel
def _lines(own: Array, pairs: Array) -> Array:
    lines, fitted, heard = np.zeros((len(own), 3), np.float32), 0, 0
    for p in range(len(own)):
        heard += own[p, 0] > _ENOUGH
        fitted += pairs[p, 0] > _ENOUGH
    for p in range(len(own)):
        if 3 * fitted > heard:
            if pairs[p, 0] > _ENOUGH / 3:
                _, x, xx, y, xy, yy = pairs[p] / pairs[p, 0]
                xx, xy, yy = xx - x * x, xy - x * y, yy - y * y
                if xx > 1e-9 and yy > 1e-9 and xy > 0.02 * math.sqrt(xx * yy):
                    gain = xy / xx
                    lines[p, 0], lines[p, 1] = x - y / gain, 1 / gain
                    lines[p, 2] = gain * gain / max(yy - gain * xy, 0.02 * yy)
        elif own[p, 0] > 3:
            y = own[p, 1] / own[p, 0]
            spread = math.sqrt(max(own[p, 2] / own[p, 0] - y * y, 0.0))
            if spread > 1e-3:
                lines[p, 0], lines[p, 1], lines[p, 2] = -y / spread, 1 / spread, 1.0
    return lines
