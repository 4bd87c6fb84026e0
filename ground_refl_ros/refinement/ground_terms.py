"""What one block of ground says about the views that saw it.

Each sample is compared with the others in its cell, in levelled reflectivity and in height. Moving a view sideways
changes the first by the map's slope, and lifting or tilting it changes the second. The cells' own values are
eliminated, which leaves only terms between pairs of views: so the views move together, and no map holds them back.

A laser's own pattern of errors moves with the vehicle. In the map's slope it would pass for texture, and pull a slow
vehicle to a stop. So the even lasers are pulled by the slope of the odd ones' image, and the other way round.

A view's *twist* is its small motion about the block's centre: x, y and yaw for the planar terms, and z, roll and pitch
for the vertical ones.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.kernels import Array, inlined, kernel
from ground_refl_ros.mapping.blurs import box_blur
from ground_refl_ros.mapping.levelling import CAP, Levels, effective
from ground_refl_ros.mapping.perspectives import rows_of
from ground_refl_ros.refinement.samples import BLOCK, SAMPLE, SampleBlock
from ground_refl_ros.sensing.sensor import BANDS, PERSPECTIVES

FRAMES = 6  # poses of a sensor across each view
LASERS = limits.SENSORS * limits.LASERS_PER_SENSOR
_HALF_SIDE = BLOCK / 2 + 2.0  # metres, with room for samples to move
_ANGULAR_RANGE = 10.0  # metres, past which errors in height grow with the range
_OUTLIER = 3.0  # standard deviations, in Cauchy's loss
_LEAST_HEIGHT_ERROR = 0.004  # metres
_FILL = 0.6  # cells of blur, which bridge the gaps between scan lines
_LEAST_SAMPLES = 200
_CROWD = 6  # views in a cell
_BACKGROUND = 7  # cells; what is broader than this differs from view to view, by range and incidence
# The share of the samples that count as independent, in reflectivity and in height. Neighbours share their errors, and
# most of a real sensor's error in height is the same in every sweep.
_INDEPENDENT = np.array([0.1, 0.01])
_PLACED = np.dtype(
    [
        ("value", "f4", 2),
        ("weight", "f4", 2),
        ("cell", "i4"),
        ("view", "i4"),
        ("laser", "u2"),
        ("half", "u2"),
        ("index", "i4"),
    ]
)


@dataclass(frozen=True)
class Lattice:
    cell: float  # metres
    shift: Array  # (2,) in cells. It changes at each step, so that no view can settle on the cells' edges.

    @property
    def side(self) -> int:
        return math.ceil(2 * _HALF_SIDE / self.cell)

    @property
    def geometry(self) -> Array:
        """The cell's size, the corner's x and y from the block's centre, and the cells a side."""
        return np.array([self.cell, *(-_HALF_SIDE - self.shift * self.cell), self.side])


@dataclass(frozen=True)
class LaserModel:
    levels: Levels
    heights: Array  # (LASERS,) metres by which each laser sees the ground too high


@dataclass(frozen=True)
class Terms:
    """Normal equations in the views' twists: planar, then vertical."""

    information: Array  # (2, 3 V, 3 V)
    pull: Array  # (2, 3 V)
    laser_heights: Array  # (LASERS, 2) sums of weighted residuals, and of weights


def place(block: SampleBlock, frames: Array, lattice: Lattice, lasers: LaserModel) -> tuple[Array, Array]:
    """The block's samples, and those of them that are placed, sorted by cell.

    `frames` is (V, FRAMES, 3, 4): each view's sensor about the block's centre, NaN where it has no pose.
    """
    samples = np.concatenate([part.read().view(f"V{SAMPLE.itemsize}") for part in block.parts]).view(SAMPLE)
    lines = lasers.levels.table[rows_of(np.arange(PERSPECTIVES), lasers.levels.ids), -1]
    placed = _place(samples, block.views, frames, lattice.geometry, lines, lasers.heights)
    placed["half"] = (np.cumsum(np.bincount(placed["laser"], minlength=1) > 0) % 2)[placed["laser"]]
    return samples, _by_cell(placed, lattice.side**2)


