"""Revolutions in, poses in the map out, each with a state and a reason."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ground_refl_ros.config import Localization
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization import states
from ground_refl_ros.localization.acquisition import FOUND, Find, Region
from ground_refl_ros.localization.correction import DRIFT, HEADING, POSITION, SIZE, TRACK, Correction
from ground_refl_ros.localization.estimate import JUMPED, Estimate
from ground_refl_ros.localization.filter import Filter
from ground_refl_ros.localization.finder import Finder
from ground_refl_ros.localization.mounts import MountLearner
from ground_refl_ros.localization.prior import Patch, PriorMap
from ground_refl_ros.localization.revolutions import Gatherer, Revolution
from ground_refl_ros.localization.seeker import Seeker
from ground_refl_ros.localization.stance import Stance
from ground_refl_ros.localization.states import DEGRADED, INITIALIZING, LOST, LOST_AFTER, TRACKING, Event
from ground_refl_ros.localization.tracking import Outcome, Tracker
from ground_refl_ros.localization.trust import Trust
from ground_refl_ros.localization.window import Window
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.folder import MapFolder

Guess = tuple[float, float, float]  # x, y and heading

_GUESSED = (1.5, math.radians(6))  # standard deviations of a first guess's position and heading
_UNSEEN_DRIFT = 0.1  # m/s by which an INS may run away while the ground does not fit
_FORESIGHT = 0.6  # seconds of driving, which is a revolution for each tile that may come into reach
_ROUGH = 0.15  # metres of doubt, as at a map's sparse edge, with which a lost pose is not yet `tracking`
_FORESEEN = 0.6  # the share of a drift that may be wrong
_STANDING_LUCK = 0.3  # metres by which other houses on the same street line may be off, and still fit
_MAP_MOVE = 0.5  # metres by which `optimize` usually moves a road
_KNOWN_STREET = 5.0  # metres of standard deviation past which the place has to be proved anew


class Localizer:
    """A `live` one never waits for its search of the whole map. Without `anywhere` there is no such search."""

    def __init__(
        self, folder: MapFolder, settings: Localization, sensors: int = 1, *, live: bool = False, anywhere: bool = True
    ) -> None:
        folder.check_has_tiles()
        self.window = Window(settings)
        self._world: Pose | None = None
        self._prior, self._gatherer = PriorMap(folder), Gatherer(sensors)
        self._seeker = Seeker(folder, live=live) if anywhere and not folder.lacks() else None
        given = settings.initial_pose
        self._first_guess = (given[0], given[1], math.radians(given[2])) if given else None
        self.restart(self._first_guess)

    def restart(self, guess: Guess | None) -> None:
        """Search anew at the next revolution, around x, y and heading, or around the INS's pose."""
        self._guess, self._started = guess, False
        self._mounts, self._stance = MountLearner(self._prior), Stance()
        self._trust = Trust(framed=False)
        self._height = self._lift = 0.0  # the INS's, and how far the map's ground lies above it
        self._forget_the_place()

    def take_up(self, folder: MapFolder) -> None:
        """The same map, changed. If the ground here has, it may have moved, and the place must be proved anew."""
        before = self._patch.reflectivity if self._started else None
        self._prior.open(folder)
        if self._seeker:
            self._seeker.open(folder)
        if before is not None and not np.array_equal(before, self._patch.reflectivity, equal_nan=True):
            self._filter.covariance = self._filter.covariance + _MAP_MOVE**2 * np.diag(np.arange(SIZE) < 2)
            self._trust, self._placed, self._tracker = Trust(framed=False), False, Tracker(self.window)

    def search_again(self) -> None:
        """Doubt the present pose as much as a first guess, and search around it."""
        self._forget_the_place()
        self._trust = Trust(framed=self._trust.confirmed)
        if self._started:
            self._begin(self._filter.elsewhere(self._filter.correction, *_GUESSED))

    @property
    def ground_height(self) -> float:
        """In the map, under the vehicle. It tells which of two crossing roads the vehicle is on."""
        return self._height + self._lift

    def heights(self, xy: Array) -> Array:
        """The map's under (N, 2) places near the vehicle, on its own level."""
        return self._prior.heights(xy)

    def findings(self, names: Mapping[int, str]) -> list[str]:
        """What has been learned of the mounts and the clock. `names` are the sensors', by slot."""
        return self._mounts.findings(self._filter, names) if self._started else []

    def add(self, points: GroundPoints, world: Pose | None = IDENTITY) -> Estimate | None:
        """An estimate, if this sweep completes a revolution. `world` lays its pose in the map, if that is known."""
        if (revolution := self._gatherer.add(points)) is None:
            return None
        if world and self._world is None and self._guess is None and not self._trust.confirmed:
            self.restart(None)
        self._world = world
        after_a_jump = self._jumped
        jumped = self._predict(revolution)
        outcome = self._match(jumped=jumped, after_a_jump=after_a_jump)
        outcome = self._search(outcome)
        self._learn(revolution, outcome)
        return self._report(revolution, outcome)

    def stop_seeking(self) -> None:
        """Ends a search of the whole map. One that is under way would hold up the program's exit."""
        if self._seeker:
            self._seeker.stop()

    def _forget_the_place(self) -> None:
        self._finder, self._tracker = Finder(self.window, self._prior, self._seeker), Tracker(self.window)
        self._state, self._jumped, self._confirmed_at = INITIALIZING, False, -math.inf
        self._recovering = False  # whether it has been lost, and has not been tracking since
        self._placed = False  # whether this is known to be the right street, and not one like it
        self.window.responses.forget_map()
        self.stop_seeking()

    def _begin(self, own: Filter) -> None:
        self._filter, self._started, self._matched_at = own, True, own.correction.stamp - 1e-3
        self._anchor = copy.copy(own)  # as it was when last confirmed, and coasting since

    def _start(self, revolution: Revolution) -> None:
        given = (self._world or IDENTITY).compose(revolution.pose)
        self._trust = Trust(framed=bool(self._world) and self._guess is None and not _is_flat(given))
        x, y, heading = self._guess or (*given.xy, given.heading())
        turn = rigid.wrap(heading - revolution.motion.heading)
        self._begin(Filter(Correction.placing(revolution.motion, np.array([x, y]), turn), *_GUESSED))

    @property
    def _patch(self) -> Patch:
        return self._prior.patch(self._filter.correction.position, self.ground_height)

    def _predict(self, revolution: Revolution) -> bool:
        """Carries the filter to the revolution, and adds that to the window. Returns whether the INS has jumped."""
        motion = revolution.motion
        if self._started and motion.stamp < self._filter.correction.stamp:  # A bag has looped.
            self.restart(self._first_guess)
        if not self._started:
            self._start(revolution)
        jumped, self._height = bool(self._filter.predict(motion)), revolution.pose.height
        self._stance.predict(motion)
        self._filter.correction = self._stance.applied_to(self._filter.correction)
        if self._confirmed_at < self.window.stamp or not self.window.revolutions:
            self._anchor.predict(motion)
        else:
            self._anchor = copy.copy(self._filter)
        self.window.add(revolution, self._filter.correction, self._patch, jumped=jumped or self._jumped)
        self._jumped, correction = jumped, self._filter.correction
        self._prior.look_ahead(
            correction.position + rigid.turn(correction.state[TRACK]) @ motion.rates[:2] * _FORESIGHT
        )
        return jumped

    def _match(self, *, jumped: bool, after_a_jump: bool) -> Outcome:
        if jumped:  # Such a revolution may fit the map by the part before the jump, and vouch for the pose after.
            self._tracker = Tracker(self.window)  # What was confirmed before it must not lower the bar now.
            return Outcome(Event.MISSED, JUMPED)
        if after_a_jump:  # From so far off a match may stick on a ripple, so the search goes first.
            return Outcome(Event.MISSED, "")
        if self._state == INITIALIZING or (self._state == LOST and self._confirmed_at == -math.inf):
            return Outcome(Event.MISSED, "")  # There is nothing to follow, and the search will say why.
        return self._tracker.follow(self._filter, self._patch, placed=self._placed, wary=self._state == LOST)

    def _search(self, outcome: Outcome) -> Outcome:
        if outcome.event is Event.CONFIRMED or outcome.reason == JUMPED:
            return outcome
        own, stamp = self._filter, self._filter.correction.stamp
        waited = 0.0 if outcome.event is Event.MATCHED else stamp - self._matched_at
        region = Region.of(own, waited, stamp - self._confirmed_at if self._state in (TRACKING, DEGRADED) else 0.0)
        find = self._finder.find(
            own, outcome, region, self.ground_height, placed=self._placed, adrift=not self._trust.vouched
        )
        return (find and self._follow_from(find)) or replace(outcome, reason=outcome.reason or self._finder.reason)

    def _follow_from(self, find: Find) -> Outcome | None:
        """None if nothing fits there after all. Then the pose stays as it was."""
        before, own, tracker = self._filter, self._filter.elsewhere(find.place, *FOUND), Tracker(self.window)
        if find.open_axis is not None:
            own.covariance[POSITION, POSITION] += before.sigma(find.open_axis) ** 2 * np.outer(*[find.open_axis] * 2)
        # The search turned heading and track as one, but perhaps only the heading was off.
        turned = rigid.wrap(find.place.state[HEADING] - before.correction.state[HEADING])
        own.covariance[TRACK, TRACK] += min(turned**2 / 4, _GUESSED[1] ** 2)
        height = self.ground_height if find.height is None else find.height
        patch = self._prior.patch(own.correction.position, height)
        outcome = tracker.follow(own, patch, placed=self._placed or find.unrivalled)
        if outcome.event is Event.MISSED:
            return None
        self._trust.moved(before, own, by_marks=find.open_axis is None and outcome.event is not Event.CONFIRMED)
        self._filter, self._tracker, self._lift = own, tracker, height - self._height
        return outcome

    def _learn(self, revolution: Revolution, outcome: Outcome) -> None:
        """The lasers' responses, the mounts, the height, roll and pitch, and which level this is."""
        own = self._filter
        if outcome.ground:
            self.window.responses.learn(revolution, own.correction, self._patch)
        elif revolution.stamp - self._matched_at > LOST_AFTER or outcome.event is not Event.MISSED:
            self.window.responses.forget_map()
        if outcome.event is not Event.MISSED:
            self._mounts.learn(self.window, own, self._patch)
            self._stance.update(revolution, own.correction, self._prior, self._mounts.tilts)
        if outcome.paint or outcome.standing:
            self._trust.marks_fit(self.window.fresh)
        if outcome.event is Event.CONFIRMED:
            under = self._prior.heights(own.correction.position[None])[0]
            self._lift = under - self._height if np.isfinite(under) else self._lift

    def _report(self, revolution: Revolution, outcome: Outcome) -> Estimate:
        stamp, event = revolution.stamp, outcome.event
        if event is Event.CONFIRMED:
            self._confirmed_at, self._placed = stamp, True
            self._trust.confirm()
            self.stop_seeking()
        if event is not Event.MISSED:
            self._matched_at = stamp
        elif stamp - self._matched_at > LOST_AFTER:
            event = Event.OVERDUE
        if event is Event.OVERDUE and self._state != LOST:  # What was never confirmed is taken back.
            self._filter = copy.copy(self._anchor)
            self._trust.take_back()
        self._placed &= event is not Event.OVERDUE and self._filter.sigma() < _KNOWN_STREET

        own, reason, covariance = self._filter, outcome.reason, self._covariance(outcome)
        self._recovering = self._state == LOST or (self._recovering and self._state != TRACKING)
        if self._recovering and event is Event.CONFIRMED and np.trace(covariance[:2, :2]) > _ROUGH**2:
            event, reason = Event.MATCHED, "the place is found again, but only roughly as yet"
        self._state = states.after(self._state, event)
        own.correction = correction = self._stance.applied_to(own.correction)
        return Estimate(
            stamp,
            correction.apply(stamp, revolution.pose),
            revolution.pose,
            covariance,
            self._state,
            reason,
            outcome.score,
            correction,
            own.velocity,
            stance=self._stance.variances(math.sqrt(np.trace(covariance[:2, :2]))) + self._mounts.stance_doubt(),
            matched=outcome.event is not Event.MISSED and not outcome.repeated,
            world=self._world,
        )

    def _covariance(self, outcome: Outcome) -> Array:
        """The filter's, and all that it does not know of."""
        own = self._filter
        step = outcome.doubt and outcome.doubt + _UNSEEN_DRIFT * (own.correction.stamp - self._matched_at)
        # A match is of the window's middle. From there on, the drift is only foreseen.
        foreseen = _FORESEEN * math.hypot(*own.correction.state[DRIFT]) * self.window.seconds / 2
        covariance: Array = own.covariance[:3, :3] + 2 * np.outer(own.lag, own.lag) + self._tracker.map_error
        # A wrong drift smears the window, and the match may then hold to either end of it.
        covariance[POSITION, POSITION] += own.covariance[DRIFT, DRIFT] * (self.window.seconds / 2) ** 2
        luck = self._tracker.newness * (
            _STANDING_LUCK if outcome.standing and not self._tracker.on_texture else FOUND[0]
        )
        covariance += (step**2 + foreseen**2 + luck**2) * np.diag([1, 1, 0])
        covariance += self._mounts.doubt(own) + self._trust.doubt(self._prior.farthest(own.correction.position))
        return covariance


def _is_flat(pose: Pose) -> bool:
    """As wheel odometry is, which starts wherever the vehicle does."""
    return pose.height == 0 and pose.rotation[2, 2] == 1
