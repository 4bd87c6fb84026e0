"""Scores of a local map against the prior map, for many small moves at once."""

import math

import numpy as np

from ground_refl_ros.kernels import Array, inlined, kernel

BINS = 14


@inlined
def compand(value: np.float32, middle: np.float32, spread: np.float32) -> np.float32:
    """To -1..1. Even bins of this are nearly quantile bins, yet paint is still told from bright asphalt."""
    return np.float32((value - middle) / (abs(value - middle) + spread))


@kernel
def companding(values: Array) -> tuple[np.float32, np.float32]:
    """The middle and the spread that suit some values."""
    total, count, deviation = 0.0, 1e-9, 0.0
    for i in range(len(values)):
        known = values[i] == values[i]
        total, count = total + (values[i] if known else 0.0), count + (1.0 if known else 0.0)
    for i in range(len(values)):
        deviation += abs(values[i] - total / count) if values[i] == values[i] else 0.0
    return np.float32(total / count), np.float32(1.5 * deviation / count + 1e-9)


@kernel
def read_map(image: Array, xy: Array, move: Array, out: Array) -> None:
    """The image under each cell. `move` is a column, a row, and a rotation's cosine and sine in cells a metre."""
    x0, y0, c, s = np.float32(move[0]), np.float32(move[1]), np.float32(move[2]), np.float32(move[3])
    (rows, columns), flat, cells = image.shape, xy.reshape(-1), image.reshape(-1)
    corner, across, up = np.empty(len(out), np.uint32), np.empty(len(out), np.float32), np.empty(len(out), np.float32)
    for i in range(len(out)):  # This loop vectorizes as long as it does not read the map.
        x, y = x0 + c * flat[2 * i] - s * flat[2 * i + 1], y0 + s * flat[2 * i] + c * flat[2 * i + 1]
        inside = (x >= 0) & (x < np.float32(columns - 1)) & (y >= 0) & (y < np.float32(rows - 1))
        column, row = np.int32(x if inside else np.float32(0)), np.int32(y if inside else np.float32(0))
        corner[i] = np.int32(row * np.int32(columns) + column)
        across[i], up[i] = x - np.float32(column) if inside else np.float32(np.nan), y - np.float32(row)
    east, north, north_east = cells[1:], cells[columns:], cells[columns + 1 :]
    for i in range(len(out)):
        j = corner[i]
        below, above = cells[j] + across[i] * (east[j] - cells[j]), north[j] + across[i] * (north_east[j] - north[j])
        out[i] = below + up[i] * (above - below)


@kernel
def _entropy(counts: Array, total: float) -> float:
    entropy = 0.0
    for count in counts:
        if count > 0:
            entropy -= count / total * math.log(count / total)
    return entropy


@kernel
def normalized_mutual_information(image: Array, xy: Array, value: Array, moves: Array) -> Array:
    """(moves, 2): (H(A) + H(B)) / H(A, B), and the cells that overlap times H(A, B), which scales it to nats.

    A map value is shared between its two nearest bins, so that the score is smooth in the move.
    """
    out, under = np.zeros((len(moves), 2)), np.empty(len(value), np.float32)
    middle, spread = companding(value)
    rows = np.empty(len(value), np.uint32)
    for i in range(len(value)):
        rows[i] = np.uint32((compand(value[i], middle, spread) + 1) * 0.4999 * BINS) * BINS
    for m in range(len(moves)):
        read_map(image, xy, moves[m], under)
        if m == 0:
            middle, spread = companding(under)
        for i in range(len(under)):
            under[i] = (compand(under[i], middle, spread) + np.float32(1)) * np.float32(0.4999 * (BINS - 1))
        joint = np.zeros(BINS * BINS, np.float32)
        for i in range(len(under)):
            if under[i] == under[i]:
                low = np.uint32(under[i])
                joint[rows[i] + low] += np.float32(low + 1) - under[i]
                joint[rows[i] + low + np.uint32(1)] += under[i] - np.float32(low)
        a, b, total = np.zeros(BINS, np.float32), np.zeros(BINS, np.float32), 0.0
        for k in range(BINS * BINS):
            a[k // BINS] += joint[k]
            b[k % BINS] += joint[k]
            total += joint[k]
        both = _entropy(joint, total)
        out[m, 0] = (_entropy(a, total) + _entropy(b, total)) / both if both > 0 else 1.0
        out[m, 1] = total * both
    return out


@kernel
def gaussian_likelihood(image: Array, xy: Array, value: Array, moves: Array) -> Array:
    """A score in the same form: 1 + the log-likelihood a cell of intensities with Gaussian errors."""
    out, under = np.zeros((len(moves), 2)), np.empty(len(value), np.float32)
    for m in range(len(moves)):
        read_map(image, xy, moves[m], under)
        n = a = b = aa = bb = ab = 0.0
        for i in range(len(under)):
            if under[i] == under[i]:
                x, y = np.float64(value[i]), np.float64(under[i])
                n, a, b, aa, bb, ab = n + 1, a + x, b + y, aa + x * x, bb + y * y, ab + x * y
        r = (n * ab - a * b) / math.sqrt((n * aa - a * a) * (n * bb - b * b) + 1e-9)
        out[m, 0], out[m, 1] = 1 - 0.5 * math.log(1 - min(max(r, 0.0), 0.9999) ** 2), n
    return out
