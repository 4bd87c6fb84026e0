"""Traced lane lines against a road's true ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads.features import DASHED, SOLID, Feature
from ground_refl_ros.simulation.road import LANE, Road, heights, to_world

_STEP, _NEAR = 0.01, 0.2  # metres: between the points that are compared, and within which a line counts as that one


@dataclass(frozen=True)
class LineScore:
    kind: str
    covered: float  # a share, by lines of the right kind
    pieces: int
    rms: float  # metres, sideways and in height


def score_lines(lines: Sequence[Feature], road: Road, start: float, end: float) -> Iterator[LineScore]:
    """One for each lane line, between two places along the road."""
    s = np.arange(start, end, _STEP)
    for index in range(road.lanes + 1):
        kind = SOLID if index in (0, road.lanes) else DASHED
        x, y, _ = to_world(road, s, np.full_like(s, (index - road.lanes / 2) * LANE))
        true = np.column_stack([x, y, heights(road, x, y)])
        gaps = np.array(
            [KDTree(_dense(one.points)).query(true, distance_upper_bound=_NEAR)[0] for one in lines if one.kind == kind]
        )
        nearest = gaps.reshape(-1, len(s)).min(axis=0, initial=np.inf)
        found, pieces = nearest[nearest < _NEAR], int(((gaps < _NEAR).reshape(-1, len(s)).mean(axis=1) > 0.01).sum())
        yield LineScore(kind, len(found) / len(s), pieces, float(np.sqrt((found**2).sum() / max(len(found), 1))))


def _dense(points: Array) -> Array:
    travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    return np.column_stack([np.interp(np.arange(0, travelled[-1], _STEP), travelled, one) for one in points.T])
