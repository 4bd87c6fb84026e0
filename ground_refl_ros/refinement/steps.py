"""Steps in the given positions, as when a receiver regains its fix. No vehicle changes its velocity so."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ground_refl_ros.kernels import Array

_LEAST_STEP = 0.1  # metres; the adjustment mends smaller ones
_ACCELERATION = 10.0  # m/s2, more than tyres give
_JITTER = 8.0  # times the usual surprise, which uneven stamps cause
_RAREST = 2.0  # seconds between steps, on average; any more often, and they are how these poses move
_NEIGHBOURS = 9  # poses whose median velocity is taken as the true one


@dataclass(frozen=True)
class Steps:
    times: Array  # (N,) the stamp of the first pose after each
    moves: Array  # (N, 3) metres

    def total(self, times: Array) -> Array:
        """(K, 3): the sum of the steps up to each time."""
        sums: Array = np.vstack([np.zeros(3), np.cumsum(self.moves, axis=0)])
        return sums[np.searchsorted(self.times, times, "right")]


def find_steps(times: Array, positions: Array) -> Steps:
    seconds = np.diff(times)[:, None]
    moves = np.diff(positions, axis=0)
    surprise = moves - median_filter(moves / seconds, (_NEIGHBOURS, 1), mode="mirror") * seconds
    size = np.linalg.norm(surprise, axis=1)
    stepped = size > _LEAST_STEP + _JITTER * np.median(size) + _ACCELERATION * seconds[:, 0] ** 2
    if stepped.sum() > max((times[-1] - times[0]) / _RAREST, 2):
        stepped[:] = False
    return Steps(times[1:][stepped], surprise[stepped])
