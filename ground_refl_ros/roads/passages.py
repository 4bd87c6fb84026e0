"""Lanes where no paint shows one: through junctions, and along bare roads. They follow the way that was driven."""

import itertools
from collections.abc import Sequence

import numpy as np

from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import SURE
from ground_refl_ros.roads.lanes import SHORTEST_RUN, USUAL_WIDTH
from ground_refl_ros.roads.network import Gate, Network, Post
from ground_refl_ros.roads.sections import Section

_SETTLED, _HALF_A_CAR = 1.0, 0.9  # metres from a lane's middle within which a vehicle is in it, even if it is narrow
_LONGEST = 80  # stations, after which a passage is laid, so that a later lap finds it
_SHORTEST_END = 2  # stations of a passage at a way's start or end
_EASING = 12  # stations over which a bound goes over to another
_KERBS = (1.0, 2.8)  # metres from the way at which one is the bound
_CONFIDENCE = 0.7


def add_passages(network: Network, sections: Sequence[Section]) -> None:
    """After this, a planner can go wherever the way went."""
    start, last = 0, None  # the station at which the vehicle was last in a lane, and that gate
    for section in sections:
        gate, steps = _gate_under(network, section), section.station - start
        if gate and (network.leads(last, gate, steps + SHORTEST_RUN) if last else steps < _SHORTEST_END):
            start, last = section.station, gate
            continue
        at_an_end = section is sections[-1] or (gate and not last)
        between_lanes = SHORTEST_RUN if gate else _LONGEST
        if steps >= (_SHORTEST_END if at_an_end else between_lanes):
            start, last = section.station, _lay(network, sections[start : section.station + 1], last, gate)


def _gate_under(network: Network, section: Section) -> Gate | None:
    for gate, aside in network.beside(section.place, section.ahead):
        inside = abs(aside) < max(_SETTLED, gate.width / 2 - _HALF_A_CAR)
        if inside and gate.confidence >= SURE and gate.ahead @ section.ahead > 0:
            return gate
    return None


def _lay(network: Network, sections: Sequence[Section], first: Gate | None, last: Gate | None) -> Gate:
    """Returns its last gate."""
    lefts = _bound(sections, 1, first.left if first else None, last.left if last else None)
    rights = _bound(sections, -1, first.right if first else None, last.right if last else None)
    gates = [
        Gate(left, right, one.station, _CONFIDENCE) for one, left, right in zip(sections, lefts, rights, strict=True)
    ]
    gates[0], gates[-1] = first or gates[0], last or gates[-1]
    for gate in gates[bool(first) : len(gates) - bool(last)]:
        network.add(gate)
    for before, after in itertools.pairwise(gates):
        before.successors.append(after)
    return gates[-1]


def _bound(sections: Sequence[Section], side: int, first: Post | None, last: Post | None) -> list[Post]:
    """On a kerb where there is one, and else beside the way. It eases from each to the next, and into the two ends."""
    plain = np.array([one.at(side * USUAL_WIDTH / 2, one.place[2]) for one in sections])
    kerbs = [
        next(
            (one.post for one in own.crossings if one.faces == -side and _KERBS[0] < side * one.offset < _KERBS[1]),
            None,
        )
        for own in sections
    ]
    fixed = {index: post for index, post in [(0, first), (len(sections) - 1, last)] if post}
    free = np.array([one is not None for one in kerbs])
    for index in fixed:
        free[max(index - SHORTEST_RUN, 0) : index + SHORTEST_RUN] = False
    for start, end in curves.runs(free):
        if end - start >= SHORTEST_RUN:
            fixed |= {index: post for index in range(start, end) if (post := kerbs[index])}

    shifts, stations = np.zeros_like(plain), np.arange(len(plain))
    for index, post in fixed.items():
        shifts[index] = post.place - plain[index]
    known = np.array(
        [
            index in fixed or not any(index + step in fixed for step in range(-_EASING, _EASING))
            for index in range(len(plain))
        ]
    )
    eased = plain + np.column_stack([np.interp(stations, stations[known], column) for column in shifts[known].T])
    return [fixed.get(index) or Post(place) for index, place in enumerate(eased)]
