"""Revolutions in, poses in the map out, each with a state and a reason."""

import copy
import math
from collections.abc import Mapping

import numpy as np

from ground_refl_ros.config import Localization
from ground_refl_ros.localization import states
from ground_refl_ros.localization.acquisition import Acquisition, Find, Proof, Region
from ground_refl_ros.localization.correction import HEADING, POSITION, TRACK, Correction
from ground_refl_ros.localization.estimate import JUMPED, Estimate
from ground_refl_ros.localization.filter import Filter
from ground_refl_ros.localization.mounts import MountLearner
from ground_refl_ros.localization.prior import Patch, PriorMap
from ground_refl_ros.localization.revolutions import Gatherer, Revolution
from ground_refl_ros.localization.seeker import Seeker, same_place
from ground_refl_ros.localization.states import DEGRADED, INITIALIZING, LOST, LOST_AFTER, TRACKING, Event
from ground_refl_ros.localization.tracking import Outcome, Tracker
from ground_refl_ros.localization.window import Window
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.folder import MapFolder

Guess = tuple[float, float, float]  # x, y and heading

# Standard deviations of position and heading: of a first guess, and of a find that tracking starts from.
_GUESSED, _FOUND = (1.5, math.radians(6)), (0.1, 0.01)
_SEARCH_EVERY = 0.35  # seconds
_STALE_FIND = 0.05  # share of the way driven since a search of the whole map began, by which its place may be off
_UNSEEN_DRIFT = 0.1  # m/s by which an INS may run away while the ground does not fit
_KNOWN_STREET = 5.0  # metres of standard deviation past which the place has to be proved anew


