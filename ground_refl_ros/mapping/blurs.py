"""Means over small squares."""

import cv2
import numpy as np

from ground_refl_ros.kernels import Array


def box_blur(image: Array, side: int) -> Array:
    """As `cv2.blur` of a float32 image, but summed in single precision, which is a little faster."""
    taps = np.full(side, 1 / side, np.float32)
    return cv2.sepFilter2D(image, -1, taps, taps)
