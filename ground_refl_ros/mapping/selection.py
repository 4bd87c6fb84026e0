"""Algorithm 1: the few perspectives whose gradient magnitudes best explain the sum of all."""

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.fista import fista, soft_threshold


def lasso(gram: Array, penalty: float, start: Array | None = None, steps: int = 400) -> Array:
    """The w that minimizes |M 1 - M w|^2 / 2 + penalty |w|_1, given gram = M'M."""
    lipschitz = float(np.linalg.eigvalsh(gram)[-1]) if len(gram) <= 128 else float(abs(gram).sum(axis=1).max())
    target = gram.sum(axis=1)
    return fista(
        lambda w: gram @ w - target,
        lambda w: soft_threshold(w, penalty / lipschitz),
        np.zeros(len(gram)) if start is None else start,
        lipschitz,
        steps=steps,
        tolerance=1e-7,
    )


def select(gram: Array, wanted: int) -> Array:
    """Weights with `wanted` that are not zero. The penalty is searched for, since no fixed one suits every scale."""
    if not 0 < wanted < np.count_nonzero(gram.diagonal()):
        return np.ones(len(gram))
    low, high, best = 0.0, float(gram.sum(axis=1).max()), np.ones(len(gram))
    weights = None
    for _ in range(16):
        weights = lasso(gram, (low + high) / 2, weights)
        if np.count_nonzero(weights > 0) >= wanted:
            low, best = (low + high) / 2, weights
        else:
            high = (low + high) / 2
    chosen: Array = np.where(np.argsort(np.argsort(-best)) < wanted, np.maximum(best, 0), 0)
    return chosen
