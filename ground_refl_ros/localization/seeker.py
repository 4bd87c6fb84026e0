"""The search of the whole map. It runs on a thread of its own, on a copy of the window, beside the tracking."""

import math
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.localization.acquisition import (
    RIVAL,
    UPRIGHT_RIVAL,
    Find,
    Proof,
    Region,
    along_track,
    by_hint,
    by_surface,
    by_uprights,
    ground_peaks,
)  # fmt: skip
from ground_refl_ros.localization.correction import Correction
from ground_refl_ros.localization.local_map import LocalMap
from ground_refl_ros.localization.places import Candidate, Places, in_view
from ground_refl_ros.localization.prior import PriorMap
from ground_refl_ros.localization.window import Window
from ground_refl_ros.store.folder import MapFolder

_CANDIDATES = 6  # that are looked at closely
_CONTENDER = 0.6  # of the best candidate's score, below which none is
_CLOSELY = Region(1.0, math.radians(2.5))
_ELSEWHERE = 1.5  # metres, and a tenth of that in radians
_LEAST_VIEW = 0.45  # seconds of revolutions
_ALLOWED = 0.45  # seconds of a recording that a search is taken to last, so that no result hangs on the machine's speed
_PAUSES = (0.0, 20.0)  # seconds between searches, from the first to when it has long failed
_PATIENCE = 0.25  # of the time that it has failed for, which is the pause between those


@dataclass(frozen=True)
class Answer:
    find: Find | None
    reason: str = ""
    hint: Find | None = None  # where there is no find


class Seeker:
    """A live one answers when it is done. For a recording, the answer is awaited after a fixed part of the drive."""

    def __init__(self, folder: MapFolder, *, live: bool) -> None:
        self._live = live
        self._running: Future[Answer] | None = None
        self._thread, self._abandoned = ThreadPoolExecutor(1, "seeker"), threading.Event()
        self._first = self._began = self._next = -math.inf
        self.open(folder)

    def open(self, folder: MapFolder) -> None:
        """The index is read on the search's own thread, at once."""
        self.stop()
        self._map = self._thread.submit(lambda: (Places(folder), PriorMap(folder)))

    def stop(self) -> None:
        """Drop any search that is under way, and begin the next without a pause."""
        self._abandoned.set()
        self._first = self._next = -math.inf

    def ask(self, window: Window, guess: Correction, nearby: Correction | None) -> Answer | None:
        """Starts a search if one is due, and returns the answer of the last, once. `nearby` is a place to weigh too."""
        stamp = guess.stamp
        overdue = not self._live and (stamp - self._began >= _ALLOWED or self._abandoned.is_set())
        if self._running and (overdue or (self._live and self._running.done())):
            answer, self._running = self._running.result(), None
            if not self._abandoned.is_set():
                self._next = stamp + float(np.clip(_PATIENCE * (stamp - self._first), *_PAUSES))
                return answer
        full = window.seconds >= _LEAST_VIEW or len(window.revolutions) == window.settings.window
        if self._running is None and stamp >= self._next and full:
            self._first, self._began = self._first if math.isfinite(self._first) else stamp, stamp
            self._abandoned.clear()
            self._running = self._thread.submit(self._search, self._map, window.frozen(), guess, nearby)
        return None

    def _search(
        self, opened: Future[tuple[Places, PriorMap]], window: Window, guess: Correction, nearby: Correction | None
    ) -> Answer:
        self._places, self._prior = opened.result()
        guess = along_track(window, guess) or guess
        ground, uprights = in_view(window.detail(guess)), in_view(window.skyline(guess))
        finds = self._finds(window, guess, ground, uprights)
        finds += self._checked(window, nearby.carried_to(guess.motion)) if nearby else []
        if len(uprights.xy) and all(find.proof < Proof.SURFACE for find in finds):
            # Paint or ruts may have led astray, or picked one of several streets whose houses are alike.
            finds += self._finds(window, guess, ground.where(np.zeros(len(ground.xy), bool)), uprights)
        proven = [one for one in finds if one.proof is not Proof.HINT]
        if best := _unrivalled(proven):
            return Answer(best)
        reason = "several places on the map fit equally well" if proven else "nowhere on the map fits"
        return Answer(None, reason, _unrivalled([one for one in finds if one.proof is Proof.HINT]))

    def _finds(self, window: Window, guess: Correction, ground: LocalMap, uprights: LocalMap) -> list[Find]:
        contenders = _contenders(self._places.candidates(ground, uprights, 3 * _CANDIDATES, self._abandoned.is_set))
        places = (guess.moved(np.array([*([one.x, one.y] - guess.position), one.turn])) for one in contenders)
        return [find for place in places if not self._abandoned.is_set() for find in self._checked(window, place)]

    def _checked(self, window: Window, place: Correction) -> list[Find]:
        patch = self._prior.patch(place.position)
        for height in self._prior.crossing_heights or [math.inf]:
            patch = self._prior.patch(place.position, height)
            peaks = ground_peaks(window, patch, place, _CLOSELY, 1)
            if isinstance(found := by_surface(window, patch, peaks), Find):
                return [found]
        return list(filter(None, [by_uprights(window, patch, place, _CLOSELY), by_hint(peaks)]))


def _unrivalled(finds: list[Find]) -> Find | None:
    if not finds:
        return None
    best = max(finds, key=lambda find: (find.proof, find.strength))
    least = best.strength * (RIVAL if best.proof is Proof.SURFACE else UPRIGHT_RIVAL)
    rivals = (one for one in finds if one.proof is best.proof and not same_place(one.place, best.place))
    return None if any(one.strength > least for one in rivals) else best


def same_place(first: Correction, second: Correction) -> bool:
    turn = abs(np.angle(np.exp(1j * (first.heading - second.heading))))
    return math.dist(first.position, second.position) < _ELSEWHERE and bool(turn < _ELSEWHERE / 10)


def _contenders(candidates: list[Candidate]) -> list[Candidate]:
    """A place on a tile's border comes from both sides of it."""
    kept: list[Candidate] = []
    for one in candidates:
        twin = any(
            math.hypot(one.x - other.x, one.y - other.y) < _ELSEWHERE and abs(one.turn - other.turn) < 0.2
            for other in kept
        )
        if one.score > _CONTENDER * candidates[0].score and not twin:
            kept.append(one)
    return kept[:_CANDIDATES]
