"""The coarse stage: every shift and heading in a wide region, by correlation, for NMI to refine and judge."""

import math

import cv2
import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.localization.matching import Features
from ground_refl_ros.localization.nmi import compand, companding, read_map
from ground_refl_ros.localization.prior import Patch

CELL = 0.2
APART = 0.7  # metres between peaks that count as different places
_HALF = 96  # cells of the local map on either side of the vehicle
_HEADING_STEP = math.radians(1.2)
_CELLS = 40_000


def candidates(
    features: Features, patch: Patch, position: Array, radius: float, angle: float, most: int
) -> list[tuple[float, Array]]:
    """The strongest distinct peaks within a radius and an angle, strongest first: correlation and offset."""
    reach = math.ceil(radius / CELL)
    side = cv2.getOptimalDFTSize(2 * (_HALF + reach))
    prior = _coarse_map(features.image, patch, position, side, _HALF + reach)
    if not prior.any():
        return []
    spectrum, some = cv2.dft(prior), features.local.every(_CELLS)
    turns = math.ceil(angle / _HEADING_STEP - 0.5)
    headings = np.arange(-turns, turns + 1) * _HEADING_STEP
    width = 2 * reach + 1
    scores = np.empty((len(headings), width, width), np.float32)
    for k, heading in enumerate(headings):
        image = _draw(some.xy, some.value, some.weight, math.cos(heading), math.sin(heading), side)
        product = cv2.mulSpectrums(spectrum, cv2.dft(image, nonzeroRows=2 * _HALF), 0, conjB=True)
        scores[k] = cv2.idft(product, flags=cv2.DFT_REAL_OUTPUT, nonzeroRows=width)[:width, :width]
    best, heading_of = scores.max(axis=0), scores.argmax(axis=0)
    rows, columns = np.indices(best.shape)
    found: list[tuple[float, Array]] = []
    peaks = (best == cv2.dilate(best, np.ones((3, 3), np.uint8))) & (best > 0)
    while len(found) < most and peaks.any():
        row, column = np.unravel_index(np.argmax(np.where(peaks, best, 0)), best.shape)
        k = heading_of[row, column]
        fine = [_vertex(scores[k, row], column), _vertex(scores[k, :, column], row), _vertex(scores[:, row, column], k)]
        offset = (np.array(fine) - [reach, reach, turns]) * [CELL, CELL, _HEADING_STEP]
        found.append((float(best[row, column]), offset))
        peaks &= np.hypot(rows - row, columns - column) * CELL > APART
    return found


def _vertex(line: Array, at: np.integer) -> float:
    """The top of the parabola through a peak and its two neighbours."""
    if not 0 < at < len(line) - 1:
        return float(at)
    before, peak, after = line[at - 1 : at + 2].astype(np.float64)
    return float(at + np.clip((before - after) / (2 * (before - 2 * peak + after) - 1e-12), -0.5, 0.5))


def _coarse_map(image: Array, patch: Patch, position: Array, side: int, middle: int) -> Array:
    steps = ((np.arange(2 * side) - 0.5) / 2 - middle).astype(np.float32) * np.float32(CELL)
    xy = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    fine: Array = np.empty(len(xy), np.float32)
    read_map(image, xy, np.array([*patch.origin(position), 1 / patch.resolution, 0.0]), fine)
    fine = np.nan_to_num(fine / (abs(fine) + companding(fine)[1])).reshape(2 * side, 2 * side)
    coarse = cv2.resize(fine, (side, side), interpolation=cv2.INTER_AREA)
    # Only the finest detail is kept: it is what tells one dash, or one lane, from the next.
    sharp: Array = (coarse - cv2.GaussianBlur(coarse, (0, 0), 2.0)) * (coarse != 0)
    return sharp


@kernel
def _draw(xy: Array, value: Array, weight: Array, c: float, s: float, side: int) -> Array:
    image, spread = np.zeros((side, side), np.float32), companding(value)[1]
    for i in range(len(value)):
        x, y = (c * xy[i, 0] - s * xy[i, 1]) / CELL + _HALF + 0.5, (s * xy[i, 0] + c * xy[i, 1]) / CELL + _HALF + 0.5
        if 0 <= x < 2 * _HALF and 0 <= y < 2 * _HALF:
            image[np.uint32(y), np.uint32(x)] += weight[i] * compand(value[i], np.float32(0), spread)
    return image
