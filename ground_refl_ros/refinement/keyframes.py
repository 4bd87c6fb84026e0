"""Thinned revolutions, a few a second, for registration in three dimensions."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.workspace import Slice, Workspace, kept
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.sensor import Sensor
from ground_refl_ros.sensing.thinning import LEAST_POINTS, REVOLUTION, thinned

_SPACING = 0.45  # seconds: close enough for poor poses to be a fair first guess
_SECONDARY_SPACING = 1.9  # seconds; the other sensors are only registered to the first, to find their mounts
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

    def wanted(topic: str, stamp: float) -> bool:
        if drive.sensors[topic].slot != primary:
            return not drive.calibrated
        return not (latest[topic] and REVOLUTION <= abs(stamp - latest[topic][0].stamp) <= _SPACING)

    for sweep in replace(drive, wanted=wanted).sweeps(index):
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
