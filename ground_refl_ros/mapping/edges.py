"""Cleans straight edges along their own direction.

A laser crosses only a part of a cell, so the cells on an edge of paint are the noisiest in the map. Cells at the
same distance from a straight edge hold the same share of paint, so they can be averaged with no blur at all.
"""

import math

import cv2
import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.blurs import box_blur, occupied

_ALONG, _ACROSS, _REACH = 4.0, 0.15, 7  # cells
_COHERENCE = 0.75  # share of the gradients' energy that must lie in one direction
_UNLIKE = 30.0  # chi-squared at which another cell counts half


def straighten(image: Array, sharp: Array, confidence: Array) -> Array:
    """`image`, with its straight edges made anew from `sharp`, which is noisier. All are (rows, columns) float32."""
    box, out = occupied(confidence > 0, _REACH), image.copy()
    out[box] = _straightened(*(np.ascontiguousarray(one[box]) for one in (image, sharp, confidence)))
    return out


def _straightened(image: Array, sharp: Array, confidence: Array) -> Array:
    seen = (confidence > 0).astype(np.float32)
    filled = np.where(confidence > 0, image, box_blur(image * seen, 3) / (box_blur(seen, 3) + np.float32(1e-6)))
    dx, dy = cv2.Scharr(filled, -1, 1, 0, scale=1 / 32), cv2.Scharr(filled, -1, 0, 1, scale=1 / 32)
    xx, xy, yy = (cv2.GaussianBlur(product * seen, (11, 11), 2.5) for product in (dx * dx, dx * dy, dy * dy))
    return _average_along(image, sharp, confidence, xx, xy, yy)


@kernel
def _average_along(image: Array, sharp: Array, confidence: Array, xx: Array, xy: Array, yy: Array) -> Array:
    out = image.copy()
    for row in range(_REACH, len(image) - _REACH):
        for column in range(_REACH, image.shape[1] - _REACH):
            a, b, c, sure = xx[row, column], xy[row, column], yy[row, column], confidence[row, column]
            spread = math.sqrt((a - c) ** 2 + 4 * b * b)
            if spread * sure < 1 or spread < _COHERENCE * (a + c):
                continue
            # The edge is walked along the grid axis that it is nearest to.
            steep = a > c
            slope = -2 * b / (abs(a - c) + spread)
            scale = 1 / math.sqrt(1 + slope * slope)
            total = weights = 0.0
            for k in range(-_REACH, _REACH + 1):
                aside = round(k * slope)
                y, x = (row + k, column + aside) if steep else (row + aside, column + k)
                off, far = (aside - k * slope) * scale / _ACROSS, k / scale / _ALONG
                weight = confidence[y, x] * math.exp(-0.5 * (off * off + far * far))
                # What differs by more than its noise is another thing, such as the gap after a dash.
                unlike = (image[y, x] - image[row, column]) ** 2 * sure * confidence[y, x] / (sure + confidence[y, x])
                weight /= 1 + (unlike / _UNLIKE) ** 2
                total, weights = total + weight * sharp[y, x], weights + weight
            out[row, column] = total / weights
    return out
