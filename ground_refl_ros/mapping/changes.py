"""Where two visits saw different roads.

Water and other lasers change how bright the road is and how much contrast it has, so neither counts. What counts is
grain that no longer correlates, and paint that one visit has and the other lacks.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.relief import uneven

KINDS = ("surface_changed", "paint_came", "paint_went")
_BLUR, _BROAD = 0.1, 0.7  # metres between which the grain lies. A puddle's rim is broader.
_WINDOW = 3.0  # metres: the side of the squares that are compared
_NOISE = 0.016  # of a cell's stated variance, which is what is left of it in a slope
_LEAST_COVER = 0.25  # of a square
_DIMMEST = 0.5  # the contrast of a wet road, against a dry one's
_TELLING, _UNLIKE = 0.3, 0.35  # the correlation to expect for a square to count, and the share of it that is a change
_WIDEST_MARK, _SLACK = 0.7, 0.2  # metres; the latter is how far apart the visits may have the same mark
# A mark's rise: in the grain's slope a cell, and as a share of the road's level
_PLAIN_MARK, _MARK_CONTRAST = 20.0, 0.25
_FADED = 0.35  # the share of it that is left when it is gone
_SIGNIFICANT = 9.0  # chi-squared that a mark would have had in the visit that lacks it
_SMALLEST_MARK, _SMALLEST_PATCH = 0.15, 12.0  # square metres


@dataclass(frozen=True)
class View:
    """Images of one shape, with NaN where unknown."""

    reflectivity: Array
    confidence: Array  # the inverse variance; 0 in a filled cell
    height: Array


def find_changes(old: View, new: View, resolution: float) -> Array:
    """0 where the road is the same, 1, 2 or 3 for each of KINDS, and NaN where either visit did not see it.

    Paint on new asphalt counts as paint.
    """
    return _Comparison(old, new, resolution).changes()


class _Comparison:
    def __init__(self, old: View, new: View, resolution: float) -> None:
        self._views, self._resolution = (old, new), resolution
        self._both = np.isfinite(old.reflectivity + new.reflectivity)
        seen = (old.confidence > 0) & (new.confidence > 0)
        # Kerbs, grass and the rims of shadows look different from every side.
        rough = uneven(old.height, resolution) | uneven(new.height, resolution)
        self._plain = seen & ~self._grown(rough, 0.2) & (self._mean(seen, 0.7) > 0.6)
        with np.errstate(divide="ignore"):
            self._noises = [np.where(seen, 1 / one.confidence, np.float32(0)) for one in self._views]
        self._rises = [self._rise(one.reflectivity) for one in self._views]

    def changes(self) -> Array:
        grains = self._grains()
        scatters = [self._mean_of(abs(one), self._plain, _WINDOW) for one in grains]
        marks = [
            rise > np.maximum(_PLAIN_MARK * scatter, _MARK_CONTRAST * (view.reflectivity - rise))
            for view, rise, scatter in zip(self._views, self._rises, scatters, strict=True)
        ]
        resurfaced, gain = self._resurfaced(grains, self._plain & ~self._grown(marks[0] | marks[1], _SLACK))
        gone = [
            self._gone(
                marks[k], self._rises[k] * np.minimum((gain, 1 / gain)[k], 1), self._rises[1 - k], self._noises[1 - k]
            )
            for k in (0, 1)
        ]
        kinds = np.select([gone[1], gone[0], resurfaced], [2, 3, 1]).astype(np.float32)
        return np.where(self._both, kinds, np.float32(np.nan))

    def _resurfaced(self, grains: list[Array], asphalt: Array) -> tuple[Array, Array]:
        """Also the new visit's contrast, against the old one's."""
        noise = self._noises[0] + self._noises[1]
        weights = asphalt / (noise + np.float32(self._typical(noise)))
        old, new = grains
        powers = [self._mean_of(one * one, weights, _WINDOW) + np.float32(1e-9) for one in (old, new)]
        signals = [
            np.maximum(power - _NOISE * self._mean_of(one, weights, _WINDOW), 0)
            for power, one in zip(powers, self._noises, strict=True)
        ]
        expected = np.maximum(
            np.sqrt(signals[0] * signals[1]), _DIMMEST * np.minimum(np.maximum(*signals), np.minimum(*powers))
        )
        found, scale = self._mean_of(old * new, weights, _WINDOW), np.sqrt(powers[0] * powers[1])
        telling = (expected > _TELLING * scale) & (self._mean(asphalt, _WINDOW) > _LEAST_COVER) & asphalt
        # Each cell, under paint or in a shadow's rim too, goes with most of the telling ones near it.
        unlike = self._mean_of(found < _UNLIKE * expected, telling, _WINDOW) > 0.5
        patches = self._large(unlike & (self._mean(telling, _WINDOW) > _LEAST_COVER / 2), _SMALLEST_PATCH)
        # A square that is partly on the old asphalt still correlates, so a patch is found short of its edge.
        # Where a car stood at the kerb, it has a bay.
        whole = cv2.morphologyEx(patches.view(np.uint8), cv2.MORPH_CLOSE, self._square(2 * _WINDOW)) > 0
        return self._grown(whole, _WINDOW / 6), np.clip(found / np.maximum(signals[0], powers[0] / 2), _DIMMEST / 2, 2)

    def _gone(self, mark: Array, expected: Array, rise: Array, noise: Array) -> Array:
        nearby = cv2.dilate(rise, self._square(2 * _SLACK))
        missing = mark & self._plain & (nearby < _FADED * expected) & (expected * expected > _SIGNIFICANT * noise)
        return self._grown(self._large(missing, _SMALLEST_MARK), _SLACK)

    def _square(self, metres: float) -> Array:
        return np.ones((round(metres / self._resolution) | 1,) * 2, np.uint8)

    def _grown(self, mask: Array, metres: float) -> Array:
        return cv2.dilate(mask.view(np.uint8), self._square(2 * metres)) > 0

    def _mean(self, image: Array, metres: float) -> Array:
        return cv2.blur(image.astype(np.float32), self._square(metres).shape)

    def _mean_of(self, image: Array, weights: Array, metres: float) -> Array:
        mean: Array = self._mean(image * weights, metres) / np.maximum(self._mean(weights, metres), np.float32(1e-6))
        return mean

    def _typical(self, image: Array) -> float:
        return float(np.median(abs(image[self._plain][::7]))) * 1.5 + 1e-9 if self._plain.any() else 1.0

    def _grains(self) -> list[Array]:
        """Each view's slope along the way that lines run there. Wheel tracks and lanes come back on new asphalt."""
        slopes, weight = [], self._both.astype(np.float32)
        for view in self._views:
            known = np.where(self._both, view.reflectivity, np.float32(0))
            sums, weights = (
                cv2.GaussianBlur(one, (0, 0), max(_BLUR / self._resolution, 0.7)) for one in (known, weight)
            )
            dy, dx = np.gradient(sums / np.maximum(weights, np.float32(1e-6)))
            slopes.append((dx * self._plain, dy * self._plain))
        cosine = self._mean(np.sum([dx * dx - dy * dy for dx, dy in slopes], axis=0), _WINDOW)
        across = np.arctan2(self._mean(np.sum([2 * dx * dy for dx, dy in slopes], axis=0), _WINDOW), cosine) / 2
        grains = [dy * np.cos(across) - dx * np.sin(across) for dx, dy in slopes]
        grains = [(one - self._mean_of(one, self._plain, _BROAD)) * self._plain for one in grains]
        return [np.clip(one, -3 * self._typical(one), 3 * self._typical(one)) for one in grains]

    def _rise(self, image: Array) -> Array:
        """Above the road on either side."""
        known = np.where(self._both, image, np.float32(255))
        above = cv2.morphologyEx(known, cv2.MORPH_TOPHAT, self._square(_WIDEST_MARK)) * self._both
        rise: Array = above - np.float32(self._typical(above) / 1.5)
        return rise

    def _large(self, mask: Array, area: float) -> Array:
        _, labels, boxes, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
        large: Array = mask & (boxes[:, cv2.CC_STAT_AREA] * self._resolution**2 >= area).take(
            np.asarray(labels, np.intp)
        )
        return large
