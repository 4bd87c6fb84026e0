"""The LiDAR as the judge of how poses are to be read.

The given reading stands unless the witnesses contradict it by more than mending covers, or another fits far better.
Where nothing stands in sight, all that is known is that a vehicle is upright and drives forwards.
"""

import cmath
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.errors import ReadingError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import clocks, rigid
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import UNUSABLE
from ground_refl_ros.sensing.trajectory import TOLERANCE, Trajectory
from ground_refl_ros.vehicle import readings
from ground_refl_ros.vehicle.motion_source import Lack, find_lack
from ground_refl_ros.vehicle.probe import SensorProbe
from ground_refl_ros.vehicle.readings import Reading

SURE = 4  # witnesses that can tell a close fit from a closer one
_MENDED_TURN, _MENDED_SCALE = math.radians(8), 0.05  # between a mount and the truth; of the poses' lengths
_MENDED_CLOCKS = np.arange(-clocks.SLACK, clocks.SLACK, 0.05)
_LEEWAY, _SHARE = 0.3, 0.2  # metres, and a share of the way, by which rough poses may miss a witness besides
_NOISE, _CLEARLY = 0.02, 3.0  # metres of a witness's own error; times the error of a rival reading
_LEVER = 10.0  # metres from the sensor, at which an error of heading is counted
_ASTRAY = math.radians(40)  # between up and the ground's normal, or between the heading and the way in a tight turn
_LEAST_TRAVEL, _FASTEST_REVERSE = 4.0, 6.0  # metres that show a direction; m/s
_HIGHEST = 20_000.0  # metres


@dataclass(frozen=True)
class _Fit:
    reading: Reading
    fault: str = ""  # what is wrong with it
    error: float = math.inf  # metres RMS from the witnesses
    heard: int = 0  # those of them that the poses cover
    forwards: bool = True
    oriented: bool = True


