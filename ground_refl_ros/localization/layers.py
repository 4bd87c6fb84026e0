"""The images that matching needs, made from one tile."""

import functools

import cv2
import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.blurs import box_blur
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.mapping.relief import uneven
from ground_refl_ros.store.tiles import Tile

BLUR = 0.8  # metres: detail is what a Gaussian blur this wide takes away
_UPRIGHT_BLUR, _UPRIGHT_APART = 0.11, 0.9  # metres: a ridge's width, and within which the highest one counts as 1
_KERB_SHARE = 0.07  # of its merit, that a cell on a kerb keeps
_FAINT = 0.3  # blurred returns, which a far pole that was hit twice gives


class Layers:
    """One tile's part of each image in a `Patch`."""

    def __init__(self, tile: Tile, resolution: float) -> None:
        self._tile, self._resolution = tile, resolution
        pairs = _trusted(tile.reflectivity.ravel(), tile.confidence.ravel()).reshape(TILE, TILE, 2)
        near = cv2.GaussianBlur(pairs, (5, 5), 0.7)
        small = cv2.resize(pairs, (TILE // 4,) * 2, interpolation=cv2.INTER_AREA)
        coarse: Array = cv2.GaussianBlur(small, (0, 0), BLUR / 4 / resolution)
        bridged = _bridged(tile.reflectivity.ravel(), pairs.ravel(), near.ravel())
        self.reflectivity, self.trust = (one.reshape(TILE, TILE) for one in bridged)
        with np.errstate(invalid="ignore", divide="ignore"):
            self.detail = self.reflectivity - cv2.resize(coarse[..., 0] / coarse[..., 1], (TILE, TILE))
        kerbless = _kerbless(tile.height, resolution)
        self.merit, self.plain = _merit(self.detail, self.trust) * kerbless, self.trust * kerbless

    @functools.cached_property
    def gradient(self) -> Array:
        """Taken at the cells' corners, as the local map's is, and brought back to their centres."""
        dy, dx = (np.diff(self.reflectivity, axis=axis) for axis in (0, 1))
        corners = np.pad(np.hypot(dx[1:] + dx[:-1], dy[:, 1:] + dy[:, :-1]), 1, constant_values=np.nan)
        steps: Array = (corners[1:, 1:] + corners[1:, :-1] + corners[:-1, 1:] + corners[:-1, :-1]) / 8
        return steps

    @functools.cached_property
    def uprights(self) -> Array:
        blur, apart = max(_UPRIGHT_BLUR / self._resolution, 0.7), round(_UPRIGHT_APART / self._resolution) | 1
        density = cv2.GaussianBlur(self._tile.uprights.astype(np.float32) ** 2, (0, 0), blur)
        ridges: Array = density / np.maximum(cv2.dilate(density, np.ones((apart, apart), np.uint8)), np.float32(_FAINT))
        return ridges


@kernel
def _trusted(reflectivity: Array, confidence: Array) -> Array:
    """Each cell's trust * reflectivity, and then its trust."""
    sure, zero = np.empty(len(confidence), np.float32), np.float32(0)
    total, count = 0.0, 0
    for i in range(len(sure)):
        seen = (abs(reflectivity[i]) < np.inf) & (confidence[i] > 0)
        sure[i] = confidence[i] if seen else zero
        total, count = total + sure[i], count + seen
    pairs, half = np.empty(2 * len(sure), np.float32), np.float32(0.5 * total / count)
    for i in range(len(sure)):
        trust = sure[i] / (sure[i] + half)
        pairs[2 * i], pairs[2 * i + 1] = (reflectivity[i] if sure[i] > 0 else zero) * trust, trust
    return pairs


@kernel
def _bridged(reflectivity: Array, pairs: Array, near: Array) -> tuple[Array, Array]:
    """Reflectivity and trust, carried over the gaps between a sparse map's arcs by their blur `near`.

    Few samples would have four neighbours otherwise.
    """
    bridged, trust = np.empty_like(reflectivity), np.empty_like(reflectivity)
    for i in range(len(bridged)):
        own, blurred = reflectivity[i], near[2 * i] / near[2 * i + 1]
        bridged[i], trust[i] = own if pairs[2 * i + 1] > 0 else blurred, near[2 * i + 1]
    return bridged, trust


def _kerbless(height: Array, resolution: float) -> Array:
    """A kerb's edge seems to move with the lane that it is seen from, so it counts only for want of better."""
    kerbs = cv2.dilate(uneven(height, resolution).view(np.uint8), np.ones((3, 3), np.uint8))
    share: Array = np.float32(1) - np.float32(1 - _KERB_SHARE) * kerbs
    return share


def _merit(detail: Array, trust: Array) -> Array:
    """Steepness, less where it is steep all over: grass and gravel look different from every side."""
    steep, known = _steepness(cv2.copyMakeBorder(detail, 1, 1, 1, 1, cv2.BORDER_REFLECT_101))
    if not (cells := cv2.countNonZero(known)):
        return np.zeros_like(detail)
    local = _mean_of_known(box_blur(steep, 5).ravel(), box_blur(known, 5).ravel(), known.ravel())
    clutter = cv2.erode(local.reshape(detail.shape), np.ones((9, 9), np.uint8))
    # Unblurred, it would pick the steps that the grid makes in a slanting line, and the match would stick to them.
    spread = cv2.GaussianBlur(steep, (5, 5), 0.8)
    merit: Array = spread * trust / (clutter + np.float32(0.5 * steep.sum() / cells + 1e-9))
    return merit


@kernel
def _steepness(bordered: Array) -> tuple[Array, Array]:
    """The size of both slopes and of the curvature, inside a border of one cell; and 1 where that is known."""
    shape = bordered.shape[0] - 2, bordered.shape[1] - 2
    steep, known = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for row in range(shape[0]):
        west, here, east = bordered[row + 1], bordered[row + 1][1:], bordered[row + 1][2:]
        south, north = bordered[row][1:], bordered[row + 2][1:]
        for i in range(shape[1]):
            curvature = west[i] + east[i] + south[i] + north[i] - np.float32(4) * here[i]
            size = abs(east[i] - west[i]) + abs(north[i] - south[i]) + abs(curvature) * np.float32(0.5)
            steep[row, i], known[row, i] = size if size < np.inf else np.float32(0), size < np.inf
    return steep, known


@kernel
def _mean_of_known(sums: Array, shares: Array, known: Array) -> Array:
    means = np.empty_like(sums)
    for i in range(len(sums)):
        mean = sums[i] / (shares[i] + np.float32(1e-6))
        means[i] = mean if known[i] else np.float32(np.inf)
    return means
