"""What was done to a sensor's clouds before they were sent, as their own geometry shows it.

A spinning sensor's lasers each keep one elevation. Seen from the right place, at the right moments, the returns'
elevations therefore bunch; from anywhere else they smear.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.config import Sensors
from ground_refl_ros.errors import NoReflectivityError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import TURN_SECONDS, Sweep, intensity_max
from ground_refl_ros.sensing.ground import split_returns
from ground_refl_ros.sensing.lasers import RingFinder, find_lasers

CORRECTED = "is corrected for motion already, so its point times are not used"
_NEAR, _FAR = 2.5, 12.0  # metres, between which a shift shows most
_BIN, _BROAD = math.radians(0.1), 20  # of the elevation's sine; bins that are wider than the gaps between lasers
_SPEEDS = np.concatenate([np.arange(-6, -1, 0.5), np.arange(1.5, 45, 0.5)])  # m/s
_CLEARLY = 1.3  # times crisper. A cloud that was only turned into another frame gives up to 1.15.
_LOWEST_SENSOR, _HIGHEST_AXLE = 0.25, 0.7  # metres above the ground: a frame between them may be either's
_SECTORS = 16
_TURNS = (0.04, 0.21)  # seconds that one may take
_ZIGZAG = 0.015  # of the range, between neighbours in a ring. One laser's noise is a quarter of this.


@dataclass(frozen=True)
class Quirks:
    time_scale: float = 1.0  # for the points' times; 0 if they are corrected for motion already
    time_shift: float = 0.0  # seconds that are then added to them
    lasers: RingFinder | None = None  # how they are told apart, if the clouds do not name them
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)  # of those lasers
    notes: tuple[str, ...] = ()

    def mended(self, sweep: Sweep) -> Sweep:
        if self.time_scale != 1 or self.time_shift:
            sweep = replace(sweep, time=sweep.time * np.float32(self.time_scale) + np.float32(self.time_shift))
        if self.lasers:
            sweep = replace(sweep, ring=self.lasers.rings(*_about(sweep, self.centre)))
        return sweep


def _about(sweep: Sweep, centre: Sequence[float]) -> tuple[Array, Array, Array]:
    x, y, z = np.array(centre, np.float32)
    with np.errstate(all="ignore"):
        return sweep.x - x, sweep.y - y, sweep.z - z


def find_quirks(sweeps: Sequence[Sweep], mount: Array, point_time: str, period: float) -> Quirks:
    sweep, notes = sweeps[0], []
    ground, _, plane = split_returns(sweep.x, sweep.y, sweep.z, mount, _FAR)
    centre = _lasers_centre(sweep, plane[2])
    if centre.any() and not sweep.ring_field:
        place = " ".join(f"{one:.1f}" for one in centre)
        notes.append(f"is not in its sensor's frame; its lasers are taken to lie at {place} m in '{sweep.frame}'")
    if sweep.ring_field not in ("", "line") and _zigzags(sweep, ground, centre):  # Livox's lines are no circles.
        notes.append(
            "has several lasers under one ring number, as a merged cloud does, so rings may show in the map; "
            "record each sensor's raw topic, and name those in sensors.topics"
        )
    found = Quirks(notes=tuple(notes))
    if not sweep.ring_field:
        lasers = find_lasers(*_about(sweep, centre.tolist()))
        notes.append(f"has no ring field, so lasers are told apart by {lasers.told_by}")
        found = Quirks(lasers=lasers, centre=tuple(centre.tolist()), notes=tuple(notes))
    return with_time_quirks(found, sweeps, mount, point_time, period)


def with_time_quirks(quirks: Quirks, sweeps: Sequence[Sweep], mount: Array, point_time: str, period: float) -> Quirks:
    """`period` is the time between two messages. Motion correction shows only in a sweep that was taken in motion."""
    if point_time == "azimuth" and _TURNS[0] < period < _TURNS[1]:
        return replace(quirks, time_scale=round(period, 3) / TURN_SECONDS)
    centre = np.array(quirks.centre)
    if point_time == "field" and quirks.time_scale and any(is_corrected(one, mount, centre) for one in sweeps):
        return replace(quirks, time_scale=0.0, time_shift=0.0, notes=(*quirks.notes, CORRECTED))
    return quirks


def is_corrected(sweep: Sweep, mount: Array, centre: Array | float = 0.0) -> bool:
    """Whether the elevations bunch better once some forward motion is taken back out."""
    xyz, chosen = sweep.sample(5000)
    reach = np.linalg.norm(xyz - centre, axis=1)
    near = (reach > _NEAR) & (reach < _FAR) & (abs(sweep.time[chosen]) < 1)
    xyz, times = np.ascontiguousarray((xyz[near] - centre).T, np.float32), sweep.time[chosen[near]]
    if len(times) < 500 or not times.any():
        return False
    way = np.outer(mount[0, :3], times).astype(np.float32)
    best = max(_crispness(xyz - np.float32(speed) * way) for speed in _SPEEDS)
    return best > _CLEARLY * _crispness(xyz)


def _crispness(xyz: Array, sectors: Array | int = 0) -> float:
    """Of (3, N) returns: 1 for evenly spread elevations. Each sector is taken by itself."""
    x, y, z = xyz
    sine = z / np.sqrt(x * x + y * y + z * z + 1e-9)
    bins = ((sine + 1) / _BIN).astype(int) + sectors * math.ceil(2 / _BIN / _BROAD) * _BROAD
    fine, broad = np.bincount(bins), np.bincount(bins // _BROAD)
    return float(_BROAD * (fine @ (fine - 1)) / max(broad @ (broad - 1), 1))


def _lasers_centre(sweep: Sweep, ground: float) -> Array:
    """Sector by sector, because a cloud in the vehicle's frame has often been corrected for motion too."""
    if not ground > -_HIGHEST_AXLE:
        return np.zeros(3)
    xyz = sweep.sample(6000)[0]
    reach = np.hypot(xyz[:, 0], xyz[:, 1])
    xyz = xyz[(reach > _NEAR) & (reach < 2 * _FAR)]
    sectors = ((np.arctan2(xyz[:, 1], xyz[:, 0]) / (2 * np.pi) + 0.5) * _SECTORS).astype(int)
    best = np.array([1.0, 0.0, ground + 1.8])
    for step, counts in ((0.4, (7, 2, 3)), (0.15, (2, 2, 2)), (0.05, (2, 2, 2))):
        grid = best + step * np.array(list(itertools.product(*(range(-n, n + 1) for n in counts))))
        best = max(grid, key=lambda centre: _crispness((xyz - centre).T, sectors))
    crisper = _crispness((xyz - best).T, sectors) > _CLEARLY * _crispness(xyz.T, sectors)
    return best if crisper or ground > -_LOWEST_SENSOR else np.zeros(3)


