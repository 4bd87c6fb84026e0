"""Where the road has changed between drives, the newer one wins. Everywhere else they add up."""

from collections.abc import Sequence

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping import fusion
from ground_refl_ros.mapping.changes import View, find_changes
from ground_refl_ros.mapping.levelling import Levels
from ground_refl_ros.mapping.perspectives import SIDE, Perspectives, mean_height

Legs = Sequence[tuple[Perspectives, Levels]]
_RIM = 1.0  # metres beyond a change that are renewed too, so that no ghost stays at its edge


def renewed(drives: Sequence[Legs], resolution: float) -> Legs:
    """From each drive's legs, oldest first: all the legs, less what a later drive has seen replaced."""
    if len(drives) == 1:
        return drives[0]
    kept, newer = list(drives[-1]), _view(drives[-1])
    for legs in drives[-2::-1]:
        older, rim = _view(legs), np.ones((2 * round(_RIM / resolution) + 1,) * 2, np.uint8)
        stays = cv2.dilate((find_changes(older, newer, resolution) > 0).view(np.uint8), rim) == 0
        kept[:0] = [(one if stays.all() else one.within(stays.reshape(-1)), levels) for one, levels in legs]
        newer = _together(newer, older, stays)
    return [(one, levels) for one, levels in kept if len(one.cell)]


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
