"""A way laid on another's positions."""

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.pose import Pose

_LEVER = 10.0  # metres from the middle at which a position tells the turn as well as a heading does
_ROUNDS = 12


def level_fit(ours: Array, given: Array, weights: Array, turns: Array | None) -> Pose:
    """The turn about the vertical, and the shift, that take (N, 3) places to the given ones.

    `turns` are what the given headings ask for, if there are any.
    """
    centres = [np.average(one, axis=0, weights=weights) for one in (ours, given)]
    own, wanted = ((one - centre) @ [1, 1j, 0] for one, centre in zip((ours, given), centres, strict=True))
    turn = weights @ (wanted * own.conj() + (0 if turns is None else _LEVER**2 * np.exp(1j * turns)))
    rotation = Pose.turned(float(np.angle(turn))).rotation
    return Pose.of(centres[1] - rotation @ centres[0], rotation)


def robust_level_fit(ours: Array, given: Array, weights: Array, turns: Array | None) -> Pose:
    """The same, with Cauchy's loss on the scale of the usual gap, so that a minority far off does not pull."""
    fit = level_fit(ours, given, weights, turns)
    for _ in range(_ROUNDS):
        gaps = np.linalg.norm(fit.apply(ours) - given, axis=1)
        fit = level_fit(ours, given, weights / (1 + (gaps / (2 * np.median(gaps) + 1e-6)) ** 2), turns)
    return fit
