"""Noise, and what is done about it. Every threshold is in units of the noise itself, so it suits any sensor."""

import cv2
import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.blurs import box_blur
from ground_refl_ros.mapping.perspectives import SIDE
from ground_refl_ros.mapping.poisson import Field, solve

_ROUNDS = 2
_STRENGTH, _FLOOR = 0.6, 0.3  # of the gradient prior; the floor keeps flat road from becoming a plateau
_SHARED_ERROR = 0.4  # of a cell's variance
_PULL, _SIGNIFICANT = 2.0, 6.0  # towards the surroundings: in 1 / the ground's variance, and the chi-squared past it
_BLIND = 0.05  # of that pull: a cell with less weight has been seen by nearly blind lasers alone


def shrink(sums: Array, typical: Array) -> tuple[Array, Array]:
    """Each cell's mean, drawn towards its surroundings unless it differs significantly, and the weight of that pull.

    Where only a nearly blind laser has looked, the mean alone could be anything, and one bright echo would be a speck
    of white. So such a cell is never taken to differ significantly. `sums` are (CELLS, 2) of weight * level and of
    weight; `typical` is the mean and the standard deviation of the ground's level.
    """
    near = box_blur(box_blur(sums.reshape(SIDE, SIDE, 2), 5), 5)
    return _shrink(sums.ravel(), near.ravel(), np.float32(typical[0]), np.float32(_PULL / typical[1] ** 2))


@kernel
def _shrink(sums: Array, near: Array, usual: np.float32, faint: np.float32) -> tuple[Array, Array]:
    """The pairs come flat, so that the loop vectorizes."""
    out, pulls, one = np.empty(len(sums) // 2, np.float32), np.empty(len(sums) // 2, np.float32), np.float32(1)
    for i in range(len(out)):
        total, weight = sums[2 * i], sums[2 * i + 1]
        around = (near[2 * i] + np.float32(0.01) * faint * usual) / (near[2 * i + 1] + np.float32(0.01) * faint)
        variance = one / max(weight, np.float32(1e-15))
        gap = total * variance - around
        seen = weight > np.float32(_BLIND) * faint
        excess = max(gap * gap - np.float32(_SIGNIFICANT) * variance, np.float32(0)) if seen else np.float32(0)
        pull = one / (one / faint + np.float32(3) * excess)
        out[i], pulls[i] = (total + pull * around) / (weight + pull), pull if weight > 0 else np.float32(0)
    return out, pulls


def temper(image: Array, confidence: Array, typical: Array) -> Array:
    """Draw the broad level towards the usual one where the ground was poorly seen. Detail is kept.

    A part of a laser's error is the same over metres, so no number of cells averages it out, and it shows as blotches.
    """
    known = np.sign(confidence)
    layers = cv2.merge([one.reshape(SIDE, SIDE) for one in (image * known, confidence, known)])
    coarse = cv2.GaussianBlur(cv2.resize(layers, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA), (9, 9), 1.5)
    level, weight, seen = cv2.split(coarse + np.float32(1e-20))
    doubt = _SHARED_ERROR * seen / (_SHARED_ERROR * seen + weight * typical[1] ** 2)
    blotches = cv2.resize((doubt * (level / seen - typical[0])).astype(np.float32), (SIDE, SIDE))
    tempered: Array = image - blotches.reshape(-1)
    return tempered


def scatter_factor(residuals: Array) -> Array:
    """By how much the lasers agree better than their noise foretold, hereabouts: well on asphalt, badly on grass.

    `residuals` are (CELLS, 2): each cell's weighted squared residuals, and their degrees of freedom.
    """
    near = box_blur(residuals.reshape(SIDE, SIDE, 2), 11).reshape(-1, 2) + np.float32(0.1)
    factor: Array = np.clip(near[:, 1] / near[:, 0], 0.25, 4)
    return factor


def variance_within(image: Array) -> Array:
    """About how much the ground varies inside each cell, from how much it varies around it."""
    smooth = cv2.GaussianBlur(image.reshape(SIDE, SIDE), (3, 3), 0.7)
    span = cv2.morphologyEx(smooth, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)).reshape(-1)
    variance: Array = span * span * np.float32(0.05)
    return variance


def denoise(field: Field, image: Array, confidence: Array, tolerance: float) -> Array:
    """Expect each gradient to be about as large as those around it are, and solve again.

    Flat road is then smoothed as far as its noise calls for, while an edge of paint is hardly touched, and is
    smoothed only along itself.
    """
    for _ in range(_ROUNDS):
        weight = field.weight.copy()
        for axis, step in ((1, 1), (2, field.columns)):
            squares = _squared_steps(image, confidence, step).reshape(-1, field.columns, 2)
            around = cv2.GaussianBlur(squares, (5, 5), 0.8).ravel()
            _stiffen(weight[axis], around, confidence, step)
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
def _stiffen(weight: Array, around: Array, confidence: Array, step: int) -> None:
    sure = confidence[step:]
    for i in range(len(sure)):
        stiffness = np.float32(_STRENGTH) * around[2 * i + 1] / (around[2 * i] + np.float32(_FLOOR))
        weight[i] += stiffness if (confidence[i] > 0) & (sure[i] > 0) else np.float32(0)
