"""The sensors' mounts, learned while the vehicle drives.

Each sensor is matched alone now and then, which shows how they lie from one another. The map's heights show how each
is tilted. What they all share shows only in turns, and is the filter's to find, as is the clock.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.correction import CLOCK, HEADING, LEVER, TRACK, Correction
from ground_refl_ros.localization.evidence import weigh
from ground_refl_ros.localization.filter import Filter
from ground_refl_ros.localization.matching import Features, refine
from ground_refl_ros.localization.prior import Patch, PriorMap
from ground_refl_ros.localization.relief import fit_rises, rises_of
from ground_refl_ros.localization.revolutions import ThinnedSweep
from ground_refl_ros.localization.window import Window
from ground_refl_ros.sensing import rigid

_SETTLED_PAUSE, _UNSETTLED_PAUSE = 1.5, 0.25  # seconds between looks
_LEAST_GAIN = 0.1
_SWAYING = 6  # looks, over which a body's swaying evens out
_SETTLED = 0.025  # metres by which a look moves the ground at _ARM, at the most
_ARM = 8.0  # metres
_PLAINLY_OFF = 0.025  # metres at _ARM, past which the mounts were not calibrated
_MOST_YAW = math.radians(2)  # past which it is the INS's heading that is off
_INS_HEADING = 0.003  # radians of that seeming yaw that may be the INS's own
_LEAST_RELIEF = 200  # returns with a height in the map
_FLOOR = np.array([(x, y, 0, 1) for x in np.linspace(-1.5, 1.5, 11) for y in np.linspace(-0.7, 0.7, 7)])  # under a car
_BY_TAPE = np.array([0.03, math.radians(0.5), math.radians(0.5)])  # what a rough mount's height, roll and pitch are off
_SURE = (5.0, 12.0)  # chi-squared between which the filter's lever goes from ignored to believed
_UNPROVEN = 0.35  # of the lever's variance, which is reported while the mounts seem good
_WORTH_SAYING = (0.02, math.radians(0.3), 0.01)  # metres, radians, seconds


class MountLearner:
    def __init__(self, prior: PriorMap) -> None:
        self._prior = prior
        self._looks, self._due = 0, -math.inf
        self._mounts: dict[int, Array] = {}  # as given
        self._slants: dict[int, tuple[int, Array]] = {}  # looks, and the mean of what `_slants_of` gave
        self._uncalibrated = False

    def learn(self, window: Window, own: Filter, patch: Patch) -> None:
        """For revolutions that fit the map."""
        correction = own.correction
        due = correction.stamp >= self._due or correction.stamp < self._due - _SETTLED_PAUSE
        if due and len(window.revolutions) >= min(3, window.settings.window):
            self._mounts |= {sweep.slot: sweep.mount for sweep in window.sweeps}
            trims = self._trimmed(window, correction, patch)
            settled = _reach(trims - correction.trims) < _SETTLED
            settled &= min((looks for looks, _ in self._slants.values()), default=_SWAYING) >= _SWAYING
            self._due = correction.stamp + (_SETTLED_PAUSE if settled else _UNSETTLED_PAUSE)
            self._uncalibrated = self._looks > 2 and _reach(trims) > _PLAINLY_OFF
            correction = replace(correction, trims=trims)
        own.correction = replace(
            correction, lever=self._belief(own) * correction.state[LEVER], yaw=self._yaw(correction)
        )

    @property
    def tilts(self) -> dict[int, Array]:
        """The roll and pitch that each mount lacks.

        Where the INS and a sensor disagree, either may be wrong: the INS may be biased or flat. A vehicle stands about
        level with the road, which is too rough a witness to be believed, and good enough to decide between them.
        """
        return {
            slot: np.where(2 * abs(by_road - by_ins) < abs(by_road), by_ins, 0.0)
            for slot, (_, (by_ins, by_road)) in self._slants.items()
        }

    def stance_doubt(self) -> Array:
        """(3,): what the mounts add to the variances of the vehicle's height, roll and pitch."""
        if not self._slants:
            return np.array(_BY_TAPE**2)
        by_ins, by_road = np.array([slants for _, slants in self._slants.values()]).swapaxes(0, 1)
        tilts = np.array([*self.tilts.values()])
        rough = self._uncalibrated or abs(tilts).max() > _WORTH_SAYING[1]
        undecided = np.minimum(abs(by_road - tilts), abs(by_ins)).mean(axis=0)
        return np.append((_BY_TAPE[0] * rough) ** 2, undecided**2)

    def doubt(self, own: Filter) -> Array:
        """(3, 3): what the mounts add to the covariance of the vehicle's pose."""
        correction, doubt = own.correction, np.zeros((3, 3))
        rest, turn = correction.state[LEVER] - correction.lever, rigid.turn(correction.heading)
        share = max(self._belief(own), _UNPROVEN)
        doubt[:2, :2] = turn @ (np.outer(rest, rest) + share * own.covariance[LEVER, LEVER]) @ turn.T
        slip = correction.state[HEADING] - correction.state[TRACK]  # The INS's heading may be off, or the mounts'.
        doubt[2, 2] = self._uncalibrated * _INS_HEADING**2 + (min(abs(slip - correction.yaw), _MOST_YAW) / 2) ** 2
        return doubt

    def findings(self, own: Filter, names: Mapping[int, str]) -> list[str]:
        """In words, whatever is plainly not as given."""
        correction, (metres, radians, seconds) = own.correction, _WORTH_SAYING
        slip, lines = correction.state[HEADING] - correction.state[TRACK], []
        for slot, mount in sorted(self._mounts.items()):
            trim, tilt = correction.trims[slot], self.tilts.get(slot, np.zeros(2))
            shift = (
                correction.lever + trim[:2] - _shift_of(tilt, mount) + trim[2] * np.array([-mount[1, 3], mount[0, 3]])
            )
            if abs(shift).max() > metres or abs(np.append(tilt, trim[2])).max() > radians:
                place, angles = 100 * shift, np.degrees([*tilt, trim[2]])
                lines.append(
                    f"{names.get(slot, slot)} is {place[0]:+.0f} cm forward and {place[1]:+.0f} cm left of its mount, "
                    "and turned by {:+.2f}, {:+.2f} and {:+.2f} degrees about x, y and z".format(*angles)
                )
        spread = own.covariance
        slip_variance = spread[HEADING, HEADING] + spread[TRACK, TRACK] - 2 * spread[HEADING, TRACK]
        if abs(slip) > max(radians, 3 * math.sqrt(slip_variance)):
            lines.append(
                f"all the sensors, or the INS's heading, are turned by {math.degrees(slip):+.2f} degrees about z"
            )
        if abs(lead := correction.state[CLOCK]) > max(seconds, 3 * math.sqrt(spread[CLOCK, CLOCK])):
            lines.append(f"the poses' clock is {1e3 * lead:+.0f} ms ahead; add {-lead:.3f} to poses.time_offset")
        return lines

    def _yaw(self, correction: Correction) -> float:
        """A vehicle goes the way that it points. If it seems not to, and the mounts are off, they are to blame."""
        slip = correction.state[HEADING] - correction.state[TRACK]
        return float(slip) if self._uncalibrated and abs(slip) < _MOST_YAW else 0.0

    def _belief(self, own: Filter) -> float:
        """0 to 1. Good mounts are better than the filter's guess at them, which counts only once they prove off."""
        lever = own.correction.state[LEVER]
        surprise = lever @ np.linalg.solve(own.covariance[LEVER, LEVER], lever)
        return 1.0 if self._uncalibrated else float(np.interp(surprise, _SURE, (0.0, 1.0)))

    def _trimmed(self, window: Window, correction: Correction, patch: Patch) -> Array:
        slots, trims = sorted({sweep.slot for sweep in window.sweeps}), correction.trims.copy()
        for slot in slots:
            slants = self._slants_of([sweep for sweep in window.sweeps if sweep.slot == slot], correction)
            if slants is not None:
                looks, mean = self._slants.get(slot, (0, np.zeros((2, 2))))
                self._slants[slot] = looks + 1, mean + max(1 / (looks + 1), _LEAST_GAIN) * (slants - mean)
        found = {slot: _offset(window, slot, correction, patch) for slot in slots} if len(slots) > 1 else {}
        offsets = {slot: offset for slot, offset in found.items() if offset is not None}
        if len(offsets) > 1 or len(slots) == 1:
            self._looks += 1
        if len(offsets) > 1:
            apart = np.array(list(offsets.values())) - np.mean(list(offsets.values()), axis=0)
            self._looks = 1 if _reach(apart) > 2 * _SETTLED else self._looks
            trims[list(offsets)] += max(1 / self._looks, _LEAST_GAIN) * apart
        if tilted := [slot for slot in self._mounts if self._slants.get(slot, (0,))[0] > 1]:
            wanted = np.mean([_shift_of(self.tilts[slot], self._mounts[slot]) for slot in tilted], axis=0)
            trims[list(self._mounts), :2] += wanted - trims[tilted, :2].mean(axis=0)
        return trims

    def _slants_of(self, sweeps: list[ThinnedSweep], correction: Correction) -> Array | None:
        """(2, 2): the roll and pitch that a sensor lacks if the INS is right, and if the body stands level."""
        seen = self._slant(sweeps, [sweep.relief[:, :3] for sweep in sweeps], correction)
        floor = self._slant(sweeps, [_FLOOR @ sweep.pose.matrix[:3].T for sweep in sweeps], correction)
        return None if seen is None or floor is None else np.array([seen, seen - floor])

    def _slant(self, sweeps: list[ThinnedSweep], points: list[Array], correction: Correction) -> Array | None:
        """The roll and pitch that would lay each sweep's (N, 3) points, in the INS's world, on the map."""
        found = [rises_of(sweep, xyz, correction, self._prior) for sweep, xyz in zip(sweeps, points, strict=True)]
        ages = np.concatenate(
            [np.full(len(xyz), sweep.stamp - sweeps[-1].stamp) for sweep, xyz in zip(sweeps, points, strict=True)]
        )
        levers, rises = (np.concatenate(part) for part in zip(*found, strict=True))
        if (known := np.isfinite(rises)).sum() < _LEAST_RELIEF:
            return None
        terms = np.column_stack([levers, ages])  # Flat poses fall ever further below a hill.
        return fit_rises(terms[known], rises[known], 1e-6 * np.eye(4))[0][1:3]


def _offset(window: Window, slot: int, correction: Correction, patch: Patch) -> Array | None:
    """Forward, left and yaw by which one sensor's sweeps must move, each about the place that it was taken from."""
    local = window.detail_of(slot, correction)
    match = refine(Features(local, patch.detail), patch, correction.position, np.zeros(3), steps=8, ridge=False)
    if match is None or not weigh(local, patch, correction, match).confirms(already=True):
        return None
    middle = window.revolutions[len(window.revolutions) // 2].motion
    back, turn = correction.carried_to(middle).position - correction.position, match.offset[2]
    shift = match.offset[:2] + turn * np.array([-back[1], back[0]])
    return np.append(shift @ rigid.turn(middle.heading + correction.state[HEADING]), turn)


def _shift_of(tilt: Array, mount: Array) -> Array:
    """How far the ground moves, forward and left, when a sensor above it is rolled and pitched."""
    shift: Array = mount[2, 3] * np.array([-tilt[1], tilt[0]])
    return shift


def _reach(trims: Array) -> float:
    return float((np.hypot(trims[:, 0], trims[:, 1]) + _ARM * abs(trims[:, 2])).max())
