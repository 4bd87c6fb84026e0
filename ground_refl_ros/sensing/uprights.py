"""Walls, poles and trunks, seen from above. They stand still, so they tell how the vehicle really moved."""

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.ground import UPRIGHT, split_returns
from ground_refl_ros.sensing.pose import Pose

LEAST_CELLS = 50  # of uprights, for a sweep to tell anything
_CELL, _NEAR, _FAR = 0.4, 4.0, 30.0  # metres. What is nearer may be the vehicle's own body.


def find_uprights(sweep: Sweep, mount: Array) -> Array:
    """(N, 3) in the body's frame: a return from each cell in which something stands."""
    plane = split_returns(sweep.x, sweep.y, sweep.z, mount, _FAR).plane
    with np.errstate(all="ignore"):
        xyz = np.column_stack([sweep.x, sweep.y, sweep.z]) @ mount[:3, :3].T
        reach, above = np.hypot(*xyz[:, :2].T), xyz[:, 2] - xyz[:, :2] @ plane[:2] - plane[2]
    xyz = xyz[(reach > _NEAR) & (reach < _FAR) & (above > 3 * UPRIGHT) & (above < _FAR)] + mount[:3, 3]
    kept: Array = xyz[np.unique(_cells(xyz, _CELL / 2), return_index=True)[1]]
    return kept


def stillness(first: Array, second: Array, move: Pose) -> float:
    """The share of the second sweep's uprights that fall on the first one's, if the vehicle made that move."""
    return float(np.isin(_cells(move.apply(second), _CELL), _cells(first, _CELL)).mean())


def _cells(xyz: Array, size: float) -> Array:
    return np.floor(xyz[:, 0] / size) + 1j * np.floor(xyz[:, 1] / size)
