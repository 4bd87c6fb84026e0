"""Where the road has changed between drives, the newer one wins. Everywhere else they add up."""

from collections.abc import Sequence

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping import fusion
from ground_refl_ros.mapping.blurs import box_blur
from ground_refl_ros.mapping.changes import View, find_changes
from ground_refl_ros.mapping.levelling import Levels
from ground_refl_ros.mapping.perspectives import SIDE, Perspectives, mean_height

Legs = Sequence[tuple[Perspectives, Levels]]
_RIM = 1.0  # metres beyond a change that are renewed too, so that no ghost stays at its edge
_MOST_OFF, _BACKGROUND = 2.0, 7  # metres by which a drive may be misplaced; cells of the blur that leaves the grain
_CLEAR = 8.0  # times the usual scatter of the agreement, for its peak to be no chance


def renewed(drives: Sequence[Legs], resolution: float) -> Legs:
    """From each drive's legs, oldest first: all the legs, less what a later drive has seen replaced."""
    if len(drives) == 1:
        return drives[0]
    kept, newer = list(drives[-1]), _view(drives[-1])
    for legs in drives[-2::-1]:
        older, rim = _view(legs), np.ones((2 * round(_RIM / resolution) + 1,) * 2, np.uint8)
        changed = find_changes(older, newer, resolution) > 0
        if changed.any() and _misplaced(older, newer, resolution):
            changed[:] = False
        stays = cv2.dilate(changed.view(np.uint8), rim) == 0
        kept[:0] = [(one if stays.all() else one.within(stays.reshape(-1)), levels) for one, levels in legs]
        newer = _together(newer, older, stays)
    return [(one, levels) for one, levels in kept if len(one.cell)]


def _misplaced(older: View, newer: View, resolution: float) -> bool:
    """Whether their grain agrees better a little way off than where they lie. Then it is not the road that changed."""
    reach, grains = round(_MOST_OFF / resolution), []
    for view in (older, newer):
        seen = (view.confidence > 0).astype(np.float32)
        known = np.nan_to_num(view.reflectivity) * seen
        around = box_blur(known, _BACKGROUND) / np.maximum(box_blur(seen, _BACKGROUND), np.float32(1e-6))
        grains.append(np.sign(known - around) * seen)
    fits = cv2.matchTemplate(np.pad(grains[0], reach), grains[1], cv2.TM_CCORR)
    best = np.unravel_index(fits.argmax(), fits.shape)
    clear = fits.max() - np.median(fits) > _CLEAR * np.median(abs(fits - np.median(fits)))
    return bool(clear and np.abs(np.subtract(best, reach)).max() > 1)


def _view(legs: Legs) -> View:
    reflectivity, confidence = fusion.reconstruct(legs)
    height = mean_height([one for one, _ in legs])
    return View(reflectivity.reshape(SIDE, SIDE), confidence.reshape(SIDE, SIDE), height.reshape(SIDE, SIDE))


def _together(newer: View, older: View, stays: Array) -> View:
    weight = older.confidence * stays
    total = newer.confidence + weight
    with np.errstate(invalid="ignore"):
        mean = (
            np.nan_to_num(newer.reflectivity) * newer.confidence + np.nan_to_num(older.reflectivity) * weight
        ) / total
    return View(mean, total, np.where(np.isnan(newer.height), older.height, newer.height))
