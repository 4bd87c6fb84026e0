"""Paint is what is narrow and clearly brighter than the road on both sides of it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros.config import Markings
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.markings.ridges import Strip, find_ridges, step_across
from ground_refl_ros.store.folder import Description
from ground_refl_ros.store.mosaic import BORDER, bordered
from ground_refl_ros.store.tiles import HIGHEST, LAYERS, Tile

CACHED_TILES = 12
_WIDEST = 0.9  # metres: a stop line or a crossing's bar
# A strip's length, its width and the way to its sides, in metres; and what it must rise by, in `markings.contrast`.
# A thin line shares its cells with the road. The band between two wheel tracks is as wide as a bar, but dull.
_THIN, _WIDE = ((0.9, 0.1, 0.25), 0.4), ((1.1, 0.3, 0.55), 1.8)
_NOISE_WINDOW, _ROAD_WINDOW = 3.0, 1.7  # metres
_STRONG, _WEAK = 5.5, 3.5  # in the local scatter of ridges: to begin a mark, and to go on with it
_ABOVE_ROAD = 0.6  # of its rise. Plain road between two dark things, rails say, rises too, but not above the road at large.
_SIGNIFICANT = 1.0  # in a cell's own error
_KERB, _KERB_ASIDE = 0.05, 0.3  # metres of step, between places that far to either side
_ROUGH, _LEAST_COVER = 0.012, 0.65  # metres of scatter in height, and the share of the cells around that are known
_SHORTEST = 0.55  # metres
_FILLING = 0.3  # metres from a ridge to which its mark may reach


@dataclass(frozen=True)
class _Ground:
    image: Array  # with the unknown filled in from around it
    known: Array  # float32, 0 or 1
    height: Array
    resolution: float

    def cells(self, metres: float) -> int:
        return round(metres / self.resolution) | 1

    def mean(self, values: Array, weights: Array, metres: float) -> Array:
        size = (self.cells(metres),) * 2
        out: Array = cv2.blur(values * weights, size) / (cv2.blur(weights, size) + np.float32(1e-6))
        return out

    def disc(self, metres: float) -> Array:
        return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (self.cells(metres),) * 2)


def extract(
    reflectivity: Array, height: Array, resolution: float, settings: Markings, confidence: Array | None = None
) -> Array:
    """A boolean image of the paint. `confidence` is the reflectivity's inverse variance, where that is known."""
    seen = np.isfinite(reflectivity)
    ground = _Ground(np.nan_to_num(reflectivity), seen.astype(np.float32), np.nan_to_num(height), resolution)
    filled = (np.where(seen, one, ground.mean(one, ground.known, _WIDEST)) for one in (ground.image, ground.height))
    ground = _Ground(next(filled), ground.known, next(filled), resolution)
    crests = _crests(ground, settings, confidence)
    return _filled_out(ground, crests)


def _crests(ground: _Ground, settings: Markings, confidence: Array | None) -> Array:
    """The middles of marks. Each stretch is judged alone, so a line that runs into a kerb loses only its end."""
    road, usable = _road_level(ground), _is_road(ground)
    error = np.zeros_like(road) if confidence is None else 1 / np.sqrt(ground.mean(np.nan_to_num(confidence), ground.known, 0.3) + 1e-9)
    found = [(find_ridges(ground.image, Strip(*np.maximum(np.divide(size, ground.resolution), 1))), share) for size, share in (_THIN, _WIDE)]
    scatter, strong, weak = _scatter(ground, found[0][0].rise), np.zeros_like(usable), np.zeros_like(usable)
    for ridges, share in found:
        needed = np.maximum(share * settings.contrast * road, _SIGNIFICANT * error)
        likely = usable & (ridges.rise > np.maximum(_WEAK * scatter, _WEAK / _STRONG * needed))
        likely &= ridges.level - road > _ABOVE_ROAD * ridges.rise
        likely[likely] = step_across(cv2.blur(ground.height, (3, 3)), ridges, likely, _KERB_ASIDE / ground.resolution) < _KERB
        weak, strong = weak | likely, strong | (likely & (ridges.rise > np.maximum(_STRONG * scatter, needed)))
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(cv2.dilate(weak.view(np.uint8), np.ones((2, 2), np.uint8)))
    area, sure = (np.bincount(labels[mask], minlength=count) for mask in (weak, strong))
    long = np.hypot(boxes[:, cv2.CC_STAT_WIDTH] - 1, boxes[:, cv2.CC_STAT_HEIGHT] - 1) * ground.resolution >= _SHORTEST
    crests: Array = weak & (long & (sure >= np.maximum(0.15 * area, 3))).take(labels)
    return crests


