"""The pose from walls, poles and trunks. They are coarser than the ground, but snow and new asphalt leave them be."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.localization.local_map import LocalMap
from ground_refl_ros.localization.matching import SHIFT, Features, Match, moves, refine
from ground_refl_ros.localization.nmi import read_map
from ground_refl_ros.localization.prior import Patch

_LEAST_CELLS, _MOST_CELLS = 40, 1200
_ON_RIDGE = 0.25  # of its height, which is about 18 cm from its crest
_FITS, _CLASHES = 0.6, 0.3  # shares of what is in view that lie on the map's uprights; lorries and leaves come and go
_HOLDS, _HOLDS_SHARE = 12.0, 0.03  # cells' worth of fit that a SHIFT must lose, and as a share of it all
_CORRELATED = 12.0  # cells that count as one: a whole wall or pole errs alike
_FLOOR, _CEILING = 0.025, 0.3  # metres. A trunk is seen from one side, and the map has it from others.
_A_THING, _LEAST_THINGS = 8.0, 5  # squares of so many metres that must hold some: a lorry or two fit anywhere
_APART, _VEHICLE_SIZES = 0.5, (1.0, 20.0)  # metres


@dataclass(frozen=True)
class Standing:
    """How the uprights in view lie on the map's."""

    match: Match
    share: float  # of them that do
    along: bool  # whether they hold the vehicle along the match's flattest axis
    across: bool  # and along the next

    @property
    def fits(self) -> bool:
        return self.share >= _FITS and self.across

    @property
    def fixes(self) -> bool:
        return self.fits and self.along

    @property
    def variances(self) -> Array:
        """Along the match's axes."""
        spread: Array = np.minimum(_CORRELATED / (self.match.curvature + 1e-9) + _FLOOR**2, _CEILING**2)
        return spread


def landmarks(view: LocalMap) -> LocalMap:
    """All that cannot be a van, with values of 1. The view's are above 0 where something is higher than one.

    That is what is thinner or longer than any vehicle, and what is seen to be that high.
    """
    kept = np.ones(len(view.xy), bool)
    if len(view.xy):
        columns, rows = ((view.xy - view.xy.min(axis=0)) / _APART).astype(np.intp).T
        image = np.zeros((rows.max() + 1, columns.max() + 1), np.uint8)
        image[rows, columns] = 1
        count, labels, boxes, _ = cv2.connectedComponentsWithStats(image)
        things, sizes = labels[rows, columns], _APART * np.hypot(boxes[:, 2] - 1, boxes[:, 3] - 1)
        high = np.bincount(things, view.value, count) > 0
        kept = (high | (sizes < _VEHICLE_SIZES[0]) | (sizes > _VEHICLE_SIZES[1]))[things]
    return replace(view, value=np.ones_like(view.value)).where(kept)


def match_uprights(view: LocalMap, patch: Patch, position: Array, start: Array, steps: int = 5) -> Standing | None:
    """None if too few are in view, or the map has none here."""
    if _share(view, patch, position, start) is None:
        return None
    features = Features(view, patch.uprights, mean_under, _MOST_CELLS, by_merit=False)
    match = refine(features, patch, position, start, steps=steps)
    if match is None or (share := _share(view, patch, position, match.offset)) is None:
        return None
    shifts = SHIFT * np.array([np.zeros(3), *match.axes.T[:2], *-match.axes.T[:2]])
    scores = mean_under(patch.uprights, view.xy, view.value, moves(patch, position, match.offset + shifts))
    fit = scores[:, 0] * scores[:, 1]
    along, across = fit[0] - np.maximum(fit[1:3], fit[3:]) > max(_HOLDS, _HOLDS_SHARE * fit[0])
    things = len(np.unique(np.floor(view.xy / _A_THING) @ [1, 1j]))
    return Standing(match, share, bool(along) and things >= _LEAST_THINGS, bool(across))


def clash(view: LocalMap, patch: Patch, position: Array, offset: Array) -> bool:
    """Whether what stands in view is plainly not what the map has at this place."""
    share = _share(view, patch, position, offset)
    return share is not None and share < _CLASHES


def _share(view: LocalMap, patch: Patch, position: Array, offset: Array) -> float | None:
    if len(view.xy) < _LEAST_CELLS or not patch.has_uprights:
        return None
    under = np.empty_like(view.value)
    read_map(patch.uprights, view.xy, moves(patch, position, offset[None])[0], under)
    known = under[np.isfinite(under)]
    return float((known > _ON_RIDGE).mean()) if len(known) >= _LEAST_CELLS else None


def warm_up() -> None:
    """Uprights are first matched when the ground fails, which is no time to compile."""
    cells = np.zeros((2, 2), np.float32)
    mean_under(cells, cells, cells[0], np.zeros((1, 4)))


@kernel
def mean_under(image: Array, xy: Array, value: Array, moves: Array) -> Array:
    """A score in the form of NMI's: the image's mean under the cells, and their number."""
    out, under = np.zeros((len(moves), 2)), np.empty(len(value), np.float32)
    for m in range(len(moves)):
        read_map(image, xy, moves[m], under)
        for one in under:
            out[m, 0] += one / len(under) if one == one else 0
        out[m, 1] = len(under)
    return out
