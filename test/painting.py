"""Roads that are drawn, and not driven."""

import numpy as np

from ground_refl_ros.config import Markings
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.reading import read_road
from ground_refl_ros.roads.spots import find_spots


def grid(width, height):
    """The x and y of each cell."""
    return np.indices((10 * height, 10 * width))[::-1] / 10


def way(x, y):
    return curves.resampled(np.column_stack([x, y, np.zeros(len(x))]), 1.0)


def straight(start, end, y):
    return way([start, end], [y, y])


def read(paint, ways=(), height=0.0):
    image = (30 + 25 * paint + np.random.default_rng(0).normal(0, 0.5, paint.shape)).astype(np.float32)
    return read_road([find_spots(image, np.zeros_like(image) + height, 0.1, Markings())], list(ways))
