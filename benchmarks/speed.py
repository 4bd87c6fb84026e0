"""Speed and memory, each against its reference in the same run. It needs small_gicp and about 25 GB of scratch.

Give `quick` to leave out the drive of ten minutes.
"""

import csv
import os
import shutil
import sys
import time
from dataclasses import replace

import numpy as np
import small_gicp
from scipy import sparse
from scipy.sparse.linalg import spsolve

import common
from ground_refl_ros import Config
from ground_refl_ros.mapping.perspectives import CELLS, SIDE
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing.clouds import decode_cloud
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.catalog import Catalog
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.reconstruction import compare_lasers, make_tile, read_blocks

BARE_READ = """
import sys
from pathlib import Path
from rosbags.highlevel import AnyReader
with AnyReader([Path(sys.argv[1])]) as reader:
    for connection, _, data in reader.messages():
        reader.deserialize(data, connection.msgtype)
"""


def map_once(bag, refine="never"):
    shutil.rmtree(f"{bag}.map", ignore_errors=True)
    os.sync()
    return common.measured(common.COMMAND, "map", bag, "--out", f"{bag}.map", "--set", f"mapping.refine={refine}")


def drive_of(seconds):
    return common.simulated_bag(f"{seconds}s", Simulation(replace(SCENES["cruise"], seconds=seconds), Vehicle()))


def mapping(bag):
    map_once(bag)  # Compiles the kernels, and brings the bag into the page cache.
    runs = [(common.measured(BARE_READ, bag), map_once(bag), map_once(bag, "auto")) for _ in range(5)]
    (read, _), *ours = np.median(runs, axis=0)
    rows = [
        [
            f"`map`, 60 s, `{mode}`",
            f"{seconds:.2f} s",
            f"bare read, {read:.2f} s",
            f"{seconds / read:.2f}",
            f"{peak:.0f} MB",
        ]
        for mode, (seconds, peak) in zip(("never", "auto"), ours, strict=True)
    ]
    return rows, ours[0]


def plain_tile(one):
    """The same screened Poisson problem, without levelling or denoising, in NumPy and SciPy."""
    edges, mean = np.zeros((2, 2, SIDE, SIDE)), np.zeros((2, SIDE, SIDE))
    for start, end in zip(one.starts, one.starts[1:], strict=False):
        image = np.full((SIDE, SIDE), np.nan)
        image.ravel()[one.cell[start:end]] = one.mean[start:end]
        mean += np.nan_to_num(image), np.isfinite(image)
        for k, axis in enumerate((1, 0)):
            step = np.diff(image, axis=axis, append=np.nan)
            edges[k] += np.nan_to_num(step), np.isfinite(step)
    matrix, right = sparse.diags(0.2 * mean[1].ravel()), 0.2 * mean[0].ravel()
    for (sums, counts), step in zip(edges, (1, SIDE), strict=True):
        difference = sparse.eye(CELLS, k=step) - sparse.eye(CELLS)
        matrix, right = (
            matrix + difference.T @ sparse.diags(counts.ravel()) @ difference,
            right + difference.T @ sums.ravel(),
        )
    seen = mean[1].ravel() > 0
    return spsolve(matrix.tocsr()[seen][:, seen].tocsc(), right[seen])


def best_of(function, times=5):
    def once():
        began = time.perf_counter()
        function()
        return time.perf_counter() - began

    return min(once() for _ in range(times))


def one_tile(path, name):
    catalog = Catalog(MapFolder.open(path))
    catalog.refresh()
    plan = max(
        catalog.plans.values(), key=lambda one: sum(block.entries for blocks in one.blocks.values() for block in blocks)
    )
    lasers = {leg: compare_lasers(catalog.legs[leg], "fused") for leg in plan.blocks}
    ours = best_of(lambda: make_tile(plan, lasers, catalog.folder.description))
    plain = best_of(lambda: plain_tile(read_blocks([block for blocks in plan.blocks.values() for block in blocks])), 3)
    return [
        f"Fullest tile, {name}",
        f"{1e3 * ours:.0f} ms",
        f"NumPy and SciPy, {1e3 * plain:.0f} ms",
        f"1 / {plain / ours:.1f}",
        "",
    ]


