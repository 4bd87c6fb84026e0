"""The weighted, screened Poisson problem on a grid, by preconditioned conjugate gradients."""

from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array, kernel

_Rows = tuple[Array, ...]  # of a `Field`


@dataclass(frozen=True)
class Field:
    """Weighted observations of an image x of `columns` columns, each flat and float32.

    Rows 0, 1 and 2 are of x[i] itself, of x[i + 1] - x[i] and of x[i + columns] - x[i]. Weight 0 means unknown.
    """

    weight: Array  # (3, cells)
    weighted: Array  # (3, cells) weight * observed value
    columns: int


def solve(field: Field, start: Array, *, tolerance: float = 1e-3, steps: int = 200) -> Array:
    """Minimize the weighted squared misfit, until a step of Jacobi's would move cells by `tolerance` (RMS).

    What the observations leave open keeps its value from `start`.
    """
    image = start.astype(np.float32)
    # A road seldom fills its tile. Rows with nothing known are left out, but for one that an edge may reach.
    known = np.flatnonzero(field.weight.reshape(3, -1, field.columns).max(axis=(0, 2)))
    if len(known):
        rows = slice(known[0] * field.columns, (known[-1] + 2) * field.columns)
        weight, weighted = (tuple(one[rows] for one in both) for both in (field.weight, field.weighted))
        _conjugate_gradients(weight, weighted, field.columns, image[rows], tolerance, steps)
    return image


@kernel
def _conjugate_gradients(weight: _Rows, weighted: _Rows, columns: int, x: Array, tolerance: float, steps: int) -> None:
    n, c = len(x), columns
    # Padded by a row at either end, so that every loop is straight and vectorizes.
    east, north, p = np.zeros(n + c, np.float32), np.zeros(n + c, np.float32), np.zeros(n + 2 * c, np.float32)
    diagonal, inverse = np.empty(n, np.float32), np.empty(n, np.float32)
    r, q, known = np.empty(n, np.float32), np.empty(n, np.float32), 0
    for i in range(n):
        east[c + i], north[c + i], p[c + i] = weight[1][i], weight[2][i], x[i]
        r[i] = weighted[0][i] - weighted[1][i] - weighted[2][i]
        r[i] += (weighted[1][i - 1] if i else 0) + (weighted[2][i - c] if i >= c else 0)
    to_east, to_west, to_north, to_south = east[c:], east[c - 1 :], north[c:], north[:]
    here, p_east, p_west, p_north, p_south = p[c:], p[c + 1 :], p[c - 1 :], p[2 * c :], p[:]
    for i in range(n):
        diagonal[i] = weight[0][i] + to_east[i] + to_west[i] + to_north[i] + to_south[i]
        inverse[i] = np.float32(1) / diagonal[i] if diagonal[i] > 1e-20 else np.float32(0)
        known += diagonal[i] > 1e-20
    rz = np.float32(0)
    for step in range(steps + 1):
        pq = np.float32(0)
        for i in range(n):
            around = (
                to_east[i] * p_east[i] + to_west[i] * p_west[i] + to_north[i] * p_north[i] + to_south[i] * p_south[i]
            )
            q[i] = diagonal[i] * here[i] - around
            pq += q[i] * here[i]
        if step and not pq > 0:
            return
        # Step 0 only takes the residual of the start.
        alpha, move = (rz / pq, rz / pq) if step else (np.float32(1), np.float32(0))
        fresh, left = np.float32(0), np.float32(0)
        for i in range(n):
            x[i] += move * here[i]
            r[i] -= alpha * q[i]
            z = r[i] * inverse[i]
            fresh += r[i] * z
            left += z * z
        if left <= tolerance * tolerance * known:
            return
        beta, rz = (fresh / rz if step else np.float32(0)), fresh
        for i in range(n):
            here[i] = r[i] * inverse[i] + beta * here[i]
