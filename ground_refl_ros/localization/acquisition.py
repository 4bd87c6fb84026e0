"""Finding the pose near a guess when tracking cannot: a wide search, and the refusal of any peak that has a rival."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization import search
from ground_refl_ros.localization.correction import HEADING, SIZE, TRACK, Correction
from ground_refl_ros.localization.evidence import Evidence, weigh
from ground_refl_ros.localization.filter import Filter
from ground_refl_ros.localization.marks import alone, slide
from ground_refl_ros.localization.matching import Features, Match, refine
from ground_refl_ros.localization.prior import Patch
from ground_refl_ros.localization.uprights import clash, match_uprights
from ground_refl_ros.localization.window import Window
from ground_refl_ros.sensing import rigid

MAX_RADIUS, MAX_ANGLE = 15.0, math.radians(30)
FOUND = (0.1, 0.01)  # standard deviations of the position and the heading of a find
SAME_PLACE = 0.3  # metres
RIVAL = 0.6  # of the best vote
UPRIGHT_RIVAL = 0.85  # of the best share of uprights
_LANE_RIVAL = 0.75  # of the best correlation
_PEAKS = 4
_LEAST_RADIUS, _WIDENING = 3.0, math.radians(3)  # metres; radians for each second without a match, beside a metre
_LEAST_SLIP = math.radians(4)


class Proof(IntEnum):
    """From the weakest."""

    HINT = 0  # texture that is too faint for one view to prove
    PAINT = 1
    UPRIGHTS = 2
    SURFACE = 3


@dataclass(frozen=True)
class Find:
    place: Correction
    proof: Proof
    strength: float = 0.0  # the vote, or the share of uprights
    open_axis: Array | None = None  # (2,) along which the place is only as good as it was
    unrivalled: bool = False  # whether the whole map was searched for another
    height: float | None = None  # the road's, if it is not the one that was expected


@dataclass(frozen=True)
class Region:
    """About a guess."""

    radius: float
    angle: float

    @classmethod
    def of(cls, own: Filter, waited: float, unsure: float) -> "Region":
        """It widens with the seconds `waited` since any match, and those `unsure` since a confirmed one."""
        radius = max(3 * own.sigma(), _LEAST_RADIUS) + max(waited, min(unsure, _LEAST_RADIUS))
        angle = 3 * math.sqrt(own.covariance[HEADING, HEADING]) + _WIDENING * waited
        return cls(min(radius, MAX_RADIUS), min(angle, MAX_ANGLE))


@dataclass(frozen=True)
class Peak:
    strength: float
    match: Match
    evidence: Evidence
    start: Correction  # what the match is an offset from

    @property
    def place(self) -> Correction:
        return self.start.moved(self.match.offset)


class Acquisition:
    def __init__(self) -> None:
        self._proposed: Correction | None = None  # what paint alone suggested in the last search

    def attempt(self, window: Window, patch: Patch, own: Filter, region: Region, *, matched: bool) -> Find | str:
        """A place, or why there is none. `matched` says that something fits where the filter is."""
        proposed, self._proposed = self._proposed, None
        straightened = along_track(window, own.correction)
        if straightened and len(window.revolutions) < min(3, window.settings.window):
            return "the heading is off the track; a few revolutions will tell which of them is right"
        peaks = ground_peaks(window, patch, own.correction, region)
        if straightened:
            others = ground_peaks(window, patch, straightened, region)
            peaks = others if _best_score(others) > 1.1 * _best_score(peaks) else peaks
        if found := by_surface(window, patch, peaks) or by_uprights(window, patch, own.correction, region):
            return found
        if not peaks:
            return f"there is no map within {region.radius:.0f} m"
        painted = self._by_paint(window, patch, own, peaks, proposed, matched=matched)
        return painted or f"nothing within {region.radius:.0f} m fits the ground in view"

    def _by_paint(
        self,
        window: Window,
        patch: Patch,
        own: Filter,
        peaks: list[Peak],
        proposed: Correction | None,
        *,
        matched: bool,
    ) -> Find | str | None:
        """Paint alone is weaker evidence, so two searches in a row must agree on it. None if not even lines fit."""
        best = max(peaks, key=lambda peak: peak.strength * (peak.match.score - 1))
        if not (best.evidence.fixes_across and best.evidence.alike):
            return None
        flat = best.match.axes[:, 0] / (np.hypot(*best.match.axes[:2, 0]) + 1e-9)
        ahead, aside = flat[:2], np.array([-flat[1], flat[0]])
        rivals = [peak for peak in _elsewhere(peaks, best) if peak.strength > _LANE_RIVAL * best.strength]
        if any(abs((peak.place.position - best.place.position) @ aside) > SAME_PLACE for peak in rivals):
            return "several lanes fit the map equally well"
        known = own.correction.position
        if matched and math.dist(best.place.position, known) < SAME_PLACE and own.sigma() < SAME_PLACE:
            return "the search agrees with the track"

        local, start = window.detail(best.start), best.start
        reach = min(3 * own.sigma(ahead), MAX_RADIUS) + SAME_PLACE
        # Along a line the search's peaks fall anywhere, so the place that is believed so far is tried too.
        believed = replace(best.match, offset=best.match.offset + (known - best.place.position) @ ahead * flat)
        near = (peak.match for peak in (best, *rivals) if abs((peak.place.position - known) @ ahead) < reach)
        slid = filter(None, (slide(local, patch, start.position, match) for match in (believed, *near)))
        marked = max(slid, key=lambda match: match.score, default=None)
        self._proposed = place = start.moved(marked.offset) if marked else best.place
        if proposed is None:
            return "only lines fit the map so far"
        miss, view = proposed.carried_to(place.motion).position - place.position, window.uprights(start)
        if marked and np.hypot(*miss) < SAME_PLACE and not clash(view, patch, start.position, marked.offset):
            back = (known - place.position) @ marked.axes[:2, 0]
            if alone(local, patch, start.position, marked, (back - reach, back + reach)):
                return Find(place, Proof.PAINT)
        if abs(miss @ aside) < SAME_PLACE and not matched and not clash(view, patch, start.position, best.match.offset):
            return Find(place.moved((known - place.position) @ ahead * flat), Proof.PAINT, open_axis=ahead)
        return "only lines fit the map so far"


def ground_peaks(window: Window, patch: Patch, guess: Correction, region: Region, most: int = _PEAKS) -> list[Peak]:
    features = Features(window.detail(guess), patch.detail)
    found = search.candidates(features, patch, guess.position, region.radius, region.angle, most)
    return _judged(features, patch, guess, [one for one in found if one[0] > 0.5 * found[0][0]])


def by_surface(window: Window, patch: Patch, peaks: list[Peak]) -> Find | str | None:
    if not (confirmed := _confirmed(peaks)):
        return None
    best = max(confirmed, key=lambda peak: peak.evidence.vote)
    if any(peak.evidence.vote > RIVAL * best.evidence.vote for peak in _elsewhere(peaks, best)):
        return "several places fit the map equally well"
    # The best of many tries is lucky now and then, so it must pass again, placed anew and drawn anew.
    place = best.place
    again = _judged(Features(window.detail(place), patch.detail), patch, place, [(1.0, np.zeros(3))])
    return Find(place, Proof.SURFACE, best.evidence.vote) if _confirmed(again) else None


def by_hint(peaks: list[Peak]) -> Find | None:
    """A place to follow on trial. Over enough fresh road, faint texture is as good as plain."""
    return next(
        (Find(one.place, Proof.HINT, one.evidence.vote) for one in peaks if one.evidence.confirms(already=True)), None
    )


def by_uprights(window: Window, patch: Patch, guess: Correction, region: Region) -> Find | None:
    view = window.uprights(guess)
    if not len(view.xy) or not patch.has_uprights:
        return None
    found = search.candidates(
        Features(view, patch.uprights), patch, guess.position, region.radius, region.angle, _PEAKS
    )
    matches = (match_uprights(view, patch, guess.position, start, steps=8) for _, start in found)
    fitting = sorted((one for one in matches if one and one.fixes), key=lambda one: -one.share)
    if not fitting:
        return None
    best = fitting[0]
    rivals = (one for one in fitting if math.dist(one.match.offset[:2], best.match.offset[:2]) > SAME_PLACE)
    if any(one.share > UPRIGHT_RIVAL * best.share for one in rivals):
        return None
    return Find(guess.moved(best.match.offset), Proof.UPRIGHTS, best.share)


def along_track(window: Window, correction: Correction) -> Correction | None:
    """If the heading is well off the track, the correction that brings it back: the heading alone may be wrong."""
    first, last, state = window.revolutions[0], window.revolutions[-1], correction.state
    step = last.pose.xy - first.pose.xy + 0.1 * first.sweeps[0].velocity
    heading = np.angle(sum(np.exp(1j * one.motion.heading) for one in window.revolutions))
    slip = rigid.wrap(math.atan2(step[1], step[0]) + state[TRACK] - heading - state[HEADING])
    if np.hypot(*step) < 0.15 or not _LEAST_SLIP < abs(slip) < MAX_ANGLE:
        return None
    return replace(correction, state=state + slip * np.eye(SIZE)[HEADING])


def _confirmed(peaks: list[Peak]) -> list[Peak]:
    return [peak for peak in peaks if peak.evidence.confirms()]


def _best_score(peaks: list[Peak]) -> float:
    return max((peak.match.score - 1 for peak in _confirmed(peaks)), default=0.0)


def _elsewhere(peaks: list[Peak], best: Peak) -> list[Peak]:
    return [peak for peak in peaks if math.dist(peak.place.position, best.place.position) > SAME_PLACE]


def _judged(features: Features, patch: Patch, guess: Correction, starts: list[tuple[float, Array]]) -> list[Peak]:
    peaks = []
    for strength, start in starts:
        if match := refine(features, patch, guess.position, start, steps=6):
            peaks.append(Peak(strength, match, weigh(features.local, patch, guess, match), guess))
    return peaks
