"""Lanes as a graph of gates. A gate lies across one lane, and there is one about every metre."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import DASHED, SURE, VIRTUAL, Feature

_SQUARE = 3.0  # metres: the side of the squares by which gates are found
_PARALLEL = 0.9  # a cosine


@dataclass(eq=False)
class Post:
    """A gate's end. Lanes side by side share those on the line between them."""

    place: Array
    feature: Feature | None = None  # that it lies on
    along: float = 0.0  # metres of that

    @property
    def kind(self) -> str:
        return self.feature.kind if self.feature else VIRTUAL


@dataclass(eq=False)
class Gate:
    left: Post
    right: Post
    station: int  # of the way that it was found from
    confidence: float = 1.0  # of its lane
    successors: list["Gate"] = field(default_factory=list)

    @property
    def middle(self) -> Array:
        middle: Array = (self.left.place + self.right.place) / 2
        return middle

    @property
    def width(self) -> float:
        return float(np.hypot(*(self.left.place - self.right.place)[:2]))

    @property
    def ahead(self) -> Array:
        return curves.left_of(curves.unit(self.right.place - self.left.place))


class Network:
    def __init__(self) -> None:
        self.gates: list[Gate] = []
        self._squares = defaultdict[tuple[int, int], list[Gate]](list)
        self._at_posts = defaultdict[Post, list[Gate]](list)

    def add(self, gate: Gate) -> None:
        self.gates.append(gate)
        x, y = gate.middle[:2] // _SQUARE
        self._squares[int(x), int(y)].append(gate)
        for post in (gate.left, gate.right):
            self._at_posts[post].append(gate)

    def at_post(self, post: Post) -> list[Gate]:
        return self._at_posts[post]

    def beside(self, place: Array, ahead: Array) -> Iterator[tuple[Gate, float]]:
        """The gates within about a step of a place that face its way or the opposite one, nearest first.

        With each, the metres by which the place is to its left.
        """
        x, y = (place[:2] // _SQUARE).astype(int).tolist()
        near = [
            gate
            for key in itertools.product((x - 1, x, x + 1), (y - 1, y, y + 1))
            for gate in self._squares.get(key, ())
        ]
        if not near:
            return
        lefts, rights = np.array([(gate.left.place, gate.right.place) for gate in near]).swapaxes(0, 1)
        ways, aheads = place - (lefts + rights) / 2, curves.left_of(curves.unit(rights - lefts))
        past, aside = (ways[:, :2] * aheads).sum(axis=1), curves.cross(aheads, ways)
        fit = (abs(aheads @ ahead) > _PARALLEL) & (abs(ways[:, 2]) < curves.OTHER_LEVEL) & (abs(past) < 1.0)
        for index in sorted(np.flatnonzero(fit), key=lambda k: abs(past[k]) + abs(aside[k])):
            yield near[index], float(aside[index])

    def leads(self, start: Gate, end: Gate, steps: int) -> bool:
        """Whether a vehicle gets there in so many gates, changing lanes over dashed lines."""
        reached, front = {start}, {start}
        for _ in range(steps):
            if end in reached:
                break
            front = {other for gate in front for other in (*gate.successors, *self._neighbours(gate))} - reached
            reached |= front
        return end in reached

    def _neighbours(self, gate: Gate) -> Iterator[Gate]:
        for post in (gate.left, gate.right):
            if post.kind == DASHED:
                yield from (
                    one for one in self._at_posts[post] if one.confidence >= SURE and one.ahead @ gate.ahead > 0
                )
