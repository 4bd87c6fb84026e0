"""Lines in an image: how far a short, straight strip rises above the strips on both sides of it."""

import functools
from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros.kernels import Array

_DIRECTIONS = 12
_FINE = 5  # samples a cell, along each axis, with which a strip is drawn


@dataclass(frozen=True)
class Strip:
    """In cells."""

    length: float
    width: float
    aside: float  # from its middle to those of the strips beside it


@dataclass(frozen=True)
class Ridges:
    """In the best direction at each cell."""

    rise: Array  # above the brighter side
    level: Array  # the strip's own mean
    direction: Array  # an index

    @property
    def angle(self) -> Array:
        return self.direction * np.float32(np.pi / _DIRECTIONS)


def find_ridges(image: Array, strip: Strip) -> Ridges:
    """`image` has no NaN."""
    best, level, direction = np.full_like(image, -np.inf), np.zeros_like(image), np.zeros(image.shape, np.uint8)
    for index in range(_DIRECTIONS):
        mean = cv2.filter2D(image, -1, _kernel(strip, index))
        rise = mean - np.maximum(*_beside(mean, index, strip.aside))
        better = rise > best
        best, level, direction = (
            np.maximum(best, rise),
            np.where(better, mean, level),
            np.where(better, index, direction),
        )
    return Ridges(best, level, direction.astype(np.uint8))


def profiles(image: Array, ridges: Ridges, where: Array, steps: Array) -> Array:
    """(cells of a mask, steps): an image, at those distances in cells across the ridge."""
    from scipy.ndimage import map_coordinates

    (rows, columns), angles = np.nonzero(where), ridges.direction[where] * (np.pi / _DIRECTIONS)
    places = [rows[:, None] + np.outer(np.cos(angles), steps), columns[:, None] - np.outer(np.sin(angles), steps)]
    sampled: Array = map_coordinates(image, places, order=1, mode="nearest")
    return sampled


def _beside(image: Array, index: int, aside: float) -> list[Array]:
    normal = aside * np.array([-np.sin(index * np.pi / _DIRECTIONS), np.cos(index * np.pi / _DIRECTIONS)])
    middle = (np.array(image.shape[::-1]) - 1) / 2
    return [cv2.getRectSubPix(image, image.shape[::-1], tuple(middle + side * normal)) for side in (1, -1)]


@functools.cache
def _kernel(strip: Strip, index: int) -> Array:
    side, angle = int(strip.length) + 1 | 1, index * np.pi / _DIRECTIONS
    y, x = (np.indices((side * _FINE,) * 2) + 0.5) / _FINE - side / 2
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    inside = ((abs(along) <= strip.length / 2) & (abs(across) <= strip.width / 2)).reshape(side, _FINE, side, _FINE)
    weights: Array = (inside.sum(axis=(1, 3)) / inside.sum()).astype(np.float32)
    return weights
