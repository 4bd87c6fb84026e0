"""A map against the simulator's truth."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.store.mosaic import Raster


@dataclass(frozen=True)
class Truth:
    """As `Simulation.true_map` gives it."""

    reflectivity: Array
    paint: Array
    road: Array
    corner: Array

    @classmethod
    def load(cls, bag: Path) -> "Truth":
        with np.load(f"{bag}.truth.npz") as stored:
            return cls(**stored)

    def under(self, raster: Raster) -> Array:
        """The raster on the truth's grid."""
        return raster.window((self.corner[0], self.corner[1]), (self.road.shape[0], self.road.shape[1]))

    def decibels(self, raster: Raster, cells: Array | None = None) -> float:
        """Signal to error on the road after the best gain and offset: -10 log10(1 - r^2)."""
        values = self.under(raster)
        used = self.road & np.isfinite(values) & (True if cells is None else cells)
        return -10 * math.log10(1 - np.corrcoef(values[used], self.reflectivity[used])[0, 1] ** 2)
