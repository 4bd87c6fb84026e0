"""Where a drive fits a map, as the localizer finds it."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from ground_refl_ros.errors import InputError, log
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.states import TRACKING
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.progress import Progress
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.workflows.localization import follow

_LEAST_MATCHES = 3


def overlaps(pieces: Sequence[Piece], others: Iterable[Piece]) -> list[range]:
    """The runs of a drive's pieces that touch the others' tiles."""
    mapped = {key for piece in others for key, block in piece.blocks.items() if block.inside}
    touching = np.array([int(piece.path.stem) for piece in pieces if not mapped.isdisjoint(piece.blocks)], int)
    runs = np.split(touching, np.flatnonzero(np.diff(touching) > 1) + 1)
    return [range(run[0], run[-1] + 1) for run in runs if len(run)]


def find_matches(drive: Drive, folder: MapFolder, progress: Progress, near: Sequence[range] = ()) -> Array:
    """Rows of t x y z qx qy qz qw: the vehicle in the map, at each revolution whose place is confirmed.

    The `near` pieces are tried first, where their poses put them. That costs nothing for the size of the map.
    """
    rows = [] if drive.config.localization.initial_pose else _matches(drive, folder, progress, near)
    if len(rows) < _LEAST_MATCHES:
        rows = _matches(drive, folder, progress, [None])
    if len(rows) < _LEAST_MATCHES:
        raise InputError(
            f"{drive.bag.path} cannot be aligned: nowhere does it fit the map; if it covers new ground only, map it "
            "without --align, and if its poses are far off, set localization.initial_pose"
        )
    log.info("%s fits the map for %d revolutions", drive.bag.path, len(rows))
    return np.array(rows)


def _matches(drive: Drive, folder: MapFolder, progress: Progress, runs: Sequence[range | None]) -> list[list[float]]:
    load = functools.lru_cache(8)(folder.tile)

    def rise(estimate: Estimate, points: GroundPoints) -> float:
        """How far the map's ground lies above this sweep's."""
        xyz = points.xyz[:: len(points.xyz) // 60 + 1]
        cells = np.floor(
            [estimate.correction.position_at(points.stamp, one[:2]) / folder.resolution for one in xyz]
        ).astype(int)
        tiles = [load((x // TILE, y // TILE)) for x, y in cells]
        steps = [
            tile.surface(tile.depth_at(z)).height[y % TILE, x % TILE] - z
            for tile, (x, y), z in zip(tiles, cells, xyz[:, 2], strict=True)
            if tile
        ]
        return float(np.nanmedian(steps)) if np.isfinite(steps).any() else np.nan

    return [
        [estimate.stamp, *Pose.shifted(0.0, 0.0, lift).compose(estimate.pose).columns()]
        for run in runs
        for estimate, _, points in follow(drive, folder, progress, near=run)
        if estimate.state == TRACKING and np.isfinite(lift := rise(estimate, points))
    ]
