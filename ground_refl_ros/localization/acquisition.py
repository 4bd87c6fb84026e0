"""Finding the pose when tracking cannot: a wide search, and the refusal of any peak that has a rival."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization import nmi, search
from ground_refl_ros.localization.evidence import Evidence, weigh
from ground_refl_ros.localization.filter import Correction, Filter
from ground_refl_ros.localization.local_map import LocalMap
from ground_refl_ros.localization.marks import alone, slide
from ground_refl_ros.localization.matching import Match, refine
from ground_refl_ros.localization.prior import Patch
from ground_refl_ros.localization.window import Window
from ground_refl_ros.sensing import rigid

MAX_RADIUS, MAX_ANGLE = 15.0, math.radians(30)
_PEAKS = 4
_SAME_PLACE = 0.3  # metres
_FOUND = (0.1, 0.01)  # standard deviations of position and heading that tracking starts from


@dataclass(frozen=True)
class _Peak:
    strength: float
    match: Match
    evidence: Evidence
    start: Correction  # what the match is an offset from

    @property
    def correction(self) -> Correction:
        return self.start.moved(self.match.offset)


class Acquisition:
    def __init__(self) -> None:
        self._proposed: Correction | None = None  # what paint alone suggested in the last search

    def attempt(self, window: Window, patch: Patch, current: Filter, waited: float, unsure: float) -> Filter | str:
        """A filter started at the peak, or why there is none.

        The search widens with the seconds `waited` since any match, and those `unsure` since a confirmed one.
        """
        covariance, proposed, self._proposed = current.covariance, self._proposed, None
        radius = min(
            max(3 * math.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[-1]), 3.0) + max(waited, min(unsure, 3.0)),
            MAX_RADIUS,
        )
        angle = min(3 * math.sqrt(covariance[2, 2]) + math.radians(3) * waited, MAX_ANGLE)
        straightened = _along_track(window, current.correction)
        if straightened and len(window.revolutions) < min(3, window.settings.window):
            return "the heading is off the track; a few revolutions will tell which of them is right"
        peaks = _peaks(window, patch, current.correction, radius, angle)
        if straightened:
            others = _peaks(window, patch, straightened, radius, angle)
            peaks = others if _best_score(others) > 1.1 * _best_score(peaks) else peaks
        if not peaks:
            return f"there is no map within {radius:.0f} m"
        if confirmed := _confirmed(peaks):
            best = max(confirmed, key=lambda peak: peak.evidence.vote)
            if any(peak.evidence.vote > 0.6 * best.evidence.vote for peak in _elsewhere(peaks, best)):
                return "several places fit the map equally well"
            # The best of many tries is lucky now and then, so it must pass again, placed anew and drawn anew.
            if _confirmed(_judged(window.detail(best.correction), patch, best.correction, [(1.0, np.zeros(3))])):
                return Filter(best.correction, *_FOUND)

        painted = self._by_paint(window, patch, current, peaks, proposed, tracked=waited == 0)
        return painted or f"nothing within {radius:.0f} m fits the ground in view"

    def _by_paint(
        self, window: Window, patch: Patch, current: Filter, peaks: list[_Peak], proposed: Correction | None,
        *, tracked: bool,
    ) -> Filter | str | None:  # fmt: skip
        """Paint alone is weaker evidence, so two searches in a row must agree on it. None if not even lines fit."""
        best = max(peaks, key=lambda peak: peak.strength * (peak.match.score - 1))
        if not (best.evidence.fixes_across and best.evidence.alike):
            return None
        flat = best.match.axes[:, 0] / (np.hypot(*best.match.axes[:2, 0]) + 1e-9)
        ahead, aside = flat[:2], np.array([-flat[1], flat[0]])
        rivals = [peak for peak in _elsewhere(peaks, best) if peak.strength > 0.75 * best.strength]
        if any(abs((peak.correction.position - best.correction.position) @ aside) > _SAME_PLACE for peak in rivals):
            return "several lanes fit the map equally well"
        known, spread = current.correction.position, current.covariance[:2, :2]
        if tracked and np.hypot(*(best.correction.position - known)) < _SAME_PLACE and spread.trace() < _SAME_PLACE**2:
            return "the search agrees with the track"

        local, start = window.detail(best.start), best.start
        reach = min(3 * math.sqrt(ahead @ spread @ ahead), MAX_RADIUS) + _SAME_PLACE
        near = (peak.match for peak in (best, *rivals) if abs((peak.correction.position - known) @ ahead) < reach)
        slid = filter(None, (slide(local, patch, start.position, match) for match in near))
        marked = max(slid, key=lambda match: match.score, default=None)
        self._proposed = place = start.moved(marked.offset) if marked else best.correction
        if proposed is not None:
            miss = proposed.position_at(place.stamp, place.ins) - place.position
            if marked and np.hypot(*miss) < _SAME_PLACE:
                back = (known - place.position) @ marked.axes[:2, 0]
                if alone(local, patch, start.position, marked, (back - reach, back + reach)):
                    return Filter(place, *_FOUND)
            if abs(miss @ aside) < _SAME_PLACE and not tracked:  # The place along the lines stays the INS's.
                found = Filter(place.moved((known - place.position) @ ahead * flat), *_FOUND)
                found.covariance[:2, :2] += ahead @ spread @ ahead * np.outer(ahead, ahead)
                return found
        return "only lines fit the map so far"


def _confirmed(peaks: list[_Peak]) -> list[_Peak]:
    return [peak for peak in peaks if peak.evidence.confirms()]


def _best_score(peaks: list[_Peak]) -> float:
    return max((peak.match.score - 1 for peak in _confirmed(peaks)), default=0.0)


def _elsewhere(peaks: list[_Peak], best: _Peak) -> list[_Peak]:
    return [peak for peak in peaks if np.hypot(*(peak.correction.position - best.correction.position)) > _SAME_PLACE]


def _peaks(window: Window, patch: Patch, correction: Correction, radius: float, angle: float) -> list[_Peak]:
    local = window.detail(correction)
    found = search.candidates(local, patch, correction.position, radius, angle, _PEAKS)
    return _judged(local, patch, correction, [one for one in found if one[0] > 0.5 * found[0][0]])


def _judged(local: LocalMap, patch: Patch, correction: Correction, starts: list[tuple[float, Array]]) -> list[_Peak]:
    peaks, position = [], correction.position
    for strength, start in starts:
        if match := refine(local, patch, patch.detail, nmi.normalized_mutual_information, position, start, steps=6):
            peaks.append(_Peak(strength, match, weigh(local, patch, position, match), correction))
    return peaks


def _along_track(window: Window, correction: Correction) -> Correction | None:
    """If the heading is well off the track, the correction that brings it back: the heading alone may be wrong."""
    first, last = window.revolutions[0], window.revolutions[-1]
    step = last.pose[:2] - first.pose[:2] + 0.1 * first.scans[0].velocity
    heading = np.angle(sum(np.exp(1j * rigid.yaw_of(one.pose[3:])) for one in window.revolutions))
    slip = rigid.wrap(math.atan2(step[1], step[0]) + correction.state[3] - heading - correction.state[2])
    if np.hypot(*step) < 0.15 or not math.radians(4) < abs(slip) < MAX_ANGLE:
        return None
    return replace(correction, state=correction.state + np.array([0, 0, slip, 0, 0, 0]))
