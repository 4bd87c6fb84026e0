"""Polylines, as (N, 3) arrays in metres. Lengths and directions are those in plan."""

import numpy as np

from ground_refl_ros.kernels import Array

OTHER_LEVEL = 2.0  # metres of height between things that have nothing to do with each other
_VERTICES_APART, _SMOOTHED = 0.25, 13  # metres, and vertices
_TOLERANCE = 0.008  # metres


def cross(a: Array, b: Array) -> Array:
    product: Array = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    return product


def unit(vectors: Array) -> Array:
    """In plan."""
    units: Array = vectors[..., :2] / (np.linalg.norm(vectors[..., :2], axis=-1, keepdims=True) + 1e-12)
    return units


def left_of(directions: Array) -> Array:
    return np.stack([-directions[..., 1], directions[..., 0]], axis=-1)


def travelled(points: Array) -> Array:
    return np.append(0, np.cumsum(np.hypot(*np.diff(points[:, :2], axis=0).T)))


def length(points: Array) -> float:
    return float(travelled(points)[-1])


def tangents(points: Array) -> Array:
    return unit(np.gradient(points, axis=0))


def at(points: Array, distances: Array) -> Array:
    along = travelled(points)
    return np.column_stack([np.interp(distances, along, column) for column in points.T])


def resampled(points: Array, step: float) -> Array:
    """With its two ends, and even steps of about that length."""
    total = length(points)
    return at(points, np.linspace(0, total, max(round(total / step), 1) + 1))


def between(points: Array, start: float, end: float) -> Array:
    along = travelled(points)
    return at(points, np.concatenate([[start], along[(along > start + 0.01) & (along < end - 0.01)], [end]]))


def smoothed(points: Array) -> Array:
    """Over about three metres, which does not cut a corner."""
    from scipy.signal import savgol_filter

    even = resampled(points, min(_VERTICES_APART, length(points) / 5))
    smooth: Array = savgol_filter(even - even[0], min(_SMOOTHED, (len(even) - 1) | 1), 2, axis=0) + even[0]
    return smooth


def simplified(points: Array) -> Array:
    """Only the vertices that its shape needs, in plan and in height."""
    from skimage.measure import approximate_polygon

    kept = np.zeros(len(points), bool)
    for curve, tolerance in [(points[:, :2], 1), (np.column_stack([travelled(points), points[:, 2]]), 2)]:
        kept |= np.isin(curve @ [1, 1j], approximate_polygon(curve, tolerance * _TOLERANCE) @ [1, 1j])
    return points[kept]


def runs(mask: Array) -> list[tuple[int, int]]:
    """The start of each run of True, and the index just past it."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], mask.astype(np.int8), [0]])))
    return [(int(start), int(end)) for start, end in edges.reshape(-1, 2)]


def pairs_within(places: Array, reach: float) -> Array:
    from scipy.spatial import KDTree

    pairs: Array = KDTree(places).query_pairs(reach, output_type="ndarray") if len(places) else np.zeros((0, 2), int)
    return pairs


class Index:
    """Points along some curves, to find which of them pass near a place."""

    STEP = 0.25  # metres

    def __init__(self, curves: list[Array]) -> None:
        from scipy.spatial import KDTree

        dense = [resampled(one, self.STEP) for one in curves]
        self.points = np.vstack([np.zeros((0, 3)), *dense])
        self.tangents = np.vstack([np.zeros((0, 2)), *map(tangents, dense)])
        self.owners = np.repeat(np.arange(len(dense)), [len(one) for one in dense])
        self._tree = KDTree(self.points)

    def near(self, place: Array, reach: float) -> Array:
        """Indices of the points on that place's level."""
        found = np.array(self._tree.query_ball_point(place, reach), int)
        level: Array = found[abs(self.points[found, 2] - place[2]) < OTHER_LEVEL]
        return level

    def nearest(self, places: Array) -> tuple[Array, Array]:
        """For each, the way from the nearest point, and that one's tangent. The way is huge if there is none."""
        if not len(self.points):
            return np.full(places.shape, 1e6), np.zeros((len(places), 2))
        found = self._tree.query(places)[1]
        return places - self.points[found], self.tangents[found]