class Judge:
    """`mount` gives the sensor's for a reading, as the ground has it where the reading needs none."""

    def __init__(self, sensor: SensorProbe, mount: Callable[[Reading], Array], span: tuple[float, float]) -> None:
        self._sensor, self._mount, self._span = sensor, mount, span
        self.heard = 0  # the witnesses for the reading that was chosen

    @functools.cached_property
    def _witnesses(self) -> tuple[Array, Array, Array]:
        """(N, 2) times, and (N,) shifts and turns."""
        found = self._sensor.witnesses()
        times = np.reshape([one.times for one in found], (-1, 2))
        return times, np.array([one.shift for one in found], complex), np.array([one.turn for one in found])

    def choose(self, given: Reading, rivals: Sequence[Reading] = ()) -> Reading:
        """It raises if no reading fits, or two that give different maps do."""
        settings = given.settings
        timed, needed = (
            readings.other_clocks(given, self._sensor.lead, self._span) if settings.check_clock else ([], None)
        )
        if needed is not None and not timed:
            raise clocks.clock_error(needed, self._span[0])
        fit = self._fit(given, spare=False)
        close = fit.heard == len(self._witnesses[0]) and (fit.error < _CLEARLY * _NOISE or not fit.heard)
        if fit.fault or needed is not None or not close:
            fit = self._best(self._fit(given), timed, rivals, needed)
        self.heard = fit.heard
        return fit.reading

    def _best(self, given: _Fit, timed: list[Reading], rivals: Sequence[Reading], needed: float | None) -> _Fit:
        reading, free = given.reading, given.reading.settings.check_heading
        stands = not given.fault and (needed is None or given.heard > 0)
        tiers: list[Iterable[Reading]] = [[*timed, *rivals, *(self._conventions(reading) if free else [])]]
        if free and not stands:
            tiers += [itertools.chain(*map(self._conventions, [*timed, *rivals])), readings.positions_alone(reading)]
        for tier in tiers:
            fits = [one for one in map(self._fit, tier) if self._may_replace(one, given)]
            if stands and needed is None:
                fits = [one for one in fits if one.heard >= SURE and _CLEARLY * one.error < given.error]
            elif stands:
                fits.append(given)
            if fits:
                return self._only(fits, given, needed)
        if stands:
            return given
        if needed is not None:
            raise clocks.clock_error(needed, self._span[0])
        raise ReadingError(given.fault)

    def _conventions(self, reading: Reading) -> list[Reading]:
        own = replace(reading, own=True, says=(*reading.says, "the LiDAR's own poses"))
        mounted = not np.allclose(self._mount(reading), np.eye(4))
        return [*readings.other_conventions(reading), *[own] * mounted]

    def _may_replace(self, other: _Fit, given: _Fit) -> bool:
        """What only the LiDAR can tell is never changed without it."""
        ours, theirs = given.reading, other.reading
        same_way = theirs.settings.time_offset == ours.settings.time_offset and theirs.source is ours.source
        same_way = same_way and theirs.convention.places is ours.convention.places and not theirs.own
        same_way = same_way and theirs.convention.length_unit == ours.convention.length_unit
        told = other.heard > 0 or (same_way and not len(self._witnesses[0]))
        facing = other.forwards or theirs.own or theirs.convention == ours.convention
        return (
            not other.fault and told and facing and (other.oriented or theirs.convention.geodetic or not given.oriented)
        )

    def _only(self, fits: list[_Fit], given: _Fit, needed: float | None) -> _Fit:
        """Of those that fit about as well as the best, the one that departs least from what was given."""
        least = min(one.error for one in fits)
        fits = [one for one in fits if one.error <= _CLEARLY * least]
        first, *others = sorted(fits, key=lambda one: len(one.reading.says))
        for other in others:
            if self._apart(first.reading, other.reading) > _LEEWAY:
                if needed is not None:
                    raise clocks.clock_error(needed, self._span[0])
                first_says, other_says = (" and ".join(one.reading.says) for one in (first, other))
                cause = (
                    given.fault or "the poses fit the LiDAR poorly; correct them, or set poses.check_heading to false"
                )
                raise ReadingError(f"{cause}. They fit alike with {first_says}, and with {other_says}")
        return first

    def _fit(self, reading: Reading, spare: bool = True) -> _Fit:
        """With time to `spare`, the clock may be off by as much as is mended."""
        spare = spare and not reading.source.tied
        stretches = reading.stretches(clocks.SLACK * spare)
        if not stretches:
            return _Fit(
                reading, f"no poses are usable: they have {UNUSABLE}" if reading.raw() else "no poses cover the clouds"
            )
        lack = find_lack(np.concatenate(reading.raw()), stretches, reading.converter) if reading.raw() else None
        oriented, rows = lack is not Lack.ORIENTATION, np.concatenate(stretches)
        if fault := self._posture(reading, rows, oriented):
            return _Fit(reading, fault)
        # Poses that were saved with each cloud are a sensor's, and it may face any way.
        of_a_vehicle = oriented and not (reading.source.tied and np.allclose(self._mount(reading), np.eye(4)))
        astray = _travel_fault(stretches) if of_a_vehicle else ""
        fit = _Fit(reading, forwards=not astray and _slips(stretches)[1] >= 0.5, oriented=oriented)
        if not (reading.settings.check_heading or reading.settings.check_clock):
            return fit
        error, heard, fault = self._against_witnesses(reading, rows, _MENDED_CLOCKS if spare else np.zeros(1), oriented)
        # One witness may vouch for poses, but not against them. Poor positions only guide, and are never refused.
        vouched, against = heard and not fault, reading.says or (heard > 1 and not lack)
        fault = "" if vouched else astray or fault * bool(against)
        return replace(
            fit, fault=fault if reading.settings.check_heading or reading.says else "", error=error, heard=heard
        )

    def _posture(self, reading: Reading, rows: Array, oriented: bool) -> str:
        if abs(np.median(rows[:, 3])) > _HIGHEST:
            return "the poses lie over 20 km up or down, as earth-centred ones do; give them in a level frame"
        if not oriented:
            return ""
        turns, footing = Pose.from_columns(rows[:, 1:]).rotation, self._sensor.footing
        if (up := np.median(turns[:, 2, 2])) < math.cos(_ASTRAY) and not reading.own:
            return (
                f"the poses have the vehicle {'upside down' if up < -0.5 else 'on its side'}; "
                "check poses.world (enu or ned) and poses.body (flu or frd), "
                "and that they are poses of the vehicle and not of a camera"
            )
        if footing is not None and np.median(turns[:, 2] @ self._mount(reading)[:3, :3] @ footing[2, :3]) < -0.5:
            return (
                f"the ground lies above the sensor '{self._sensor.frame}', so a frame is upside down; for "
                "north-east-down poses set poses.world to ned and poses.body to frd, else correct "
                f"mounts.{self._sensor.frame}"
            )
        return ""

    def _level_frames(self, reading: Reading, rows: Array, times: Array) -> tuple[Pose, Array]:
        """The poses of the witnesses' own frame at those times, and which of the times are covered."""
        rows = Trajectory(0.0, rows).rows
        rows[1:, 4:] *= np.cumprod(np.where((rows[1:, 4:] * rows[:-1, 4:]).sum(axis=1) < 0, -1, 1))[:, None]
        known = np.concatenate([[-np.inf], rows[:, 0], [np.inf]])
        before, after = (known[np.searchsorted(known, times + side * TOLERANCE) - (side > 0)] for side in (1, -1))
        body = Pose.from_columns(np.stack([np.interp(times, rows[:, 0], one) for one in rows.T[1:]], axis=-1))
        footing = self._sensor.footing
        level = Pose.of(np.zeros(3), np.eye(3) if footing is None else footing[:3, :3].T)
        return body.compose(Pose(self._mount(reading))).compose(level), after - before <= 2 * reading.settings.max_gap

    def _against_witnesses(self, reading: Reading, rows: Array, lags: Array, oriented: bool) -> tuple[float, int, str]:
        """The error at the best of those lags, the witnesses that were heard, and what they hold against it."""
        times, shifts, turns = self._witnesses
        poses, ends = self._level_frames(reading, rows, times + lags[:, None, None])
        moves, covered = poses[:, :, 0].between(poses[:, :, 1]), ends[..., 0] & ends[..., 1]
        heard = covered.sum(axis=1)
        best = math.inf, 0, ""
        for lag in np.flatnonzero((heard > 0) & (heard >= heard[abs(lags).argmin()] - 1) & (2 * heard > heard.max())):
            move, seen = moves[lag][covered[lag]], shifts[covered[lag]]
            own, turning = move.xy @ [1, 1j], _LEVER * rigid.wrap(move.heading() - turns[covered[lag]])
            climb = (abs(move.position[:, 2]) - _MENDED_TURN * abs(seen)).clip(0)
            if not oriented:
                own, turning, climb = abs(own) * seen / abs(seen), 0 * turning, 0 * climb
            ratio = complex(np.median((own / seen).real), np.median((own / seen).imag))
            size = min(max(abs(ratio), 1 - _MENDED_SCALE), 1 + _MENDED_SCALE)
            mended = cmath.rect(size, min(max(cmath.phase(ratio), -_MENDED_TURN), _MENDED_TURN))
            misses = np.sqrt(abs(own / mended - seen) ** 2 + turning**2 + climb**2)
            allowed = _LEEWAY + _SHARE * abs(seen)
            error = math.hypot(_NOISE, np.sqrt((np.minimum(misses, allowed) ** 2).mean()))
            if error < best[0]:
                best = error, len(seen), "" if (misses < allowed).mean() >= 0.5 else self._contradiction(ratio)
        return best

    def _contradiction(self, ratio: complex) -> str:
        """`ratio` is of the poses' usual move to the LiDAR's."""
        if abs(ratio) < _MENDED_SCALE:
            cause = "they all but stand still while it moves, so they are frozen, or are not in metres"
        elif abs(math.log(abs(ratio))) > _SHARE:
            cause = f"they move {abs(ratio):.2f} times as far as it does; check their unit and their clock"
        elif abs(cmath.phase(ratio)) > _MENDED_TURN:
            degrees = math.degrees(cmath.phase(ratio))
            cause = (
                f"they move {abs(degrees):.0f} degrees off its way; check their heading and mounts.{self._sensor.frame}"
            )
        else:
            cause = "they do not speed up and turn as it does; check their clock, and that they are this drive's"
        return f"the LiDAR contradicts the poses: {cause}. To use them anyway, set poses.check_heading to false"

    def _apart(self, first: Reading, second: Reading) -> float:
        """Metres between where two readings put the ground around the sensor."""
        if first.convention.places is not second.convention.places:
            return math.inf
        times = np.array([one.stamp for one in self._sensor.scattered])
        ours, theirs = (self._level_frames(one, np.concatenate(one.stretches()), times) for one in (first, second))
        if first.fix is not None and second.fix is not None and (first.fix != second.fix).any():
            return math.inf
        ahead, both = np.array([_LEVER, 0.0, 0.0]), ours[1] & theirs[1]
        return float(np.hypot(*(ours[0].apply(ahead) - theirs[0].apply(ahead))[both, :2].T).max(initial=0))


