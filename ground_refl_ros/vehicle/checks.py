"""Whether a mount has its sensor above level ground."""

from collections.abc import Sequence

import numpy as np

from ground_refl_ros.config import Sensors
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.ground import split_returns

LITTLE_GROUND = "sees next to no ground, as indoors, so it adds little to a map"
_CELL, _LEAST_GROUND = 0.1, 250  # metres; cells in a sweep, where a VLP-16 on a road sees some thousands


def check_ground_somewhere(sweeps: Sequence[Sweep], mount: Array, max_range: float = Sensors.max_range) -> list[str]:
    """A drive may start in a garage, where no ground is in sight. A wrong mount is wrong everywhere.

    Returns a note if there is next to none.
    """
    if all(faults := [_fault_of_ground(sweep, mount, max_range) for sweep in sweeps]):
        raise InputError(faults[0])
    return [] if any(_ground_cells(one, mount, max_range) > _LEAST_GROUND for one in sweeps) else [LITTLE_GROUND]


def _ground_cells(sweep: Sweep, mount: Array, max_range: float) -> int:
    chosen = split_returns(sweep.x, sweep.y, sweep.z, mount, max_range).ground
    x, y = np.floor(mount[:2, :3] @ np.array([sweep.x[chosen], sweep.y[chosen], sweep.z[chosen]]) / _CELL)
    return len(np.unique(x + 1j * y))


def _fault_of_ground(sweep: Sweep, mount: Array, max_range: float) -> str:
    """A level surface must lie below the sensor, with little under it."""
    chosen, _, plane = split_returns(sweep.x, sweep.y, sweep.z, mount, max_range)
    with np.errstate(all="ignore"):
        x, y, z = mount[:3, :3] @ np.array([sweep.x[::7], sweep.y[::7], sweep.z[::7]])
        reach, above = np.hypot(x, y), z - plane[0] * x - plane[1] * y - plane[2]
    near = (reach > 2.5) & (reach < max_range)
    share, height = len(chosen) / 7 / max(near.sum(), 1), np.nan_to_num(plane[2])
    beneath = (near & (reach < 10) & (above < -1)).sum() / max(near.sum(), 1)
    if height > 0.5 and share > 0.05:
        return (
            f"the ground lies above the sensor '{sweep.frame}', so a frame is upside down; for north-east-down poses "
            f"set poses.world to ned and poses.body to frd, else correct mounts.{sweep.frame}"
        )
    if share < 0.05 or height < -5 or beneath > 0.15:
        return (
            f"there is no level ground under the sensor '{sweep.frame}', so its frame may be sideways or upside down; "
            f"correct mounts.{sweep.frame} or poses.body"
        )
    return ""
