"""What `map` would make of a drive, found by reading it through and writing nothing."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from ground_refl_ros.mapping.sharpness import Agreement, Meter
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.steps import find_steps
from ground_refl_ros.sensing.trajectory import is_flat
from ground_refl_ros.workflows.sharpness import PieceAgreement, Sharpness
from ground_refl_ros.workflows.workers import runner


def navigation_of(drive: Drive) -> str:
    motion = drive.motion
    if not motion.has_frame:
        return "none: LiDAR odometry, so the map has no georeference"
    source = motion.poses + (f", geodetic from {drive.fix.tolist()}" if drive.fix is not None else "")
    return f"{source}; {motion.reason}, so they guide LiDAR odometry" if motion.by_lidar else source


def foresee(drive: Drive) -> tuple[Sharpness | None, list[str]]:
    """Its sharpness as given, where it has poses to be judged by, and what would be warned of or mended."""
    dropped, stretches, used = Counter[str](), list[PieceAgreement](), 0
    with runner() as run:
        for piece, found in zip(drive.pieces(), run(_read, ((drive, one) for one in drive.pieces())), strict=True):
            stretches += [PieceAgreement(str(piece), one) for one in found[0]]
            dropped, used = dropped + found[1], used + found[2]
    problems = [*drive.notes, *(f"{why}: {count} of its sweeps" for why, count in dropped.most_common(5))]
    if drive.motion.by_lidar:
        return None, [*problems, f"{drive.motion.reason}; LiDAR odometry makes up for that"]
    sharpness = Sharpness(stretches)
    problems += [f"it is blurred as given ({sharpness}); map tries to mend that"] * sharpness.blurred
    problems += ["no sweep has both poses and ground"] * (not used)
    return sharpness, [*problems, *_faults_of_poses(drive, sharpness)]


def _read(drive: Drive, piece: int) -> tuple[list[Agreement], Counter[str], int]:
    meter, dropped, used = Meter(), Counter[str](), 0
    if drive.motion.by_lidar:
        return [], dropped, sum(1 for _ in drive.sweeps(piece, dropped=dropped))
    for points in drive.ground_of_piece(piece, dropped):
        meter.add(points)
        used += bool(len(points.xyz))
    return meter.agreements(), dropped, used


def _faults_of_poses(drive: Drive, sharpness: Sharpness) -> Iterator[str]:
    rows = drive.all_poses()
    rows = rows[(rows[:, 0] > drive.stamp - 1) & (rows[:, 0] < drive.stamp + drive.seconds + 1)]
    if len(gaps := drive.gaps()):
        yield f"the poses have {len(gaps)} gaps, the first at {gaps[0, 0]:.1f} s; map bridges them by LiDAR odometry"
    if len(rows) > 2 and len((steps := find_steps(rows[:, 0], rows[:, 1:4])).times):
        size = np.linalg.norm(steps.moves, axis=1).max()
        yield f"the poses step {len(steps.times)} times, by up to {size:.2f} m; map takes the steps out"
    if sharpness.poor and is_flat(rows):
        yield f"{drive.motion.reason}; map tries LiDAR odometry in their place"
