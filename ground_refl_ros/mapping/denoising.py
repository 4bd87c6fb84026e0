"""Edge-preserving denoising, as a prior on the gradients that is added to the Poisson problem."""

import cv2
import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.poisson import Field, solve

ROUNDS, FLOOR, GAIN, BLUR = 2, 0.3, 1.0, 0.8


def denoise(field: Field, image: Array, confidence: Array, strength: float, tolerance: float) -> Array:
    """Expect each gradient to be about as large as those around it are, and solve again.

    Flat road is then smoothed as far as its noise calls for, while an edge of paint is hardly touched, and is
    smoothed only along itself. Nothing here has a unit, so it suits any sensor.
    """
    for _ in range(ROUNDS):
        weight = field.weight.copy()
        for axis, step in ((1, 1), (2, field.columns)):
            squares = _squared_steps(image, confidence, step).reshape(-1, field.columns, 2)
            around = cv2.GaussianBlur(squares, (5, 5), BLUR).reshape(-1, 2)
            _stiffen(weight[axis], around, confidence, step, np.float32(strength * GAIN), np.float32(FLOOR))
        weight[1, field.columns - 1 :: field.columns] = 0
        image = solve(Field(weight, field.weighted, field.columns), image, tolerance=tolerance)
    return image


@kernel
def _squared_steps(image: Array, confidence: Array, step: int) -> Array:
    """(cells, 2): each edge's weight * gradient^2, and its weight."""
    out = np.zeros((len(image), 2), np.float32)
    ahead, sure = image[step:], confidence[step:]
    for i in range(len(ahead)):
        weight = confidence[i] * sure[i] / (confidence[i] + sure[i] + np.float32(1e-30))
        out[i, 0], out[i, 1] = weight * (ahead[i] - image[i]) * (ahead[i] - image[i]), weight
    return out


@kernel
def _stiffen(
    weight: Array, around: Array, confidence: Array, step: int, strength: np.float32, floor: np.float32
) -> None:
    sure = confidence[step:]
    for i in range(len(sure)):
        if confidence[i] > 0 and sure[i] > 0:
            weight[i] += strength * around[i, 1] / (around[i, 0] + floor)
