"""Thinned revolutions, a few a second, for registration in three dimensions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.workspace import Slice, Workspace, kept
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.sensor import Sensor

VOXEL = 0.5  # metres
_SPACING = 0.45  # seconds: close enough for poor poses to be a fair first guess
_SECONDARY_SPACING = 1.9  # seconds; the other sensors are only registered to the first, to find their mounts
REVOLUTION = 0.085  # seconds of stamps whose messages make one turn
_NEAR, _FAR = 3.0, 80.0  # metres; what is nearer may be the vehicle itself
_CANDIDATES, LEAST_POINTS = 25_000, 300
POINT = np.dtype([("xyz", "f4", 3), ("delay", "f4"), ("time", "f8"), ("slot", "u1")])


@dataclass(frozen=True)
class Keyframe:
    slot: int
    time: float  # of the middle of its turn
    points: Slice  # of POINT: in the sensor's frame, each `delay` seconds after `time`


def primary_sensor(drive: Drive) -> Sensor:
    """The first level one: a canted one sees little but the road."""
    return min(drive.sensors.values(), key=lambda sensor: (sensor.canted, sensor.slot))


def gather_keyframes(drive: Drive, space: Workspace) -> list[Keyframe]:
    jobs = [(drive, index, space.file(f"keyframes-{index}")) for index in drive.pieces()]
    found: list[Keyframe] = []
    for done, some in enumerate(space.run(_keyframes_of_piece, jobs), 1):
        found += some
        space.progress("Reading keyframes", done, len(jobs))
    return sorted(found, key=lambda one: one.time)


def _keyframes_of_piece(drive: Drive, index: int, path: Path) -> list[Keyframe]:
    def thin() -> Array:
        return np.concatenate([np.zeros(0, POINT), *(_keyframe(drive, turn) for turn in _turns(drive, index))])

    points = kept(path, thin)
    edges = [0, *np.flatnonzero((np.diff(points["time"]) != 0) | (np.diff(points["slot"]) != 0)) + 1, len(points)]
    return [
        Keyframe(int(points["slot"][start]), float(points["time"][start]), Slice(path, int(start), int(stop)))
        for start, stop in pairwise(edges)
        if stop - start >= LEAST_POINTS
    ]


def _turns(drive: Drive, index: int) -> Iterator[list[Sweep]]:
    primary, latest = primary_sensor(drive).slot, defaultdict[str, list[Sweep]](list)
    for sweep in drive.sweeps(index):
        turn = latest[sweep.topic]
        spacing = _SPACING if drive.sensors[sweep.topic].slot == primary else _SECONDARY_SPACING
        if turn and abs(sweep.stamp - turn[0].stamp) > spacing:
            yield turn
            latest[sweep.topic] = [sweep]
        elif not turn or abs(sweep.stamp - turn[0].stamp) < REVOLUTION:
            turn.append(sweep)
    yield from latest.values()


def _keyframe(drive: Drive, turn: list[Sweep]) -> Array:
    xyz, delays = thinned(turn)
    points, middle = np.zeros(len(xyz), POINT), float(np.median(delays)) if len(xyz) else 0.0
    points["xyz"], points["delay"] = xyz, delays - middle
    points["time"], points["slot"] = turn[0].stamp - drive.stamp + middle, drive.sensors[turn[0].topic].slot
    return points


def thinned(turn: Sequence[Sweep], voxel: float = VOXEL) -> tuple[Array, Array]:
    """A return from each voxel, (N, 3) in the sensor's frame, and their seconds from the first sweep's stamp."""
    stride = sum(len(sweep.x) for sweep in turn) // _CANDIDATES | 1
    xyz = np.concatenate([np.transpose([sweep.x[::stride], sweep.y[::stride], sweep.z[::stride]]) for sweep in turn])
    delays = np.concatenate([sweep.time[::stride] + np.float32(sweep.stamp - turn[0].stamp) for sweep in turn])
    with np.errstate(all="ignore"):
        reach = np.linalg.norm(xyz, axis=1)
    usable = np.flatnonzero((reach > _NEAR) & (reach < _FAR) & (abs(delays) < 1))
    chosen = usable[one_a_voxel(xyz[usable], voxel)]
    return xyz[chosen], delays[chosen]


def one_a_voxel(xyz: Array, voxel: float = VOXEL) -> Array:
    """The index of the first point in each."""
    return np.unique(voxel_keys(xyz, voxel), return_index=True)[1]


def voxel_keys(xyz: Array, voxel: float) -> Array:
    """The points must lie within some hundred metres of each other."""
    keys: Array = np.floor(xyz / voxel).astype(np.int64) @ [2**24, 2**12, 1]
    return keys
