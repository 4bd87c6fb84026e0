"""Paint that is no lane line: crosswalks, hatching, stop lines and arrows."""

from collections.abc import Sequence

import numpy as np
import shapely

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import ARROW, CROSSWALK, STOP, WORTH_SHOWING, Feature, belief
from ground_refl_ros.roads.lines import paintlike
from ground_refl_ros.roads.strokes import Stroke, chains_of, joined

Found = tuple[list[Feature], list[Stroke]]  # and the strokes that are left

_PARALLEL, _ALONGSIDE, _ACROSS = 0.95, 0.9, 0.45  # cosines
_BAR_LENGTHS, _BARS_APART, _LEAST_BARS = (1.2, 9.0), (0.5, 2.1), 3  # metres, metres
_ALIKE = (2.2, 1.8, 3.0)  # times by which two bars' lengths, widths and contrasts may differ
_BAR_WIDTHS = (0.18, 0.29)  # metres: of a thin line with its blur, and of a bar
_ZEBRA_SKEWS = (0.8, 0.4)  # how far each bar is ahead of the last, for its way aside
_ZEBRA_LENGTHS = (1.4, 2.2)  # metres
_ZEBRA_COVERS = (0.14, 0.24)  # the share of it that is paint, which is half unless it is worn or blurred
_ROWS_APART, _ROW_GAP = (2.0, 6.5), 2.0  # metres
_EDGING = 4.5  # metres from a crosswalk within which a line along it is a stop line or a cycle crossing's
_HALF_A_LANE = 1.3  # metres, at the least
_TELLING = (0.1, 0.4)  # contrasts
_FLOW_REACH, _ATHWART = 6.0, -0.1  # metres, and the mean cosine of twice the angle to the flow
_STOP_LENGTHS, _STOP_CONTRASTS = (1.8, 25.0), (0.18, 0.36)
_APPROACH, _BESIDE = (1.0, 8.0), 1.2  # metres before a stop line, and past its ends
_LANES = (2.0, 5.5)  # metres wide
_BOLD = (0.34, 0.46)  # metres of width, with which a short bar before a crosswalk needs no lane to be seen
_ARROW_LENGTHS, _HEAD_WIDTH, _HEADS = (2.2, 8.0), 0.42, (1.4, 2.0)  # metres, metres, and times the shaft's paint


def _straight(stroke: Stroke) -> bool:
    return bool(abs(curves.cross(stroke.direction, stroke.points - stroke.middle)).max() < 0.3)


def _side_by_side(strokes: Sequence[Stroke], apart: tuple[float, float], parallel: float) -> Array:
    """Pairs that are parallel, and of which half the shorter lies beside the longer."""
    if not strokes:
        return np.zeros((0, 2), int)
    middles, directions, lengths = (
        np.array([getattr(one, name) for one in strokes]) for name in ("middle", "direction", "length")
    )
    pairs = curves.pairs_within(middles, apart[1] + _BAR_LENGTHS[1] / 2)
    first, second = pairs.T
    way = middles[second] - middles[first]
    aside, ahead = abs(curves.cross(directions[first], way)), abs((directions[first] * way[:, :2]).sum(axis=1))
    fit = abs((directions[first] * directions[second]).sum(axis=1)) > parallel
    fit &= (aside > apart[0]) & (aside < apart[1]) & (abs(way[:, 2]) < curves.OTHER_LEVEL)
    beside: Array = pairs[fit & (ahead < lengths[pairs].max(axis=1) / 2)]
    return beside


