"""What the localizer says of one moment."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.correction import Correction
from ground_refl_ros.localization.filter import jump_of
from ground_refl_ros.localization.stance import unseen_change
from ground_refl_ros.localization.states import LOST_AFTER, TRACKING, Event, after
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import IDENTITY, Pose

JUMPED = "the INS has jumped"
_STAMP_JITTER = 0.005  # seconds
_STALE_AFTER = 1.0  # seconds
_COASTING, _COASTING_TURN = 0.05, 1e-3  # metres, and radians, that the error grows by in a second
_COASTING_SCALE = 0.007  # of the way


@dataclass(frozen=True)
class Estimate:
    stamp: float
    pose: Pose  # in the map
    ins: Pose  # as the INS had it
    covariance: Array  # (3, 3) of x, y and heading
    state: str
    reason: str
    score: float  # the match's NMI; 0 without one
    correction: Correction
    velocity: Array | None = None  # (2,) the INS's
    coasting: bool = False  # whether its match is stale
    stance: Array = field(default_factory=lambda: np.zeros(3))  # the variances of height, roll and pitch
    matched: bool = False  # whether its own revolution was matched, and not only found to fit as before
    world: Pose | None = IDENTITY  # the frame that the poses came in, from that of `ins`; None if there is none

    @property
    def given(self) -> Pose:
        """The INS's pose in its own frame."""
        return self.ins if self.world is None or self.world is IDENTITY else self.world.compose(self.ins)

    @property
    def full_covariance(self) -> Array:
        """(6, 6) of x, y, z and turns about the map's axes."""
        full, turn = np.zeros((6, 6)), rigid.turn(self.pose.heading())
        full[np.ix_([0, 1, 5], [0, 1, 5])] = self.covariance
        full[2, 2], full[3:5, 3:5] = self.stance[0], turn * self.stance[1:] @ turn.T
        return full

    @property
    def shift(self) -> float:
        """Metres by which the INS is corrected."""
        return math.dist(self.pose.xy, self.given.xy)

    def carried_to(self, stamp: float, ins: Pose) -> "Estimate":
        """The same estimate at a later pose of the INS. Without new revolutions it grows less sure, and says so."""
        age = max(stamp - self.stamp, 0.0)
        pose, move = self.correction.apply(stamp, ins), ins.xy - self.ins.xy
        turning, metres = (_COASTING_TURN * age) ** 2, math.hypot(*move)
        drift = (_COASTING * age) ** 2 + metres**2 * (_COASTING_SCALE**2 + self.covariance[2, 2] + turning / 4)
        covariance = self.covariance + np.diag([drift, drift, turning])
        stance = self.stance + unseen_change(metres * min(age, 1.0)) ** 2  # At first its rates foretell that.
        carried = replace(self, stamp=stamp, pose=pose, ins=ins, covariance=covariance, stance=stance)
        if age >= _STALE_AFTER:
            state = after(self.state, Event.OVERDUE if age > LOST_AFTER else Event.MISSED)
            return replace(carried, state=state, reason="no revolutions are coming; coasting on the INS", coasting=True)
        if not (jump := min(jump_of(move, self.velocity, age + late) for late in (-_STAMP_JITTER, _STAMP_JITTER))):
            return carried
        return replace(
            carried,
            state=after(self.state, Event.MISSED),
            reason=JUMPED if self.state == TRACKING else self.reason,
            covariance=covariance + np.diag([jump**2] * 2 + [0]),
        )
