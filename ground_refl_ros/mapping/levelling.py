"""Each laser's response and noise, learnt from the cells that it shares with the others.

A *level* is what the vehicle's average laser reads. A response is a rising polyline from level to reading. It is
fitted against the other lasers' consensus, which is then made anew from the responses, and so on in turn.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ground_refl_ros.kernels import Array, inlined, kernel
from ground_refl_ros.mapping.perspectives import rows_of
from ground_refl_ros.mapping.sample import Sample

CAP = 4.0  # however many returns a laser has in a cell, they count as no more than this
_QUANTILES = (0.005, 0.1, 0.35, 0.65, 0.9, 0.975, 0.997)
_ROUNDS = (1, 1, 1, 6, 6, 6)  # segments in each round: lines first, which are safe far from the answer
_STIFFNESS = 0.08  # expected change of slope at a knot
_PRIOR_CELLS = 20.0
_LEAST_AGREEMENT = 0.2  # the usual slope of a laser on the others. Under it, the gains would be fitted to noise.


@dataclass(frozen=True)
class Levels:
    """On segment k a laser reads offset + slope * level. Its last column is its best single line."""

    ids: Array  # (P,)
    knots: Array  # (K - 1,) float32 levels at which segments meet
    table: Array  # (P + 1, K + 1, 3) float32 offset, slope and 1 / variance; the last row serves unknown lasers
    typical: tuple[float, float]  # the mean and the standard deviation of the ground's level

    @property
    def dark(self) -> float:
        """The level of about the darkest ground that is common."""
        return float(self.knots[0] - self.typical[1] / 2) if len(self.knots) else 0.0

    def rows(self, ids: Array) -> Array:
        rows: Array = self.table[rows_of(ids, self.ids)]
        return rows

    def rescaled(self, gain: float, offset: float) -> "Levels":
        """The same responses, for levels that are gain * these + offset."""
        table = self.table.copy()
        table[..., 1] /= gain
        table[..., 0] -= table[..., 1] * offset
        knots = (self.knots * gain + offset).astype(np.float32)
        return Levels(self.ids, knots, table, (self.typical[0] * gain + offset, self.typical[1] * gain))


class _Readings(NamedTuple):
    """A `Sample` as kernels take it."""

    image: Array
    cell: Array
    mean: Array
    share: Array  # the returns that an entry counts as


def _unit(variance: float) -> Array:
    return np.array([0, 1, 1 / variance], np.float32)


def unlevelled(variance: float = 25.0) -> Levels:
    return Levels(np.zeros(0, np.int64), np.zeros(0, np.float32), np.tile(_unit(variance), (1, 2, 1)), (50.0, 50.0))


@inlined
def effective(count: Any, cap: Any) -> Any:
    """Repeated returns share their errors: one counts as 1, and many as `cap`."""
    return count * cap / (count + cap - np.float32(1))


@kernel
def segments(level: Array, knots: Array) -> Array:
    out = np.zeros(len(level), np.uint8)
    for knot in knots:
        for i in range(len(level)):
            out[i] += np.uint8(level[i] > knot)
    return out


@kernel
def _consensus(readings: _Readings, table: Array, segment: Array) -> Array:
    """(cells, 2): each cell's sum of weight * level, and of weight."""
    image, cell, mean, share = readings
    sums = np.zeros((len(segment), 2), np.float32)
    for i in range(len(cell)):
        p, k = image[i], segment[cell[i]]
        pull = share[i] * table[p, k, 1] * table[p, k, 2]
        sums[cell[i], 0] += pull * (mean[i] - table[p, k, 0])
        sums[cell[i], 1] += pull * table[p, k, 1]
    return sums


@kernel
def _moments(readings: _Readings, table: Array, segment: Array, sums: Array, knots: Array) -> Array:
    """(P, K, 7) sums for the regression of each laser's reading y on the others' level x, by segment of x."""
    image, cell, mean, share = readings
    out = np.zeros((len(table), len(knots) + 1, 7))
    for i in range(len(cell)):
        p, k, y = image[i], segment[cell[i]], mean[i]
        pull = share[i] * table[p, k, 1] * table[p, k, 2]
        own = pull * table[p, k, 1]
        others = sums[cell[i], 1] - own
        if others <= np.float32(0.02) * own + np.float32(1e-9):
            continue
        x = np.float64((sums[cell[i], 0] - pull * (y - table[p, k, 0])) / others)
        # Where the others know less than this laser does, their own noise is what the residual shows.
        trust = others / (others + own)
        w, j = np.float64(share[i] * trust), np.uint64(0)
        for knot in knots:
            j += np.uint64(x > knot)
        m = out[p, j]
        m[0], m[1], m[2], m[3], m[4] = m[0] + w, m[1] + w * x, m[2] + w * x * x, m[3] + w * y, m[4] + w * x * y
        m[5], m[6] = m[5] + w * y * y, m[6] + 1
    return out


