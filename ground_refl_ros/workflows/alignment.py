"""Registers a drive to the map before it is merged, so that the INS's error does not double the lines."""

import functools

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ground_refl_ros.errors import InputError, log
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.localizer import TRACKING, Estimate
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.progress import Progress
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.localization import follow

_SMOOTHING = 0.4  # seconds
_LEAST_MATCHES = 3


def find_correction(drive: Drive, folder: MapFolder, progress: Progress) -> Array:
    """Rows of t, dx, dy, dz, dyaw. Between confirmed matches it is interpolated, and past the ends it is held."""
    load = functools.lru_cache(8)(folder.tile)

    def rise(estimate: Estimate, points: GroundPoints) -> float:
        """How far the map's ground lies above this sweep's."""
        xyz = points.xyz[:: len(points.xyz) // 60 + 1]
        cells = np.floor(
            [estimate.correction.position_at(points.stamp, one) / folder.resolution for one in xyz]
        ).astype(int)
        tiles = [load((x // TILE, y // TILE)) for x, y in cells]
        steps = [
            tile.height[y % TILE, x % TILE] - z for tile, (x, y), z in zip(tiles, cells, xyz[:, 2], strict=True) if tile
        ]
        return float(np.nanmedian(steps)) if np.isfinite(steps).any() else np.nan

    rows, total = [], 0
    for estimate, _, points in follow(drive, folder, progress):
        total += 1
        if estimate.state == TRACKING:
            shift = estimate.pose[:2] - estimate.ins[:2]
            rows.append([estimate.stamp, *shift, rise(estimate, points), estimate.correction.state[2]])
    if len(rows) < _LEAST_MATCHES:
        raise InputError(
            f"{drive.bag.path} cannot be aligned: nowhere does it fit the map; if it covers new ground only, map it "
            "without --align, and if its poses are far off, set localization.initial_pose"
        )
    if len(rows) < 0.8 * total:
        log.warning(
            "%s fits the map for %d of %d revolutions; the rest keeps the nearest correction",
            drive.bag.path,
            len(rows),
            total,
        )
    table = np.array(rows)
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    known = np.isfinite(table[:, 3])
    table[:, 3] = np.interp(table[:, 0], table[known, 0], table[known, 3]) if known.any() else 0
    if abs(table[:, 4]).max() < 0.02:  # A turned frame makes the shift follow the path, which must not be smoothed.
        table[:, 1:] = gaussian_filter1d(
            table[:, 1:], _SMOOTHING / np.median(np.diff(table[:, 0])), axis=0, mode="nearest"
        )
    return table