def ground_terms(block: SampleBlock, frames: Array, lattice: Lattice, lasers: LaserModel) -> Terms | None:
    _, placed = place(block, frames, lattice, lasers)
    starts = np.flatnonzero(np.diff(placed["cell"], prepend=-1, append=-1))
    if len(placed) - len(starts) < _LEAST_SAMPLES:
        return None
    surprises = _surprises(placed, starts)
    spread = np.sqrt(np.median(surprises[:: len(surprises) // 5000 + 1], axis=0) / 0.455)  # of a squared normal
    image = _reweigh(placed, starts, np.maximum(spread, [0.1, _LEAST_HEIGHT_ERROR]), lattice.side)
    pairs, pull, heights = _sum_terms(placed, starts, _details(image), lattice.geometry, len(block.views))
    return Terms(_laplacian(pairs) * _INDEPENDENT[:, None, None], pull.reshape(2, -1) * _INDEPENDENT[:, None], heights)


def _details(image: Array) -> Array:
    """(side, side, 2): each half of the lasers' image less its surroundings, and 0 where that half saw nothing."""
    near, wide = cv2.GaussianBlur(image, (3, 3), _FILL), box_blur(image, _BACKGROUND)
    background = wide[..., :2] / (wide[..., 2:] + np.float32(1e-20))
    details: Array = (near[..., :2] - near[..., 2:] * background) / (near[..., 2:] + np.float32(1e-20))
    return details


@kernel
def _place(samples: Array, views: Array, frames: Array, lattice: Array, lines: Array, heights: Array) -> Array:
    placed, count, side, view = np.empty(len(samples), _PLACED), 0, int(lattice[3]), 0
    point = np.empty(3, np.float32)
    for index in range(len(samples)):
        one = samples[index]
        if views[view] != one["view"]:
            view = min(np.searchsorted(views, one["view"]), len(views) - 1)
            if views[view] != one["view"]:
                continue
        position = min(max(one["phase"], 0.0), 0.9999) * (FRAMES - 1)
        k, x, y, z = int(position), one["xyz"][0], one["xyz"][1], one["xyz"][2]
        for a in range(3):
            before = frames[view, k, a, 0] * x + frames[view, k, a, 1] * y + frames[view, k, a, 2] * z
            after = frames[view, k + 1, a, 0] * x + frames[view, k + 1, a, 1] * y + frames[view, k + 1, a, 2] * z
            before, after = before + frames[view, k, a, 3], after + frames[view, k + 1, a, 3]
            point[a] = before + (position - k) * (after - before)
        column, row = (point[0] - lattice[1]) / lattice[0], (point[1] - lattice[2]) / lattice[0]
        if not (1 <= column < side - 1 and 1 <= row < side - 1):
            continue
        out, p, laser = placed[count], one["perspective"] % PERSPECTIVES, one["perspective"] // BANDS % LASERS
        out["cell"], out["view"], out["laser"], out["index"] = int(row) * side + int(column), view, laser, index
        out["value"][0], out["value"][1] = (one["reading"] - lines[p, 0]) / lines[p, 1], point[2] - heights[laser]
        out["weight"][0] = lines[p, 1] ** 2 * lines[p, 2] * effective(np.float32(one["count"]), np.float32(CAP))
        out["weight"][1] = 1 / (1 + (x * x + y * y + z * z) / _ANGULAR_RANGE**2)
        count += 1
    return placed[:count]


@kernel
def _by_cell(placed: Array, cells: int) -> Array:
    cursor, out = np.zeros(cells + 1, np.int64), np.empty(len(placed), _PLACED)
    for i in range(len(placed)):
        cursor[placed[i]["cell"] + 1] += 1
    cursor = np.cumsum(cursor)
    for i in range(len(placed)):
        out[cursor[placed[i]["cell"]]] = placed[i]
        cursor[placed[i]["cell"]] += 1
    return out


@kernel
def _mean(placed: Array, start: int, stop: int, kind: int) -> tuple[float, float]:
    total = weight = 0.0
    for i in range(start, stop):
        total, weight = total + placed[i]["weight"][kind] * placed[i]["value"][kind], weight + placed[i]["weight"][kind]
    return total / weight, weight


@kernel
def _surprises(placed: Array, starts: Array) -> Array:
    """(N, 2) squared, weighted residuals of one sample from each cell that has several."""
    out, count = np.empty((len(starts), 2)), 0
    for c in range(len(starts) - 1):
        size = starts[c + 1] - starts[c]
        if size > 1:
            one = placed[starts[c] + c % size]
            for kind in range(2):
                mean, weight = _mean(placed, starts[c], starts[c + 1], kind)
                share = one["weight"][kind] / weight
                out[count, kind] = one["weight"][kind] * (one["value"][kind] - mean) ** 2 / max(1 - share, 1e-3)
            count += 1
    return out[:count]


@kernel
def _reweigh(placed: Array, starts: Array, spread: Array, side: int) -> Array:
    """Make the weights robust inverse variances. Returns (side, side, 4) sums: of reflectivity, and of weight.

    Rough cells count for less in both kinds: kerbs, grass and the remains of cars look different from every side.
    """
    image = np.zeros((side * side, 4), np.float32)
    repeats = np.zeros(LASERS, np.float32)
    for c in range(len(starts) - 1):
        start, stop, roughness = starts[c], starts[c + 1], 0.0
        level, height = _mean(placed, start, stop, 0)[0], _mean(placed, start, stop, 1)[0]
        for i in range(start, stop):
            repeats[placed[i]["laser"]] += 1
            roughness += (
                placed[i]["weight"][1] * (placed[i]["value"][1] - height) ** 2 / spread[1] ** 2 / (stop - start)
            )
        for i in range(start, stop):
            one = placed[i]
            share = effective(repeats[one["laser"]], np.float32(CAP)) / repeats[one["laser"]]
            image[one["cell"], one["half"]] += share * one["weight"][0] * one["value"][0]
            image[one["cell"], 2 + one["half"]] += share * one["weight"][0]
            for kind in range(2):
                weight = one["weight"][kind] / spread[kind] ** 2
                surprise = weight * (one["value"][kind] - (height if kind else level)) ** 2
                one["weight"][kind] = share * weight / (1 + surprise / _OUTLIER**2) / (1 + roughness / _OUTLIER**2)
        for i in range(start, stop):
            repeats[placed[i]["laser"]] = 0
    return image.reshape(side, side, 4)


@kernel
def _sum_terms(placed: Array, starts: Array, image: Array, lattice: Array, views: int) -> tuple[Array, Array, Array]:
    """(V, V, 12) the two symmetric 3 x 3 terms of each pair of views; (2, V, 3) pulls; each laser's height sums."""
    pairs, pull, heights = np.zeros((views, views, 12), np.float32), np.zeros((2, views, 3)), np.zeros((LASERS, 2))
    side, slopes, products = int(lattice[3]), np.empty((2, 3)), np.empty(12, np.float32)
    rises = np.empty((2, 2))
    seen, weights, place_of = np.empty(views, np.int32), np.empty((views, 2), np.float32), np.full(views, -1)
    for c in range(len(starts) - 1):
        start, stop = starts[c], starts[c + 1]
        if stop - start < 2:
            continue
        row, column = divmod(placed[start]["cell"], side)
        x, y = lattice[1] + (column + 0.5) * lattice[0], lattice[2] + (row + 0.5) * lattice[0]
        for half in range(2):
            rises[half, 0] = (image[row, column + 1, half] - image[row, column - 1, half]) / (2 * lattice[0])
            rises[half, 1] = (image[row + 1, column, half] - image[row - 1, column, half]) / (2 * lattice[0])
        dx, dy = (rises[0, 0] + rises[1, 0]) / 2, (rises[0, 1] + rises[1, 1]) / 2
        # A view that is moved forwards brings to a cell what lay behind it.
        slopes[0, 0], slopes[0, 1], slopes[0, 2] = -dx, -dy, dx * y - dy * x
        slopes[1, 0], slopes[1, 1], slopes[1, 2] = 1.0, y, -x
        count = 0
        for i in range(start, stop):
            view = placed[i]["view"]
            if place_of[view] < 0:
                place_of[view], seen[count], weights[count, 0], weights[count, 1] = count, view, 0, 0
                count += 1
            for kind in range(2):
                weights[place_of[view], kind] += placed[i]["weight"][kind]
        for kind in range(2):
            mean, total = _mean(placed, start, stop, kind)
            k = 6 * kind
            for a in range(3):
                for b in range(a + 1):
                    products[k], k = slopes[kind, a] * slopes[kind, b] / total, k + 1
            net_x = net_y = 0.0
            for i in range(start, stop):
                one = placed[i]
                force, view = one["weight"][kind] * (one["value"][kind] - mean), one["view"]
                if kind:
                    for a in range(3):
                        pull[1, view, a] -= force * slopes[1, a]
                    heights[one["laser"], 0] += force
                    heights[one["laser"], 1] += one["weight"][1]
                else:
                    along_x, along_y = force * rises[1 - one["half"], 0], force * rises[1 - one["half"], 1]
                    _push(pull[0, view], along_x, along_y, x, y)
                    net_x, net_y = net_x + along_x, net_y + along_y
            for a in range(count if kind == 0 else 0):  # A cell cannot move all of its views together.
                _push(pull[0, seen[a]], -net_x * weights[a, 0] / total, -net_y * weights[a, 0] / total, x, y)
        # Pairs cost the square of the views, and there are crowded cells to spare: so a few stand for all.
        stands_for = count // _CROWD + 1
        for a in range(count):
            place_of[seen[a]] = -1
            for b in range(a if c % stands_for == 0 else 0):
                planar = stands_for * weights[a, 0] * weights[b, 0]
                vertical = stands_for * weights[a, 1] * weights[b, 1]
                for k in range(6):
                    pairs[seen[a], seen[b], k] += planar * products[k]
                    pairs[seen[a], seen[b], k + 6] += vertical * products[k + 6]
    return pairs, pull, heights


@inlined
def _push(pull: Array, along_x: float, along_y: float, x: float, y: float) -> None:
    pull[0], pull[1], pull[2] = pull[0] + along_x, pull[1] + along_y, pull[2] + along_y * x - along_x * y


@kernel
def _laplacian(pairs: Array) -> Array:
    """Each pair resists only the difference of its twists."""
    views = len(pairs)
    information = np.zeros((2, 3 * views, 3 * views))
    for v in range(views):
        for w in range(v):
            if pairs[v, w, 6] + pairs[w, v, 6] == 0:
                continue
            for kind in range(2):
                for a in range(3):
                    for b in range(3):
                        k = 6 * kind + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
                        term = np.float64(pairs[v, w, k]) + pairs[w, v, k]
                        information[kind, 3 * v + a, 3 * w + b] = information[kind, 3 * w + a, 3 * v + b] = -term
                        information[kind, 3 * v + a, 3 * v + b] += term
                        information[kind, 3 * w + a, 3 * w + b] += term
    return information
