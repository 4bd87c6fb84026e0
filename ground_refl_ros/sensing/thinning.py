"""Returns thinned by voxels."""

from collections.abc import Sequence

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep

VOXEL = 0.5  # metres
REVOLUTION = 0.085  # seconds of stamps whose messages make one turn
_NEAR, FARTHEST = 3.0, 80.0  # metres; what is nearer may be the vehicle itself
_CANDIDATES, LEAST_POINTS = 25_000, 300


def has_its_turn(slot: int, stamp: float, sensors: int) -> bool:
    """Sensors that take turns, a tenth of a second each, see nearly what they all do at the cost of one."""
    return round(stamp * 10) % sensors == slot


def thinned(turn: Sequence[Sweep], voxel: float = VOXEL) -> tuple[Array, Array]:
    """A return from each voxel, (N, 3) in the sensor's frame, and their seconds from the first sweep's stamp."""
    stride = sum(len(sweep.x) for sweep in turn) // _CANDIDATES | 1
    xyz = np.concatenate([np.transpose([sweep.x[::stride], sweep.y[::stride], sweep.z[::stride]]) for sweep in turn])
    delays = np.concatenate([sweep.time[::stride] + np.float32(sweep.stamp - turn[0].stamp) for sweep in turn])
    with np.errstate(all="ignore"):
        reach = np.linalg.norm(xyz, axis=1)
    usable = np.flatnonzero((reach > _NEAR) & (reach < FARTHEST) & (abs(delays) < 1))
    chosen = usable[one_a_voxel(xyz[usable], voxel)]
    return xyz[chosen], delays[chosen]


def one_a_voxel(xyz: Array, voxel: float = VOXEL) -> Array:
    """The index of the first point in each."""
    keys, bits = voxel_keys(xyz, voxel), len(xyz).bit_length()
    # With each index in the low bits, a plain sort serves, which is several times quicker than a stable one.
    ordered = np.sort((keys - keys[:1]) << bits | np.arange(len(xyz)))
    voxels = ordered >> bits
    first: Array = ordered[np.diff(voxels, prepend=voxels[:1] - 1) != 0] & (2**bits - 1)
    return first


def voxel_keys(xyz: Array, voxel: float) -> Array:
    """The points must lie within some hundred metres of each other."""
    x, y, z = np.floor(xyz / voxel).astype(np.int64).T
    keys: Array = (x << 24) + (y << 12) + z
    return keys
