"""LiDAR odometry: each turn is registered to the last few keyframes, and the road's texture checks the speed."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.ground_speed import GroundSpeed
from ground_refl_ros.refinement.keyframes import LEAST_POINTS, one_a_voxel
from ground_refl_ros.refinement.registration import Cloud, Match, align
from ground_refl_ros.refinement.turns import LOW, STANDING, VOXELS, Turn, deskewed
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.uprights import stillness

LOST_AFTER = 1.6  # seconds with no turn placed, after which a new run begins
_WARM_UP = 0.75  # seconds of turns that are placed twice, because the first time their speed is unknown
_KEYFRAMES, _KEYFRAME_METRES, _KEYFRAME_SECONDS = 8, 1.5, 0.38
_SOURCE_POINTS = {LOW: 1200, STANDING: 1800}  # Most of a sweep is road, which says least.
_WEAKEST = 0.0045  # of the firmest direction. Against several keyframes, a tunnel gives two thirds of this.
_REACH, _WIDE_REACHES = 0.8, (2.5, 0.8)  # metres between corresponding points
# Metres, and metres for each of range, that a point may lie off its surface in each round. Farther, it is a vehicle's.
_STILL = ((0.1, 0.006), (0.06, 0.002))
_SETTLED = np.array([0.025] * 3 + [0.004] * 3)  # an offset from the prediction that needs no second round
_SURPRISED = 0.85  # of the last turn's share of still points, below which the prediction may have been wrong
_LEAST_STILL, _COLLAPSE = 0.15, 0.5  # shares: of the uprights, and of the last turn's share
_USUAL_GAP = 0.15  # seconds, past which a prediction is poor
_START_SPEEDS = (12.0, 28.0)  # m/s, tried to each side where the motion is unknown
_ACCELERATION = 12.0  # m/s2, more than tyres give
_JITTER = 0.15  # metres by which a good registration may be off
_CREEPING = 2.0  # m/s: slower, the lasers' traces do not cross, and registration sticks rightly to them
_CHECK_EVERY, _MISLED = 2.0, 1.5  # seconds between checks of the speed; m/s by which it must be off
_LONGEST_COAST = 1.0  # seconds for which the motion is held while nothing tells it

Hint = Callable[[float], tuple[float, float] | None]  # the speed and the rate of turn at a time, from other sensors


def no_hint(time: float) -> None:
    """For a LiDAR on its own."""


@dataclass(frozen=True)
class Fix:
    time: float
    pose: Pose  # of the body, in the frame of the run's first turn
    twist: Array  # since the turn before
    firmness: Array  # (3, 3) in the body's axes: the directions that shapes fixed
    run: int  # rises each time that the odometry was lost


class Odometry:
    def __init__(self, hint: Hint = no_hint) -> None:
        self._hint = hint
        self._tracker: _Tracker | None = None
        self._waiting: list[Turn] = []
        self._runs = 0

    def add(self, turn: Turn) -> list[tuple[Turn, Fix]]:
        """The turns that can now be placed. Usually that is this one."""
        if self._tracker and 0 < turn.time - self._tracker.known_at <= LOST_AFTER:
            fix = self._tracker.place(turn)
            return [(turn, fix)] if fix else []
        follows = self._waiting and 0 < turn.time - self._waiting[-1].time <= LOST_AFTER
        self._tracker, self._waiting = None, [*self._waiting, turn] if follows else [turn]
        return self.flush() if turn.time - self._waiting[0].time > _WARM_UP else []

    def flush(self) -> list[tuple[Turn, Fix]]:
        """Place the turns of a run that is only beginning."""
        turns, self._waiting = self._waiting, []
        twist, placed = None, []
        for _ in range(2 * bool(turns)):
            tracker = _Tracker(self._runs + 1, self._hint)
            placed = [(turns[0], tracker.start(turns[0], twist))]
            placed += [(turn, fix) for turn in turns[1:] if (fix := tracker.place(turn))]
            twist = _usual_twist([fix for _, fix in placed])
        if len(placed) < max(len(turns) / 2, 2) or not tracker.measured:
            return []
        self._tracker, self._runs = tracker, self._runs + 1
        return placed

    def resume(self, placed: list[tuple[Turn, Fix]]) -> None:
        """Go on from turns that were placed before."""
        if placed:
            self._runs = placed[-1][1].run
            self._tracker = _Tracker(self._runs, self._hint)
            for turn, fix in placed:
                if fix.run == self._runs:
                    self._tracker.accept(turn, fix)
            self._tracker.heard_speed()


class _Tracker:
    """One run."""

    def __init__(self, run: int, hint: Hint) -> None:
        self._hint = hint
        self.measured = False  # whether anything has told the speed yet
        self.last, self.known_at = Fix(-np.inf, IDENTITY, np.zeros(6), np.eye(3), run), -np.inf
        self._last_turn: Turn | None = None
        self._keyframes: deque[tuple[Fix, dict[int, Array]]] = deque(maxlen=_KEYFRAMES)
        self._target: Cloud | None = None
        self._ground = GroundSpeed()
        self._moving_known, self._still_share = True, 0.0
        self._checked_at = self._speed_at = self._textured_at = self._misled_until = -np.inf

    def start(self, turn: Turn, twist: Array | None) -> Fix:
        self._moving_known = twist is not None
        return self.accept(turn, replace(self.last, time=turn.time, twist=np.zeros(6) if twist is None else twist))

    def heard_speed(self) -> None:
        self.measured, self._speed_at = True, self.last.time

    def place(self, turn: Turn) -> Fix | None:
        seconds = turn.time - self.last.time
        if seconds <= 0:
            return None
        if not (match := self._register(turn, seconds)):
            return None
        blind, hint = self._blind(match, turn.time), self._hint(turn.time - seconds / 2)
        creeping = self.measured and self._speed() < _CREEPING and not hint and turn.time > self._misled_until
        pose = self._unslid(match.move, blind, hint, seconds) if len(blind) and not creeping else match.move
        twist = _twist(self.last.pose.between(pose), seconds)
        if self._moving_known and not len(blind) and np.linalg.norm(twist[:3] - self.last.twist[:3]) > _leeway(seconds):
            return None
        self._moving_known = True
        self.accept(turn, Fix(turn.time, pose, twist, np.eye(3) - blind.T @ blind, self.last.run))
        if self._check_speed(blind) or hint or creeping or not len(blind):
            self.heard_speed()
        elif self.measured and turn.time - self._speed_at > _LONGEST_COAST:
            self.known_at = -np.inf
        return self.last

    def accept(self, turn: Turn, fix: Fix) -> Fix:
        """The turn before may now become a keyframe, because its motion is known from both sides."""
        before, newest = self.last, self._keyframes[-1][0] if self._keyframes else None
        if newest is None or self._last_turn is None:
            self._add_keyframe(turn, fix, fix.twist)
        elif newest.time == before.time or _far_apart(newest, before):
            self._add_keyframe(
                self._last_turn, before, (before.twist + fix.twist) / 2 if before.twist.any() else fix.twist
            )
        self._ground.add(turn, fix.pose, fix.twist)
        self.last, self._last_turn, self.known_at = fix, turn, fix.time
        return fix

    def _add_keyframe(self, turn: Turn, fix: Fix, twist: Array) -> None:
        if self._keyframes and self._keyframes[-1][0].time == fix.time:
            self._keyframes.pop()
        self._keyframes.append((fix, {kind: fix.pose.apply(deskewed(turn.of(kind), twist)) for kind in VOXELS}))
        self._target = None

    def _register(self, turn: Turn, seconds: float) -> Match | None:
        if self._target is None:
            parts = {kind: np.vstack([seen[kind] for _, seen in self._keyframes]) for kind in VOXELS}
            self._target = Cloud(np.vstack([xyz[one_a_voxel(xyz, VOXELS[kind])] for kind, xyz in parts.items()]))
        low, standing = (
            deskewed(_evenly(turn.of(kind), most), self.last.twist) for kind, most in _SOURCE_POINTS.items()
        )
        guess, match = self.last.pose.compose(move_along(self.last.twist, seconds)), None
        if self._moving_known and seconds < _USUAL_GAP:
            match = _aligned_without_traffic(self._target, low, standing, guess)
        if match is None or match.overlap < _SURPRISED * self._still_share:
            source = Cloud(np.vstack([low, standing]))
            if self._moving_known:
                rough = align(self._target, source, guess, _WIDE_REACHES)
            else:
                rough = self._search(self._target, source, turn, seconds)
            rival = rough and _aligned_without_traffic(self._target, low, standing, rough.move)
            match = rival if rival and (match is None or _SURPRISED * rival.overlap > match.overlap) else match
        if match is None or match.overlap < max(_LEAST_STILL, _COLLAPSE * self._still_share):
            return None
        self._still_share = match.overlap
        return match

    def _search(self, target: Cloud, source: Cloud, turn: Turn, seconds: float) -> Match | None:
        """From several starts. The one that keeps walls and poles stillest wins."""
        assert self._last_turn is not None
        sides = np.vstack([np.eye(6)[:2], -np.eye(6)[:2]])
        twists = [np.zeros(6), *(speed * side for speed in _START_SPEEDS for side in sides)]
        matches = filter(None, (align(target, source, move_along(twist, seconds), _WIDE_REACHES) for twist in twists))
        seen = [one.of(STANDING)["xyz"] for one in (self._last_turn, turn)]
        if not all(map(len, seen)):
            return next(matches, None)
        return max(matches, key=lambda match: round(stillness(seen[0], seen[1], match.move), 1), default=None)

    def _blind(self, match: Match, time: float) -> Array:
        """(0 to 2, 3): the level directions, in the body's axes, along which the match cannot be trusted."""
        strengths, axes = np.linalg.eigh(match.firmness[:2, :2])
        if strengths[1] < 0.5:
            return np.array([self._forwards(), np.cross([0, 0, 1], self._forwards())])
        if strengths[0] < 0.5:
            return np.append(axes[:, 0], 0)[None]
        return self._forwards()[None] if time <= self._misled_until else np.zeros((0, 3))

    def _unslid(self, matched: Pose, blind: Array, hint: tuple[float, float] | None, seconds: float) -> Pose:
        """In the blind directions the prediction stands. Flat ground alone does not show the heading either."""
        twist = self.last.twist.copy()
        if hint and self.last.time - self._textured_at > _LONGEST_COAST / 2:
            twist[:3], twist[5] = (
                abs(hint[0]) * self._forwards() if self._speed() > _CREEPING else [hint[0], 0, 0],
                hint[1],
            )
        elif hint:
            twist[5] = hint[1]
        offset = IDENTITY.offset_to(matched.between(self.last.pose.compose(move_along(twist, seconds))))
        return matched.compose(
            IDENTITY.nudged(np.append(blind.T @ blind @ offset[:3], [0, 0, offset[5] * (len(blind) > 1)]))
        )

    def _speed(self) -> float:
        return float(np.linalg.norm(self.last.twist[:2]))

    def _forwards(self) -> Array:
        return np.append(self.last.twist[:2] / self._speed(), 0) if self._speed() > _CREEPING else np.eye(3)[0]

    def _check_speed(self, blind: Array) -> bool:
        """All the time where shapes are blind. Elsewhere now and then, because they may be vehicles that keep pace.

        True if the texture has told all that they did not.
        """
        fix, way = self.last, blind[0] if len(blind) else self._forwards()
        in_world = (fix.pose.rotation @ way)[:2]
        shortfall = self._ground.shortfall(in_world, wide=False) if len(blind) and self._speed() > _CREEPING else None
        if (
            shortfall is None
            and self._ground.ready
            and (fix.time - self._checked_at > _CHECK_EVERY or not self.measured)
        ):
            self._checked_at = fix.time
            if not len(blind) and self._ground.shortfall(in_world, wide=False) is not None:
                return False
            far = self._ground.shortfall(in_world, wide=True)
            if far is not None and abs(far) > _MISLED + _CREEPING * (self._speed() < _CREEPING):
                shortfall, self._misled_until = far, fix.time + _CHECK_EVERY
        if shortfall is None:
            return False
        self._ground.speed_up(shortfall * in_world)
        self.last, self._textured_at = replace(fix, twist=fix.twist + np.append(shortfall * way, [0, 0, 0])), fix.time
        return len(blind) < 2


