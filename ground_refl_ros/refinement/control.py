"""A map tied to surveyed points: moved as a whole, and then bent through those that agree."""

from collections.abc import Sequence

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.fitting import level_fit
from ground_refl_ros.refinement.site_graph import Pin, Ways, place
from ground_refl_ros.refinement.ways import Way
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store.site import Link

_SIGMAS = 4.0
_DRIFT = 0.005  # share of the way between two points by which a map's shape may be off
_SPREAD, _TURNED = 0.1, 0.03  # share of the map that points must span to turn it whole, or else the least radians


def pin_to(ways: Ways, place: Array, target: Array, sigma: float, reach: float) -> Pin | None:
    """To the node that is nearest to a place on the map, if any is within reach. Heights may be NaN."""
    gaps = {drive: np.linalg.norm(np.nan_to_num(way.poses.position - place), axis=1) for drive, way in ways.items()}
    drive = min(gaps, key=lambda one: gaps[one].min(), default="")
    if not drive or gaps[drive].min() > reach:
        return None
    pose = ways[drive].poses[node := int(gaps[drive].argmin())]
    return Pin(drive, node, pose.inverse().apply(np.where(np.isnan(place), pose.position, place)), target, sigma)


def tie_down(ways: Ways, links: Sequence[Link], pins: Sequence[Pin], *, free: bool) -> tuple[dict[str, Way], Array]:
    """The drives, and which pins hold them. `free` says that no part of the map is fixed."""
    places, targets = np.array([one.place(ways) for one in pins]), np.array([one.target for one in pins])
    used = agreeing(places, targets, np.array([one.sigma for one in pins]))
    if not used.any():
        return dict(ways), used
    if free:
        extent = np.hypot(*np.ptp(np.vstack([way.poses.xy for way in ways.values()]), axis=0))
        move = _fit(places[used], targets[used])
        if np.hypot(*np.ptp(places[used, :2], axis=0)) < _SPREAD * extent and abs(move.heading()) < _TURNED:
            middle = places[used].mean(axis=0)
            move = Pose.shifted(*(move.apply(middle) - middle))
        ways = {drive: way.moved(move) for drive, way in ways.items()}
    return place(ways, links, [one for one, kept in zip(pins, used, strict=True) if kept]), used


def agreeing(places: Array, targets: Array, sigmas: Array) -> Array:
    """Which points are left when each that the others contradict has gone. Of two that differ, neither is."""
    used = np.ones(len(places), bool)
    while used.sum() > 1:
        trials = {int(k): used & (np.arange(len(used)) != k) for k in np.flatnonzero(used)}
        misses = {k: _misses(places, targets, others, k) for k, others in trials.items()}
        usual = {k: np.sqrt(np.mean(misses[k][others] ** 2)) for k, others in trials.items()}
        excess = {}
        for k, others in trials.items():
            nearest = np.linalg.norm(places[others, :2] - places[k, :2], axis=1).min()
            allowed = _SIGMAS * max(np.hypot(sigmas[k], np.median(sigmas[others])), usual[k]) + _DRIFT * nearest
            excess[k] = misses[k][k] / allowed
        if not (contradicted := [k for k in trials if excess[k] > 1]):
            break
        used = trials[min(contradicted, key=lambda k: usual[k])] if used.sum() > 2 else np.zeros_like(used)
    return used


def _misses(places: Array, targets: Array, fitted: Array, tried: int) -> Array:
    """Metres, for every point. One point cannot tell the turn, so then the tried one does."""
    move = _fit(places[fitted], targets[fitted])
    if fitted.sum() == 1:
        both = fitted | (np.arange(len(fitted)) == tried)
        turned = Pose.of(np.zeros(3), _fit(places[both], targets[both]).rotation)
        move = _fit(turned.apply(places[fitted]), targets[fitted]).compose(turned)
    gaps = move.apply(places) - targets
    gaps[:, 2] *= np.isfinite(targets[fitted, 2]).any()
    misses: Array = np.linalg.norm(np.nan_to_num(gaps), axis=1)
    return misses


def _fit(places: Array, targets: Array) -> Pose:
    rises = targets[:, 2] - places[:, 2]
    rise = np.nanmean(rises) if np.isfinite(rises).any() else 0.0
    return level_fit(places, np.column_stack([targets[:, :2], places[:, 2] + rise]), np.ones(len(places)), None)