def fit_levels(sample: Sample) -> Levels:
    lasers = len(sample.ids)
    if not lasers:
        return unlevelled()
    share = effective(sample.count, np.float32(CAP)).astype(np.float32)
    readings = _Readings(sample.image, sample.cell, sample.mean, share)
    spread = max(float(np.var(sample.mean[::7])), 1e-4)
    table = np.tile(_unit(spread), (lasers, 1, 1))
    # A start at each laser's own mean already serves a vehicle that stands still, where lasers share no cells.
    size = np.bincount(sample.image, minlength=lasers)
    table[:, 0, 0] = (np.bincount(sample.image, sample.mean, lasers) - size * sample.mean.mean()) / (
        size + _PRIOR_CELLS
    )
    segment, line, knots = np.zeros(sample.cells, np.uint8), table, np.zeros(0, np.float32)
    for count in _ROUNDS:
        sums = _consensus(readings, table, segment)
        level = sums[:, 0] / np.maximum(sums[:, 1], 1e-12)
        nodes = _nodes(level, sums[:, 1], count)
        moments = _moments(readings, table, segment, sums, nodes[1:-1].astype(np.float32))
        *fitted, common = _fit(moments, nodes, line[:, 0])
        if np.ptp(common) < _LEAST_AGREEMENT * np.ptp(nodes):
            break
        table, line = fitted
        segment, knots = segments(level, nodes[1:-1].astype(np.float32)), common[1:-1].astype(np.float32)
    whole = np.concatenate([table, line], axis=1)
    stranger = np.broadcast_to(_unit(spread), (1, *whole.shape[1:]))
    return Levels(sample.ids, knots, np.concatenate([whole, stranger]), _typical(_consensus(readings, table, segment)))


def _typical(sums: Array) -> tuple[float, float]:
    weighted, weight = sums[sums[:, 1] > 0].T.astype(np.float64)
    mean = weighted.sum() / weight.sum()
    return float(mean), max(float(np.sqrt(((weighted / weight - mean) ** 2 @ weight) / weight.sum())), 1e-3)


def _nodes(level: Array, weight: Array, count: int) -> Array:
    """Levels at the ends of `count` segments, spread over the well-seen cells."""
    seen = weight > 0
    level, weight = level[seen], weight[seen]
    step = len(level) // 20_000 + 1
    level, weight = level[::step], weight[::step]
    nodes = np.quantile(level[weight >= np.median(weight)], _QUANTILES).astype(np.float64)
    if count == 1:
        nodes = nodes[[0, -1]]
    least = max((nodes[-1] - nodes[0]) / 20, 1e-3)
    ramp = least * np.arange(len(nodes))
    spaced: Array = np.maximum.accumulate(nodes - ramp) + ramp
    return spaced


def _fit(moments: Array, nodes: Array, before: Array) -> tuple[Array, Array, Array]:
    """The table, each laser's single line, and the nodes on the scale of the average laser."""
    w, wx, wxx, wy, wxy, wyy, cells = np.moveaxis(moments, -1, 0)
    count, width = len(nodes), np.diff(nodes)
    # On segment k the reading is (a + b x) . values, where `values` are the readings at the nodes.
    b = (np.eye(count)[1:] - np.eye(count)[:-1]) / width[:, None]
    a = np.eye(count)[:-1] - b * nodes[:-1, None]
    normal = sum(np.einsum("pk,ki,kj->pij", m, u, v) for m, u, v in [(w, a, a), (wx, a, b), (wx, b, a), (wxx, b, b)])
    right = wy @ a + wxy @ b

    # Two priors, weighed against the laser's noise: it is nearly a line, and, faintly, what it was before.
    variance = 1 / before[:, 2, None, None]
    bend = np.diff(b, axis=0)
    faint = 1e-3 * np.eye(count)
    matrix = normal + variance * (bend.T @ bend / _STIFFNESS**2 * _PRIOR_CELLS + b.T @ b) + faint
    former = before[:, :1] + before[:, 1:2] * nodes
    pulled = right + ((variance * (b.T @ b) + faint) @ former[..., None])[..., 0]
    values = np.maximum.accumulate(np.linalg.solve(matrix, pulled[..., None])[..., 0], axis=1)

    offset, slope = values @ a.T, values @ b.T
    squares = wyy - 2 * (offset * wy + slope * wxy) + offset**2 * w + 2 * offset * slope * wx + slope**2 * wxx
    squares = np.maximum(squares, 0)
    typical = max(squares.sum() / cells.sum(), 1e-6) if cells.sum() else float(np.median(variance))
    overall = (squares.sum(axis=1) + _PRIOR_CELLS * typical) / (cells.sum(axis=1) + _PRIOR_CELLS)
    overall = np.maximum(overall, 0.02 * typical)  # A laser that is stuck at one value is not a perfect one.
    noise = np.maximum(
        (squares + 10 * _PRIOR_CELLS * overall[:, None]) / (cells + 10 * _PRIOR_CELLS), overall[:, None] / 2
    )

    # Regression on a noisy consensus flattens every response alike, so measuring against their average undoes it.
    voice = cells.sum(axis=1) / (cells.sum(axis=1) + 10 * _PRIOR_CELLS) + 1e-9
    ramp = 0.02 * (nodes - nodes[0])
    common = np.maximum.accumulate(voice @ values / voice.sum() - ramp) + ramp
    slope = np.diff(values, axis=1) / np.diff(common)
    table = np.stack([values[:, :-1] - slope * common[:-1], slope + 1e-3, 1 / noise], axis=-1)
    chord = (values[:, -1] - values[:, 0]) / (common[-1] - common[0]) + 1e-3
    middle = slice((count - 1) // 2, count // 2 + 1)
    line = np.stack([values[:, middle].mean(axis=1) - chord * common[middle].mean(), chord, 1 / overall], axis=-1)
    return table.astype(np.float32), line[:, None].astype(np.float32), common
