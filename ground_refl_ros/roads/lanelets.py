"""The gates, cut into lanelets. A lanelet ends wherever it or one beside it forks, or a bound changes its kind."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import BORDER, DASHED, LANE, SOLID, SURE, VIRTUAL, Feature
from ground_refl_ros.roads.network import Gate, Network, Post

_WEAKEST_FIRST = (VIRTUAL, BORDER, DASHED, SOLID)
_LONGEST = 50  # stations
_A_STUB = 1.5  # metres of a line, past the lanes that it bounds, that are not worth keeping


@dataclass(frozen=True)
class Bound:
    kind: str
    posts: tuple[Post, ...]

    @property
    def points(self) -> Array:
        return np.array([one.place for one in self.posts])


@dataclass(frozen=True)
class Lanelet:
    left: Bound
    right: Bound
    confidence: float

    @property
    def lane(self) -> Feature:
        return Feature(LANE, (self.left.points + self.right.points) / 2, self.confidence)


def lanelets_of(network: Network) -> Iterator[Lanelet]:
    """The sure ones join up among themselves, and so do the others."""
    for sure in (True, False):
        gates = [one for one in network.gates if (one.confidence >= SURE) == sure]
        onwards = {
            gate: [one for one in dict.fromkeys(gate.successors) if (one.confidence >= SURE) == sure] for gate in gates
        }
        cuts = _cuts(network, onwards)
        for first, second in ((gate, one) for gate in gates if gate in cuts for one in onwards[gate]):
            chain = [first, second]
            while chain[-1] not in cuts:
                chain += onwards[chain[-1]]
            left, right = _kinds(first, second)
            yield Lanelet(
                Bound(left, tuple(one.left for one in chain)),
                Bound(right, tuple(one.right for one in chain)),
                min(one.confidence for one in chain),
            )


def _kinds(before: Gate, after: Gate) -> tuple[str, str]:
    left, right = (
        min(first.kind, second.kind, key=_WEAKEST_FIRST.index)
        for first, second in [(before.left, after.left), (before.right, after.right)]
    )
    return left, right


def _cuts(network: Network, onwards: dict[Gate, list[Gate]]) -> set[Gate]:
    arrivals = Counter(one for some in onwards.values() for one in some)
    arriving = {one: _kinds(gate, one) for gate, some in onwards.items() for one in some}
    waiting = [
        gate
        for gate, some in onwards.items()
        if len(some) != 1
        or arrivals[gate] != 1
        or arriving[gate] != _kinds(gate, some[0])
        or gate.station % _LONGEST == 0
    ]
    cuts = set(waiting)
    while waiting:
        gate = waiting.pop()
        beside = {one for post in (gate.left, gate.right) for one in network.at_post(post) if one in onwards} - cuts
        cuts |= beside
        waiting += beside
    return cuts


def loose_parts(features: Sequence[Feature], lanelets: Sequence[Lanelet]) -> Iterator[Feature]:
    """What is left of each when the lanelets' bounds are taken away."""
    used = defaultdict[Feature | None, list[list[float]]](list)
    for bound in (one for lanelet in lanelets for one in (lanelet.left, lanelet.right)):
        for first, second in itertools.pairwise(bound.posts):
            # Only at the seam of a ring are two neighbours far apart along it.
            if first.feature is second.feature and abs(first.along - second.along) < _LONGEST:
                used[first.feature].append(sorted([first.along, second.along]))
    for feature in features:
        if feature not in used:
            yield feature
            continue
        reached = 0.0
        for start, end in [*sorted(used[feature]), [feature.length] * 2]:
            if start > reached + _A_STUB:
                yield Feature(feature.kind, curves.between(feature.points, reached, start), feature.confidence)
            reached = max(reached, end)
