"""Painted lanes: those that have a line on at least one side. They are looked for across each driven way."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import ARROW, BORDER, DASHED, Feature
from ground_refl_ros.roads.network import Gate, Network, Post
from ground_refl_ros.roads.sections import Crossing, Section

USUAL_WIDTH, _WIDTHS = 3.3, (2.5, 6.0)  # metres
_GUTTER = 0.8  # metres by which a lane that a kerb bounds may be wider than the others
SHORTEST_RUN = 5  # stations, of a lane or of a kerb as its bound
_HALF_A_CAR = 0.7  # metres
_WEAVE = 1.0  # metres by which a lane's middle may move from one station to the next
_AN_ARROW = 15  # stations of driving that say as much of a lane's direction
_DRIVEN, _SIGNED, _GUESSED = 1.0, 0.8, 0.3  # confidences, by what tells the direction


@dataclass(frozen=True)
class _Slot:
    """A lane at one station. A side that has no bound is None."""

    section: Section
    right: Crossing | None
    left: Crossing | None
    low: float  # metres to the left of the way
    high: float

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def evident(self) -> bool:
        """Beyond a solid line there may be only a verge."""
        kinds = [one.post.kind for one in (self.right, self.left) if one and not one.faces]
        return len(kinds) == 2 or DASHED in kinds or self.low + _HALF_A_CAR < 0 < self.high - _HALF_A_CAR


def add_lanes(network: Network, ways: Sequence[Sequence[Section]], features: Sequence[Feature]) -> None:
    """A lane that several passes see is taken from the first."""
    lanes: list[list[Gate]] = []
    joints: list[tuple[Gate, Gate]] = []
    for sections in ways:
        for strand in _strands(sections):
            if len(strand) >= SHORTEST_RUN and np.mean([one.evident for one in strand]) > 0.3:
                _add_new_parts(network, _gates(strand), lanes, joints)
    _turn_with_the_traffic(network, lanes, ways, [one for one in features if one.kind == ARROW and one.sure])
    for pair in [*joints, *(pair for lane in lanes for pair in itertools.pairwise(lane))]:
        first, second = pair if (pair[1].middle - pair[0].middle)[:2] @ pair[0].ahead > 0 else pair[::-1]
        if first.ahead @ second.ahead > 0:
            first.successors.append(second)


def _slots(section: Section, usual: float) -> Iterator[_Slot]:
    for right, left in itertools.pairwise([None, *section.crossings, None]):
        gap = left.offset - right.offset if left and right else np.inf
        widest = usual + _GUTTER if (left and left.faces) or (right and right.faces) else _WIDTHS[1]
        lines = [bool(one and not one.faces) for one in (right, left)]
        if gap < _WIDTHS[0] or not any(lines):
            continue
        if right and left and gap < widest and right.faces >= 0 >= left.faces:
            yield _Slot(section, right, left, right.offset, left.offset)
            continue
        width = min(usual, gap / sum(lines))
        if right and lines[0]:
            yield _Slot(section, right, None, right.offset, right.offset + width)
        if left and lines[1]:
            yield _Slot(section, None, left, left.offset - width, left.offset)


def _strands(sections: Sequence[Section]) -> list[list[_Slot]]:
    """Slots that follow one another."""
    widths = [one.high - one.low for own in sections for one in _slots(own, 0.0) if one.left and one.right]
    usual = float(np.clip(np.median(widths), 3.0, 3.8)) if widths else USUAL_WIDTH
    strands: list[list[_Slot]] = []
    open_ones: list[list[_Slot]] = []
    for section in sections:
        before, open_ones = open_ones, []
        for slot in _slots(section, usual):
            if match := next((k + 1 for k, one in enumerate(before) if _follows(one[-1], slot)), 0):
                strand = before.pop(match - 1)
            else:
                strands.append(strand := [])
            strand.append(slot)
            open_ones.append(strand)
    return strands


def _follows(before: _Slot, slot: _Slot) -> bool:
    """Inside a tight turn the sections cross each other."""
    steps = [
        slot.section.at(new, 0) - before.section.at(old, 0)
        for old, new in [(before.low, slot.low), (before.high, slot.high)]
    ]
    onwards = min(step[:2] @ slot.section.ahead for step in steps) > 0.1
    return bool(
        onwards
        and min(abs(slot.low - before.low), abs(slot.high - before.high)) < _WEAVE
        and abs(slot.middle - before.middle) < 1.5 * _WEAVE
    )


def _gates(strand: Sequence[_Slot]) -> list[Gate]:
    """Where a side has no bound, the lane keeps the width that it has before and after."""
    sides = [_lasting([slot.right for slot in strand]), _lasting([slot.left for slot in strand])]
    widths = np.array([slot.high - slot.low for slot in strand])
    if (known := np.flatnonzero([bool(right and left) for right, left in zip(*sides, strict=True)])).size:
        widths = np.interp(np.arange(len(strand)), known, widths[known])
    gates = []
    for slot, right, left, width in zip(strand, *sides, widths, strict=True):
        posts = [
            own.post if own else Post(slot.section.at(other.offset + side * width, other.post.place[2]))
            for own, other, side in [(left, right, 1), (right, left, -1)]
            if own or other
        ]
        gates.append(Gate(posts[0], posts[1], slot.section.station))
    return gates


def _lasting(side: list[Crossing | None]) -> list[Crossing | None]:
    """Less the kerbs that are only glimpsed."""
    for start, end in curves.runs(np.array([bool(one and one.post.kind == BORDER) for one in side])):
        if end - start < SHORTEST_RUN:
            side[start:end] = [None] * (end - start)
    return side


def _add_new_parts(
    network: Network, gates: list[Gate], lanes: list[list[Gate]], joints: list[tuple[Gate, Gate]]
) -> None:
    lane: list[Gate] = []
    known = None
    for gate in gates:
        near = (one for one, aside in network.beside(gate.middle, gate.ahead) if abs(aside) < gate.width / 3)
        if found := next((one for one in near if one not in lane[-SHORTEST_RUN:]), None):
            joints += [(lane[-1], found)] if lane else []
            lane, known = [], found
            continue
        if not lane:
            lanes.append(lane)
            joints += [(known, gate)] if known else []
        lane.append(gate)
        network.add(gate)


def _turn_with_the_traffic(
    network: Network, lanes: Sequence[list[Gate]], ways: Sequence[Sequence[Section]], arrows: Sequence[Feature]
) -> None:
    index_of = {gate: index for index, lane in enumerate(lanes) for gate in lane}

    def votes(witnesses: Iterator[tuple[Array, Array]]) -> Array:
        counts = np.zeros(len(lanes))
        for place, ahead in witnesses:
            if gate := next((one for one, aside in network.beside(place, ahead) if abs(aside) < one.width / 2), None):
                counts[index_of[gate]] += np.sign(gate.ahead @ ahead)
        return counts

    driven = votes((one.place, one.ahead) for sections in ways for one in sections)
    signed = votes((one.points.mean(axis=0), curves.unit(one.points[-1] - one.points[0])) for one in arrows)
    for lane, by_wheels, by_arrows in zip(lanes, driven, signed, strict=True):
        direction = by_wheels + _AN_ARROW * by_arrows
        sure = by_wheels * np.sign(direction) >= min(SHORTEST_RUN, len(lane))
        for gate in lane:
            gate.confidence = _DRIVEN if sure else _SIGNED if by_arrows else _GUESSED
            if direction < 0:
                gate.left, gate.right = gate.right, gate.left
