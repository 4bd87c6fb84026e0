"""The LiDAR as the judge of how poses are to be read.

The given reading stands unless the witnesses contradict it by more than mending covers, or another fits far better.
Where nothing stands in sight, all that is known is that a vehicle is upright and drives forwards.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ground_refl_ros.errors import InputError, ReadingError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import clocks
from ground_refl_ros.vehicle import readings
from ground_refl_ros.vehicle.fit import LEEWAY, LEVER, NOISE, ReadingFit, fit_of, level_frames
from ground_refl_ros.vehicle.motion_source import PoseDefect
from ground_refl_ros.vehicle.probe import SensorProbe
from ground_refl_ros.vehicle.readings import Reading

SURE = 4  # witnesses that can tell a close fit from a closer one
_TO_DOUBT, _TO_REFUSE = 2, 3  # witnesses. At speed, look-alike houses mislead one in twenty.
_CLEARLY = 3.0  # times the error of a rival reading


class Judge:
    """`mount` gives the sensor's in the body of a reading. `span` is of the sensor's stamps."""

    def __init__(self, sensor: SensorProbe, mount: Callable[[Reading], Array], span: tuple[float, float]) -> None:
        self._sensor, self._mount, self._span = sensor, mount, span

    def choose(self, given: Reading, rivals: Sequence[Reading] = ()) -> ReadingFit:
        """It raises if no reading fits, or two that give different maps do."""
        timed, needed = readings.other_clocks(given, self._sensor.lead, self._span)
        unsure_clock = None if needed is None else clocks.clock_error(needed, self._span[0])
        if unsure_clock and not timed:
            raise unsure_clock
        fit = self._fit(given, 0.0)
        close = fit.heard == len(self._sensor.witnesses()) and (fit.error < _CLEARLY * NOISE or not fit.heard)
        if close and not (_fault(fit) or unsure_clock):
            return fit
        return self._best(self._fit(given, clocks.SLACK), timed, rivals, unsure_clock)

    def _best(
        self, given: ReadingFit, timed: list[Reading], rivals: Sequence[Reading], unsure_clock: InputError | None
    ) -> ReadingFit:
        reading, fault = given.reading, _fault(given)
        stands = not fault and (unsure_clock is None or given.heard > 0)
        # One change is likelier than two. While only the clock is in doubt, nothing else is changed.
        conventions = self._conventions(reading) if fault or not unsure_clock else []
        tiers: list[Iterable[Reading]] = [[*timed, *rivals, *conventions]]
        if fault:
            tiers += [itertools.chain(*map(self._conventions, [*timed, *rivals])), readings.positions_alone(reading)]
        for tier in tiers:
            fits = [fit for other in tier if self._may_replace(fit := self._fit_beside(other, reading), given)]
            if unsure_clock:
                fits = [one for one in ([*fits, given] if stands else fits) if one.heard]
            elif stands:
                fits = [one for one in fits if one.heard >= SURE and _CLEARLY * one.error < given.error]
            if not fits:
                continue
            first, second = self._likeliest(fits)
            if second is None:
                return first
            if fault:
                alike = ", and with ".join(" and ".join(one.reading.says) for one in (first, second))
                fault += f" (they fit alike with {alike})"
            if unsure_clock:
                raise unsure_clock
            break
        if stands or not (unsure_clock or _fault(given, _TO_REFUSE)):
            return given
        raise unsure_clock or ReadingError(fault)

    def _fit(self, reading: Reading, lag: float) -> ReadingFit:
        return fit_of(reading, self._mount(reading), self._sensor, 0.0 if reading.source.tied else lag)

    def _fit_beside(self, other: Reading, given: Reading) -> ReadingFit:
        """Well-known clocks are only a second apart, so another of them must fit closely."""
        same_clock = other.settings.time_offset == given.settings.time_offset
        return self._fit(other, clocks.SLACK if same_clock else clocks.LATENCY)

    def _conventions(self, reading: Reading) -> list[Reading]:
        """It is a guess already that an optional source belongs to the drive. With two guesses, anything may fit."""
        if reading.source.optional or not reading.settings.check_heading:
            return []
        mounts = (
            () if reading.defect is PoseDefect.ORIENTATION else readings.other_mounts(reading, self._mount(reading))
        )
        return [*readings.other_conventions(reading), *mounts]

    def _may_replace(self, other: ReadingFit, given: ReadingFit) -> bool:
        ours, theirs = given.reading, other.reading
        if other.impossible or (_CLEARLY * other.strain > 1 if other.heard else other.astray):
            return False
        if theirs.defect is PoseDefect.ORIENTATION and not (
            ours.defect is PoseDefect.ORIENTATION or theirs.convention.geodetic
        ):
            return False
        if not (other.forwards or (theirs.convention, theirs.mount_turn) == (ours.convention, 0)):
            return False
        # Without witnesses, only what the way of travel shows can be changed.
        return other.heard > 0 or (not self._sensor.witnesses() and theirs.way == ours.way)

    def _likeliest(self, fits: list[ReadingFit]) -> tuple[ReadingFit, ReadingFit | None]:
        """Of those about as good as the best: the nearest to what was given, and one that gives another map."""
        best = min(fits, key=lambda one: one.error)
        if best.reading.convention.origin:  # Another turn of the axes would have to equal the mount's by chance.
            return best, None
        first, *others = sorted(
            (one for one in fits if one.error <= _CLEARLY * best.error), key=lambda one: len(one.reading.says)
        )
        return first, next((one for one in others if self._apart(first.reading, one.reading) > LEEWAY), None)

    def _apart(self, first: Reading, second: Reading) -> float:
        """Metres between where two readings put the ground ahead of the sensor."""
        if (
            first.convention.places is not second.convention.places
            or first.converter.georeference != second.converter.georeference
        ):
            return math.inf
        times = np.array([one.stamp for one in self._sensor.scattered])
        (ours, covered), (theirs, also_covered) = (
            level_frames(one, np.concatenate(one.stretches()), self._mount(one), self._sensor, times)
            for one in (first, second)
        )
        ahead = np.array([LEVER, 0.0, 0.0])
        return float(np.hypot(*(ours.apply(ahead) - theirs.apply(ahead))[covered & also_covered, :2].T).max(initial=0))


def _fault(given: ReadingFit, witnesses: int = _TO_DOUBT) -> str:
    """One witness may vouch for poses, but not against them. Poor ones only guide the LiDAR, and are let pass."""
    if given.impossible or not given.reading.settings.check_heading:
        return given.impossible
    if given.heard and not given.contradiction:
        return ""
    if given.contradiction and not given.astray and given.heard >= witnesses and not given.reading.defect:
        return f"{given.contradiction}; or do without them (poses.topic none), or set poses.check_heading to false"
    return given.astray
