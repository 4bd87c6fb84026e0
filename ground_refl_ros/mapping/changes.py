"""Where two visits saw different roads.

Water and other lasers change how bright the road is and how much contrast it has, so neither counts. What counts is
grain that no longer correlates, and paint that one visit has and the other lacks.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.relief import uneven

_BLUR, _WINDOW = 0.35, 3.0  # metres: grain is what that blur takes away, and it is compared over squares this wide
_NOISE = 0.35  # of a cell's stated variance, which is what denoising leaves
_LEAST_COVER = 0.25  # of a square
_DIMMEST = 0.5  # the contrast of a wet road, against a dry one's
_TELLING, _UNLIKE = 0.3, 0.35  # the correlation to expect for a square to count, and the share of it that is a change
_WIDEST_MARK, _SLACK = 0.7, 0.2  # metres; the latter is how far apart the visits may have the same mark
_PLAIN_MARK, _FADED = (
    6.0,
    0.35,
)  # a mark's rise, in the scatter of the grain; the share of it that is left when it is gone
_SMALLEST_MARK, _SMALLEST_PATCH = 0.15, 6.0  # square metres


@dataclass(frozen=True)
class View:
    """Images of one shape, with NaN where unknown."""

    reflectivity: Array
    confidence: Array  # the inverse variance; 0 in a filled cell
    height: Array


def find_changes(old: View, new: View, resolution: float) -> Array:
    """1 where the road has changed, 0 where it has not, and NaN where either visit did not see it."""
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
            self._noises = [np.where(seen, _NOISE / one.confidence, np.float32(0)) for one in self._views]
        self._rises = [self._rise(one.reflectivity) for one in self._views]

    def changes(self) -> Array:
        grains = [self._grain(one.reflectivity) for one in self._views]
        scatters = [self._mean_of(np.minimum(abs(one), 3 * self._typical(one)), self._plain, _WINDOW) for one in grains]
        marks = [rise > _PLAIN_MARK * 1.25 * scatter for rise, scatter in zip(self._rises, scatters, strict=True)]
        asphalt = self._plain & ~self._grown(marks[0] | marks[1], 2 * _BLUR)
        resurfaced, gain = self._resurfaced(grains, asphalt)
        gone = [
            self._gone(marks[k], self._rises[k] * (gain, 1 / gain)[k], self._rises[1 - k], self._noises[1 - k])
            for k in (0, 1)
        ]
        return np.where(self._both, resurfaced | gone[0] | gone[1], np.float32(np.nan))

    def _resurfaced(self, grains: list[Array], asphalt: Array) -> tuple[Array, Array]:
        """Also the new visit's contrast, against the old one's."""
        noise = self._noises[0] + self._noises[1]
        weights = asphalt / (noise + np.float32(self._typical(noise)))
        old, new = (np.clip(one, -3 * self._typical(one), 3 * self._typical(one)) for one in grains)
        powers = [self._mean_of(one * one, weights, _WINDOW) + np.float32(1e-9) for one in (old, new)]
        signals = [
            np.maximum(power - self._mean_of(one, weights, _WINDOW), 0)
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
        return patches, np.clip(found / np.maximum(signals[0], powers[0] / 2), _DIMMEST / 2, 2)

    def _gone(self, mark: Array, expected: Array, rise: Array, noise: Array) -> Array:
        nearby = cv2.dilate(rise, self._square(2 * _SLACK))
        missing = mark & self._plain & (nearby < _FADED * expected) & (expected * expected > 25 * noise)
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

    def _grain(self, image: Array) -> Array:
        known = np.where(self._both, image, np.float32(0))
        sums, weights = (
            cv2.GaussianBlur(one, (0, 0), _BLUR / self._resolution) for one in (known, self._both.astype(np.float32))
        )
        grain: Array = (known - sums / np.maximum(weights, np.float32(1e-6))) * self._both
        return grain

    def _rise(self, image: Array) -> Array:
        """Above the road on either side."""
        known = np.where(self._both, image, np.float32(255))
        above = cv2.morphologyEx(known, cv2.MORPH_TOPHAT, self._square(_WIDEST_MARK)) * self._both
        rise: Array = above - np.float32(self._typical(above) / 1.5)
        return rise

    def _large(self, mask: Array, area: float) -> Array:
        _, labels, boxes, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
        large: Array = mask & (boxes[:, cv2.CC_STAT_AREA] * self._resolution**2 >= area).take(labels)
        return large
