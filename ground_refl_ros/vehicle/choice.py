"""Which of a vehicle's sources of poses is used."""

import itertools
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ClockError, InputError, ReadingError
from ground_refl_ros.sensing.layouts import FIXES, RECEIVERS
from ground_refl_ros.sensing.trajectory import is_flat
from ground_refl_ros.vehicle import topics
from ground_refl_ros.vehicle.fit import ReadingFit
from ground_refl_ros.vehicle.judge import Judge
from ground_refl_ros.vehicle.probe import PoseSource
from ground_refl_ros.vehicle.readings import Reading

_GRID = 1e5  # metres from the origin, past which plain poses are a receiver's, projected


@dataclass(frozen=True)
class Choice:
    reading: Reading | None = None
    witnesses: int = 0  # that vouch for it
    wheels: Reading | None = None  # flat odometry that gave way to a receiver


def choose_poses(sources: Sequence[PoseSource], config: Config, judge: Judge, notes: list[str]) -> Choice:
    """The one that fits, of the best kind in which any does. What the user is to be told is added to `notes`."""
    faults: dict[PoseSource, InputError] = {}
    kinds = itertools.groupby(sources, lambda source: topics.rank(source.kind))
    fit = next(filter(None, (_only_fit(peers, config, judge, faults) for _, peers in kinds)), None)
    if fit is None and (asked := [error for source, error in faults.items() if not source.optional]):
        raise asked[0]
    notes += [f"{source.name} is set aside: {error}" for source, error in faults.items()]
    if fit is None:
        return Choice()
    better = _receiver_before(fit.reading, sources, config, judge)
    reading = (better or fit).reading
    wheels = fit.reading if better and is_flat(np.concatenate(fit.reading.stretches())) else None
    notes += filter(None, [reading.source.says])
    if reading.says:
        notes.append(f"{reading.source.name} is read with {' and '.join(reading.says)}, as only that fits")
    if better:
        why = "is flat" if wheels else "lies on a grid"
        notes.append(f"{fit.reading.source.name} {why}, so {reading.source.name} places the map; see poses.topic")
    return Choice(reading, (better or fit).heard, wheels)


def _only_fit(
    peers: Iterable[PoseSource], config: Config, judge: Judge, faults: dict[PoseSource, InputError]
) -> ReadingFit | None:
    """A topic that fits as it is goes before one that has to be read otherwise."""
    fits = []
    for _, rivals in itertools.groupby(peers, lambda source: source.name):
        given, *others = (Reading.as_given(source, config.poses) for source in rivals)
        try:
            fits.append(judge.choose(given, others))
        except (ClockError, ReadingError) as error:
            faults[given.source] = error
    fits = [one for one in fits if not one.reading.says] or fits
    if len(fits) > 1:
        names = ", ".join(one.reading.source.name for one in fits)
        raise ReadingError(f"there are several pose topics; set poses.topic to one of: {names}")
    return next(iter(fits), None)


def _receiver_before(
    reading: Reading, sources: Sequence[PoseSource], config: Config, judge: Judge
) -> ReadingFit | None:
    """Wheels give way to any receiver that has a fix for most of the way. An INS goes before its driver's odometry.

    That lies on a grid, has a heading from true north, which is not the grid's, and names no place on the Earth.
    """
    if reading.convention.geodetic:
        return None
    stretches = reading.stretches()
    flat, on_a_grid = is_flat(np.concatenate(stretches)), abs(stretches[0][0, 1:3]).max() > _GRID
    for source in sources:
        if source.kind in RECEIVERS and (flat or (on_a_grid and source.kind not in FIXES)):
            with suppress(ClockError, ReadingError):
                better = judge.choose(Reading.as_given(source, config.poses))
                if 2 * len(better.reading.stretches()) > len(stretches):
                    return better
    return None
