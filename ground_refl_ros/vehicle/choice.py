"""Which of a vehicle's sources of poses is used."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ClockError, InputError, ReadingError
from ground_refl_ros.sensing.layouts import FIXES, RECEIVERS
from ground_refl_ros.sensing.trajectory import is_flat
from ground_refl_ros.vehicle import topics
from ground_refl_ros.vehicle.judge import Judge
from ground_refl_ros.vehicle.probe import PoseSource
from ground_refl_ros.vehicle.readings import Reading

_GRID = 1e5  # metres from the origin, past which plain poses are a receiver's, projected


@dataclass(frozen=True)
class Choice:
    reading: Reading | None
    wheels: Reading | None = None  # flat odometry that gave way to a receiver


def choose_poses(sources: Sequence[PoseSource], config: Config, judge: Judge, notes: list[str]) -> Choice:
    """The one that fits, of the best kind in which any does."""
    faults: list[tuple[PoseSource, InputError]] = []
    for _, peers in itertools.groupby(sources, lambda source: topics.rank(source.kind) if source.kind else source.name):
        readings = []
        for _, rivals in itertools.groupby(peers, lambda source: source.name):
            given, *others = (Reading.as_given(source, config.poses) for source in rivals)
            try:
                readings.append(judge.choose(given, others))
            except (ClockError, ReadingError) as error:
                faults.append((given.source, error))
        readings = [one for one in readings if not one.says] or readings
        if len(readings) > 1:
            names = ", ".join(one.source.name for one in readings)
            raise InputError(f"there are several pose topics; set poses.topic to one of: {names}")
        if readings:
            choice = _with_receiver(readings[0], sources, config, judge)
            break
    else:
        if asked := [error for source, error in faults if not source.optional]:
            raise asked[0]
        choice = Choice(None)
    notes += [f"{source.name} is set aside: {error}" for source, error in faults]
    if reading := choice.reading:
        notes += filter(None, [reading.source.says])
        if reading.says:
            notes.append(f"{reading.source.name} is read with {' and '.join(reading.says)}, as only that fits")
        if choice.wheels:
            notes.append(f"{choice.wheels.source.name} is flat, so {reading.source.name} places the map")
    return choice


def _with_receiver(reading: Reading, sources: Sequence[PoseSource], config: Config, judge: Judge) -> Choice:
    """Wheels give way to any receiver, and aid it. An INS goes before its driver's odometry on a grid.

    That has a heading from true north, which is not the grid's, and names no place on the Earth.
    """
    if reading.convention.geodetic or not (stretches := reading.stretches()):
        return Choice(reading)
    flat, on_a_grid = is_flat(np.concatenate(stretches)), abs(stretches[0][0, 1:3]).max() > _GRID
    for source in sources:
        if source.kind in RECEIVERS and (flat or (on_a_grid and source.kind not in FIXES)):
            with suppress(ClockError, ReadingError):
                better = judge.choose(Reading.as_given(source, config.poses))
                if 2 * len(better.stretches()) > len(stretches):
                    return Choice(better, reading if flat else None)
    return Choice(reading)
