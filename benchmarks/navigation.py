"""Drives with poor poses or none, mapped as a user maps them. Name `block`, `loops` or `real` to run a part.

The peer needs `pip install kiss-icp`.
"""

import itertools
import sys
import time
from dataclasses import replace

import numpy as np
from pypcd4 import PointCloud
from scipy.spatial.transform import Rotation

import common
from ground_refl_ros import Config
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing.clouds import decode_cloud
from ground_refl_ros.sensing.layouts import CLOUD
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.judgement import MapAlignment
from ground_refl_ros.simulation.receiver import fixes_and_imu
from ground_refl_ros.simulation.road import Road, lap_length
from ground_refl_ros.simulation.scenes import SCENES
from surveys import NEVER, Surveys, mapped, real_halves, real_sharpness

SEEDS = (0, 1, 2)


def mounts_alone(drive):
    return drive.beside_clouds(itertools.islice(drive.true.navigation(), 1))


def kiss_icp_poses(bag, path):
    """On the first sensor, with motion correction and both cores."""
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    config, drive = KISSConfig(), open_drive(bag, Config())
    config.data.max_range, config.data.min_range, config.data.deskew, config.mapping.voxel_size = 70.0, 3.0, True, 0.5
    odometry, sensor, rows = KissICP(config), next(iter(drive.sensors.values())), []
    for sweep in (one for piece in drive.pieces() for one in drive.sweeps(piece, [sensor.topic])):
        xyz, chosen = sweep.sample(10**6)
        odometry.register_frame(xyz, (sweep.time[chosen] - sweep.time.min()) / np.ptp(sweep.time))
        body = sensor.mount @ odometry.last_pose @ np.linalg.inv(sensor.mount)
        rows.append([sweep.stamp, *body[:3, 3], *Rotation.from_matrix(body[:3, :3]).as_quat()])
    np.savetxt(path, rows, fmt="%.6f")
    return np.array(rows)


def block():
    with Surveys(SCENES["block"]) as drive:

        def row(name, runs, poses=None, before=0.0):
            results = [drive.judged(run, poses) for run in runs]
            worst = min(one.decibels for one in results), 100 * max(one.shape for one in results)
            return [name, *(f"{one:.1f}" for one in worst), f"{before + max(run.seconds for run in runs):.0f}"]

        alone = mounts_alone(drive)
        mapped(alone)  # Compiles the kernels, and brings the clouds into the page cache.
        receivers = [drive.beside_clouds(fixes_and_imu(drive.true, 0.5, seed)) for seed in SEEDS]
        rows = [
            row("The true poses", [mapped(drive.bag())]),
            row("None", [mapped(alone)]),
            row("Wheel odometry", [mapped(drive.bag(["odometry"]))]),
            row("A receiver and an IMU", [mapped(bag) for bag in receivers]),
        ]
        began, path = time.perf_counter(), common.SCRATCH / "kiss.tum"
        poses, seconds = kiss_icp_poses(alone, path), time.perf_counter() - began
        rows.append(row("KISS-ICP's, with `never`", [mapped(alone, "--poses", path, *NEVER)], poses, seconds))
    common.table("Round a block for 40 s", ["Poses", "dB", "Shape, cm", "Time, s"], rows)


def loops():
    rows, road = [], Road(seed=12, block_length=900.0, block_width=62.0)
    for name, surroundings in {"A town": "town", "Look-alike terraces": "terraces"}.items():
        scene = replace(SCENES["block"], road=road, surroundings=surroundings, speed=14.0, seconds=160.0)
        with Surveys(scene, sensors=1) as drive:
            run, truth = mapped(mounts_alone(drive)), drive.true.truth
            poses = np.loadtxt(next(run.path.glob("poses/*.tum")))
            closures = sum(one.facts["odometry"]["loops"] for one in run.drive.findings if "odometry" in one.facts)
            print(*run.drive.findings, sep="\n", file=sys.stderr)
            figures = 100 * seam(poses, truth), worst_error(poses, truth), run.seconds, run.megabytes
            rows.append([name, closures, *(f"{one:.1f}" for one in figures)])
    header = ["Surroundings", "Closures", "Between the visits, cm", "Worst place, m", "Time, s", "Peak MB"]
    common.table(f"No poses, 160 s round {lap_length(road):.0f} m", header, rows)


def seam(poses, truth):
    """The most that a pose of the second lap is off, seen from the nearest pose of the first."""
    poses = poses[::25]
    true = truth[np.searchsorted(truth[:, 0], poses[:, 0]).clip(0, len(truth) - 1)]
    true[:, 1:4] = np.transpose([np.interp(poses[:, 0], truth[:, 0], column) for column in truth.T[1:4]])
    apart = np.linalg.norm(true[:, None, 1:3] - true[:, 1:3], axis=2) + 1e3 * (poses[:, 0] - poses[:, :1] > -60)
    later = np.flatnonzero(apart.min(axis=1) < 5)
    earlier = apart.argmin(axis=1)[later]
    ours, theirs = (
        Pose.from_columns(one[earlier, 1:]).between(Pose.from_columns(one[later, 1:])) for one in (poses, true)
    )
    return np.linalg.norm((ours.position - theirs.position)[:, :2], axis=1).max()


def worst_error(poses, truth):
    turn, shift = MapAlignment.of_drive(poses, truth)
    true = np.interp(poses[:, 0], truth[:, 0], truth[:, 1] + 1j * truth[:, 2])
    return abs(turn * (poses[:, 1] + 1j * poses[:, 2]) + shift - true).max()


def clouds_alone(source):
    """A bag with nothing else in it, and a folder of PCD files."""
    bag, alone, folder = Bag(source), source.with_name(f"{source.name}.alone"), source.with_name(f"{source.name}.pcd.d")
    topics = [name for name, kind in bag.topics.items() if kind == CLOUD]
    write_bag(alone, ((one.received, one.topic, bag.message(one)) for one in bag.records(topics)))
    folder.mkdir()
    for record in bag.records(topics):
        sweep, fields = decode_cloud(bag.message(record), ""), ("x", "y", "z", "intensity", "ring", "time")
        columns = [getattr(sweep, name) for name in fields]
        PointCloud.from_points(columns, fields, [one.dtype.type for one in columns]).save(
            folder / f"{sweep.stamp:.6f}.pcd"
        )
    return alone, folder


def real():
    rows = []
    for drive in common.REAL:
        halves, whole = real_halves(drive), clouds_alone(common.real_bag(drive))[0]
        bags, folders = zip(*map(clouds_alone, halves), strict=True)
        figures = (f"{real_sharpness(one):.3f}" for one in (halves, bags, folders))
        run = mapped(whole)
        rows.append([f"`{drive}`", *figures, f"{run.seconds:.1f} of {run.drive.seconds:.1f}"])
    common.table("Real sharpness", ["Drive", "With poses and mounts", "Clouds alone", "PCD files", "Time, s"], rows)


if __name__ == "__main__":
    for part in (block, loops, real):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
