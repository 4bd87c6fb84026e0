"""A place in a few kilobytes, for the map's index: its ground's texture and its uprights, in one coarse image."""

import cv2
import numpy as np

from ground_refl_ros.kernels import Array

CELL = 0.5  # metres, or as near as divides a tile
_UPRIGHT_WEIGHT = 1.5  # against a cell of ground. Uprights outlast seasons, but houses repeat.
_FULL_SCALE = 50


def side_of(metres: float) -> int:
    return max(round(metres / CELL), 1)


def draw_sketch(ground: Array, standing: Array) -> Array:
    """int8, 0 where nothing is known. `ground` is (rows, columns, 2): weighted values, and weights of up to 1.

    `standing` is 0 to 1. Both lose all that is wider than a few cells, and the texture loses its contrast too: paint
    and long walls look alike everywhere, and would drown what does not.
    """
    wide = cv2.GaussianBlur(ground, (0, 0), 1.2)
    weight = ground[..., 1]
    detail = ground[..., 0] / (weight + 1e-6) - wide[..., 0] / (wide[..., 1] + 1e-6)
    typical = np.median(abs(detail[weight > 0])) + 1e-6 if weight.any() else 1.0
    texture = np.clip(detail / (1.5 * typical), -1, 1) * np.minimum(weight, 1)
    ridges = cv2.GaussianBlur(standing, (0, 0), 0.6) - cv2.GaussianBlur(standing, (0, 0), 1.8)
    sketch: Array = np.clip(np.rint(_FULL_SCALE * (texture + 2 * _UPRIGHT_WEIGHT * ridges)), -127, 127).astype(np.int8)
    return sketch


def sketch_tile(reflectivity: Array, uprights: Array, resolution: float) -> Array:
    side, seen = side_of(len(reflectivity) * resolution), np.isfinite(reflectivity)
    layers = [np.where(seen, reflectivity, np.float32(0)), seen.astype(np.float32), (uprights > 0).astype(np.float32)]
    coarse = cv2.resize(cv2.merge(layers), (side, side), interpolation=cv2.INTER_AREA).reshape(side, side, 3)
    # A third of a cell's ground is enough to know it, and a line of uprights across it fills it.
    return draw_sketch(
        coarse[..., :2] / np.maximum(coarse[..., 1:2], 1 / 3), np.minimum(coarse[..., 2] * CELL / resolution, 1)
    )