def revolutions(bag, poses):
    """Each revolution's returns from every sensor in the body's frame, and the body's pose."""
    drive, trajectory, clouds = open_drive(bag, Config()), Trajectory(0.6, poses), []
    for record in drive.bag.records(drive.sensors):
        sweep = decode_cloud(drive.bag.message(record), record.topic)
        mount, xyz = drive.sensors[record.topic].mount, np.column_stack([sweep.x, sweep.y, sweep.z])
        clouds.append(xyz[np.isfinite(sweep.x)] @ mount[:3, :3].T + mount[:3, 3])
        if len(clouds) == len(drive.sensors):
            yield np.concatenate(clouds), trajectory.at(np.array([sweep.stamp])).matrix[0]
            clouds = []


def gicp_times(visit, target, tree):
    for xyz, pose in revolutions(visit, np.loadtxt(f"{visit}.tum")):
        pose[:2, 3] += 0.05  # It starts as near as a tracker would.
        began = time.perf_counter()
        small_gicp.align(target, small_gicp.preprocess_points(xyz, 0.25, num_threads=1)[0], tree, pose, num_threads=1)
        yield 1e3 * (time.perf_counter() - began)


def localization(name, survey, visit):
    path = common.mapped(survey)
    world = [xyz @ pose[:3, :3].T + pose[:3, 3] for xyz, pose in revolutions(survey, np.loadtxt(f"{survey}.tum"))]
    target, tree = small_gicp.preprocess_points(np.concatenate(world[::2]), 0.25, num_threads=1)
    os.sync()
    runs, out = [], common.SCRATCH / "out"
    for _ in range(5):
        peak = common.measured(common.COMMAND, "localize", visit, "--map", path, "--out", out)[1]
        with (out / "matches.csv").open() as file:
            times = [float(row["milliseconds"]) for row in csv.DictReader(file)]
        runs.append([np.mean(times), np.quantile(times, 0.99), np.mean(list(gicp_times(visit, target, tree)))])
    ours, worst, theirs = np.median(runs, axis=0)
    spent = f"{ours:.1f} ms (99th percentile {worst:.0f})"
    return [f"A revolution, {name}", spent, f"small_gicp, {theirs:.0f} ms", f"{ours / theirs:.2f}", f"{peak:.0f} MB"]


def growth(short):
    bag = drive_of(600)
    seconds, peak = map_once(bag)
    read, kilometres = common.measured(BARE_READ, bag)[0], 600 * SCENES["cruise"].speed / 1000
    tiles, pieces = (
        sum(one.stat().st_size for one in bag.with_suffix(".map").rglob(name)) / 1e6 / kilometres
        for name in ("*.tile", "*.piece")
    )
    rows = [
        ["Time", f"{seconds:.1f} s", f"{seconds / short[0]:.1f}"],
        ["Peak memory", f"{peak:.0f} MB", f"{peak / short[1]:.2f}"],
    ]
    rows += [
        ["Bare read", f"{read:.1f} s", ""],
        ["Tiles", f"{tiles:.1f} MB/km", ""],
        ["With perspectives", f"{tiles + pieces:.0f} MB/km", ""],
    ]
    common.table("`map` of 600 s", ["", "Measured", "Ratio to 60 s"], rows)


if __name__ == "__main__":
    minute = drive_of(60)
    rows, short = mapping(minute)
    rows.append(one_tile(minute.with_suffix(".map"), "simulated"))
    shutil.rmtree(minute)
    pair = (
        common.simulated_bag(f"vehicle{number}", Simulation(SCENES["cruise"], Vehicle(number))) for number in (1, 2)
    )
    rows.append(localization("simulated", *pair))
    if common.REAL:
        rows.append(one_tile(common.mapped(common.real_bag("town")), "`town`"))
        rows.append(
            localization("`town`", common.real_bag("town", "--lasers", "even"), common.real_bag("town", "--drift"))
        )
    common.table("Speed", ["Job", "This package", "Reference", "Ratio", "Peak memory"], rows)
    if "quick" not in sys.argv:
        growth(short)