def _aligned_without_traffic(target: Cloud, low: Array, standing: Array, guess: Pose) -> Match | None:
    """The overlap is the share of the uprights that stood still, or of all points where there are few."""
    xyz, judged = np.vstack([low, standing]), np.s_[len(low) * (len(standing) > LEAST_POINTS) :]
    ranges, match, overlap = np.linalg.norm(xyz, axis=1), None, 0.0
    for near, growth in _STILL:
        still = target.gaps(guess.apply(xyz), _REACH) < near + growth * ranges
        if still.sum() < LEAST_POINTS / 2 or not (match := align(target, Cloud(xyz[still]), guess, [_REACH], _WEAKEST)):
            return None
        overlap = overlap or float(still[judged].mean())
        if (abs(guess.offset_to(match.move)) < _SETTLED).all():
            break
        guess = match.move
    return match and replace(match, overlap=overlap)


def _usual_twist(fixes: list[Fix]) -> Array:
    """Where shapes were blind, only the last has had its speed from the ground."""
    firm = [fix.twist for fix in fixes[1:] if np.trace(fix.firmness) > 2.5]
    usual: Array = np.median(firm, axis=0) if len(firm) > len(fixes) / 2 else fixes[-1].twist
    return usual


def _evenly(returns: Array, most: int) -> Array:
    chosen: Array = returns[np.linspace(0, len(returns) - 1, min(len(returns), most)).astype(int)]
    return chosen


def move_along(twist: Array, seconds: float) -> Pose:
    """Along an arc."""
    half = IDENTITY.nudged(np.append([0, 0, 0], twist[3:] * seconds / 2))
    return half.compose(Pose.of(twist[:3] * seconds, half.rotation))


def _twist(move: Pose, seconds: float) -> Array:
    offset = IDENTITY.offset_to(move)
    half = IDENTITY.nudged(np.append([0, 0, 0], offset[3:] / 2))
    twist: Array = np.append(offset[:3] @ half.rotation, offset[3:]) / seconds
    return twist


def _leeway(seconds: float) -> float:
    """m/s by which the velocity may change from one turn to the next."""
    return _ACCELERATION * seconds + 2 * _JITTER / seconds


def _far_apart(keyframe: Fix, fix: Fix) -> bool:
    metres = np.linalg.norm(fix.pose.position - keyframe.pose.position)
    return bool(metres > _KEYFRAME_METRES and fix.time - keyframe.time > _KEYFRAME_SECONDS)
