"""Where a vehicle can drive: on the low side of the kerbs, and wherever one has."""

from collections.abc import Iterator, Sequence

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import BORDER, WORTH_SHOWING, Feature, belief
from ground_refl_ros.roads.strokes import Stroke, chains_of, joined, strokes_of

_KERB_GAP = 5.0  # metres, as behind a parked car
_KERB_HEIGHTS, _KERB_LENGTHS, _KERB_WAVES = (0.015, 0.075), (2.0, 7.0), (0.07, 0.03)  # metres: no kerb, and a sure one
_KERBSTONE, _PAVEMENT = 0.18, 3.0  # metres before and behind a kerb's middle that are not road
_PLAIN_KERB = 0.8  # the confidence at which what lies behind one is pavement
_HALF_A_CAR = 1.0  # metres


class Surface:
    def __init__(self, spots: Array, ways: Sequence[Array]) -> None:
        self.ways = curves.Index(list(ways))
        found = (one for one in _kerbs(spots[spots["kerb"]]) if one.confidence > WORTH_SHOWING)
        self.kerbs = [part for one in found if not self._driven_on(one.points) for part in self._not_crossed(one)]
        self._plain = curves.Index([one.points for one in self.kerbs if one.confidence > _PLAIN_KERB])
        self._all = curves.Index([one.points for one in self.kerbs])

    def drivable(self, places: Array) -> Array:
        """No kerb, however doubtful, lies there, and no plain one before it."""
        from_way = self._from_way(places)
        kerbstone = (_behind(self._all, places, 2 * _KERBSTONE) > -_KERBSTONE) & (from_way > _HALF_A_CAR)
        pavement = (_behind(self._plain, places, _PAVEMENT) > 0) & (from_way > _PAVEMENT)
        drivable: Array = ~kerbstone & ~pavement
        return drivable

    def _from_way(self, places: Array) -> Array:
        distances: Array = np.linalg.norm(self.ways.nearest(places)[0], axis=1)
        return distances

    def _not_crossed(self, kerb: Feature) -> Iterator[Feature]:
        for start, end in curves.runs(self._from_way(kerb.points) > _HALF_A_CAR / 2):
            if curves.length(kerb.points[start:end]) > _KERB_LENGTHS[0]:
                yield Feature(BORDER, kerb.points[start:end], kerb.confidence)

    def _driven_on(self, kerb: Array) -> bool:
        """Whether a way runs along its high side, as it does along a ditch."""
        behind = kerb + np.pad(curves.left_of(curves.tangents(kerb)), ((0, 0), (0, 1))) * 1.5 * _HALF_A_CAR
        return bool(np.mean(self._from_way(behind) < 1.5 * _HALF_A_CAR) > 0.5)


def _behind(kerbs: curves.Index, places: Array, reach: float) -> Array:
    """Metres on the high side of the nearest kerb. NaN if none is abeam within that reach."""
    way, along = kerbs.nearest(places)
    behind, distance = curves.cross(along, way), np.linalg.norm(way, axis=1)
    return np.where(distance < np.minimum(reach, abs(behind) + kerbs.STEP), behind, np.nan)


def _kerbs(spots: Array) -> Iterator[Feature]:
    """Grass and the noise of far returns make steps too, but short and wavering ones."""
    strokes = [one for one in strokes_of(spots, sided=True) if one.length > _KERB_LENGTHS[0]]
    for chain in chains_of(strokes, _KERB_GAP, sided=True):
        own, points = Stroke.of(chain), joined(chain)
        smooth = curves.smoothed(points)
        waves = np.median(abs(curves.cross(*curves.Index([smooth]).nearest(own.points)))) * 1.5
        confidence = belief(own.usual("step"), *_KERB_HEIGHTS) * belief(waves, *_KERB_WAVES)
        if confidence := confidence * belief(sum(one.length for one in chain), *_KERB_LENGTHS):
            yield Feature(BORDER, smooth, confidence)
