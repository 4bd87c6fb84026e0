"""The map around the vehicle, as the images that matching needs. It is only ever read."""

import functools
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from ground_refl_ros.errors import MapError, log
from ground_refl_ros.kernels import Array, inlined
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.mapping.relief import uneven
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import around, stitch, tile_of

BLUR = 0.8  # metres: detail is what a Gaussian blur this wide takes away
_CACHED_TILES = 20
_REACH = 36.0  # metres of map that are always at hand around the vehicle
_LAYERS = ("reflectivity", "detail", "trust", "merit", "gradient")


@dataclass(frozen=True)
class Patch:
    """Float32 images, row 0 at the lowest y, NaN where unknown."""

    corner: Array  # (2,) metres
    resolution: float
    reflectivity: Array
    detail: Array  # reflectivity less its blur
    trust: Array  # 0..1: how well a cell was seen, against the rest of its tile
    merit: Array  # how much a cell can say about the pose
    gradient: Array  # magnitude of the forward differences; only when the paper's features are matched

    def origin(self, position: Array) -> Array:
        """A place in the map as column and row, where cell centres are whole numbers."""
        cells: Array = (position - self.corner) / self.resolution - 0.5
        return cells


@inlined
def sample(image: Array, x: Any, y: Any) -> np.float32:
    """Bilinear, at a float32 column and row. NaN outside."""
    inside = (x >= 0) & (x < np.float32(image.shape[1] - 1)) & (y >= 0) & (y < np.float32(image.shape[0] - 1))
    column, row = np.int32(x if inside else np.float32(0)), np.int32(y if inside else np.float32(0))
    a, b = x - np.float32(column), y - np.float32(row)
    left, right, low, high = np.uint32(column), np.uint32(column + 1), np.uint32(row), np.uint32(row + 1)
    below = image[low, left] + a * (image[low, right] - image[low, left])
    above = image[high, left] + a * (image[high, right] - image[high, left])
    return np.float32(below + b * (above - below) if inside else np.float32(np.nan))


class PriorMap:
    def __init__(self, folder: MapFolder, *, gradients: bool = False) -> None:
        self.folder = folder
        self._layers = _LAYERS if gradients else _LAYERS[:-1]
        self._reach = int(np.ceil(_REACH / (TILE * folder.resolution)))
        self._tile = functools.lru_cache(max(_CACHED_TILES, (2 * self._reach + 2) ** 2))(self._load)
        self._centre: Key | None = None
        self._patch: Patch

    def patch(self, position: Array) -> Patch:
        resolution = self.folder.resolution
        if self._centre is None or abs(position / (TILE * resolution) - self._centre - 0.5).max() > 0.55:
            centre = tile_of(position[0], position[1], resolution)
            low, high = around(centre, self._reach)
            rasters = [stitch(functools.partial(self._layer, name), low, high, resolution) for name in self._layers]
            images = [raster.values for raster in rasters] + [np.zeros((2, 2), np.float32)]
            self._centre, self._patch = centre, Patch(np.array(rasters[0].corner), resolution, *images[:5])
        return self._patch

    def _layer(self, name: str, key: Key) -> Array | None:
        return self._tile(key).get(name)

    def _load(self, key: Key) -> dict[str, Array]:
        try:
            tile = self.folder.tile(key)
        except MapError as error:
            log.warning("%s; it counts as unmapped", error)
            return {}
        if tile is None:
            return {}
        seen = np.isfinite(tile.reflectivity) & (tile.confidence > 0)
        if not seen.any():
            return {}
        confidence = np.where(seen, tile.confidence, np.float32(0))
        trust = confidence / (confidence + np.float32(0.5 * confidence.sum() / seen.sum()))
        pairs = cv2.merge([np.where(seen, tile.reflectivity, np.float32(0)) * trust, trust])
        near = cv2.GaussianBlur(pairs, (5, 5), 0.7)
        coarse = cv2.GaussianBlur(
            cv2.resize(pairs, (TILE // 4, TILE // 4), interpolation=cv2.INTER_AREA),
            (0, 0),
            BLUR / 4 / self.folder.resolution,
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            # Gaps between the arcs of a sparse map are bridged, or few samples would have four neighbours.
            filled = np.where(seen, tile.reflectivity, near[..., 0] / near[..., 1])
            layers = {
                "reflectivity": filled,
                "detail": filled - cv2.resize((coarse[..., 0] / coarse[..., 1]).astype(np.float32), (TILE, TILE)),
            }
        layers["trust"] = near[..., 1]
        layers["merit"] = _merit(layers["detail"], near[..., 1])
        # A kerb's edge seems to move with the lane that it is seen from, so it counts only for want of better.
        kerbs = cv2.dilate(uneven(tile.height, self.folder.resolution).view(np.uint8), np.ones((3, 3), np.uint8))
        layers["merit"] *= np.float32(1) - np.float32(0.93) * kerbs
        if "gradient" in self._layers:
            layers["gradient"] = np.hypot(*(np.diff(filled, axis=axis, append=np.float32(np.nan)) for axis in (0, 1)))
        return layers


def _merit(detail: Array, trust: Array) -> Array:
    """Steepness, less where it is steep all over: grass and gravel look different from every side."""
    steep = (
        sum(abs(cv2.Sobel(detail, -1, *order, ksize=1)) for order in ((1, 0), (0, 1)))
        + abs(cv2.Laplacian(detail, -1)) / 2
    )
    known = np.isfinite(steep)
    if not known.any():
        return np.zeros_like(detail)
    steep = np.where(known, steep, np.float32(0))
    local = cv2.blur(steep, (5, 5)) / (cv2.blur(known.astype(np.float32), (5, 5)) + np.float32(1e-6))
    clutter = cv2.erode(np.where(known, local, np.float32(np.inf)), np.ones((9, 9), np.uint8))
    # Unblurred, it would pick the steps that the grid makes in a slanting line, and the match would stick to them.
    spread = cv2.GaussianBlur(steep, (5, 5), 0.8)
    merit: Array = spread * trust / (clutter + np.float32(0.5 * steep.sum() / known.sum() + 1e-9))
    return merit
