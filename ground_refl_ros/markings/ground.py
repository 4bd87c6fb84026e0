"""A tile's images with no unknown cell left in them, and the filters that take their sizes in metres."""

from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.markings.ridges import Ridges, Strip, find_ridges

NOISE_WINDOW = 3.0  # metres
_THIN, _WIDE = (0.9, 0.1, 0.25), (1.1, 0.3, 0.55)  # metres: a strip's length, its width, and the way to its sides


@dataclass(frozen=True)
class Ground:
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

    def square(self, metres: float) -> Array:
        return np.ones((self.cells(metres),) * 2, np.uint8)

    def ridges(self) -> tuple[Ridges, Ridges]:
        """The thin ones and the wide ones."""
        thin, wide = (Strip(*np.maximum(np.divide(one, self.resolution), 1)) for one in (_THIN, _WIDE))
        return find_ridges(self.image, thin), find_ridges(self.image, wide)

    def scatter(self, rise: Array, margin: Array) -> Array:
        """Of the ridges in the grain. The marks are left out, each grown by the shape `margin`."""
        plain = self.known
        for _ in range(3):
            scatter = self.mean(abs(rise), plain, NOISE_WINDOW) + np.float32(1e-3)
            marked = cv2.dilate((rise > 2.5 * scatter).view(np.uint8), margin)
            plain = self.known * (1 - marked + np.float32(1e-3))
        return scatter
