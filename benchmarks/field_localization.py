"""Public real drives, localized from their clouds alone: `field_localization.py FOLDER [DRIVE...]`.

A drive's even lasers make its map. Its odd ones start at three places, on that map and on those of the other drives.
"""

import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import small_gicp

import common
from field import NO_RINGS, folder_of, mapped, with_rings
from field_drives import find_drives, read_cloud, true_rings, write_folder
from ground_refl_ros import Config
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.localization import follow

SWEEPS = 40  # of a start
SECOND_PASS, NEAR_IT = "004501.bin", np.s_[45:66:5]  # a sweep of `lane`'s road, minutes later; the sweeps about there


def half(drive, parity):
    return folder_of(drive, lambda points: with_rings(points)[true_rings(points) % 2 == parity])


def even_map(drive):
    run = mapped(folder := half(drive, 0))
    shutil.rmtree(folder)
    return run


def sensor_poses(estimates, points):
    return Pose(np.array([one.pose.matrix for one in estimates])).compose(Pose(points.mount))


def visited(drive, runs):
    """A row of the table."""
    own, found, tracking, errors, within, elsewhere = runs[drive.name], [], [], [], [], 0
    for start in np.linspace(5, len(drive.files) - SWEEPS - 5, 3).astype(int):
        opened = open_drive(half(drive[start : start + SWEEPS], 1), Config())
        estimates, _, points = zip(*follow(opened, MapFolder.open(own.path)), strict=True)
        stamps, states = np.array([[one.stamp, one.state == "tracking"] for one in estimates]).T
        found.append(stamps[states.argmax()] - stamps[0] if states.any() else np.inf)
        tracking += [*states[states.argmax() :]]
        true, covered = own.sensor_poses(stamps)
        misses = (sensor_poses(estimates, points[0])[covered].xy - true.xy)[..., None]
        covariances = np.array([one.covariance[:2, :2] for one in estimates])[covered]
        within += list((misses * np.linalg.solve(covariances, misses)).sum(axis=(1, 2)) < 9)
        errors += [*np.linalg.norm(misses, axis=(1, 2))[states[covered] > 0]]
        for other in runs.keys() - {drive.name}:
            localizer = Localizer(MapFolder.open(runs[other].path), Config().localization)
            answers = filter(None, (localizer.add(one, None) for one in points))
            elsewhere += sum(one.state == "tracking" or np.trace(one.covariance) < 100 for one in answers)
            localizer.stop_seeking()
    metres = (f"{100 * one:.1f}" for one in (np.sqrt(np.mean(np.square(errors))), max(errors, default=np.nan)))
    return [
        f"`{drive.name}`",
        f"{max(found):.1f}",
        f"{np.mean(tracking):.0%}",
        *metres,
        f"{np.mean(within):.0%}",
        elsewhere,
    ]


def second_pass(lane, path):
    """The one sweep is repeated, as by a vehicle that stands. ICP starts from the pose of the sweep that is nearest."""
    run, cloud, stamps = mapped(folder_of(lane)), read_cloud(path), 1.4e9 + np.arange(20) / 10
    folder = write_folder(common.SCRATCH / "again", stamps, [cloud] * len(stamps))
    estimates, _, points = zip(*follow(open_drive(folder, Config()), MapFolder.open(run.path)), strict=True)
    ours, poses = sensor_poses(estimates, points[0])[-1], run.sensor_poses(lane.stamps)[0]

    def xyz(one):
        return np.column_stack([one[axis] for axis in "xyz"]).astype(float)

    target = np.vstack([poses[k].apply(xyz(read_cloud(lane.files[k]))) for k in np.arange(len(lane.files))[NEAR_IT]])
    icp = poses[55].matrix
    for metres in (4.0, 1.0, 0.3):
        options = {"downsampling_resolution": metres / 3, "max_correspondence_distance": metres, "max_iterations": 50}
        icp = small_gicp.align(target, xyz(cloud), icp, **options).T_target_source
    offset = Pose(icp).offset_to(ours)
    print(
        f"\nThe second pass of `lane` is {estimates[-1].state}, {100 * np.hypot(*offset[:2]):.1f} cm from ICP's place,"
    )
    print(f"{100 * offset[2]:+.1f} cm from its height and {np.degrees(offset[3:]).round(2)} degrees from its turn")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    drives = [one for one in find_drives(Path(sys.argv[1]), sys.argv[2:]) if one.name not in NO_RINGS]
    with ProcessPoolExecutor(2) as pool:
        maps = dict(zip((one.name for one in drives), pool.map(even_map, drives), strict=True))
        rows = list(pool.map(visited, drives, [maps] * len(drives)))
    header = ["Drive", "Found after, s", "Then tracking", "RMS, cm", "Worst", "Within 3 sigma", "Sure on other maps"]
    common.table("Real: odd lasers on the even ones' map, three starts with no poses", header, rows)
    if (lane := next((one for one in drives if one.name == "lane"), None)) and (
        path := next(Path(sys.argv[1]).rglob(SECOND_PASS), None)
    ):
        second_pass(lane, path)
