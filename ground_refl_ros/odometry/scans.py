"""A sensor's revolutions as odometry needs them: the shape of the surroundings, and the texture of the ground."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.ground import UPRIGHT, split_returns
from ground_refl_ros.sensing.sensor import time_span
from ground_refl_ros.sensing.thinning import LEAST_POINTS, REVOLUTION, one_a_voxel, thinned

# A return is of the shape, or else of the texture as one half of the lasers saw it.
LOW, STANDING, EVEN, ODD = range(4)
VOXELS = {LOW: 0.7, STANDING: 0.3}  # metres. The back of a car needs more points than the road does.
RETURN = np.dtype([("xyz", "f4", 3), ("delay", "f4"), ("detail", "f2"), ("kind", "u1"), ("time", "f8")])
_TEXTURE_REACH, _ARC = 14.0, 0.12  # metres
_BACKGROUND = 13  # arcs along a laser's trace, whose mean is taken away
_BRIGHTEST = 2.0  # times a laser's usual detail, so that paint does not drown the asphalt


@dataclass(frozen=True)
class Scan:
    returns: Array  # of RETURN: in the body's frame, each `delay` seconds after `time`

    @property
    def time(self) -> float:
        return float(self.returns["time"][0])

    def of(self, *kinds: int) -> Array:
        """They must follow each other."""
        low, high = np.searchsorted(self.returns["kind"], [kinds[0], kinds[-1] + 1])
        return self.returns[low:high]

    def frozen(self) -> "Scan":
        """Its shapes, as if all were seen at once."""
        returns = self.of(LOW, STANDING).copy()
        returns["delay"] = 0
        return Scan(returns)


def deskewed(returns: Array, twist: Array) -> Array:
    """(N, 3) in the body's frame at the scan's time."""
    xyz, (x, y, z) = returns["xyz"].astype(np.float64), twist[3:]
    moved: Array = xyz + returns["delay"][:, None] * (xyz @ [[0, z, -y], [-z, 0, x], [y, -x, 0]] + twist[:3])
    return moved


class ScanGatherer:
    """One sensor's sweeps to scans, however it cuts its messages. Times count from `epoch`."""

    def __init__(self, mount: Array, epoch: float) -> None:
        self._mount, self._epoch = mount, epoch
        self._sweeps: list[Sweep] = []
        self._since = -np.inf  # the last scan's last stamp

    def add(self, sweep: Sweep, *, wanted: bool = True) -> Scan | None:
        if not 0 < sweep.stamp - self._since < 1:
            first, last = time_span(sweep)
            self._sweeps, self._since = [], sweep.stamp - ((last - first) or REVOLUTION * 2)
        self._sweeps.append(sweep)
        if sweep.stamp - self._since < REVOLUTION:
            return None
        sweeps, self._sweeps, self._since = self._sweeps, [], sweep.stamp
        return _scan(sweeps, self._mount, self._epoch) if wanted else None


def _scan(sweeps: Sequence[Sweep], mount: Array, epoch: float) -> Scan | None:
    xyz, delays = thinned(sweeps, VOXELS[STANDING])
    if len(xyz) < LEAST_POINTS:
        return None
    x, y, z, intensity, ring = (
        np.concatenate([getattr(one, name) for one in sweeps]) for name in ("x", "y", "z", "intensity", "ring")
    )
    times = np.concatenate([one.time + np.float32(one.stamp - sweeps[0].stamp) for one in sweeps])
    ground, _, plane = split_returns(x, y, z, mount, _TEXTURE_REACH)
    ground = ground[np.isfinite(intensity[ground]) & (abs(times[ground]) < 1)]
    ground = ground[np.argsort(ring[ground], kind="stable")]
    arcs, rings = _arcs(np.array([one[ground] for one in (x, y, z, times, intensity)]), ring[ground], mount)

    level = xyz @ mount[:3, :3].T
    standing = ~(level[:, 2] - level[:, :2] @ plane[:2] - plane[2] < 3 * UPRIGHT)
    low = np.flatnonzero(~standing)
    kept = np.append(low[one_a_voxel(level[low], VOXELS[LOW])], np.flatnonzero(standing))
    level, delays, standing = level[kept], delays[kept], standing[kept]
    odd = np.unique(rings, return_inverse=True)[1] % 2
    kinds, middle = np.concatenate([np.where(standing, STANDING, LOW), EVEN + odd]), float(np.median(delays))
    order = np.argsort(kinds, kind="stable")
    returns = np.empty(len(kinds), RETURN)
    returns["xyz"] = (np.vstack([level, arcs[:3].T @ mount[:3, :3].T]) + mount[:3, 3])[order]
    returns["delay"], returns["kind"] = np.append(delays, arcs[3])[order] - middle, kinds[order]
    returns["detail"] = np.append(np.zeros(len(kept)), _detail(arcs[4], rings))[order]
    returns["time"] = sweeps[0].stamp - epoch + middle
    return Scan(returns)


def _arcs(columns: Array, ring: Array, mount: Array) -> tuple[Array, Array]:
    """The means of the columns over short arcs of each laser's trace, and each arc's laser."""
    if not len(ring):
        return columns, ring
    cells = np.floor(mount[:2, :3].astype(np.float32) @ columns[:3] / np.float32(_ARC))
    starts = np.flatnonzero(np.append(True, np.diff(cells).any(axis=0) | (ring[1:] != ring[:-1])))
    return np.add.reduceat(columns, starts, axis=1) / np.diff(starts, append=len(ring)), ring[starts]


def _detail(readings: Array, rings: Array) -> Array:
    if not len(readings):
        return readings
    detail = readings - uniform_filter1d(readings, _BACKGROUND)
    usual = np.bincount(rings, abs(detail)) / np.maximum(np.bincount(rings), 1)
    scaled: Array = np.clip(detail / (usual[rings] + 1e-9), -_BRIGHTEST, _BRIGHTEST)
    return scaled
