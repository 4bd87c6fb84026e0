"""Faults that would give a wrong map in silence. Each check raises with the setting that cures it."""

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
    faults = []
    for sweep in sweeps:
        try:
            check_ground([sweep], mount, max_range)
            break
        except InputError as error:
            faults.append(error)
    else:
        raise faults[0]
    return [] if any(_ground_cells(one, mount, max_range) > _LEAST_GROUND for one in sweeps) else [LITTLE_GROUND]


def _ground_cells(sweep: Sweep, mount: Array, max_range: float) -> int:
    chosen = split_returns(sweep.x, sweep.y, sweep.z, mount, max_range).ground
    x, y = np.floor(mount[:2, :3] @ np.array([sweep.x[chosen], sweep.y[chosen], sweep.z[chosen]]) / _CELL)
    return len(np.unique(x + 1j * y))


def check_ground(sweeps: Sequence[Sweep], mount: Array, max_range: float) -> None:
    """A level surface must lie below the sensor, with little under it."""
    shares, heights, beneath = [], [], []
    for sweep in sweeps:
        chosen, _, plane = split_returns(sweep.x, sweep.y, sweep.z, mount, max_range)
        with np.errstate(all="ignore"):
            x, y, z = mount[:3, :3] @ np.array([sweep.x[::7], sweep.y[::7], sweep.z[::7]])
            reach, above = np.hypot(x, y), z - plane[0] * x - plane[1] * y - plane[2]
        near = (reach > 2.5) & (reach < max_range)
        shares.append(len(chosen) / 7 / max(near.sum(), 1))
        heights.append(np.nan_to_num(plane[2]))
        beneath.append((near & (reach < 10) & (above < -1)).sum() / max(near.sum(), 1))
    frame = sweeps[0].frame
    if np.median(heights) > 0.5 and np.median(shares) > 0.05:
        raise InputError(
            f"the ground lies above the sensor '{frame}', so a frame is upside down; for north-east-down poses set "
            f"poses.world to ned and poses.body to frd, else correct mounts.{frame}"
        )
    if np.median(shares) < 0.05 or np.median(heights) < -5 or np.median(beneath) > 0.15:
        raise InputError(
            f"there is no level ground under the sensor '{frame}', so its frame may be sideways or upside down; "
            f"correct mounts.{frame} or poses.body"
        )
