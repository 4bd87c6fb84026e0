"""What keeps poses from serving as they are, so that the LiDAR has to fill in."""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.receivers import NO_ORIENTATION
from ground_refl_ros.sensing.trajectory import Trajectory

_LEAST_TRAVEL = 0.4  # metres that show a direction
_ASTRAY = np.radians(2)  # between a heading that never changes and the way that the vehicle goes, or its opposite
_COARSEST = 0.06  # metres between the positions that can be written
_METRES_A_DEGREE = 111_000.0


class Lack(Enum):
    POSES = "there are no poses"
    ORIENTATION = "the poses have no orientation"
    RATE = "the poses are further apart than poses.max_gap"
    PRECISION = "the positions were rounded to float32, and go in steps"
    HEIGHT = "the poses have no height, roll or pitch"


UNORIENTED = (Lack.POSES, Lack.ORIENTATION)


def find_lack(stretches: Sequence[Array], max_gap: float) -> Lack | None:
    """Of those that short stretches of rows show, and that leave no map to be made as given."""
    rows = np.concatenate(stretches)
    moves = np.array([one[-1, 1:3] - one[0, 1:3] for one in [*stretches, rows]])
    if is_unturned(rows) and len(moves := moves[np.hypot(*moves.T) > _LEAST_TRAVEL]):
        slips = np.arctan2(moves[:, 1], moves[:, 0]) - rigid.yaw_of(rows[0, 4:])
        if abs(np.sin(slips)).max() > _ASTRAY:
            return Lack.ORIENTATION
    steps = np.concatenate([np.diff(Trajectory(max_gap, one).rows[:, 0]) for one in stretches])
    return Lack.RATE if len(steps) and np.median(steps) > max_gap else None


def find_gaps(rows: Array, first: float, last: float, max_gap: float) -> Array:
    """(N, 2): the ends of each gap in the poses between those stamps."""
    ends = np.column_stack([rows[:-1, 0], rows[1:, 0]])
    gaps: Array = ends[(ends[:, 1] - ends[:, 0] > max_gap) & (ends[:, 1] > first) & (ends[:, 0] < last)]
    return gaps


def find_holes(times: Array, first: float, last: float) -> Array:
    """(N, 2): the ends of each pause in rising times, or at either end of them, that is long for their usual rate."""
    longest = max(1.0, 2.5 * float(np.median(np.diff(times))))
    ends = np.column_stack([np.append(first, times), np.append(times, last)])
    holes: Array = ends[ends[:, 1] - ends[:, 0] > longest]
    return holes


def is_unturned(rows: Array) -> bool:
    return bool(len(rows) > 1 and np.ptp(rows[:, 4:], axis=0).max() < 1e-6)


def has_no_attitude(raw: Array) -> bool:
    """Of geodetic rows: whether they are a receiver's fixes."""
    return bool((raw[:, 4:7] == NO_ORIENTATION).all() or not raw[:, 4:7].any())


def is_coarse(raw: Array, *, geodetic: bool = False) -> bool:
    places = raw[np.isfinite(raw).all(axis=1), 1:3]
    with np.errstate(over="ignore"):
        rounded = places.astype(np.float32)
    if not len(places) or (rounded != places).any() or not np.ptp(places, axis=0).any():
        return False
    return bool(np.spacing(abs(rounded).max()) * (_METRES_A_DEGREE if geodetic else 1.0) > _COARSEST)


def is_flat(rows: Array) -> bool:
    """As wheel odometry is."""
    return bool(len(rows) > 1 and np.ptp(rows[:, 3]) < 1e-6 and abs(rows[:, 4:6]).max() < 1e-6)
