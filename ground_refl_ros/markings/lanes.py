"""Spots to lane lines. Neighbouring spots make strokes, and strokes that continue one another make lines."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.markings.spots import SPACING, SPOT

SOLID, DASHED, STOP = "solid", "dashed", "stop"

_STEP, _STEP_ANGLE, _STEP_ASIDE = 1.2, 0.35, 0.15  # the most between spots of one stroke: metres, radians, metres
_SHORTEST_STROKE, _END = 0.6, 3.0  # metres; the latter is the part of a stroke that says where it is heading
_LONGEST_GAP, _LONGEST_BREAK = 13.0, 6.0  # metres: between a motorway's dashes, and in a solid line behind a car
_BEND, _KINK, _ASIDE, _GRADE = (
    0.55,
    0.2,
    0.9,
    0.2,
)  # across a gap: radians at an end, radians and metres off an arc, slope
_LONGEST_DASH, _SHORTEST_GAP = 7.0, 0.3  # metres; a share of the dash's length
_WIDER = 2.2  # times, past which a stroke is not of the same line
_SHORTEST_LINE = 5.5  # metres, which is more than an arrow
_STOP_WIDTH, _STOP_LENGTHS, _STOP_REACH, _STOP_SKEW = 0.27, (1.8, 16.0), 3.0, 0.5  # metres, and a cosine
_BARS_APART = 1.4  # metres within which a wide bar beside another is a crossing's
_VERTICES_APART, _TOLERANCE = 0.25, 0.008  # metres
_SMOOTHED = 13  # vertices


@dataclass(frozen=True)
class Line:
    kind: str
    points: Array  # (N, 3) metres

    @property
    def length(self) -> float:
        return float(_travelled(self.points)[-1])


@dataclass(frozen=True)
class _Stroke(Line):
    width: float

    @property
    def direction(self) -> Array:
        chord = self.points[-1, :2] - self.points[0, :2]
        unit: Array = chord / (np.hypot(*chord) + 1e-9)
        return unit


def trace_lines(tiles: Sequence[Array]) -> list[Line]:
    """From each tile's spots."""
    strokes = _strokes(_thinned(np.concatenate([np.zeros(0, SPOT), *tiles])))
    stops = _stop_lines(strokes)
    rest = [one for index, one in enumerate(strokes) if index not in stops]
    lines = [line for chain in _chained(rest) for line in _by_kind(chain)]
    kept = [one for one in lines if one.length >= _SHORTEST_LINE]
    return [Line(one.kind, _simplified(one.points)) for one in [*kept, *(Line(STOP, strokes[k].points) for k in stops)]]


def _travelled(points: Array) -> Array:
    return np.append(0, np.cumsum(np.hypot(*np.diff(points[:, :2], axis=0).T)))


def _pairs(places: Array, reach: float) -> Array:
    from scipy.spatial import KDTree

    pairs: Array = KDTree(places).query_pairs(reach, output_type="ndarray") if len(places) else np.zeros((0, 2), int)
    return pairs


def _cross(a: Array, b: Array) -> Array:
    product: Array = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return product


def _thinned(spots: Array) -> Array:
    kept, pairs = np.ones(len(spots), bool), _pairs(spots["place"], 0.7 * SPACING)
    for first, second in pairs[np.argsort(pairs[:, 0], kind="stable")]:
        kept[second] &= not kept[first]
    return spots[kept]