def stripes(strokes: Sequence[Stroke]) -> Found:
    """Bars side by side. Wide ones that stand square are a crosswalk, and the others hatching or paving."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    bars = [one for one in strokes if _BAR_LENGTHS[0] < one.length < _BAR_LENGTHS[1] and _straight(one)]
    pairs = _side_by_side(bars, _BARS_APART, _PARALLEL)
    sizes = np.array([(one.length, one.usual("width"), one.usual("contrast")) for one in bars]).reshape(-1, 3)[pairs]
    pairs = pairs[(sizes.max(axis=1) < _ALIKE * sizes.min(axis=1)).all(axis=1)]
    groups: dict[int, list[Stroke]] = {}
    if len(pairs):
        labels = connected_components(coo_matrix((np.ones(len(pairs)), pairs.T), (len(bars),) * 2), directed=False)[1]
        for label, bar in zip(labels, bars, strict=True):
            groups.setdefault(label, []).append(bar)
    stacks = [(group, _zebra(group)) for group in groups.values() if len(group) >= _LEAST_BARS]
    taken = {bar for stack, outline in stacks if outline for bar in stack}
    return [outline for _, outline in stacks if outline], [one for one in strokes if one not in taken]


def _zebra(bars: list[Stroke]) -> Feature | None:
    """Hatching gets no confidence. None for arrows side by side, with the dashes between them."""
    from scipy.stats import siegelslopes

    ahead = np.linalg.svd([one.direction for one in bars], full_matrices=False)[2][0]
    middles = np.array([one.middle for one in bars])
    aside, along = curves.cross(ahead, middles - middles[0]), (middles - middles[0])[:, :2] @ ahead
    width, length = np.median([(one.usual("width"), one.length) for one in bars], axis=0)
    skew, offset = siegelslopes(along, aside)
    apart = np.median(np.diff(np.sort(aside)))
    if abs(skew) < _ZEBRA_SKEWS[1] and apart > _HALF_A_LANE and width / apart < np.mean(_ZEBRA_COVERS):
        return None
    corners = [
        [*(middles[0, :2] + side * curves.left_of(ahead) + (offset + skew * side + end * length / 2) * ahead), height]
        for end, order in ((-1, 1), (1, -1))
        for side, height in [
            (aside.min() - width / 2, middles[aside.argmin(), 2]),
            (aside.max() + width / 2, middles[aside.argmax(), 2]),
        ][::order]
    ]
    regular = np.mean([abs(one.length / length - 1) < 0.25 for one in bars])
    confidence = belief(width, *_BAR_WIDTHS) * belief(abs(skew), *_ZEBRA_SKEWS) * belief(length, *_ZEBRA_LENGTHS)
    confidence *= belief(width / apart, *_ZEBRA_COVERS)
    confidence *= belief(float(np.median([one.usual("contrast") for one in bars])), *_STOP_CONTRASTS)
    return Feature(CROSSWALK, np.array([*corners, corners[0]]), confidence * belief(float(regular), 0.3, 0.7))


def athwart(
    strokes: Sequence[Stroke], ridges: Sequence[Stroke], guides: Sequence[Array], crosswalks: "Crosswalks"
) -> tuple[list[Stroke], list[Stroke]]:
    """Those that lie across the road, and the others. `guides` are kerbs and ways.

    Most ridges around a place run along the road too. Faint ones count for less, as a sparse sensor leaves ribs across.
    """
    flow = curves.Index([*(one.points for one in ridges), *guides])
    weights = np.array([*(belief(one.usual("contrast"), *_TELLING) for one in ridges), *np.ones(len(guides))]) + 0.02

    def lies_across(stroke: Stroke) -> bool:
        near = np.concatenate([flow.near(place, _FLOW_REACH) for place in stroke.points[::8]])
        others = near[abs(curves.cross(stroke.direction, flow.points[near] - stroke.middle)) > 0.4]
        agreement = 2 * (flow.tangents[others] @ stroke.direction) ** 2 - 1
        return len(others) > 0 and np.average(agreement, weights=weights[flow.owners[others]]) < _ATHWART

    across = {one for one in strokes if one.length < _STOP_LENGTHS[1] and _straight(one) and lies_across(one)}
    across |= set(filter(crosswalks.edged_by, strokes))
    return [one for one in strokes if one in across], [one for one in strokes if one not in across]


def edged_crosswalks(across: Sequence[Stroke]) -> list[Feature]:
    """Those that are only two lines, or two rows of dots."""
    clear = [one for one in across if paintlike(one) > WORTH_SHOWING and one.usual("width") < _BAR_WIDTHS[1]]
    rows = [Stroke.of(chain) for chain in chains_of(clear, _ROW_GAP)]
    rows = [one for one in rows if _LANES[0] < one.length < _STOP_LENGTHS[1] and _straight(one)]
    found: dict[Stroke, Feature] = {}
    for pair in _side_by_side(rows, _ROWS_APART, _ALONGSIDE):
        shorter, longer = sorted((rows[index] for index in pair), key=lambda one: one.length)
        ends, normal = longer.points[[0, -1]], np.append(curves.left_of(longer.direction), 0)
        others = ends + normal * ((shorter.middle - longer.middle) @ normal)  # Part of a row is often worn or hidden.
        confidence = belief(shorter.length / longer.length, 0.1, 0.5) * min(paintlike(shorter), paintlike(longer))
        if longer not in found or found[longer].confidence < confidence:
            found[longer] = Feature(CROSSWALK, np.vstack([ends, others[::-1], ends[:1]]), confidence)
    return list(found.values())


class Crosswalks:
    def __init__(self, features: Sequence[Feature]) -> None:
        self.features = [one for one in features if one.sure]
        self._tree = shapely.STRtree([shapely.Polygon(one.points) for one in self.features])

    def near(self, place: Array, reach: float) -> list[Feature]:
        close = (self.features[k] for k in self._tree.query(shapely.Point(place), "dwithin", distance=reach))
        return [one for one in close if abs(one.points[0, 2] - place[2]) < curves.OTHER_LEVEL]

    def holds(self, stroke: Stroke) -> bool:
        return stroke.length < _STOP_LENGTHS[1] and bool(self.near(stroke.middle, 0.5))

    def edged_by(self, stroke: Stroke) -> bool:
        sides = (curves.unit(one.points[1] - one.points[0]) for one in self.near(stroke.middle, _EDGING))
        return stroke.length < _STOP_LENGTHS[1] and any(abs(side @ stroke.direction) > _ALONGSIDE for side in sides)


def stop_lines(
    strokes: Sequence[Stroke], bounds: Sequence[Array], crosswalks: Crosswalks, ways: curves.Index
) -> list[Feature]:
    """Wide bars with a lane before them. `bounds` are whatever may bound one."""
    index, found = curves.Index(list(bounds)), []
    for chain in chains_of([one for one in strokes if one.usual("width") > _BAR_WIDTHS[0]], 1.5):
        bar = Stroke.of(chain)
        if not (_STOP_LENGTHS[0] < bar.length < _STOP_LENGTHS[1] and _straight(bar)):
            continue
        confidence = belief(bar.usual("width"), *_BAR_WIDTHS) * belief(bar.usual("contrast"), *_STOP_CONTRASTS)
        if confidence and (lane := max(_approach(bar, side, index, crosswalks) for side in _upstream(bar, ways))):
            found.append(Feature(STOP, curves.smoothed(joined(chain))[[0, -1]], confidence * lane))
    return found


def _upstream(bar: Stroke, ways: curves.Index) -> set[int]:
    """The sides from which it was driven over, 1 being its left. Both if it never was."""
    near = ways.near(bar.middle, bar.length / 2)
    over = abs(curves.cross(bar.direction, ways.points[near] - bar.middle)) < ways.STEP
    return {-1 if one > 0 else 1 for one in curves.cross(bar.direction, ways.tangents[near[over]])} or {1, -1}


def _approach(bar: Stroke, side: int, bounds: curves.Index, crosswalks: Crosswalks) -> float:
    """The belief that a lane leads up to one side of a bar: it has two bounds, and no crosswalk in it."""
    back = side * curves.left_of(bar.direction)
    if any(crosswalks.near(bar.middle + np.append(back * metres, 0), 0.5) for metres in (2.0, 4.0)):
        return 0.0
    near = bounds.near(bar.middle, np.hypot(bar.length / 2 + _BESIDE, _APPROACH[1]))
    way, tangents = (bounds.points[near] - bar.middle)[:, :2], bounds.tangents[near]
    before, along = way @ back, way @ bar.direction
    fit = (abs(tangents @ bar.direction) < _ACROSS) & (before > _APPROACH[0]) & (before < _APPROACH[1])
    meets = (along - before * (tangents @ bar.direction) / np.where(fit, tangents @ back, 1))[fit]
    meets = meets[abs(meets) < bar.length / 2 + _BESIDE]
    apart = abs(meets[:, None] - meets)
    metres = (apart < 0.4).sum(axis=1) * curves.Index.STEP
    lesser = np.minimum.outer(metres, metres)[(apart > _LANES[0]) & (apart < _LANES[1])]
    bold = belief(bar.usual("width"), *_BOLD) * (bar.length < _LANES[1] and crosswalks.edged_by(bar))
    bold *= not any(crosswalks.near(end, 0.7) for end in bar.points[[0, -1]])
    return max(belief(lesser.max(initial=0), 1.0, 3.5), bold)


def arrows(strokes: Sequence[Stroke]) -> Found:
    """A shaft with a head near one end."""
    found, rest = [], []
    for stroke in strokes:
        arrow = _arrow(stroke) if _ARROW_LENGTHS[0] < stroke.length < _ARROW_LENGTHS[1] else None
        found += [arrow] if arrow else []
        rest += [] if arrow and arrow.sure else [stroke]
    return found, rest


def _arrow(stroke: Stroke) -> Feature | None:
    mass, width = (np.convolve(stroke.spots[name], np.ones(3) / 3, "same") for name in ("mass", "width"))
    head, half = int(mass.argmax()), len(mass) // 2
    shaft = np.median(mass[:half] if head > half else mass[half:])
    if width[max(head - 1, 0) : head + 2].max() < _HEAD_WIDTH or abs(head - half) < len(mass) / 10:
        return None
    ends = stroke.points[[0, -1] if head > half else [-1, 0]]
    confidence = belief(mass[head] / (shaft + 1e-9), *_HEADS) * paintlike(stroke) * _straight(stroke)
    return Feature(ARROW, ends, confidence) if confidence else None
