"""Lane lines, from the strokes that are nothing else."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import DASHED, SOLID, SURE, Feature, belief
from ground_refl_ros.roads.spots import SPACING
from ground_refl_ros.roads.strokes import LONGEST_GAP, Stroke, chains_of, joined

_CLARITIES = (30.0, 70.0)  # for each metre of width: of the band between two wheel tracks, and of sure paint
_A_DASH, _UNEVEN = 3.0, 0.02  # metres
_KERBSTONES = (0.4, 0.2)  # contrasts that they never have, and that they may
_LENGTHS = (4.0, 9.0)  # metres. An arrow has up to six.
_LONGEST_DASH, _SHORTEST_GAP = 7.0, 0.3  # metres; a share of the dash's length
_NO_LANE, _OUTSHINES = 1.6, 2.0  # metres, and times the contrast
_LONGEST_BREAK = 8.0  # metres of a solid line that a car may hide


def paintlike(stroke: Stroke) -> float:
    return belief(_clarity(stroke), *_CLARITIES)


def _clarity(stroke: Stroke) -> float:
    """Grain seldom lines up for long, so a short stroke has to be clearer. A line has a lane beside it."""
    clarity = stroke.usual("clarity") / stroke.usual("width") * min(stroke.length / _A_DASH, 2.0) ** 0.5
    return float(clarity * belief(stroke.usual("room"), 0.4, 0.9))


def _confidence(chain: Sequence[Stroke], metres: float) -> float:
    """A faint line on a step or in a gutter may be kerbstones, and has to be far clearer."""
    lengths = [one.length for one in chain]
    uneven = np.average([abs(one.usual("step")) + max(one.usual("gutter"), 0) for one in chain], weights=lengths)
    doubt = min(uneven / _UNEVEN, 2.0) ** 2 * belief(Stroke.of(chain).usual("contrast"), *_KERBSTONES)
    confidence = belief(np.average([_clarity(one) for one in chain], weights=lengths) / (1 + doubt), *_CLARITIES)
    repeats = 1.0 if max(lengths) > _LENGTHS[0] else belief(len(chain), 0.8, 3.5)
    return confidence * repeats * belief(min(metres, 3 * sum(lengths)), *_LENGTHS)


def unrivalled(strokes: Sequence[Stroke]) -> list[Stroke]:
    """Less those that run close beside far brighter paint, and so bound no lane: tyre marks, seams and old lines."""
    index, contrasts = (
        curves.Index([one.points for one in strokes]),
        np.array([one.usual("contrast") for one in strokes]),
    )

    def outshone(place: Array, own: Stroke) -> bool:
        near = index.near(place, _NO_LANE)
        beside = abs((place - index.points[near])[:, :2] @ own.direction) < index.STEP
        parallel = abs(index.tangents[near] @ own.direction) > 0.9
        return bool((contrasts[index.owners[near[beside & parallel]]] > _OUTSHINES * own.usual("contrast")).any())

    return [one for one in strokes if np.mean([outshone(place, one) for place in one.points[::6]]) <= 0.5]


def lane_lines(strokes: Sequence[Stroke], barriers: Sequence[Array]) -> Iterator[Feature]:
    """No gap is bridged across a barrier."""
    for chain in chains_of(strokes, LONGEST_GAP, barriers):
        for whole in _unbroken(_trimmed(chain)):
            points = curves.smoothed(joined(whole))
            confidence = _confidence(whole, curves.length(points))
            for kind, start, end in _kinds(whole, points):
                yield Feature(kind, curves.between(points, start, end), confidence)


def _trimmed(chain: list[Stroke]) -> list[Stroke]:
    """Doubtful strokes may fill a line, but not lengthen it. Nor may a speck that is far fainter than the rest."""
    faint = np.median([one.usual("contrast") for one in chain]) / _OUTSHINES
    specks = (one.length < _A_DASH and one.usual("contrast") < faint for one in chain)
    sure = np.flatnonzero([paintlike(one) >= SURE and not speck for one, speck in zip(chain, specks, strict=True)])
    return chain[sure[0] : sure[-1] + 1] if len(sure) else chain


def _gaps(chain: Sequence[Stroke]) -> Array:
    return np.array([np.hypot(*(b.points[0] - a.points[-1])[:2]) - SPACING for a, b in itertools.pairwise(chain)])


def _dashes(chain: Sequence[Stroke]) -> Array:
    """A dash is a short stroke with a real gap between it and another."""
    lengths = np.array([one.length + SPACING for one in chain])
    longer = np.maximum(lengths[:-1], lengths[1:])
    between = (longer < _LONGEST_DASH) & (_gaps(chain) > _SHORTEST_GAP * longer)
    dashed = np.append(between, False) | np.append(False, between)
    # The halves of a worn dash, or a dash at the end of a run, go with the dashes beside them.
    beside = np.append(dashed[1:], False) | np.append(False, dashed[:-1])
    dashes: Array = dashed | (beside & (lengths < _LONGEST_DASH))
    for start, end in curves.runs(~dashes):  # A seam in the asphalt has joined two.
        dashes[start:end] = start > 0 and end < len(chain) and lengths[start:end].sum() < 2 * _LONGEST_DASH
    return dashes


def _unbroken(chain: Sequence[Stroke]) -> Iterator[Sequence[Stroke]]:
    dashed = _dashes(chain)
    breaks = np.flatnonzero(~dashed[1:] & ~dashed[:-1] & (_gaps(chain) > _LONGEST_BREAK)) + 1
    return (chain[start:end] for start, end in itertools.pairwise([0, *breaks, len(chain)]))


def _kinds(chain: Sequence[Stroke], points: Array) -> Iterator[tuple[str, float, float]]:
    """Each with the metres at which it starts and ends. A gap between two kinds is of the dashed one."""
    dashed, along, changes = _dashes(chain), curves.travelled(points), []
    for index in np.flatnonzero(np.diff(dashed)).tolist():
        tip = chain[index + 1].points[0] if dashed[index] else chain[index].points[-1]
        changes.append(along[np.linalg.norm(points - tip, axis=1).argmin()])
    for index, (start, end) in enumerate(itertools.pairwise([0.0, *changes, along[-1]])):
        if end > start:
            yield DASHED if dashed[0] != index % 2 else SOLID, start, end
