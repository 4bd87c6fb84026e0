"""Paint is what is narrow and clearly brighter than the road on both sides of it."""

import functools
from collections.abc import Callable

import cv2
import numpy as np

from ground_refl_ros.config import Markings
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.store.mosaic import around, stitch

_WIDEST = 0.9  # metres: a stop line or a crossing's bar
_SMALLEST = 0.1  # square metres
_SHORTEST = 0.6  # metres
_NOISE_WINDOW = 4.0  # metres
_STRONG, _WEAK = 7.0, 3.0  # in the local scatter of the road
_BORDER = 48  # cells of the neighbours that a tile is extracted with


def extract(reflectivity: Array, resolution: float, settings: Markings) -> Array:
    """A boolean image of the paint."""
    seen = np.isfinite(reflectivity)
    if not seen.any():
        return seen
    weight, image = seen.astype(np.float32), np.nan_to_num(reflectivity)

    def mean(values: Array, weights: Array, metres: float) -> Array:
        size = (round(metres / resolution) | 1,) * 2
        out: Array = cv2.blur(values * weights, size) / (cv2.blur(weights, size) + np.float32(1e-6))
        return out

    # An opening removes all that is bright and narrow, yet follows the step at a kerb or a patch.
    filled = np.where(
        seen, image, np.where(mean(weight, np.ones_like(weight), 0.5) > 0.01, mean(image, weight, 0.5), np.float32(255))
    )
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (round(_WIDEST / resolution) | 1,) * 2)
    floor = cv2.morphologyEx(cv2.medianBlur(filled, 3), cv2.MORPH_OPEN, disc)
    rise = np.where(seen, image - floor, np.float32(0))

    # The opening runs along the bottom of the grain. Its mean and scatter come from the cells that are not paint.
    plain = weight
    for _ in range(3):
        level = mean(rise, plain, _NOISE_WINDOW)
        scatter = 1.25 * mean(abs(rise - level), plain, _NOISE_WINDOW) + np.float32(1e-3)
        plain = (
            weight * (cv2.dilate(rise - level, np.ones((3, 3), np.uint8)) < _WEAK * scatter) + np.float32(1e-3) * weight
        )
    rise, road = rise - level, floor + level

    # A cell is paint when paint covers half of it: when it is half as bright as the mark's brightest nearby.
    peak = cv2.dilate(rise, np.ones((round(0.3 / resolution) | 1,) * 2, np.uint8))
    needed = np.maximum(_STRONG * scatter, settings.contrast * road)
    weak = seen & (rise > 0.48 * peak) & (rise > _WEAK * scatter) & (peak > 0.5 * needed)
    # Plain road between two dark things, rails say, rises too, but not above the road at large.
    strong = (
        weak
        & (rise > needed)
        & (image - mean(image, plain, 1.5) > 0.7 * needed)
        & (mean(weight, np.ones_like(weight), 0.7) > 0.4)
    )
    # Marks are judged whole, across the gaps that wear and unseen cells leave.
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(
        cv2.dilate(weak.view(np.uint8), np.ones((2, 2), np.uint8))
    )
    area, sure = (np.bincount(labels[mask], minlength=count) for mask in (weak, strong))
    long = np.hypot(boxes[:, cv2.CC_STAT_WIDTH] - 1, boxes[:, cv2.CC_STAT_HEIGHT] - 1) * resolution >= _SHORTEST
    kept = long & (area * resolution**2 >= _SMALLEST) & (sure >= np.maximum(0.15 * area, 3))
    paint: Array = weak & kept[labels]
    return paint


def tile_extractor(
    load: Callable[[Key], Array | None], resolution: float, settings: Markings
) -> Callable[[Key], Array | None]:
    """From a loader of reflectivity, one of paint: 1, 0, or NaN where unknown. Marks run on across tiles."""
    cached = functools.lru_cache(12)(load)

    def paint(key: Key) -> Array | None:
        if (own := cached(key)) is None:
            return None
        near = slice(TILE - _BORDER, 2 * TILE + _BORDER)
        image = np.ascontiguousarray(stitch(cached, *around(key, 1), resolution).values[near, near])
        found = extract(image, resolution, settings)[_BORDER:-_BORDER, _BORDER:-_BORDER]
        return np.where(np.isnan(own), np.nan, found).astype(np.float32)

    return paint
