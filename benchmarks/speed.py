"""Speed and memory, each against its peer in the same run: `speed.py [PART...] [FOLDER]`.

The parts are `field`, which needs the FOLDER of field.py and `pip install kiss-icp`, `flawed`, `exact`, which needs the
repository's history, `revolutions`, `tiles`, `demo`, and `growth`, which needs 25 GB of scratch.
"""

import csv
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import small_gicp
from scipy import sparse
from scipy.sparse.linalg import spsolve

import common
from field import folder_of
from field_drives import find_drives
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
from surveys import NEVER, Surveys

RELEASE = "45782ba"
KISS_ICP = """
import sys
import numpy as np
from kiss_icp.config import KISSConfig
from kiss_icp.kiss_icp import KissICP
from pypcd4 import PointCloud
config = KISSConfig()
config.data.min_range, config.mapping.voxel_size = 3.0, 1.0
odometry = KissICP(config)
for path in sys.argv[1:]:
    points = PointCloud.from_path(path).pc_data
    times = points["timestamp"] if "timestamp" in points.dtype.names else np.zeros(0)
    xyz = np.column_stack([points[axis] for axis in "xyz"]).astype(float)
    odometry.register_frame(xyz, (times - times.min()) / np.ptp(times) if len(times) else times)
"""  # A program of its own, so that it is not charged with this package's imports.


def map_once(recording, *options, script=common.COMMAND):
    shutil.rmtree(out := common.SCRATCH / "timed", ignore_errors=True)
    os.sync()
    return common.measured(script, "map", recording, "--out", out, *options)


def race(job, ours, peer, theirs, rounds=3):
    """A row, from the medians of alternating runs. Each gives its seconds and its megabytes."""
    (own, peak), (other, _) = np.median([(ours(), theirs()) for _ in range(rounds)], axis=0)
    return [job, f"{own:.1f} s", f"{peer}, {other:.1f} s", f"{own / other:.2f}", f"{peak:.0f}"]


def drive_of(seconds):
    return common.simulated_bag(f"{seconds}s", Simulation(replace(SCENES["cruise"], seconds=seconds), Vehicle()))


def field():
    for root in filter(Path.is_dir, map(Path, sys.argv[1:])):
        for drive in (one for one in find_drives(root) if not one.name.startswith("riverside")):
            folder = folder_of(drive)
            files = drive.files if folder == drive.folder else sorted(folder.iterdir())
            ours, theirs = partial(map_once, folder), partial(common.measured, KISS_ICP, *files)
            yield race(f"`{drive.name}`", ours, "KISS-ICP", theirs, 3 if len(files) < 200 else 1)


def flawed():
    with Surveys(SCENES["block"]) as drive:
        bag = drive.bag(["tape", "clock", "wander", "steps"])
        yield race("A flawed survey, 40 s", partial(map_once, bag), "`never`", partial(map_once, bag, *NEVER))


def exact():
    (release := common.SCRATCH / "release").mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE, "ground_refl_ros"], cwd=common.HERE.parent)
    subprocess.run(["tar", "x"], input=archive, cwd=release, check=True)
    script, bag = f"import sys; sys.path.insert(0, {str(release)!r}); {common.COMMAND}", drive_of(60)
    theirs = partial(map_once, bag, script=script)
    theirs()  # It compiles its kernels.
    yield race("An exact survey, 60 s", partial(map_once, bag), f"Release {RELEASE}", theirs, 5)
    shutil.rmtree(bag)


def demo():
    script = f"import os; os.environ['NUMBA_CACHE_DIR'] = {str(common.SCRATCH / 'kernels')!r}; {common.COMMAND}"
    run = partial(common.measured, script, "demo", "--out", common.SCRATCH / "demo")
    yield race("The first demo", run, "The second", run, 1)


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
        f"{ours / plain:.2f}",
        "",
    ]


def tiles():
    yield one_tile(common.mapped(drive_of(20)), "simulated")
    if common.REAL:
        yield one_tile(common.mapped(common.real_bag("town")), "`town`")


def clouds_of(bag, poses):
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
    for xyz, pose in clouds_of(visit, np.loadtxt(f"{visit}.tum")):
        pose[:2, 3] += 0.05  # It starts as near as a tracker would.
        began = time.perf_counter()
        small_gicp.align(target, small_gicp.preprocess_points(xyz, 0.25, num_threads=1)[0], tree, pose, num_threads=1)
        yield 1e3 * (time.perf_counter() - began)


def localization(name, survey, visit, *options):
    path = common.mapped(survey)
    world = [xyz @ pose[:3, :3].T + pose[:3, 3] for xyz, pose in clouds_of(survey, np.loadtxt(f"{survey}.tum"))]
    target, tree = small_gicp.preprocess_points(np.concatenate(world[::2]), 0.25, num_threads=1)
    os.sync()
    runs, out = [], common.SCRATCH / "out"
    for _ in range(3):
        peak = common.measured(common.COMMAND, "localize", visit, "--map", path, "--out", out, *options)[1]
        with (out / "matches.csv").open() as file:
            times = [float(row["milliseconds"]) for row in csv.DictReader(file)]
        runs.append(
            [
                np.mean(times),
                np.quantile(times, 0.99),
                np.mean(list(islice(gicp_times(visit, target, tree), len(times)))),
            ]
        )
    ours, worst, theirs = np.median(runs, axis=0)
    spent = f"{ours:.1f} ms (99th percentile {worst:.0f})"
    return [f"A revolution, {name}", spent, f"small_gicp, {theirs:.0f} ms", f"{ours / theirs:.2f}", f"{peak:.0f}"]


def revolutions():
    simulated = (Simulation(SCENES["cruise"], Vehicle(number)) for number in (1, 2))
    yield localization("simulated", *(common.simulated_bag(f"vehicle{k}", one) for k, one in enumerate(simulated)))
    for name in common.REAL:
        bags = common.real_bag(name, "--lasers", "even"), common.real_bag(name, "--drift")
        yield localization(f"`{name}`", *bags)
        if name == "town":
            yield localization("`town`'s first 3 s", *bags, "--end", 3)


def growth():
    (seconds, peak), (short_seconds, short_peak) = (map_once(drive_of(length)) for length in (600, 60))
    against = f"60 s of it, {short_seconds:.1f} s and {short_peak:.0f} MB"
    yield ["An exact survey, 600 s", f"{seconds:.1f} s", against, f"{seconds / short_seconds:.1f}", f"{peak:.0f}"]


if __name__ == "__main__":
    subprocess.run([sys.executable, "-m", "ground_refl_ros", "compile"], check=True, capture_output=True)
    parts = field, flawed, exact, revolutions, tiles, demo, growth
    chosen = [part for part in parts if part.__name__ in sys.argv] or parts
    rows = (row for part in chosen for row in part())
    common.table("Speed", ["Job", "This package", "Against", "Ratio", "Peak memory, MB"], rows)
