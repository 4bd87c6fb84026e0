"""Paint is what is narrow and clearly brighter than the road on both sides of it."""

import functools
from collections.abc import Callable

import cv2
import numpy as np

from ground_refl_ros.config import Markings
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.mapping.relief import uneven
from ground_refl_ros.store.folder import Description
from ground_refl_ros.store.mosaic import around, stitch
from ground_refl_ros.store.tiles import Tile

_WIDEST = 0.9  # metres: a stop line or a crossing's bar
_SMALLEST = 0.1  # square metres
_SHORTEST = 0.6  # metres
_NOISE_WINDOW = 4.0  # metres
_STRONG, _WEAK = 4.5, 3.0  # in the local scatter of the road
_BOLD = 2.25  # times the contrast, for paint that covers so much that it would pass for the road's own scatter
_CRISP, _SIGNIFICANT = 0.6, 1.3  # a mark's step over the ground beside it: of the contrast, and in a cell's own error
_BORDER = 48  # cells of the neighbours that a tile is extracted with


def extract(
    reflectivity: Array, height: Array, resolution: float, settings: Markings, confidence: Array | None = None
) -> Array:
    """A boolean image of the paint. `confidence` is the reflectivity's inverse variance, where that is known."""
    seen = np.isfinite(reflectivity)
    weight, image = seen.astype(np.float32), np.nan_to_num(reflectivity)

    def window(metres: float) -> tuple[int, int]:
        return round(metres / resolution) | 1, round(metres / resolution) | 1

    def mean(values: Array, weights: Array, metres: float) -> Array:
        out: Array = cv2.blur(values * weights, window(metres)) / (cv2.blur(weights, window(metres)) + np.float32(1e-6))
        return out

    # An opening removes all that is bright and narrow, yet follows the step at a kerb or a patch.
    nearby = np.where(cv2.blur(weight, window(0.5)) > 0.01, mean(image, weight, 0.5), np.float32(255))
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, window(_WIDEST))
    floor = cv2.morphologyEx(cv2.medianBlur(np.where(seen, image, nearby), 3), cv2.MORPH_OPEN, disc)
    above, road = (
        np.where(seen, image - floor, np.float32(0)),
        np.maximum(floor, mean(image, weight, 2 * _NOISE_WINDOW)),
    )

    def candidates(plain: Array, contrast: float) -> tuple[Array, Array]:
        """Cells that may be paint, and cells that surely are. `plain` is a first guess at those that are not."""
        for _ in range(3):  # The opening runs along the bottom of the grain, whose mean and scatter are wanted.
            rise = above - mean(above, plain, _NOISE_WINDOW)
            scatter = 1.25 * mean(abs(rise), plain, _NOISE_WINDOW) + np.float32(1e-3)
            peak = cv2.dilate(rise, np.ones(window(0.3), np.uint8))
            plain = weight * ((peak < _WEAK * scatter) + np.float32(1e-3))
        needed = np.maximum(_STRONG * scatter, contrast * road)
        # A cell is paint when paint covers half of it: when it rises half as far as the brightest beside it.
        weak = seen & (rise > 0.48 * peak) & (rise > _WEAK * scatter) & (peak > 0.7 * needed)
        # Plain road between two dark things, rails say, rises too, but not above the road at large.
        return weak, weak & (rise > needed) & (image - mean(image, plain, 1.5) > 0.7 * needed)

    darker_half = weight * (above <= mean(above, weight, _NOISE_WINDOW))
    weak, strong = np.logical_or(
        candidates(weight, settings.contrast), candidates(darker_half, _BOLD * settings.contrast)
    )

    # Marks are judged whole, across the gaps that wear and unseen cells leave. Kerbstones lie on a step.
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(
        cv2.dilate(weak.view(np.uint8), np.ones((2, 2), np.uint8))
    )
    masks = weak, strong & (cv2.blur(weight, window(0.7)) > 0.4), weak & uneven(height, resolution)
    area, sure, kerb = (np.bincount(labels[mask], minlength=count) for mask in masks)
    long = np.hypot(boxes[:, cv2.CC_STAT_WIDTH] - 1, boxes[:, cv2.CC_STAT_HEIGHT] - 1) * resolution >= _SHORTEST
    kept = long & (area * resolution**2 >= _SMALLEST) & (sure >= np.maximum(0.15 * area, 3)) & (kerb < 0.5 * area)

    # The band between two wheel tracks is bright too, but fades slowly. So do the errors of poorly seen ground.
    beside = weight * (1 - cv2.dilate(weak.view(np.uint8), np.ones((3, 3), np.uint8)))
    rim = weak & (mean(beside, weight, 0.5) > 0.01)
    step = (image - mean(image, beside, 0.5))[rim]
    kept &= np.bincount(labels[rim], step - _CRISP * settings.contrast * road[rim], count) > 0
    if confidence is not None:
        kept &= np.bincount(labels[rim], step * np.sqrt(confidence[rim]) - _SIGNIFICANT, count) > 0
    paint: Array = weak & kept[labels]
    return paint


def tile_extractor(
    load: Callable[[Key], Tile | None], description: Description, settings: Markings
) -> Callable[[Key], Array | None]:
    """From a loader of tiles, one of paint: 1, 0, or NaN where unknown. Marks run on across tiles."""
    cached, near = functools.lru_cache(12)(load), slice(TILE - _BORDER, 2 * TILE + _BORDER)

    def bordered(key: Key, layer: str) -> Array:
        whole = stitch(lambda other: getattr(cached(other), layer, None), *around(key, 1), description.resolution)
        return np.ascontiguousarray(whole.values[near, near])

    def paint(key: Key) -> Array | None:
        if (own := cached(key)) is None:
            return None
        confidence = bordered(key, "confidence") if description.method == "fused" else None
        images = bordered(key, "reflectivity"), bordered(key, "height")
        found = extract(*images, description.resolution, settings, confidence)[_BORDER:-_BORDER, _BORDER:-_BORDER]
        return np.where(np.isnan(own.reflectivity), np.float32(np.nan), found)

    return paint