def _road_level(ground: _Ground) -> Array:
    """A little under the median, so that a crossing's bars do not raise it."""
    level = ground.mean(ground.image, ground.known, _ROAD_WINDOW)
    spread = ground.mean(abs(ground.image - level), ground.known, _ROAD_WINDOW)
    return ground.mean(np.minimum(ground.image, level + spread), ground.known, _ROAD_WINDOW)


def _is_road(ground: _Ground) -> Array:
    """Not grass, gravel, the rim of a shadow or what is left of a car."""
    bumps = abs(ground.height - cv2.medianBlur(ground.height, 5))
    covered = cv2.blur(ground.known, (ground.cells(_WIDEST),) * 2) > _LEAST_COVER
    road: Array = (ground.known > 0) & covered & (ground.mean(bumps, ground.known, _WIDEST) < _ROUGH)
    return road


def _scatter(ground: _Ground, rise: Array) -> Array:
    """Of the ridges in the grain, with the marks left out."""
    plain = ground.known
    for _ in range(3):
        scatter = ground.mean(abs(rise), plain, _NOISE_WINDOW) + np.float32(1e-3)
        marked = cv2.dilate((rise > 2.5 * scatter).view(np.uint8), ground.disc(0.7))
        plain = ground.known * (1 - marked + np.float32(1e-3))
    return scatter


def _filled_out(ground: _Ground, crests: Array) -> Array:
    """A cell is paint when paint covers half of it: when it rises half as far as the brightest beside it."""
    # An opening removes all that is bright and narrow, yet follows the step at a kerb or a patch.
    above = ground.image - cv2.morphologyEx(cv2.medianBlur(ground.image, 3), cv2.MORPH_OPEN, ground.disc(_WIDEST))
    near = cv2.dilate(crests.view(np.uint8), ground.disc(2 * _FILLING))
    rise = above - ground.mean(above, ground.known * (1 - near), _NOISE_WINDOW)  # It runs along the bottom of the grain.
    peak = cv2.dilate(rise, np.ones((ground.cells(0.3),) * 2, np.uint8))
    crest = ground.mean(rise, crests.astype(np.float32), 2 * _FILLING)
    paint: Array = (near > 0) & (ground.known > 0) & (rise > 0.48 * np.maximum(peak, crest))
    return paint


def paint_around(
    load: Callable[[Key], Tile | None], key: Key, description: Description, settings: Markings, depth: int = HIGHEST
) -> Array:
    """A tile's paint, with its BORDER. Marks run on across tiles."""
    reflectivity, confidence, height = (bordered(load, key, layer, depth) for layer in LAYERS)
    return extract(
        reflectivity, height, description.resolution, settings, confidence if description.method == "fused" else None
    )


def tile_extractor(
    load: Callable[[Key], Tile | None], description: Description, settings: Markings
) -> Callable[[Key], Array | None]:
    """From a loader of tiles, one of paint: 1, 0, or NaN where unknown."""
    cached = functools.lru_cache(CACHED_TILES)(load)

    def paint(key: Key) -> Array | None:
        if (own := cached(key)) is None:
            return None
        found = paint_around(cached, key, description, settings)[BORDER:-BORDER, BORDER:-BORDER]
        return np.where(np.isnan(own.reflectivity), np.float32(np.nan), found)

    return paint
