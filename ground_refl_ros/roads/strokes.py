"""Spots joined into strokes, and strokes into the chains that continue one another."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads.curves import OTHER_LEVEL, cross, length, pairs_within, runs, travelled, unit
from ground_refl_ros.roads.spots import SPACING

_STEP, _STEP_ANGLE, _STEP_ASIDE = 1.0, 0.3, 0.13  # the most between spots of one stroke: metres, radians, metres
_SHORTEST, _END = 0.8, 3.0  # metres; the latter is the part of a stroke that says where it is heading
_CORNER, _CORNER_SPOTS = 0.4, 4  # radians, between the chords of so many spots
_A_RING = 50.0  # metres round a small roundabout
LONGEST_GAP = 13.0  # metres, as between a motorway's dashes
_BEND, _KINK = 0.55, 0.2  # radians across a gap: at an end, and off an arc
_ASIDE, _GRADE = 0.9, 0.2  # across a gap: metres off an arc, and the slope
_WIDER, _BRIGHTER = 2.5, 3.0  # times, past which a stroke or a spot is not of the same line


@dataclass(frozen=True, eq=False)
class Stroke:
    spots: Array

    @classmethod
    def of(cls, chain: Sequence["Stroke"]) -> "Stroke":
        """All their spots, with the gaps left open."""
        return cls(np.concatenate([one.spots for one in chain]))

    @property
    def points(self) -> Array:
        return self.spots["place"]

    @cached_property
    def length(self) -> float:
        return length(self.points)

    @cached_property
    def middle(self) -> Array:
        middle: Array = (self.points[0] + self.points[-1]) / 2
        return middle

    @cached_property
    def direction(self) -> Array:
        return unit(self.points[-1] - self.points[0])

    def usual(self, measure: str) -> float:
        return float(np.median(self.spots[measure]))

    def reversed(self) -> "Stroke":
        return Stroke(self.spots[::-1])


def strokes_of(spots: Array, *, sided: bool = False) -> list[Stroke]:
    """`sided` spots join only those that point the same way, and their strokes point that way too."""
    places, ahead = spots["place"], np.column_stack([np.cos(spots["angle"]), np.sin(spots["angle"])])
    pairs = pairs_within(places, _STEP)
    step, (first, second) = places[pairs[:, 1], :2] - places[pairs[:, 0], :2], ahead[pairs.T]
    agreement = (first * second).sum(axis=1)
    aside = abs(cross(step, unit(first + second * np.sign(agreement)[:, None])))
    fit = ((agreement if sided else abs(agreement)) > np.cos(_STEP_ANGLE)) & (aside < _STEP_ASIDE)
    contrasts = spots["contrast"][pairs]
    fit &= contrasts.max(axis=1) <= _BRIGHTER * contrasts.min(axis=1)
    ends = 2 * pairs + np.column_stack([(step * first).sum(axis=1) > 0, (step * second).sum(axis=1) < 0])
    paths = _paths(len(spots), ends[fit], (np.hypot(*step.T) + 2 * aside)[fit])
    strokes = (Stroke(spots[[index for index, _ in path]]) for path in paths if path[2:])
    return [part for one in strokes for part in _cut_at_corners(one) if part.length >= _SHORTEST]


def _cut_at_corners(stroke: Stroke) -> list[Stroke]:
    """As where hatching meets its border."""
    if len(stroke.spots) <= 2 * _CORNER_SPOTS:
        return [stroke]
    chords = unit(stroke.points[_CORNER_SPOTS:] - stroke.points[:-_CORNER_SPOTS])
    turns = abs(cross(chords[:-_CORNER_SPOTS], chords[_CORNER_SPOTS:]))
    corners = [start + int(turns[start:end].argmax()) + _CORNER_SPOTS for start, end in runs(turns > _CORNER)]
    return [Stroke(part) for part in np.split(stroke.spots, corners)]


def _paths(count: int, links: Array, costs: Array) -> Iterator[list[tuple[int, bool]]]:
    """Item k has the ends 2k and 2k + 1. The cheapest links are taken, one for each end.

    Yields items, each with whether it is reversed. Where all point one way, none is.
    """
    partner, visited = [-1] * (2 * count), [False] * count
    for first, second in links[np.argsort(costs, kind="stable")].tolist():
        if partner[first] < 0 and partner[second] < 0:
            partner[first], partner[second] = second, first
    for end in np.argsort(np.array(partner) >= 0, kind="stable").tolist():  # Free ends first; what is left is rings.
        path = []
        while end >= 0 and not visited[end // 2]:
            visited[end // 2] = True
            path.append((end // 2, bool(end % 2)))
            end = partner[end ^ 1]
        if path:
            yield [(index, not reverse) for index, reverse in reversed(path)] if path[0][1] else path


def _heading(points: Array) -> tuple[Array, Array, float]:
    """Of the last few metres: their middle, their direction, and their length."""
    along = travelled(points)
    some = points[min(int(np.searchsorted(along, along[-1] - _END)), len(points) - 2) :]
    axis = np.linalg.svd(some[:, :2] - some[:, :2].mean(axis=0), full_matrices=False)[2][0]
    reach = (some[-1, :2] - some[0, :2]) @ axis
    return some.mean(axis=0), axis * np.sign(reach), abs(float(reach))


def chains_of(
    strokes: Sequence[Stroke], longest_gap: float, barriers: Sequence[Array] = (), *, sided: bool = False
) -> Iterator[list[Stroke]]:
    """Two ends are joined if one arc of a circle runs through both, and no barrier lies between.

    `sided` strokes keep their direction.
    """
    if not strokes:
        return
    ends = [one.points[::way] for one in strokes for way in (-1, 1)]
    tips = np.array([one[-1] for one in ends])
    middles, outwards, lengths = map(np.array, zip(*map(_heading, ends), strict=True))
    pairs = pairs_within(tips, longest_gap)
    first, second = pairs.T
    chord, gap = middles[second] - middles[first], (tips[second] - tips[first])[:, :2]
    span = np.hypot(*chord[:, :2].T) + 1e-9
    leaving, arriving = (
        np.arctan2(cross(chord, way), (chord[:, :2] * way).sum(axis=1)) for way in (outwards[first], -outwards[second])
    )
    kink, onwards = abs(leaving + arriving), (gap * unit(chord)).sum(axis=1) > -2 * SPACING
    fit = (np.maximum(abs(leaving), abs(arriving)) < _BEND) & (kink < _KINK) & (kink * span / 2 < _ASIDE) & onwards
    fit &= (first // 2 != second // 2) & (abs(chord[:, 2]) < _GRADE * span)
    # A short stroke points too vaguely to reach far, or round a bend.
    share = (np.minimum(lengths[first], lengths[second]) + SPACING) / _END
    fit &= (np.hypot(*gap.T) < longest_gap * share) & (abs(leaving - arriving) < 2 * _BEND * share**2 + _KINK)
    for measure, times in (("width", _WIDER), ("contrast", 2 * _BRIGHTER)):
        values = np.array([one.usual(measure) for one in strokes])[pairs // 2]
        fit &= values.max(axis=1) <= times * values.min(axis=1)
    fit &= (first % 2 != second % 2) | (not sided)
    fit[fit] = ~_barred(tips[pairs[fit]], barriers)
    costs = (np.hypot(*gap.T) + 1) * (1 + 10 * kink + 3 * abs(leaving - arriving))
    for path in _paths(len(strokes), pairs[fit], costs[fit]):
        yield [strokes[index].reversed() if reverse else strokes[index] for index, reverse in path]


def _barred(gaps: Array, barriers: Sequence[Array]) -> Array:
    """`gaps` are (N, 2, 3)."""
    barred = np.zeros(len(gaps), bool)
    if len(gaps) and barriers:
        tree = shapely.STRtree([shapely.LineString(one) for one in barriers])
        own, other = tree.query(shapely.linestrings(gaps), "intersects")
        barred[own[abs(gaps[own, 0, 2] - np.array([one[0, 2] for one in barriers])[other]) < OTHER_LEVEL]] = True
    return barred


def joined(chain: Sequence[Stroke]) -> Array:
    """One polyline through them all. If it comes round to its start, it is closed."""
    parts = [chain[0].points]
    for before, after in itertools.pairwise(one.points for one in chain):
        onwards = (after - before[-1])[:, :2] @ _heading(before)[1] > SPACING / 2
        parts += [_bridge(before, after), after[min(onwards.argmax(), len(after) - 1) :]]
    points = np.vstack(parts)
    gap = points[0] - points[-1]
    if (
        length(points) > _A_RING
        and np.linalg.norm(gap) < LONGEST_GAP
        and unit(gap) @ _heading(points)[1] > np.cos(_BEND)
    ):
        return np.vstack([points, _bridge(points, points), points[:1]])
    return points


def _bridge(before: Array, after: Array) -> Array:
    """The points between two strokes, on the cubic that fits the ends of both."""
    chord = after[0] - before[-1]
    if (gap := np.hypot(*chord[:2])) < _STEP:
        return np.zeros((0, 3))
    near = np.vstack([before[travelled(before[::-1])[::-1] < 1.2 * _END], after[travelled(after) < 1.2 * _END]])
    near = near - before[-1]
    ahead, shares = unit(chord), np.arange(1, gap / SPACING - 0.5) * SPACING / gap
    terms = np.polynomial.polynomial.polyvander(near[:, :2] @ ahead / gap, min(3, len(near) - 2))
    aside = np.polynomial.polynomial.polyval(shares, np.linalg.lstsq(terms, cross(ahead, near), rcond=None)[0])
    points: Array = before[-1] + np.outer(shares, chord) + np.outer(aside, [-ahead[1], ahead[0], 0])
    return points
