"""One revolution's matches, from the prediction: the ground, and the uprights where the ground is not enough."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.evidence import Evidence, unexplained, weigh
from ground_refl_ros.localization.filter import Filter, Measurement
from ground_refl_ros.localization.marks import slide
from ground_refl_ros.localization.matching import Features, Match, refine
from ground_refl_ros.localization.prior import Patch
from ground_refl_ros.localization.states import Event
from ground_refl_ros.localization.uprights import clash, match_uprights
from ground_refl_ros.localization.window import Window

_HERE = np.zeros(3)
_HOLD_SECONDS = 1.1  # after a confirmation, for which less evidence will do
_CORRELATED = 4.0  # neighbouring cells share their errors: this many count as one
_FLOOR, _CEILING = 0.006, 0.2  # metres: no match is better than the map, or says anything past its own peak
_LINE_ANGLE = 0.012  # radians to which a line's direction is known
_ASKEW = math.radians(12)  # between a vehicle and the lines that it follows
_LEFT_TO_THE_GROUND = 0.5  # metres
_ALIKE = 0.08  # metres from the reflectivity's peak past which a match on other features has strayed
_PAINT_ALONG = 0.05  # metres: the ends of dashes wear
_ONE_DASH = 0.3  # metres of standard deviation within which it is known which dash is which
_STEADY_METRES, _STEADY_VOTE = 12.0, 3.2  # a modest vote that lasts over fresh ground is as good as one large one
_MAP_MEMORY = 0.7
_FINE = 0.03  # metres of error in the ground's matches, below which the uprights add nothing
_UNEXPLAINED, _UNEXPLAINED_GAIN = 0.16, 0.4  # what the map's own noise leaves; each revolution's share in the mean
_CALM = 0.015  # metres between a match and the prediction, within which the next revolution may go without one
UNSEEN_STEP = 0.2  # metres that the INS may have stepped by unnoticed, when a match fails


@dataclass(frozen=True)
class Outcome:
    event: Event
    reason: str
    score: float = 0.0
    doubt: float = 0.0  # metres to add to the reported error, because the failure may be the INS's own doing
    surface: bool = False  # whether the road's own texture fits
    ground: bool = False  # whether anything on the ground does
    paint: bool = False  # whether the ends of marks fix the place along the road
    standing: bool = False  # whether the uprights fix the place
    repeated: bool = False  # whether it is the last revolution's, and this one has had no match


class Tracker:
    """It follows one find, and is replaced with the next."""

    def __init__(self, window: Window) -> None:
        self._window, self._followed = window, 0
        self._calm: Outcome | None = None  # the last revolution's, if its match only repeated the prediction
        self._evidence: Evidence | None = None  # the last match's
        self._rested = False  # whether the last revolution went without a match
        self._ample, self._steady_vote, self._surface_at, self._unexplained = False, 0.0, -math.inf, 1.0
        # The errors of the map and of this vehicle's mounts are the same in every window, so no filter removes them.
        self.map_error: Array = np.zeros((3, 3))

    @property
    def newness(self) -> float:
        """From 1 to 0: the share of the window that the search saw too. Its find was the best of many tries, and
        a match on the same revolutions shares that luck."""
        return max(1 - (self._followed - 1) / self._window.settings.window, 0.0) if self._followed else 0.0

    @property
    def on_texture(self) -> bool:
        """Whether the road's own texture has ever borne out this find."""
        return math.isfinite(self._surface_at)

    def follow(self, own: Filter, patch: Patch, *, placed: bool, wary: bool = False) -> Outcome:
        """Updates the filter. `placed` says that this is known to be the right street, and `wary` that nothing less
        than the road's own texture may move the pose.

        Two windows in a row share all but one revolution. So while all is calm, every other one is not matched, as long
        as its new revolution fits the map as well as the others did.
        """
        calm, self._calm, self._followed = self._calm, None, self._followed + 1
        if calm and self._window.unchanged:
            self._rested = True
            return replace(calm, repeated=True)
        outcome = self._matched(own, patch, placed=placed, wary=wary)
        self._rested = False
        return outcome

    def _matched(self, own: Filter, patch: Patch, *, placed: bool, wary: bool) -> Outcome:
        ground = self._on_ground(own, patch, wary=wary)
        if (wary and not ground.surface) or (ground.surface and self.map_error[:2, :2].trace() < _FINE**2):
            return ground
        standing = self._on_uprights(own, patch, held=ground.ground)
        if standing is None or ground.surface:
            return ground
        ground = replace(ground, standing=standing)
        if standing and placed:
            return replace(ground, event=Event.CONFIRMED, reason="the uprights fit the map", doubt=0.0)
        if standing and ground.paint and self._all_explained(own, patch):
            return replace(ground, event=Event.CONFIRMED, reason="the paint and the uprights fit the map")
        reason = "only uprights and paint fit the map, and other places may look the same"
        return replace(ground, event=Event.MATCHED, reason=reason, doubt=0.0 if standing else ground.doubt)

    def _on_ground(self, own: Filter, patch: Patch, *, wary: bool) -> Outcome:
        window, correction = self._window, own.correction
        detail = window.detail(correction)
        match = refine(Features(detail, patch.detail), patch, correction.position, _HERE, ridge=not self._ample)
        if match is None:
            return Outcome(Event.MISSED, "too little of the ground in view is on the map; coasting on the INS")
        evidence = weigh(detail, patch, correction, match)
        surface = self._confirms(evidence, correction.stamp)
        self._ample = surface and evidence.ample
        if not surface and (wary or not evidence.fixes_across or self._clashes(own, patch, match)):
            reason = "the ground in view does not fit the map here; coasting on the INS"
            return Outcome(Event.MISSED, reason, match.score, UNSEEN_STEP)
        measurement = self._measured(own, patch, match, surface=surface)
        if measurement.blind is not None and not _runs_ahead(measurement.blind, correction.heading):
            reason = "too little of the lines fits the map to tell which way they run; coasting on the INS"
            return Outcome(Event.MISSED, reason, match.score, UNSEEN_STEP)
        if not self._update(own, measurement):
            reason = "the match disagrees with the INS and was left out"
            return Outcome(Event.MISSED, reason, match.score, max(math.hypot(*measurement.offset[:2]), UNSEEN_STEP))
        if surface:
            self._surface_at = correction.stamp
            outcome = Outcome(Event.CONFIRMED, "the ground fits the map", match.score, surface=True, ground=True)
            # The other features are noisier, and need every match.
            precise = self._ample and window.settings.features == "reflectivity"
            self._calm = outcome if precise and own.calm and math.hypot(*match.offset[:2]) < _CALM else None
            return outcome
        if measurement.blind is None:
            reason = "only the paint fits the map, so the place is not confirmed"
            return Outcome(Event.MATCHED, reason, match.score, ground=True, paint=True)
        if correction.stamp - self._surface_at < _HOLD_SECONDS:  # Sliding off the texture looks just like its end.
            own.doubt_along(measurement.blind, UNSEEN_STEP)
        reason = "only lines fit the map, so the place along the road comes from the INS"
        return Outcome(Event.MATCHED, reason, match.score, ground=True)

    def _confirms(self, evidence: Evidence, stamp: float) -> bool:
        """On faint asphalt the evidence varies by a standard deviation from view to view, so one dip ends no hold."""
        last, self._evidence = self._evidence or evidence, evidence
        self._steady_vote += self._window.fresh / _STEADY_METRES * (evidence.vote - self._steady_vote)
        if stamp - self._surface_at < _HOLD_SECONDS:
            return evidence.confirms(already=True) or evidence.averaged_with(last).confirms(already=True)
        return evidence.confirms(already=self._steady_vote > _STEADY_VOTE)

    def _all_explained(self, own: Filter, patch: Patch) -> bool:
        """Over several revolutions, so that no lucky view decides."""
        left = unexplained(*self._window.halves(own.correction), patch, own.correction.position)
        self._unexplained += _UNEXPLAINED_GAIN * (left - self._unexplained)
        return self._unexplained < _UNEXPLAINED

    def _clashes(self, own: Filter, patch: Patch, match: Match) -> bool:
        """Lines fit all along a road, and on other roads. Where the place is known well, the uprights can tell."""
        view = self._window.uprights(own.correction)
        return own.sigma() < _ONE_DASH and clash(view, patch, own.correction.position, match.offset)

    def _measured(self, own: Filter, patch: Patch, match: Match, *, surface: bool) -> Measurement:
        """Whatever features give the offset, the reflectivity says along which axes it can be believed."""
        window, position, flat = self._window, own.correction.position, match.axes[:, 0]
        offset, slid = match.offset, None
        if window.settings.features != "reflectivity":
            chosen = refine(window.features(own.correction, patch), patch, position, _HERE, ridge=False) or match
            offset = (
                chosen.offset if abs(np.linalg.solve(match.axes, chosen.offset - offset)).max() < _ALIKE else offset
            )
        strayed = offset - match.offset  # Other features are noisier by about that.
        # Paint cannot say which dash is which, so it fixes the place along the road only where that is known.
        if not self._ample and (surface or own.sigma(flat) < _ONE_DASH):
            slid = slide(window.detail(own.correction), patch, position, match)
        variances = np.minimum(_CORRELATED / (match.curvature + 1e-9) + _FLOOR**2, _CEILING**2)
        if (
            slid
        ):  # Faint asphalt gives a finer peak than paint does, unless the match has stuck on a ripple far from it.
            gap = slid.offset - match.offset
            share = float(gap @ gap / (gap @ gap + _PAINT_ALONG**2)) if surface else 1.0
            offset, variances[0] = offset + share * gap, variances[0] + share * _PAINT_ALONG**2
        blind = None if surface or slid else flat
        if blind is not None:
            variances[0] = 0
        error = match.axes @ np.diag(variances) @ match.axes.T + np.outer(strayed, strayed)
        shared = len(window.revolutions) / (2 if self._rested else 1)
        return Measurement(offset, error, [sweep.motion for sweep in window.sweeps], shared, blind)

    def _on_uprights(self, own: Filter, patch: Patch, *, held: bool) -> bool | None:
        """Whether they fix the place on every axis. None if they are of no use.

        If the ground has `held` the pose across the road, they leave that to it. They are of the last revolution and
        it of the whole window, so the filter would take a lasting difference between the two for a drift.
        """
        standing = match_uprights(self._window.uprights(own.correction), patch, own.correction.position, _HERE)
        if standing is None or not standing.fits:
            return None
        match, moments = standing.match, [sweep.motion for sweep in self._window.revolutions[-1].sweeps]
        blind = None if standing.along else match.axes[:, 0]
        error = match.axes @ np.diag(standing.variances * [standing.along, 1, 1]) @ match.axes.T
        aside = np.array([-math.sin(own.correction.heading), math.cos(own.correction.heading), 0.0])
        widening = held * _LEFT_TO_THE_GROUND**2 * np.outer(aside, aside)
        taken = self._update(own, Measurement(match.offset, error, moments, blind=blind), widening)
        return standing.along if taken else None

    def _update(self, own: Filter, measurement: Measurement, widening: Array | float = 0.0) -> bool:
        """`widening` lessens the match's weight in the filter, and is no part of the map's error."""
        if not own.update(replace(measurement, error=measurement.error + widening)):
            return False
        error = measurement.error.copy()
        if measurement.blind is not None:
            error[:2, :2] += (_LINE_ANGLE * own.sigma()) ** 2 * np.eye(2)
        self.map_error = _MAP_MEMORY * self.map_error + (1 - _MAP_MEMORY) * error if self.map_error.any() else error
        return True


def _runs_ahead(axis: Array, heading: float) -> bool:
    """A far piece of a line leaves the turn about it open too, and then the flattest axis is any mix of the two."""
    return bool(abs(axis[:2] @ [math.cos(heading), math.sin(heading)]) > math.cos(_ASKEW) * math.hypot(*axis[:2]))
