"""The place along a road whose asphalt says nothing, from the ends of its marks.

Among all the cells of long lines, the ends of a few dashes make only a ripple in the score. So the match is slid along
its flattest axis, and scored on those cells alone at which the map changes that way.
"""

from dataclasses import replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.local_map import LocalMap
from ground_refl_ros.localization.matching import SHIFT, Match, moves
from ground_refl_ros.localization.nmi import gaussian_likelihood, read_map
from ground_refl_ros.localization.prior import Patch

_CELLS = 1000
_SLIDES, _REACHES = np.linspace(-SHIFT, SHIFT, 19), np.linspace(-SHIFT, SHIFT, 8)
_RIVAL = 0.85  # share of the score. The steps that the grid makes in a slanting line must stay below it.
# The share of the score that must be lost a SHIFT away, on each side. Solid lines lose up to a third, because no slide
# is quite along them. A rival is heard with less.
_FALL, _RIVALS_FALL = 0.4, 0.15
_LEAST_SCORE = 0.1  # a correlation of 0.43


def slide(local: LocalMap, patch: Patch, position: Array, match: Match, fall: float = _FALL) -> Match | None:
    """The match, moved to where the ends fit. None if there is no such place."""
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

    # So few cells fill a joint histogram too thinly, so the score is their correlation's.
    scores = gaussian_likelihood(patch.detail, local.xy[ends], local.value[ends], along(_SLIDES))[:, 0] - 1
    top = np.maximum(scores - np.median(scores), 0) ** 2 + 1e-12
    peak = float(np.average(scores, weights=top))
    if peak < _LEAST_SCORE or max(scores[:2].mean(), scores[-2:].mean()) > (1 - fall) * peak:
        return None
    return replace(match, offset=match.offset + np.average(_SLIDES, weights=top) * flat, score=1 + peak)


def alone(local: LocalMap, patch: Patch, position: Array, marked: Match, span: tuple[float, float]) -> bool:
    """Whether the ends fit nowhere else, between two distances along the axis. Dashes repeat."""
    steps = np.arange(span[0], span[1] + SHIFT, SHIFT)
    starts = (
        replace(marked, offset=marked.offset + step * marked.axes[:, 0]) for step in steps[abs(steps) > 2 * SHIFT]
    )
    rivals = filter(None, (slide(local, patch, position, start, _RIVALS_FALL) for start in starts))
    return all(rival.score - 1 < _RIVAL * (marked.score - 1) for rival in rivals)
