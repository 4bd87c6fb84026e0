"""Whether the poses' heading follows the motion. Reversing does; a heading that is half a turn off does not."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.errors import HeadingError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.uprights import LEAST_CELLS, stillness

SURE_AFTER = 4.0  # metres of travel needed to judge the heading
WITNESS_SPACING = 1.0  # metres between two sweeps, for their uprights to tell forwards from backwards
_SLIP = math.radians(40)  # a tight turn moves a point on the roof this far off the vehicle's axis
_LEAST_SHARE = 0.3  # of the travel that must be along the axis
_CLEAR_LEAD = 0.03  # in stillness. Walls along the road fit either way, so only their ends and the poles count.
_FASTEST_REVERSE = 6.0  # m/s: with nothing upright in sight, this much is believed
_BENEFIT_OF_DOUBT = 12.0  # metres of faster reversing in which uprights may yet vouch for it
_HALF_TURN = Pose.turned(math.pi)


@dataclass(frozen=True)
class Witness:
    """A sweep's uprights, (N, 3) in the body's frame, and the pose given for it."""

    uprights: Array
    pose: Pose


Pairs = Callable[[], Iterable[tuple[Witness, Witness]]]  # asked only if the vehicle seems to reverse


def check_heading(stretches: Sequence[Array], pairs: Pairs, least: float = SURE_AFTER) -> bool:
    """From stretches of pose rows. It raises after `least` metres, and is False until it can be sure."""
    step, slip, speed = np.concatenate([_travel(rows) for rows in stretches], axis=1)
    total, forwards, backwards = step.sum(), abs(slip) < _SLIP, abs(slip) > np.pi - _SLIP
    if total <= least or step[forwards].sum() >= _LEAST_SHARE * total:
        return bool(total >= SURE_AFTER)
    if step[backwards].sum() >= _LEAST_SHARE * total:
        lead = _lead_of_given_heading(pairs())
        if lead > _CLEAR_LEAD or (lead > -_CLEAR_LEAD and np.median(speed[backwards]) < _FASTEST_REVERSE):
            return bool(total >= SURE_AFTER)
        if lead > -_CLEAR_LEAD and total < _BENEFIT_OF_DOUBT:
            return False
    off = math.degrees(np.angle((step * np.exp(1j * slip)).sum()))
    raise HeadingError(
        f"the heading is against the motion: the vehicle travels {abs(off):.0f} degrees off its x axis; check "
        "poses.world (enu or ned) and base_frame_id, or set poses.check_heading to false if it really moves so"
    )


def _travel(rows: Array) -> Array:
    """(3, N): the length, the angle to the heading and the speed of each step of a quarter of a second."""
    rows = rows[np.unique(np.floor(rows[:, 0] * 4), return_index=True)[1]]
    move = np.diff(rows[:, 1:3], axis=0)
    length = np.hypot(*move.T)
    slip = rigid.wrap(np.arctan2(move[:, 1], move[:, 0]) - rigid.yaw_of(rows[:-1, 4:]))
    return np.array([length, slip, length / np.diff(rows[:, 0])])[:, (length > 0.1) & (length < 30)]


def _lead_of_given_heading(pairs: Iterable[tuple[Witness, Witness]]) -> float:
    """How much stiller the uprights stand with the given heading than with its opposite. 0 if none can tell."""
    leads = []
    for first, second in pairs:
        move, seen = first.pose.between(second.pose), (first.uprights, second.uprights)
        if min(map(len, seen)) >= LEAST_CELLS and np.hypot(*move.xy) > WITNESS_SPACING / 2:
            leads.append(stillness(*seen, move) - stillness(*seen, _HALF_TURN.between(move.compose(_HALF_TURN))))
    return float(np.mean(leads)) if leads else 0.0
