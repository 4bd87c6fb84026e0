"""The place along a road whose asphalt says nothing, from the ends of its marks.

Among all the cells of long lines, the ends of a few dashes make only a ripple in the score. So the match is slid along
its flattest axis, and scored on those cells alone at which the map changes that way.
"""

from dataclasses import replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.local_map import LocalMap
from ground_refl_ros.localization.matching import SHIFT, Match, moves
from ground_refl_ros.localization.nmi import read_map
from ground_refl_ros.localization.prior import Patch

_CELLS, _LEAST_CELLS = 1000, 150
_AN_END, _STANDS_OUT = 20, 0.5  # cells, and the share of their change below which a cell would only dilute them
_SLIDES, _REACHES = np.linspace(-SHIFT, SHIFT, 19), np.linspace(-SHIFT, SHIFT, 8)
_BEYOND = SHIFT * np.array([-1.8, -1.5, -1.2, 1.2, 1.5, 1.8])
_RIVAL = 0.85  # share of the score. The steps that the grid makes in a slanting line must stay below it.
_FALL, _RIVALS_FALL = 0.3, 0.1  # shares of the score that must be lost at the slide's ends, and beyond them
_LEAST_SCORE = 0.1  # a correlation of 0.43


def slide(local: LocalMap, patch: Patch, position: Array, match: Match, fall: float = _FALL) -> Match | None:
    """The match, moved to where the ends fit. None if there is no such place."""
    slid = _slide_once(local, patch, position, match, fall)
    if slid is None or np.hypot(*(slid.offset - match.offset)[:2]) < patch.resolution:
        return slid
    # The cells were chosen where the ends lay at first. All are on one side of the true ends, which draws the peak out.
    return _slide_once(local, patch, position, slid, fall) or slid


def _slide_once(local: LocalMap, patch: Patch, position: Array, match: Match, fall: float) -> Match | None:
    flat, under, change = match.axes[:, 0], np.empty_like(local.value), np.zeros_like(local.value)

    def along(steps: Array) -> Array:
        return moves(patch, position, match.offset + np.outer(steps, flat))

    # The change is taken over the whole slide. Over a part of it, the map's noise would choose where the peak is.
    for reach, move in zip(_REACHES, along(_REACHES), strict=True):
        read_map(patch.detail, local.xy, move, under)
        change += under if reach > 0 else -under
    read_map(patch.plain, local.xy, along(np.zeros(1))[0], under)
    merit = np.nan_to_num(abs(change) * under * local.weight)
    ends = np.argpartition(-merit, min(_CELLS, len(merit) - 1))[:_CELLS]
    ends = ends[np.argsort(-merit[ends])]
    ends = ends[: max(_LEAST_CELLS, np.count_nonzero(merit[ends] > _STANDS_OUT * merit[ends[:_AN_END]].mean()))]

    # So few cells fill a joint histogram too thinly, so the score is their correlation's.
    xy, seen = local.xy[ends], local.value[ends]
    maps = np.empty((len(_SLIDES) + len(_BEYOND), len(ends)), np.float32)
    for move, row in zip(along(np.append(_SLIDES, _BEYOND)), maps, strict=True):
        read_map(patch.detail, xy, move, row)
    if (known := np.isfinite(maps).all(axis=0)).sum() < _AN_END:
        return None
    maps = np.vstack([maps[: len(_SLIDES)], maps[len(_SLIDES) :].mean(axis=0)])
    *scores, beyond = _likelihoods(maps[:, known], seen[known])
    top = np.maximum(scores - np.median(scores), 0) ** 2 + 1e-12
    peak = float(np.average(scores, weights=top))
    # The cells were chosen where the map changes, if only by its noise, so any slide loses something at its ends. But
    # where nothing ends, the map before and beyond them tells what is seen just as well.
    if peak < _LEAST_SCORE or max(beyond, scores[0], scores[-1]) > (1 - fall) * peak:
        return None
    return replace(match, offset=match.offset + np.average(_SLIDES, weights=top) * flat, score=1 + peak)


def _likelihoods(maps: Array, seen: Array) -> Array:
    """For each row: the logarithm, for each cell, of how much likelier it makes what is seen."""
    maps, seen = maps - maps.mean(axis=1, keepdims=True), seen - seen.mean()
    fits = maps @ seen / np.sqrt((maps**2).sum(axis=1) * (seen @ seen) + 1e-9)
    return np.array(-0.5 * np.log(1 - np.clip(fits, 0, 0.9999) ** 2), np.float64)


def alone(local: LocalMap, patch: Patch, position: Array, marked: Match, span: tuple[float, float]) -> bool:
    """Whether the ends fit nowhere else, between two distances along the axis. Dashes repeat."""
    steps = np.arange(span[0], span[1] + SHIFT, SHIFT)
    starts = (
        replace(marked, offset=marked.offset + step * marked.axes[:, 0]) for step in steps[abs(steps) > 2 * SHIFT]
    )
    rivals = filter(None, (slide(local, patch, position, start, _RIVALS_FALL) for start in starts))
    return all(rival.score - 1 < _RIVAL * (marked.score - 1) for rival in rivals)