class Localizer:
    """A `live` one never waits for its search of the whole map."""

    def __init__(self, folder: MapFolder, settings: Localization, sensors: int = 1, *, live: bool = False) -> None:
        folder.check_has_tiles()
        self.window = Window(settings)
        self._prior, self._gatherer = PriorMap(folder), Gatherer(sensors)
        self._seeker = None if folder.lacks() else Seeker(folder, live=live)
        given = settings.initial_pose
        self._first_guess = (given[0], given[1], math.radians(given[2])) if given else None
        self.restart(self._first_guess)

    def restart(self, guess: Guess | None) -> None:
        """Search anew at the next revolution, around x, y and heading, or around the INS's pose."""
        self._guess, self._started = guess, False
        self._mounts = MountLearner(self._prior)
        self._height = self._lift = 0.0  # the INS's, and how far the map's ground lies above it
        self._forget_the_place()

    def search_again(self) -> None:
        """Doubt the present pose as much as a first guess, and search around it."""
        self._forget_the_place()
        if self._started:
            self._begin(self._filter.elsewhere(self._filter.correction, *_GUESSED))

    @property
    def ground_height(self) -> float:
        """In the map, under the vehicle. It tells which of two crossing roads the vehicle is on."""
        return self._height + self._lift

    def findings(self, names: Mapping[int, str]) -> list[str]:
        """What has been learned of the mounts and the clock. `names` are the sensors', by slot."""
        return self._mounts.findings(self._filter, names) if self._started else []

    def add(self, points: GroundPoints) -> Estimate | None:
        """An estimate, if this sweep completes a revolution."""
        if (revolution := self._gatherer.add(points)) is None:
            return None
        jumped = self._predict(revolution)
        outcome = self._match(jumped=jumped)
        outcome = outcome if jumped else self._search(outcome)
        self._learn(revolution, outcome)
        return self._report(revolution, outcome)

    def _forget_the_place(self) -> None:
        self._acquisition, self._tracker = Acquisition(), Tracker(self.window)
        self._state, self._last = INITIALIZING, Outcome(Event.MISSED, "")
        self._placed = False  # whether this is known to be the right street, and not one like it
        self._looked_everywhere, self._everywhere = self._seeker is None, ""
        self._confirmed_at = self._searched_at = -math.inf
        self.window.responses.forget_map()
        if self._seeker:
            self._seeker.stop()

    def _begin(self, own: Filter) -> None:
        self._filter, self._started, self._matched_at = own, True, own.correction.stamp - 1e-3
        self._anchor = copy.copy(own)  # as it was when last confirmed, and coasting since

    @property
    def _patch(self) -> Patch:
        return self._prior.patch(self._filter.correction.position, self.ground_height)

    def _predict(self, revolution: Revolution) -> bool:
        """Carries the filter to the revolution, and adds that to the window. Returns whether the INS has jumped."""
        motion = revolution.motion
        if self._started and motion.stamp < self._filter.correction.stamp:  # A bag has looped.
            self.restart(self._first_guess)
        if not self._started:
            x, y, heading = self._guess or (motion.x, motion.y, motion.heading)
            turn = rigid.wrap(heading - motion.heading)
            self._begin(Filter(Correction.placing(motion, np.array([x, y]), turn), *_GUESSED))
        jumped, self._height = bool(self._filter.predict(motion)), float(revolution.pose[2])
        if self._confirmed_at < self.window.stamp or not self.window.revolutions:
            self._anchor.predict(motion)
        else:
            self._anchor = copy.copy(self._filter)
        self.window.add(revolution, self._filter.correction, self._patch, jumped=jumped or self._last.reason == JUMPED)
        return jumped

    def _match(self, *, jumped: bool) -> Outcome:
        if jumped:  # Such a revolution may fit the map by the part before the jump, and vouch for the pose after.
            return Outcome(Event.MISSED, JUMPED)
        if self._state == INITIALIZING or (self._confirmed_at == -math.inf and self._state == LOST):
            return self._last
        return self._tracker.follow(self._filter, self._patch, placed=self._placed, wary=self._state == LOST)

    def _search(self, outcome: Outcome) -> Outcome:
        """Near the prediction a few times a second, and over the whole map while the street is not known."""
        if outcome.event is Event.CONFIRMED:
            return outcome
        stamp, own = self._filter.correction.stamp, self._filter
        if not self._placed and self._seeker and (answer := self._seeker.ask(self.window, own.correction)):
            self._looked_everywhere, self._everywhere = True, answer.reason
            if answer.find and (found := self._refound(answer.find)):
                return self._adopt(found, placed=True)
        if stamp - self._searched_at < _SEARCH_EVERY:
            return outcome
        self._searched_at, matched = stamp, outcome.event is Event.MATCHED
        unsure = stamp - self._confirmed_at if self._state in (TRACKING, DEGRADED) else 0.0
        region = Region.of(own, 0.0 if matched else stamp - self._matched_at, unsure)
        attempt = self._near(own, region, matched=matched)
        if isinstance(attempt, str):
            searching = self._state in (INITIALIZING, LOST) and self._confirmed_at == -math.inf
            return (
                Outcome(Event.MISSED, ", and ".join(filter(None, [attempt, self._everywhere])))
                if searching
                else outcome
            )
        if attempt.proof < Proof.SURFACE and not (self._placed or self._looked_everywhere):
            return Outcome(
                Event.MISSED, "a place nearby fits in part; the whole map is being searched for a better one"
            )
        if (
            attempt.proof is Proof.UPRIGHTS
            and matched
            and outcome.standing
            and same_place(attempt.place, own.correction)
        ):
            return outcome
        return self._adopt(attempt, placed=self._placed)

    def _near(self, own: Filter, region: Region, *, matched: bool) -> Find | str:
        """Where roads cross and the INS's height may be wrong, it tries each."""
        found = self._acquisition.attempt(self.window, self._patch, own, region, matched=matched)
        for height in self._prior.crossing_heights:
            if isinstance(found, Find) and found.proof is Proof.SURFACE:
                break
            patch = self._prior.patch(own.correction.position, height)
            other = Acquisition().attempt(self.window, patch, own, region, matched=matched)
            if isinstance(other, Find) and other.proof is Proof.SURFACE:
                found, self._lift = other, height - self._height
        return found

    def _refound(self, earlier: Find) -> Find | None:
        """What a search of the whole map found, as it is now."""
        place = earlier.place.carried_to(self._filter.correction.motion)
        radius = 1.0 + _STALE_FIND * math.dist(place.position, earlier.place.position)
        present, self._filter = self._filter, self._filter.elsewhere(place, *_FOUND)
        found = self._near(self._filter, Region(radius, 3 * _FOUND[1]), matched=False)
        self._filter = present
        return found if isinstance(found, Find) and found.proof >= Proof.UPRIGHTS else None

    def _adopt(self, find: Find, *, placed: bool) -> Outcome:
        """Track from a find. If nothing fits there after all, the pose stays as it was."""
        before, own = self._filter, self._filter.elsewhere(find.place, *_FOUND)
        if find.open_axis is not None:
            own.covariance[POSITION, POSITION] += before.sigma(find.open_axis) ** 2 * np.outer(*[find.open_axis] * 2)
        # The search turned heading and track as one, but perhaps only the heading was off.
        turned = rigid.wrap(find.place.state[HEADING] - before.correction.state[HEADING])
        own.covariance[TRACK, TRACK] += min(turned**2 / 4, _GUESSED[1] ** 2)
        self._filter, tracker = own, Tracker(self.window)
        outcome = tracker.follow(own, self._patch, placed=placed)
        if outcome.event is Event.MISSED:
            self._filter = before
        else:
            self._tracker = tracker
        return outcome

    def _learn(self, revolution: Revolution, outcome: Outcome) -> None:
        """The lasers' responses, the mounts, and which level this is."""
        own = self._filter
        if outcome.ground:
            self.window.responses.learn(revolution, own.correction, self._patch)
            self._mounts.learn(self.window, own, self._patch)
        elif revolution.stamp - self._matched_at > LOST_AFTER or outcome.event is not Event.MISSED:
            self.window.responses.forget_map()
        if outcome.event is Event.CONFIRMED:
            under = self._prior.heights(own.correction.position[None])[0]
            self._lift = under - self._height if np.isfinite(under) else self._lift

    def _report(self, revolution: Revolution, outcome: Outcome) -> Estimate:
        stamp, event = revolution.stamp, outcome.event
        if event is Event.CONFIRMED:
            self._confirmed_at, self._placed = stamp, True
            if self._seeker:
                self._seeker.stop()
        if event is not Event.MISSED:
            self._matched_at = stamp
        elif stamp - self._matched_at > LOST_AFTER:
            event = Event.OVERDUE
        if event is Event.OVERDUE and self._state != LOST:  # What was never confirmed is taken back.
            self._filter = copy.copy(self._anchor)
        self._placed &= event is not Event.OVERDUE and self._filter.sigma() < _KNOWN_STREET
        self._state, self._last, own = states.after(self._state, event), outcome, self._filter

        doubt = outcome.doubt and outcome.doubt + _UNSEEN_DRIFT * (stamp - self._matched_at)
        covariance = own.covariance[:3, :3] + 2 * self._tracker.map_error + self._mounts.doubt(own)
        covariance += np.diag([doubt**2, doubt**2, 0])
        pose, correction = own.correction.apply(stamp, revolution.pose), own.correction
        return Estimate(
            stamp,
            pose,
            revolution.pose,
            covariance,
            self._state,
            outcome.reason,
            outcome.score,
            correction,
            own.velocity,
        )
