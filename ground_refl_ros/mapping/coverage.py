"""Which cells a map shows: small gaps are filled, and what is no road is left out."""

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.blurs import box_blur, occupied
from ground_refl_ros.mapping.poisson import Field, solve

_WIDEST_GAP = 0.4  # metres. Every cell in it is within 20 cm of one that was seen.
_WIDEST_HOLE = 0.6  # metres, where ground was seen all round it
_AROUND, _LEAST_COVER = 1.5, 0.4  # metres; the share of them below which ground is a stray arc
_DWELT = 20  # returns in a cell. A vehicle that stood still has only arcs, and they are its whole map.
_WHEEL, _SILL = 0.7, 0.09  # metres: how narrow and how high something is that lies on the road and is not of it
_SEEN_WEIGHT = 100.0  # of a seen cell, against an edge
_TOLERANCE = 0.01  # levels


def tidy(reflectivity: Array, height: Array, returns: Array, resolution: float) -> tuple[Array, Array, Array]:
    """From square images with NaN where unseen: the reflectivity, the height, and the cells that were seen."""
    box = occupied(np.isfinite(reflectivity), round(_AROUND / resolution))
    whole = np.full_like(reflectivity, np.nan), np.full_like(height, np.nan), np.zeros(height.shape, bool)
    for image, part in zip(whole, _tidied(reflectivity[box], height[box], returns[box], resolution), strict=True):
        image[box] = part
    return whole


def _tidied(reflectivity: Array, height: Array, returns: Array, resolution: float) -> tuple[Array, Array, Array]:
    def window(metres: float) -> Array:
        return np.ones((round(metres / resolution) | 1,) * 2, np.uint8)

    def closed(mask: Array) -> Array:
        return cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_CLOSE, window(_WIDEST_GAP)) > 0

    seen = np.isfinite(reflectivity)
    # Tyres, sills and bumpers that passed for ground stand above all the ground around them, at the rim of a shadow.
    lowest = cv2.erode(np.where(seen, height, np.float32(np.inf)), window(_WHEEL))
    floor = cv2.dilate(np.where(np.isfinite(lowest), lowest, np.float32(-np.inf)), window(_WHEEL))
    seen &= ~(height - floor > _SILL)
    around, hole = len(window(_AROUND)), len(window(_WIDEST_HOLE))
    cover = box_blur(closed(seen).astype(np.float32), around)
    dwelt = box_blur(returns - np.float32(_DWELT) * seen, around) > 0
    seen &= (cover >= _LEAST_COVER) | dwelt
    shown = closed(seen)
    shown |= _enclosed(shown, window(_WIDEST_HOLE))
    heights = np.where(seen, height, _nearby(height, seen, hole))
    filled = np.where(seen, reflectivity, _across(reflectivity, seen, shown, hole))
    return np.where(shown, filled, np.float32(np.nan)), np.where(shown, heights, np.float32(np.nan)), seen


def _enclosed(known: Array, window: Array) -> Array:
    """The holes into which the window fits nowhere."""
    count, labels = cv2.connectedComponents((~known).view(np.uint8), connectivity=4)
    roomy = np.bincount(labels[cv2.dilate(known.view(np.uint8), window) == 0], minlength=count) > 0
    small: Array = ~roomy.take(np.asarray(labels, np.intp))
    return small


def _nearby(image: Array, seen: Array, size: int) -> Array:
    weights = seen.astype(np.float32)
    mean: Array = box_blur(np.where(seen, image, np.float32(0)), size) / np.maximum(box_blur(weights, size), 1e-6)
    return mean


def _across(image: Array, seen: Array, shown: Array, size: int) -> Array:
    """Poisson's equation with no gradient measured, so each gap is the smoothest that joins its rim.

    The rim's gradients would fill a smooth image better, but on a map they carry more noise in than shape.
    """
    gaps, weight = shown & ~seen, np.zeros((3, *image.shape), np.float32)
    weight[1, :, :-1] = shown[:, :-1] & shown[:, 1:] & (gaps[:, :-1] | gaps[:, 1:])
    weight[2, :-1] = shown[:-1] & shown[1:] & (gaps[:-1] | gaps[1:])
    weight[0] = _SEEN_WEIGHT * seen
    start, weighted = np.where(seen, image, _nearby(image, seen, size)), np.zeros_like(weight)
    weighted[0] = weight[0] * start
    field = Field(weight.reshape(3, -1), weighted.reshape(3, -1), image.shape[1])
    return solve(field, start.reshape(-1), tolerance=_TOLERANCE, steps=12).reshape(image.shape)
