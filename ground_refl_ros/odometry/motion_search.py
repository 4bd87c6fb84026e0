"""The motion between two scans, where it is unknown or in dispute.

Shapes may fit in several ways: one in which the houses stand still, and one in which the lorries alongside do. Each
is registered, and they are weighed by the points that only one of them explains, and by what other sources observed.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from ground_refl_ros.odometry.motion import Motion, Observation, twist_of
from ground_refl_ros.odometry.planes import Surfaces
from ground_refl_ros.odometry.scan_matching import Registered, register
from ground_refl_ros.odometry.scans import LOW, STANDING, Scan
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.uprights import CELL, TURN_STEP, possible_moves

_START = np.array([CELL, CELL, 0.1, 0.01, 0.01, TURN_STEP])  # standard deviations of a move from which to register
_MAJORITY = 3.0  # twice the points make a motion 2 to this power times as likely
_CHANCE = 0.005  # the share of the points that any motion explains and another does not


def likeliest_motion(
    before: Scan, scan: Scan, starts: Sequence[Motion], observations: Sequence[Observation], recent: Sequence[Scan]
) -> Registered:
    """Of those that registration reaches from the starts, and from what each observation says."""
    seconds, source = scan.time - before.time, scan.frozen()  # The motion skews both scans alike.
    surfaces = Surfaces(before.of(LOW, STANDING)["xyz"].astype(np.float64))
    told = [Motion(starts[0].twist, Motion.unknown().covariance).updated(one) for one in observations]
    rivals = [register(surfaces, source, IDENTITY, seconds, start, recent) for start in [*starts, *told]]
    return functools.reduce(functools.partial(_likelier, observations), rivals)


def _likelier(observations: Sequence[Observation], first: Registered, second: Registered) -> Registered:
    def evidence(one: Registered, other: Registered) -> float:
        shapes = _MAJORITY * np.log(np.mean((one.still - other.still).clip(0) ** 2) + _CHANCE)
        surprises = ((each, Motion(one.motion.twist, np.zeros((6, 6))).surprise(each)) for each in observations)
        return float(shapes + sum(np.log(each.fallible + np.exp(-(sigmas**2) / 2)) for each, sigmas in surprises))

    return first if evidence(first, second) >= evidence(second, first) else second


def motions_from_above(before: Scan, scan: Scan) -> Iterator[Motion]:
    """Those that lay the uprights on each other. Each is a start for registration, and no knowledge of the motion."""
    known, seen = (one.of(STANDING)["xyz"] for one in (before, scan))
    seconds = scan.time - before.time
    for x, y, heading in possible_moves(known, seen, seconds):
        move = Pose.shifted(x, y).compose(Pose.turned(heading))
        yield Motion(twist_of(move, seconds), np.diag((_START / seconds) ** 2))
