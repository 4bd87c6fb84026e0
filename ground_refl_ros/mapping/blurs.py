"""Means over small squares, and the part of an image that is worth filtering."""

import cv2
import numpy as np

from ground_refl_ros.kernels import Array


def box_blur(image: Array, side: int) -> Array:
    """As `cv2.blur` of a float32 image, but summed in single precision, which is a little faster."""
    taps = np.full(side, 1 / side, np.float32)
    return cv2.sepFilter2D(image, -1, taps, taps)


def occupied(mask: Array, border: int) -> tuple[slice, slice]:
    """The box around a bool image's true cells, and a border. A road seldom fills its tile."""
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    return np.s_[max(top - border, 0) : top + height + border, max(left - border, 0) : left + width + border]
