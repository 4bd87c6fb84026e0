"""The sharpness of a real map, by a measure that the product does not use."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from ground_refl_ros.export.layer import Layer
from ground_refl_ros.store.folder import MapFolder

SQUARE, LATTICE, SEARCH, SQUARES = 100, 50, 10, 30  # cells, and how many squares count
BLUR = 3  # cells


def raster(path: Path, layer="reflectivity"):
    return Layer.of(MapFolder.open(path), layer).raster()


def seen_cells(path: Path):
    """Filled cells would make poorly seen squares pass for well covered."""
    shown, confidence = raster(path), raster(path, "confidence")
    return replace(shown, values=np.where(confidence.values > 0, shown.values, np.float32(np.nan)))


def detail(values, cells=BLUR):
    seen = np.isfinite(values)
    blur = [cv2.GaussianBlur(one.astype(np.float32), (0, 0), cells) for one in (np.nan_to_num(values), seen)]
    return values - blur[0] / np.maximum(blur[1], 1e-6)


def agreement(even: Path, odd: Path) -> float:
    """The correlation of two maps' detail over their best-covered squares, each shifted to its best fit."""
    first = seen_cells(even)
    a, b = (
        np.pad(detail(values), SEARCH, constant_values=np.nan)
        for values in (first.values, seen_cells(odd).window(first.corner, first.values.shape))
    )
    both = np.isfinite(a + b)
    corners = [
        (row, column)
        for row in range(SEARCH, a.shape[0] - SQUARE - SEARCH, LATTICE)
        for column in range(SEARCH, a.shape[1] - SQUARE - SEARCH, LATTICE)
    ]

    def square(image, row, column):
        return image[row : row + SQUARE, column : column + SQUARE]

    def correlation(ours, theirs):
        seen = np.isfinite(ours + theirs)
        return np.corrcoef(ours[seen], theirs[seen])[0, 1]

    shifts = [(dy, dx) for dy in range(-SEARCH, SEARCH + 1) for dx in range(-SEARCH, SEARCH + 1)]
    best = sorted(corners, key=lambda corner: -square(both, *corner).sum())[:SQUARES]
    fits = [max(correlation(square(a, y, x), square(b, y + dy, x + dx)) for dy, dx in shifts) for y, x in best]
    return float(np.mean(fits))
