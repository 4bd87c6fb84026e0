"""What a place is looked up by: triangles of its spots, whose shape is the same from wherever it is seen.

A spot is a light or a dark blob of the ground, or else a pole, a trunk or the corner of a wall. Triangles do not mix
the ground with the uprights, so that snow leaves some whole. Places are complex numbers, in metres.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros.kernels import Array

CELL = 0.25  # metres
CODES = 9 << 17
_BLOB, _AROUND = 0.28, 0.7  # metres: the blurs between which a spot lies
_ROUND = 0.1  # the least determinant of its curvature over the squared trace. A circle has 0.25, and a line 0.
_WELL_SEEN = 0.35  # share of the ground around it
_STEP, _STEPS = 0.5, 32  # metres to which a triangle is measured, and its greatest size in those
_LEAST_SIDE = 2.0  # metres
_UPRIGHT = 8  # in place of the three bits that say which corners are light


@dataclass(frozen=True)
class Density:
    area: float  # square metres of ground for each spot
    neighbours: int  # with which each spot makes triangles


# A view holds other spots than the map does, in part. So it offers more, among which the map's few are to be found.
OF_A_MAP, OF_A_VIEW = Density(12.0, 6), Density(8.0, 14)


@dataclass(frozen=True)
class Triangles:
    codes: Array  # (N,) below CODES
    corners: Array  # (N,) the first
    sides: Array  # (N,) from there to the farthest


def triangles_of(ground: Array, standing: Array, density: Density) -> Triangles:
    """Of images with cells of CELL, as `draw_sketch` takes them. Places count from their lowest corner."""
    weight = ground[..., 1]
    wide = cv2.GaussianBlur(ground, (0, 0), _AROUND / CELL)
    detail = ground[..., 0] / (weight + 1e-6) - wide[..., 0] / (wide[..., 1] + 1e-6)
    typical = np.median(abs(detail[weight > 0])) + 1e-6 if weight.any() else 1.0
    blobs = cv2.GaussianBlur(np.tanh(detail / (3 * typical)) * weight, (0, 0), _BLOB / CELL)
    seen = wide[..., 1] > _WELL_SEEN
    spots = _strongest(abs(blobs) * seen, _curvature(blobs) > _ROUND, round(seen.sum() * CELL**2 / density.area))
    light = blobs[spots.imag.round().astype(int), spots.real.round().astype(int)] > 0

    corners = cv2.cornerMinEigenVal(cv2.GaussianBlur(standing, (0, 0), 1.0), 5)
    posts = _strongest(corners, corners > 0.002, len(standing) // 2)
    parts = _triangles(spots, light.astype(int), density), _triangles(posts, None, density)
    return Triangles(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _curvature(image: Array) -> Array:
    xx, yy, xy = (cv2.Sobel(image, -1, *orders) for orders in ((2, 0), (0, 2), (1, 1)))
    roundness: Array = (xx * yy - xy * xy) / ((xx + yy) ** 2 + 1e-12)
    return roundness


def _strongest(image: Array, allowed: Array, most: int) -> Array:
    """Its peaks, as column + 1j * row, finer than a cell."""
    peaks = (image == cv2.dilate(image, np.ones((5, 5), np.uint8))) & allowed & (image > 0)
    rows, columns = np.nonzero(peaks[1:-1, 1:-1])
    best = np.argsort(-image[rows + 1, columns + 1], kind="stable")[:most]
    rows, columns = rows[best] + 1, columns[best] + 1

    def vertex(up: int, right: int) -> Array:
        before, after = image[rows - up, columns - right], image[rows + up, columns + right]
        shift: Array = (after - before) / (2 * (2 * image[rows, columns] - before - after) + 1e-12)
        return shift

    places: Array = columns + vertex(0, 1) + 1j * (rows + vertex(1, 0))
    return places


def _triangles(cells: Array, light: Array | None, density: Density) -> tuple[Array, Array, Array]:
    places = (cells + 0.5 + 0.5j) * CELL
    apart = abs(places[:, None] - places)
    nearest = np.argsort(np.where(apart > _LEAST_SIDE, apart, np.inf), axis=1)[:, : density.neighbours]
    nearer, farther = np.triu_indices(nearest.shape[1], 1)
    first = np.repeat(np.arange(len(places)), len(nearer))
    second, third = nearest[:, farther].ravel(), nearest[:, nearer].ravel()
    kept = (apart[first, second] > _LEAST_SIDE) & (apart[first, second] < _STEP * _STEPS)
    first, second, third = first[kept], second[kept], third[kept]
    sides = places[second] - places[first]
    tips = (places[third] - places[first]) * abs(sides) / sides + _STEP * _STEPS * (1 + 1j)
    length, along, across = (np.floor(one / _STEP).astype(np.int64) for one in (abs(sides), tips.real, tips.imag))
    kinds = _UPRIGHT if light is None else 4 * light[first] + 2 * light[second] + light[third]
    return ((kinds * _STEPS + length) * 2 * _STEPS + along) * 2 * _STEPS + across, places[first], sides


def triangles_of_tile(reflectivity: Array, uprights: Array, resolution: float) -> Triangles:
    side, seen = round(len(reflectivity) * resolution / CELL), np.isfinite(reflectivity)
    layers = [np.where(seen, reflectivity, np.float32(0)), seen.astype(np.float32), (uprights > 0).astype(np.float32)]
    coarse = cv2.resize(cv2.merge(layers), (side, side), interpolation=cv2.INTER_AREA)
    ground = coarse[..., :2] / np.maximum(coarse[..., 1:2], 1 / 3)
    return triangles_of(ground, np.minimum(coarse[..., 2] * CELL / resolution, 1), OF_A_MAP)
