"""The ground returns that the adjustment fits, kept in their sensor's frame and sorted by where they lie.

They come from the black squares of a chessboard laid over the map. The white squares are never fitted, so a result
that only fits noise does not pass for a sharper map.

A *view* is what one sensor saw in a short, fixed slot of time. The adjustment moves each view as one rigid body.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.survey import KNOT
from ground_refl_ros.refinement.workspace import Slice, Workspace, kept
from ground_refl_ros.sensing.sensor import PER_SENSOR, GroundPoints, ground_points
from ground_refl_ros.sensing.thinning import has_its_turn
from ground_refl_ros.store.reuse import reused

VIEW = KNOT / 2  # seconds
BLOCK = 48.0  # metres a side of the ground that one job adjusts
_SQUARE = 4.0  # metres a side, on the chessboard
_ARC = 0.08  # metres of one laser's trace that are averaged into a sample
_REACH = 22.0  # metres
_MOST_VIEWS = 500  # in a job, whose memory goes with their square; a long stop or many laps make several jobs
SAMPLE = np.dtype(
    [
        ("xyz", "f4", 3),
        ("reading", "f4"),
        ("view", "i4"),
        ("block", "i4", 2),
        ("phase", "f4"),
        ("count", "u2"),
        ("perspective", "u2"),
    ]
)


@dataclass(frozen=True)
class SampleBlock:
    """The samples of one square of the map, from whichever passes saw it."""

    corner: Array  # (2,) metres
    parts: list[Slice]
    views: Array  # (V,) rising; samples of any other view are left out

    @property
    def size(self) -> int:
        return sum(part.stop - part.start for part in self.parts)


def slots_of(views: Array) -> Array:
    return views % limits.SENSORS


def starts_of(views: Array) -> Array:
    """Seconds from the drive's first cloud."""
    starts: Array = views // limits.SENSORS * VIEW
    return starts


def gather_samples(drive: Drive, space: Workspace) -> list[SampleBlock]:
    jobs = [(drive, index, space.file(f"samples-{index}")) for index in drive.pieces()]
    found = defaultdict[tuple[int, int], list[tuple[Slice, Array]]](list)
    for done, parts in enumerate(space.run(_samples_of_piece, jobs), 1):
        for key, part, views in parts:
            found[key].append((part, views))
        space.progress("Sampling the ground", done, len(jobs))
    return [block for key, parts in sorted(found.items()) for block in _blocks(key, parts)]


def _blocks(key: tuple[int, int], parts: list[tuple[Slice, Array]]) -> Iterator[SampleBlock]:
    """Where there are several, each holds an even share of the visits, so that the first is tied to the last."""
    groups = math.ceil(sum(len(views) for _, views in parts) / _MOST_VIEWS)
    for group in range(min(groups, len(parts))):
        own = parts[group::groups]
        views = np.unique(np.concatenate([views for _, views in own]))
        for some in np.array_split(views, math.ceil(len(views) / _MOST_VIEWS / 2)):
            yield SampleBlock(np.array(key) * BLOCK, [part for part, _ in own], some)


def _samples_of_piece(drive: Drive, index: int, path: Path) -> list[tuple[tuple[int, int], Slice, Array]]:
    def sample() -> Array:
        parts = [np.zeros(0, SAMPLE), *(_sampled(drive, points) for points in _ground(drive, index))]
        joined = np.concatenate([part.view(f"V{SAMPLE.itemsize}") for part in parts])  # Plain bytes copy far faster.
        block = joined.view(SAMPLE)["block"].astype(np.int64)
        return joined[np.argsort(block[:, 0] << 32 | block[:, 1] & 0xFFFFFFFF, kind="stable")].view(SAMPLE)

    samples = kept(path, sample)
    edges = [0, *np.flatnonzero(np.diff(samples["block"], axis=0).any(axis=1)) + 1, len(samples)]
    return [
        (tuple(samples["block"][start].tolist()), Slice(path, start, stop), np.unique(samples["view"][start:stop]))
        for start, stop in pairwise(map(int, edges))
        if stop > start
    ]


def _ground(drive: Drive, index: int) -> Iterator[GroundPoints]:
    def is_needed(slot: int, stamp: float) -> bool:
        """All the sensors are needed to find how they stand to each other, and not to keep that."""
        return not drive.calibrated or has_its_turn(slot, stamp, len(drive.sensors))

    if stored := reused(drive, index):
        return (ground_points(one.unpacked()) for one in stored[0] if is_needed(one.slot, one.stamp))
    return replace(drive, wanted=lambda topic, stamp: is_needed(drive.sensors[topic].slot, stamp)).ground_of_piece(
        index
    )


def _sampled(drive: Drive, points: GroundPoints) -> Array:
    assert points.source is not None
    own = np.column_stack([*points.source.ground[:3], points.intensity, points.time])
    return _arcs(own, points.xyz, points.perspective, points.stamp - drive.stamp)


@kernel
def _arcs(own: Array, world: Array, perspective: Array, stamp: float) -> Array:
    """`own` has each return's x y z in the sensor's frame, its reading, and its seconds from `stamp`."""
    sums, first, count = np.zeros((len(own), 6), np.float32), np.empty(len(own), np.int64), 0
    open_arc = np.full(PER_SENSOR, -1)
    for i in range(len(own)):
        black = (math.floor(world[i, 0] / _SQUARE) + math.floor(world[i, 1] / _SQUARE)) % 2 == 0
        if not black or own[i, 0] ** 2 + own[i, 1] ** 2 + own[i, 2] ** 2 > _REACH**2:
            continue
        laser = perspective[i] % PER_SENSOR
        arc = open_arc[laser]
        start = first[arc] if arc >= 0 else i
        near = (own[i, 0] - own[start, 0]) ** 2 + (own[i, 1] - own[start, 1]) ** 2 < _ARC**2
        if arc < 0 or not near or abs(own[i, 4] - own[start, 4]) > 0.01:
            arc, first[count], open_arc[laser], count = count, i, count, count + 1
        for column in range(5):
            sums[arc, column] += own[i, column]
        sums[arc, 5] += 1
    samples = np.zeros(count, SAMPLE)
    for arc in range(count):
        one, size, i = samples[arc], sums[arc, 5], first[arc]
        slot_time = (stamp + sums[arc, 4] / size) / VIEW
        for axis in range(3):
            one["xyz"][axis] = sums[arc, axis] / size
        one["block"][0], one["block"][1] = math.floor(world[i, 0] / BLOCK), math.floor(world[i, 1] / BLOCK)
        one["view"] = math.floor(slot_time) * limits.SENSORS + perspective[i] // PER_SENSOR
        one["phase"], one["reading"] = slot_time - math.floor(slot_time), sums[arc, 3] / size
        one["count"], one["perspective"] = size, perspective[i]
    return samples
