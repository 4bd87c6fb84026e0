"""Revolutions in, poses in the map out, each with a state and a reason."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.config import Localization
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.acquisition import Acquisition
from ground_refl_ros.localization.evidence import weigh
from ground_refl_ros.localization.filter import GATE, Correction, Filter, jump_of
from ground_refl_ros.localization.marks import slide
from ground_refl_ros.localization.matching import refine
from ground_refl_ros.localization.prior import Patch, PriorMap
from ground_refl_ros.localization.revolutions import Gatherer, Revolution
from ground_refl_ros.localization.window import Window
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.folder import MapFolder

INITIALIZING, TRACKING, DEGRADED, LOST = STATES = ("initializing", "tracking", "degraded", "lost")
LOST_AFTER = 3.0  # seconds without a match
_START = (1.5, math.radians(6))  # standard deviations of position and heading
_SEARCH_EVERY, _HOLD_SECONDS = 0.35, 1.1
_CORRELATED = 4.0  # neighbouring cells share their errors: this many count as one
_FLOOR, _CEILING = 0.006, 0.2  # metres: no match is better than the map, or says anything past its own peak
_LINE_ANGLE = 0.012  # radians to which a line's direction is known
_PAINT_ALONG = 0.05  # metres: the ends of dashes wear
_BLIND = 1e4
_STEADY_METRES, _STEADY_VOTE = 12.0, 2.5
_STAMP_JITTER = 0.005  # seconds
_JUMPED = "the INS has jumped"
_STALE_AFTER, _COASTING = 1.0, 0.05  # seconds; metres a second


@dataclass(frozen=True)
class Estimate:
    stamp: float
    pose: Array  # (7,) in the map
    ins: Array  # (7,) as the INS had it
    covariance: Array  # (3, 3) of x, y and heading
    state: str
    reason: str
    score: float  # the match's NMI; 0 without one
    correction: Correction
    velocity: Array | None = None  # (2,) the INS's
    coasting: bool = False  # whether its match is stale

    def carried_to(self, stamp: float, ins: Array) -> "Estimate":
        """The same estimate at a later pose of the INS. Without new revolutions it grows less sure, and says so."""
        age = max(stamp - self.stamp, 0.0)
        covariance = self.covariance + np.diag([(_COASTING * age) ** 2] * 2 + [1e-6 * age])
        carried = replace(self, stamp=stamp, pose=self.correction.apply(stamp, ins), ins=ins, covariance=covariance)
        if age < _STALE_AFTER:
            jump = min(
                jump_of(ins[:2] - self.ins[:2], self.velocity, age + late) for late in (-_STAMP_JITTER, _STAMP_JITTER)
            )
            if not jump or self.state != TRACKING:
                return carried
            return replace(
                carried, state=DEGRADED, reason=_JUMPED, covariance=covariance + np.diag([jump**2] * 2 + [0])
            )
        state = LOST if age > LOST_AFTER else DEGRADED if self.state == TRACKING else self.state
        return replace(carried, state=state, reason="no revolutions are coming; coasting on the INS", coasting=True)


@dataclass(frozen=True)
class _Outcome:
    reason: str
    score: float = 0.0
    confirmed: bool = False
    ample: bool = False
    doubt: float = 0.0  # metres to add to the reported error, because the failure may be the INS's own doing


class Localizer:
    def __init__(self, folder: MapFolder, settings: Localization, sensors: int = 1) -> None:
        folder.check_has_tiles()
        self.window = Window(settings)
        self._prior = PriorMap(folder, gradients=settings.features == "gradient")
        self._gatherer = Gatherer(sensors)
        given = settings.initial_pose
        self._first_guess = (given[0], given[1], math.radians(given[2])) if given else None
        self._filter: Filter | None = None
        self.restart(self._first_guess)

    def restart(self, guess: tuple[float, float, float] | None) -> None:
        """Search anew at the next revolution, around x, y and heading, or around the INS's pose."""
        self._guess, self._filter, self._acquisition = guess, None, Acquisition()
        self._found, self._last = False, _Outcome("")
        self._matched_at = self._confirmed_at = self._searched_at = -math.inf
        self._map_error, self._steady_vote = np.zeros((3, 3)), 0.0
        self.window.responses.forget_map()

    def search_again(self) -> None:
        """Doubt the present pose as much as a first guess, and search around it."""
        own = self._filter
        self.restart(self._guess if own is None else None)
        if own is not None:
            self._filter, self._matched_at = Filter(own.correction, *_START), own.correction.stamp - 1e-3

    def add(self, points: GroundPoints) -> Estimate | None:
        """An estimate, if this sweep completes a revolution."""
        revolution = self._gatherer.add(points)
        return None if revolution is None else self._step(revolution)

    def _step(self, revolution: Revolution) -> Estimate:
        stamp = revolution.stamp
        if self._filter is not None and stamp < self._filter.correction.stamp:  # A bag has looped.
            self.restart(self._first_guess)
        own = self._filter or self._start(revolution)
        jump = own.predict(stamp, revolution.pose)
        patch = self._prior.patch(own.correction.position)
        self.window.add(revolution, own.correction, patch, jumped=bool(jump or self._last.reason == _JUMPED))

        # A revolution with a jump in it may fit the map by the part before, and vouch for the pose after.
        outcome = _Outcome(_JUMPED) if jump else self._track(own, patch) if self._found else self._last
        if not (outcome.confirmed or jump) and stamp - self._searched_at >= _SEARCH_EVERY:
            self._searched_at, unsure = stamp, (stamp - self._confirmed_at) if self._found else 0.0
            found = self._acquisition.attempt(self.window, patch, own, stamp - self._matched_at, unsure)
            if isinstance(found, Filter):
                # The search turned heading and track as one, but perhaps only the heading was off.
                found.covariance[3, 3] += (found.correction.state[2] - own.correction.state[2]) ** 2 / 4
                own, self._found, self._steady_vote = found, True, 0.0
                outcome = self._track(own, patch)
            elif not self._found:
                outcome = _Outcome(found)
        self._filter, self._last = own, outcome

        lost = stamp - self._matched_at > LOST_AFTER
        if lost:
            self.window.responses.forget_map()
        elif stamp == self._matched_at:
            self.window.responses.learn(revolution, own.correction, patch)
        state = TRACKING if outcome.confirmed else LOST if lost else DEGRADED if self._found else INITIALIZING
        covariance = own.covariance[:3, :3] + 2 * self._map_error + np.diag([outcome.doubt**2] * 2 + [0])
        pose = own.correction.apply(stamp, revolution.pose)
        return Estimate(
            stamp, pose, revolution.pose, covariance, state, outcome.reason, outcome.score, own.correction, own.velocity
        )

    def _start(self, revolution: Revolution) -> Filter:
        ins, heading = revolution.pose[:2], rigid.yaw_of(revolution.pose[3:])
        x, y, wanted = self._guess or (ins[0], ins[1], heading)
        turn = rigid.wrap(wanted - heading)
        self._matched_at = revolution.stamp - 1e-3
        return Filter(Correction(revolution.stamp, ins, np.array([x, y, turn, turn, 0, 0])), *_START)

    def _track(self, own: Filter, patch: Patch) -> _Outcome:
        """Match from the prediction, judge the match, and update the filter with as much of it as holds."""
        correction, stamp = own.correction, own.correction.stamp
        local, image, score, cells = self.window.features(correction, patch)
        match = refine(
            local, patch, image, score, correction.position, np.zeros(3), ridge=not self._last.ample, cells=cells
        )
        if match is None:
            return _Outcome("too little of the ground in view is on the map; coasting on the INS")
        evidence = weigh(self.window.detail(correction), patch, correction.position, match)
        # A modest vote that lasts over fresh ground is as good as one large one.
        turns = self.window.revolutions
        fresh = min(np.hypot(*(turns[-1].pose - turns[0].pose)[:2]) / len(turns), 2.5)
        self._steady_vote += fresh / _STEADY_METRES * (evidence.vote - self._steady_vote)
        confirmed = evidence.confirms(
            already=stamp - self._confirmed_at < _HOLD_SECONDS or self._steady_vote > _STEADY_VOTE
        )
        if not (confirmed or evidence.fixes_across):
            doubt = 0.2 + 0.1 * (stamp - self._matched_at)
            return _Outcome(
                "the ground in view does not fit the map here; coasting on the INS", match.score, doubt=doubt
            )

        # Paint cannot say which dash is which, so it fixes the place along the road only where that is known.
        flat, slid = match.axes[:, 0], None
        if not evidence.ample and (confirmed or flat[:2] @ own.covariance[:2, :2] @ flat[:2] < 0.3**2):
            slid = slide(self.window.detail(correction), patch, correction.position, match)
        # Faint asphalt gives a finer peak than paint does, unless the match has stuck on a ripple far from it.
        along, share = confirmed or slid is not None, 0.0
        if slid:
            gap = slid.offset - match.offset
            share = float(gap @ gap / (gap @ gap + confirmed * _PAINT_ALONG**2 + 1e-12))
            match = replace(match, offset=match.offset + share * gap)
        variances = np.minimum(_CORRELATED / (match.curvature + 1e-9) + _FLOOR**2, _CEILING**2) * [along, 1, 1]
        variances[0] += share * _PAINT_ALONG**2
        error = match.axes @ np.diag(variances) @ match.axes.T
        noise, matrix = error + (not along) * _BLIND * np.outer(flat, flat), own.measurement_matrix(self.window.scans)
        if own.surprise(match.offset, 4 * noise, matrix) > GATE:
            doubt = float(np.hypot(*match.offset[:2]))
            return _Outcome("the match disagrees with the INS and was left out", match.score, doubt=doubt)
        own.update(match.offset, noise, matrix, len(turns), None if along else flat)

        # The errors of the map and of this vehicle's mounts are the same in every window, so no filter removes them.
        error[:2, :2] += (not along) * _LINE_ANGLE**2 * np.trace(own.covariance[:2, :2]) * np.eye(2)
        self._matched_at, self._map_error = stamp, 0.7 * self._map_error + 0.3 * error
        if confirmed:
            self._confirmed_at = stamp
            return _Outcome("the ground fits the map", match.score, confirmed=True, ample=evidence.ample)
        if along:
            return _Outcome("only the paint fits the map, so the place is not confirmed", match.score)
        return _Outcome("only lines fit the map, so the place along the road comes from the INS", match.score)
