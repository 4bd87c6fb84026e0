"""What the ground's height says about it."""

import cv2
import numpy as np

from ground_refl_ros.kernels import Array

_STEP, _WITHIN = 0.07, 0.5  # metres


def uneven(height: Array, resolution: float) -> Array:
    """Where the ground steps or is rough: kerbs, grass, the feet of things."""
    unseen = np.isnan(height)
    low, high = (cv2.medianBlur(np.where(unseen, np.float32(fill), height), 3) for fill in (1e6, -1e6))
    window = np.ones((round(_WITHIN / resolution) | 1,) * 2, np.uint8)
    steps: Array = cv2.dilate(high, window) - cv2.erode(low, window) > _STEP
    return steps