def _zigzags(sweep: Sweep, ground: Array, centre: Array) -> bool:
    x, y = sweep.x[ground] - centre[0], sweep.y[ground] - centre[1]
    order = np.lexsort([np.arctan2(y, x), sweep.ring[ground]])
    steps = abs(np.diff(np.log(np.hypot(x, y)[order] + 1e-3)))
    return len(steps) > 500 and bool(np.quantile(steps, 0.7) > _ZIGZAG)


def check_reflectivity(sweep: Sweep, settings: Sensors) -> None:
    if not (settings.intensity_max or intensity_max(sweep)):
        raise NoReflectivityError(f"{sweep.topic}: no return has an intensity above 0; check the driver")
    chosen = sweep.sample(20_000)[1]
    chosen = chosen[np.isfinite(sweep.intensity[chosen])]
    values = sweep.intensity[chosen[np.argsort(sweep.ring[chosen], kind="stable")]]
    if len(values) < 500 or not values.any():
        return
    if np.count_nonzero(np.diff(values)) < len(np.unique(sweep.ring[chosen])):
        held = "it never changes along a laser's trace"
    elif values.max() > 2 and ((values % 1 > 0) & (values % 1 < 0.21)).mean() > 0.9:
        held = "it looks like a ring number plus a time, as LOAM writes"
    else:
        return
    raise NoReflectivityError(
        f"{sweep.topic}: the intensity field holds no reflectivity: {held}; record the driver's own topic"
    )