def _slips(stretches: Sequence[Array]) -> tuple[Array, float]:
    """(3, N) the length, the angle to the heading and the speed of steps in motion, and the share that goes ahead."""
    steps = []
    for rows in stretches:
        rows = rows[np.unique(np.floor(rows[:, 0] * 4), return_index=True)[1]]
        move = np.diff(rows[:, 1:3], axis=0) @ [1, 1j]
        slip = rigid.wrap(np.angle(move) - rigid.yaw_of(rows[:-1, 4:]))
        steps.append(np.array([abs(move), slip, abs(move) / np.diff(rows[:, 0])])[:, (abs(move) > 0.1)])
    length, slip, _ = found = np.hstack(steps)
    return found, float(length[abs(slip) < _ASTRAY].sum() / length.sum()) if len(length) else 1.0


def _travel_fault(stretches: Sequence[Array]) -> str:
    """Reversing is none, unless it is fast and lasts."""
    (length, slip, speed), ahead = _slips(stretches)
    behind = abs(slip) > np.pi - _ASTRAY
    if length.sum() < _LEAST_TRAVEL or ahead > _SHARE:
        return ""
    reverses = length[behind].sum() > _SHARE * length.sum()
    if reverses and (np.median(speed[behind]) < _FASTEST_REVERSE or length.sum() < 3 * _LEAST_TRAVEL):
        return ""
    off = math.degrees(np.angle((length * np.exp(1j * slip)).sum()))
    return (
        f"the heading is against the motion: the vehicle travels {abs(off):.0f} degrees off its x axis; check "
        "poses.world (enu or ned) and base_frame_id, or set poses.check_heading to false if it really moves so"
    )
