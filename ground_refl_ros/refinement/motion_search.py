"""The motion between two turns, where it is unknown or in dispute.

Shapes may fit in several ways: one in which the houses stand still, and one in which the lorries alongside do. Each
is registered, and they are weighed by the points that only one of them explains, and by what other sources observed.
"""

import functools
from collections.abc import Iterator, Sequence

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.motion import Motion, Observation, twist_of
from ground_refl_ros.refinement.scan_matching import Registered, Surfaces, register
from ground_refl_ros.refinement.turns import LOW, STANDING, Turn
from ground_refl_ros.sensing.pose import IDENTITY, Pose

_CELL = 0.5  # metres, of the uprights from above
_TURN_STEP = np.radians(1.5)
_VIEW, _FASTEST, _SHARPEST = 40.0, 45.0, np.radians(45)  # metres that are compared; m/s; radians a second
_PEAKS, _WIDTH = 3, 4  # that are tried; cells to either side of one
_START = np.array([_CELL, _CELL, 0.1, 0.01, 0.01, _TURN_STEP])  # standard deviations of a move from which to register
_MAJORITY = 3.0  # twice the points make a motion 2 to this power times as likely
_CHANCE = 0.005  # the share of the points that any motion explains and another does not


def likeliest_motion(
    before: Turn, turn: Turn, starts: Sequence[Motion], observations: Sequence[Observation], recent: Sequence[Turn]
) -> Registered:
    """Of those that registration reaches from the starts, and from what each observation says."""
    seconds, source = turn.time - before.time, turn.frozen()  # The motion skews both turns alike.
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


def motions_from_above(before: Turn, turn: Turn) -> Iterator[Motion]:
    """Those that lay the uprights on each other. Each is a start for registration, and no knowledge of the motion."""
    known, seen = (one.of(STANDING)["xyz"] for one in (before, turn))
    seconds = turn.time - before.time
    reach, turning = min(_FASTEST * seconds, _VIEW), min(_SHARPEST * seconds, np.pi / 2)
    for _, (x, y, heading) in best_overlays(known, seen, _VIEW, reach, turning):
        move = Pose.shifted(x, y).compose(Pose.turned(heading))
        yield Motion(twist_of(move, seconds), np.diag((_START / seconds) ** 2))


def best_overlays(
    known: Array, seen: Array, view: float, reach: float, turning: float
) -> Iterator[tuple[float, Array]]:
    """The shifts and turns, as x y heading, that lay most of the seen points on the known ones from above.

    Each comes with the share of the seen cells that it covers. They are found within `reach` metres and `turning`.
    """
    image = cv2.GaussianBlur(cv2.dilate(_from_above(known, view + reach), np.ones((2, 2))), (0, 0), 1.0)
    steps = round(turning / _TURN_STEP)
    turns = np.arange(-steps, steps + 1) * _TURN_STEP
    templates = (_from_above(Pose.turned(turn).apply(seen), view) for turn in turns)
    fits = np.array([cv2.matchTemplate(image, one, cv2.TM_CCORR) / (one.sum() + 1) for one in templates])
    middle = (fits.shape[1] - 1) / 2
    for _ in range(_PEAKS):
        turn, row, column = np.unravel_index(fits.argmax(), fits.shape)
        if fits[turn, row, column] < 1e-3:
            return
        yield float(fits[turn, row, column]), np.array([(column - middle) * _CELL, (row - middle) * _CELL, turns[turn]])
        fits[:, max(row - _WIDTH, 0) : row + _WIDTH + 1, max(column - _WIDTH, 0) : column + _WIDTH + 1] = 0


def _from_above(xyz: Array, reach: float) -> Array:
    side = 2 * round(reach / _CELL)
    image, cells = np.zeros((side, side), np.float32), np.floor(xyz[:, :2] / _CELL).astype(int) + side // 2
    columns, rows = cells[((cells >= 0) & (cells < side)).all(axis=1)].T
    image[rows, columns] = 1
    return image
