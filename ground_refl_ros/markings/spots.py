"""Paint as spots along the middle of each line, a tile at a time. They are all that tracing has to keep."""

import functools
from collections.abc import Callable

import cv2
import numpy as np

from ground_refl_ros.config import Markings
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.markings.extraction import CACHED_TILES, paint_around
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.mosaic import BORDER, bordered
from ground_refl_ros.store.tiles import Tile

SPOT = np.dtype([("place", "f8", 3), ("angle", "f4"), ("width", "f4")])  # metres; radians, either way along the line
SPACING = 0.4  # metres
_REACH = 0.65  # metres of paint around a spot that give its direction
_SLENDER = 1.6  # how much longer than wide that paint must be
_BESIDE = 0.2  # metres past a line's edge at which the road's level is taken


def spot_finder(
    load: Callable[[Key], Tile | None], description: Description, settings: Markings
) -> Callable[[Key], Array]:
    """From a loader of tiles, one of SPOT arrays, for every level."""
    cached, resolution = functools.lru_cache(CACHED_TILES)(load), description.resolution

    def spots(key: Key) -> Array:
        found, corner = [np.zeros(0, SPOT)], (np.array(key) * TILE - BORDER + 0.5) * resolution
        for depth in range(1 + len(tile.below) if (tile := cached(key)) else 0):
            images = (bordered(cached, key, layer, depth) for layer in ("reflectivity", "height"))
            some = find_spots(paint_around(cached, key, description, settings, depth), *images, resolution=resolution)
            some["place"][:, :2] += corner
            found.append(some[(np.floor(some["place"][:, :2] / (TILE * resolution)) == key).all(axis=1)])
        return np.concatenate(found)

    return spots


def find_spots(paint: Array, *images: Array, resolution: float) -> Array:
    """`images` are reflectivity and height. Places count from the centre of the first cell."""
    (reflectivity, height), (rows, columns) = images, np.nonzero(paint)
    step = max(round(SPACING / resolution), 1)
    first = np.unique(rows // step * len(paint) + columns // step, return_index=True)[1]
    cells, angles, widths = _middles(paint, np.column_stack([columns, rows])[first].astype(np.float64), resolution)
    cells += _off_centre(reflectivity, cells, angles, widths, resolution)[:, None] * _normals(angles)
    spots = np.zeros(len(cells), SPOT)
    spots["place"] = np.column_stack([cells * resolution, _sampled(height, cells[:, None], cv2.INTER_NEAREST)[:, 0]])
    spots["angle"], spots["width"] = angles, widths * resolution
    kept: Array = spots[np.isfinite(spots["place"]).all(axis=1)]
    return kept


def _normals(angles: Array) -> Array:
    return np.column_stack([-np.sin(angles), np.cos(angles)])


def _sampled(image: Array, cells: Array, how: int = cv2.INTER_LINEAR) -> Array:
    """At (N, K, 2) columns and rows."""
    if not len(cells):
        return np.zeros(cells.shape[:2], np.float32)
    return cv2.remap(image, cells[..., 0].astype(np.float32), cells[..., 1].astype(np.float32), how)


def _middles(paint: Array, cells: Array, resolution: float) -> tuple[Array, Array, Array]:
    """Each start moves across its line to the middle. Those in blobs, corners and arrowheads go. All is in cells."""
    reach, mask = max(round(_REACH / resolution), 2), paint.astype(np.float32)
    disc = np.argwhere(np.hypot(*np.indices((2 * reach + 1,) * 2) - reach) <= reach) - reach
    for _ in range(2):
        centres = np.rint(cells)
        weights = _sampled(mask, centres[:, None] + disc, cv2.INTER_NEAREST) + 1e-9
        weights /= weights.sum(axis=1, keepdims=True)
        mean = weights @ disc
        spread = np.einsum("nk,ki,kj->nij", weights, disc, disc) - mean[:, :, None] * mean[:, None] + np.eye(2) / 12
        sizes, axes = np.linalg.eigh(spread)
        angles = np.arctan2(axes[:, 1, 1], axes[:, 0, 1])
        cells = cells + _normals(angles) * ((centres + mean - cells) * _normals(angles)).sum(axis=1, keepdims=True)
    slender = sizes[:, 1] > _SLENDER**2 * sizes[:, 0]
    return cells[slender], angles[slender], np.sqrt(12 * sizes[slender, 0])


def _off_centre(reflectivity: Array, cells: Array, angles: Array, widths: Array, resolution: float) -> Array:
    """Cells by which the brightness across each line is centred to its left. That is finer than the mask."""
    normals, across = _normals(angles), np.linspace(-1, 1, 13) * (widths[:, None] / 2 + _BESIDE / resolution)
    places = cells[:, None] + across[..., None] * normals[:, None]
    along = normals[:, None, ::-1] * [1, -1]
    profile = np.mean([_sampled(reflectivity, places + step * along) for step in (-1.5, 0, 1.5)], axis=0)
    rise = np.maximum(profile - np.linspace(profile[:, 0], profile[:, -1], 13, axis=1), 0) ** 2
    shift: Array = np.nan_to_num((rise * across).sum(axis=1) / (rise.sum(axis=1) + 1e-9))
    return shift
