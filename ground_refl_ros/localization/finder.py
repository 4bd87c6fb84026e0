"""When to search, and which finds may move the pose."""

import math
from dataclasses import replace

from ground_refl_ros.localization.acquisition import FOUND, Acquisition, Find, Proof, Region
from ground_refl_ros.localization.correction import Correction
from ground_refl_ros.localization.filter import Filter
from ground_refl_ros.localization.prior import PriorMap
from ground_refl_ros.localization.seeker import Seeker, same_place
from ground_refl_ros.localization.states import Event
from ground_refl_ros.localization.tracking import Outcome
from ground_refl_ros.localization.window import Window

_SEARCH_EVERY = 0.35  # seconds
_STALE_FIND = 0.05  # share of the way driven since a search of the whole map began, by which its place may be off


class Finder:
    """Searches near the prediction a few times a second, and the whole map while the street is not known."""

    def __init__(self, window: Window, prior: PriorMap, seeker: Seeker | None) -> None:
        self._window, self._prior, self._seeker = window, prior, seeker
        self._acquisition, self._searched_at = Acquisition(), -math.inf
        self._nearby: Correction | None = None  # where the last search near the prediction found the uprights
        self._everywhere: str | None = None if seeker else ""  # why the whole map gave no place; None until it is known
        self.reason = ""  # why there is no find

    def find(
        self, own: Filter, outcome: Outcome, region: Region, height: float, *, placed: bool, adrift: bool
    ) -> Find | None:
        """`outcome` is the tracker's, `height` the ground's, and `placed` says that the street is known.

        `adrift` says that nothing speaks for the present pose, so that a mere hint is better.
        """
        nearby = own.correction if outcome.standing else self._nearby
        if not placed and (found := self._anywhere(own, nearby, height, adrift=adrift)):
            return found
        if own.correction.stamp - self._searched_at < _SEARCH_EVERY:
            return None
        self._searched_at = own.correction.stamp
        attempt = self._near(own, region, height, matched=outcome.event is Event.MATCHED)
        self._nearby = attempt.place if isinstance(attempt, Find) and attempt.proof is Proof.UPRIGHTS else None
        if isinstance(attempt, str):
            self.reason = ", and ".join(filter(None, [attempt, self._everywhere]))
            return None
        if attempt.proof < Proof.SURFACE and not placed and self._everywhere is None:
            self.reason = "a place nearby fits in part; the whole map is being searched for a better one"
            return None
        known = attempt.proof is Proof.UPRIGHTS and outcome.standing and same_place(attempt.place, own.correction)
        return None if known else attempt

    def _anywhere(self, own: Filter, nearby: Correction | None, height: float, *, adrift: bool) -> Find | None:
        """What a search of the whole map has found, as it is now."""
        if not (answer := self._seeker and self._seeker.ask(self._window, own.correction, nearby)):
            return None
        self._everywhere = answer.reason
        if answer.find is None:
            hint = answer.hint and replace(answer.hint, place=answer.hint.place.carried_to(own.correction.motion))
            return hint if adrift and hint and not same_place(hint.place, own.correction) else None
        place = answer.find.place.carried_to(own.correction.motion)
        region = Region(1.0 + _STALE_FIND * math.dist(place.position, answer.find.place.position), 3 * FOUND[1])
        found = self._near(own.elsewhere(place, *FOUND), region, height, matched=False)
        return replace(found, unrivalled=True) if isinstance(found, Find) and found.proof >= Proof.UPRIGHTS else None

    def _near(self, own: Filter, region: Region, height: float, *, matched: bool) -> Find | str:
        """Where roads cross it tries each, since the INS's height may be wrong."""
        position = own.correction.position
        found = self._acquisition.attempt(
            self._window, self._prior.patch(position, height), own, region, matched=matched
        )
        for level in self._prior.crossing_heights:
            if isinstance(found, Find) and found.proof is Proof.SURFACE:
                break
            other = Acquisition().attempt(
                self._window, self._prior.patch(position, level), own, region, matched=matched
            )
            if isinstance(other, Find) and other.proof is Proof.SURFACE:
                found = replace(other, height=level)
        return found