def _paths(count: int, links: Array, costs: Array) -> Iterator[list[tuple[int, bool]]]:
    """Item k has the ends 2k and 2k + 1. The cheapest links are taken, one for each end.

    Yields items, each with whether it is reversed.
    """
    partner, visited = np.full(2 * count, -1), np.zeros(count, bool)
    for first, second in links[np.argsort(costs, kind="stable")]:
        if partner[first] < 0 and partner[second] < 0:
            partner[first], partner[second] = second, first
    for end in np.argsort(partner >= 0, kind="stable"):  # Free ends first; what is left is rings.
        path = []
        while end >= 0 and not visited[end // 2]:
            visited[end // 2] = True
            path.append((int(end // 2), bool(end % 2)))
            end = partner[end ^ 1]
        if path:
            yield path


def _strokes(spots: Array) -> list[_Stroke]:
    places, ahead = spots["place"], np.column_stack([np.cos(spots["angle"]), np.sin(spots["angle"])])
    pairs = _pairs(places, _STEP)
    step, (first, second) = places[pairs[:, 1], :2] - places[pairs[:, 0], :2], ahead[pairs.T]
    mean = first + second * np.sign((first * second).sum(axis=1))[:, None]
    aside = abs(_cross(step, mean)) / np.hypot(*mean.T)
    fit = (abs(_cross(first, second)) < _STEP_ANGLE) & (aside < _STEP_ASIDE)
    ends = 2 * pairs + np.column_stack([(step * first).sum(axis=1) > 0, (step * second).sum(axis=1) < 0])
    paths = ([index for index, _ in path] for path in _paths(len(spots), ends[fit], (np.hypot(*step.T) + aside)[fit]))
    strokes = (_Stroke(SOLID, places[path], float(np.median(spots["width"][path]))) for path in paths)
    return [one for one in strokes if one.length >= _SHORTEST_STROKE]


def _stop_lines(strokes: list[_Stroke]) -> set[int]:
    """Wide bars that lie across the strokes at their ends, and are not one of a crossing's."""
    from scipy.spatial import KDTree

    bars = [
        k
        for k, one in enumerate(strokes)
        if one.width >= _STOP_WIDTH and _STOP_LENGTHS[0] < one.length < _STOP_LENGTHS[1]
    ]
    if not bars:
        return set()
    owners = np.repeat(np.arange(len(strokes)), [len(one.points) for one in strokes])
    tree, stops = KDTree(np.vstack([one.points for one in strokes])), set()
    for index in bars:
        bar = strokes[index]
        beside = owners[tree.query_ball_point(bar.points[len(bar.points) // 2], _BARS_APART)]
        if any(k != index and k in bars and abs(strokes[k].direction @ bar.direction) > _STOP_SKEW for k in beside):
            continue
        for near in tree.query_ball_point(bar.points[[0, -1]], _STOP_REACH):
            steps = np.diff(tree.data[sorted(near), :2], axis=0)
            within = (np.diff(sorted(near)) == 1) & (np.diff(owners[sorted(near)]) == 0)
            across = abs(steps @ bar.direction) < _STOP_SKEW * np.hypot(*steps.T)
            if (within & across).sum() > 1:
                stops.add(index)
    return stops


def _heading(points: Array) -> tuple[Array, Array, float]:
    """Of the last few metres: their middle, their direction, and their length."""
    travelled = _travelled(points)
    some = points[min(np.searchsorted(travelled, travelled[-1] - _END), len(points) - 2) :]
    axis = np.linalg.svd(some[:, :2] - some[:, :2].mean(axis=0), full_matrices=False)[2][0]
    along = (some[-1, :2] - some[0, :2]) @ axis
    return some.mean(axis=0), axis * np.sign(along), abs(float(along))


def _chained(strokes: list[_Stroke]) -> Iterator[list[Array]]:
    """Two ends are joined if one arc of a circle runs through both."""
    if not strokes:
        return
    ends = [one.points[::way] for one in strokes for way in (-1, 1)]
    tips, (middles, outwards, lengths) = (
        np.array([one[-1] for one in ends]),
        map(np.array, zip(*map(_heading, ends), strict=True)),
    )
    pairs = _pairs(tips, _LONGEST_GAP)
    first, second = pairs.T
    chord, gap = middles[second] - middles[first], (tips[second] - tips[first])[:, :2]
    span = np.hypot(*chord[:, :2].T) + 1e-9
    leaving, arriving = (
        np.arctan2(_cross(chord, way), (chord[:, :2] * way).sum(axis=1)) for way in (outwards[first], -outwards[second])
    )
    kink, onwards = abs(leaving + arriving), (gap * chord[:, :2]).sum(axis=1) > 0
    fit = (np.maximum(abs(leaving), abs(arriving)) < _BEND) & (kink < _KINK) & (kink * span / 2 < _ASIDE) & onwards
    # A short stroke points too vaguely to reach far, or round a bend.
    fit &= (first // 2 != second // 2) & (abs(chord[:, 2]) < _GRADE * span)
    share = (np.minimum(lengths[first], lengths[second]) + SPACING) / _END
    fit &= (np.hypot(*gap.T) < _LONGEST_GAP * share) & (abs(leaving - arriving) < 2 * _BEND * share**2 + _KINK)
    widths = np.array([one.width for one in strokes])[pairs // 2]
    fit &= widths.max(axis=1) < _WIDER * widths.min(axis=1)
    costs = np.hypot(*gap.T) * (1 + 3 * kink + abs(leaving - arriving))
    for path in _paths(len(strokes), pairs[fit], costs[fit]):
        yield [strokes[index].points[:: -1 if reverse else 1] for index, reverse in path]


def _by_kind(chain: list[Array]) -> Iterator[Line]:
    """A dash is a short stroke with a real gap between it and another."""
    lengths = np.array([_travelled(one)[-1] + SPACING for one in chain])
    gaps = np.array([np.hypot(*(after[0] - before[-1])[:2]) - SPACING for before, after in itertools.pairwise(chain)])
    longer = np.maximum(lengths[:-1], lengths[1:])
    between_dashes = (longer < _LONGEST_DASH) & (gaps > _SHORTEST_GAP * longer)
    dashed = np.append(between_dashes, False) | np.append(False, between_dashes)
    # The halves of a worn dash, or a dash at the end of a run, go with the dashes beside them.
    beside = np.append(dashed[1:], False) | np.append(False, dashed[:-1])
    dashed |= beside & (lengths < _LONGEST_DASH)
    breaks = np.flatnonzero((dashed[1:] != dashed[:-1]) | (~dashed[1:] & (gaps > _LONGEST_BREAK))) + 1
    for start, end in itertools.pairwise([0, *breaks, len(chain)]):
        parts = [
            part for before, after in itertools.pairwise(chain[start:end]) for part in (before, _bridge(before, after))
        ]
        yield Line(DASHED if dashed[start] else SOLID, np.vstack([*parts, chain[end - 1]]))


def _bridge(before: Array, after: Array) -> Array:
    """The points between two strokes, on the cubic that fits the ends of both."""
    chord = after[0] - before[-1]
    if (length := np.hypot(*chord[:2])) < _STEP:
        return np.zeros((0, 3))
    near = (
        np.vstack([before[_travelled(before[::-1])[::-1] < 1.2 * _END], after[_travelled(after) < 1.2 * _END]])
        - before[-1]
    )
    ahead, shares = chord[:2] / length, np.arange(1, length / SPACING - 0.5) * SPACING / length
    along = near[:, :2] @ ahead / length
    terms = np.polynomial.polynomial.polyvander(along, min(3, len(near) - 2))
    aside = np.polynomial.polynomial.polyval(shares, np.linalg.lstsq(terms, _cross(ahead, near), rcond=None)[0])
    points: Array = before[-1] + np.outer(shares, chord) + np.outer(aside, [-ahead[1], ahead[0], 0])
    return points


def _simplified(points: Array) -> Array:
    """Smoothed, and with only the vertices that its shape, in plan and in height, needs."""
    from scipy.signal import savgol_filter

    travelled = _travelled(points)
    steps = np.linspace(0, travelled[-1], max(round(travelled[-1] / _VERTICES_APART), 5))
    even = np.column_stack([np.interp(steps, travelled, column) for column in points.T])
    smooth: Array = savgol_filter(even, min(_SMOOTHED, (len(even) - 1) | 1), 2, axis=0)
    kept = set()
    for curve, tolerance in [
        (smooth[:, :2] - smooth[0, :2], _TOLERANCE),
        (np.column_stack([steps, smooth[:, 2] - smooth[0, 2]]), 2 * _TOLERANCE),
    ]:
        flat = curve.astype(np.float32)
        vertices = cv2.approxPolyDP(flat, tolerance, False)[:, 0]
        kept |= set(np.flatnonzero(np.isin(flat @ [1, 1j], vertices @ [1, 1j])))
    return smooth[sorted(kept | {0, len(smooth) - 1})]
