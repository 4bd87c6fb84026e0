"""The accelerated proximal gradient iteration that all three of the paper's algorithms are cases of."""

import math
from collections.abc import Callable

import numpy as np

from ground_refl_ros.kernels import Array


def soft_threshold(values: Array, threshold: float | Array) -> Array:
    """Algorithm 3 in closed form: the minimizer of |x - values|^2 / 2 + threshold |x|."""
    shrunk: Array = np.sign(values) * np.maximum(abs(values) - threshold, 0)
    return shrunk


def fista(
    gradient: Callable[[Array], Array],
    proximal: Callable[[Array], Array],
    start: Array,
    lipschitz: float,
    *,
    steps: int,
    tolerance: float = 0.0,
) -> Array:
    """Each step, of length 1 / lipschitz, is taken from the momentum point. Ends early on a small relative change."""
    current, ahead, q = start, start, 1.0
    for _ in range(steps):
        fresh = proximal(ahead - gradient(ahead) / lipschitz)
        q, former = (1 + math.sqrt(1 + 4 * q * q)) / 2, q
        change = fresh - current
        current, ahead = fresh, fresh + (former - 1) / q * change
        if np.linalg.norm(change) <= tolerance * np.linalg.norm(current):
            break
    return current
