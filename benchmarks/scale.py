"""A survey of many flawed drives, mapped and optimized on a local Dask cluster that loses a worker, and then visited.

Give the kilometres, which are 50 by default. It needs about 15 GB of scratch.
"""

import resource
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from multiprocessing import Pool

import numpy as np
import psutil

import common
import visits
from ground_refl_ros.simulation.drive import Simulation, write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.road import Road
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.folder import MapFolder

KILOMETRES = int(sys.argv[1]) if sys.argv[1:] else 50
STAGES, DRIVES = 5, 4  # each stage is one run of `map`, with so many drives
STAGE = 1000.0 * KILOMETRES / STAGES  # metres
OVERLAP = 100.0  # metres that a drive shares with the next
VISIT = 400.0  # metres that a later vehicle drives, over each place where two drives meet
ROAD = Road(seed=23, block_length=300.0 * KILOMETRES, block_width=200.0 * KILOMETRES, grade=0.01)
STREETS = replace(SCENES["block"], road=ROAD, speed=20.0)
KILLED_IN, KILLED_AFTER = 2, 20.0  # the stage, and seconds into it
MAP = common.SCRATCH / "city.map"


def record(number):
    metres = STAGE / DRIVES
    scene = replace(STREETS, start=number * metres, seconds=(metres + OVERLAP) / STREETS.speed)
    drive, later = Simulation(scene, Vehicle(1, 1), Flaws(["tape", "clock", "wander"], number)), 1000.0 * number
    drive.epoch += later
    drive.ins[:, 0] += later
    write_bag(path := common.SCRATCH / f"drive{number}", drive.messages())
    np.save(common.SCRATCH / f"drive{number}.npy", drive.truth[::20, :3] + [later, 0, 0])
    return path


def on_cluster(*words, kill):
    """Seconds, the peak megabytes of the command and of any worker, and what the command said."""
    command = [sys.executable, "-m", "ground_refl_ros", *words, "--workers", "2"]
    began, peaks, said = time.perf_counter(), {}, common.SCRATCH / "said"
    with said.open("w") as log:
        process = psutil.Popen(command, env=common.USERS_ENVIRONMENT, stdout=log, stderr=subprocess.STDOUT)
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = {one: one.memory_info().rss / 2**20 for one in (process, *process.children(recursive=True))}
            peaks |= {one.pid: max(size, peaks.get(one.pid, 0)) for one, size in sizes.items()}
            if kill and time.perf_counter() - began > KILLED_AFTER:
                max(sizes.keys() - {process}, key=sizes.get).kill()
                kill = False
        time.sleep(0.2)
    if process.returncode or kill:
        sys.exit(f"It failed, or ended before a worker was killed:\n{said.read_text()}")
    return time.perf_counter() - began, peaks.pop(process.pid), max(peaks.values()), said.read_text()


def megabytes(folder, pattern="*"):
    return sum(one.stat().st_size for one in folder.rglob(pattern) if one.is_file()) / 1e6


def error_of_place():
    """Of the drives' poses in the map, from their true ones."""
    folder, errors = MapFolder.open(MAP), []
    for drive, one in folder.drives().items():
        poses, true = np.loadtxt(folder.poses_path(drive)), np.load(common.SCRATCH / f"{one.name}.npy")
        poses = poses[(poses[:, 0] > true[0, 0]) & (poses[:, 0] < true[-1, 0])]
        errors.append(abs(poses[:, 1] + 1j * poses[:, 2] - np.interp(poses[:, 0], true[:, 0], true[:, 1:] @ [1, 1j])))
    errors = np.concatenate(errors)
    return f"{100 * np.sqrt(np.mean(errors**2)):.0f} cm RMS, {100 * errors.max():.0f} at the most"


def visit(start, metres):
    """From no first guess: the outcome, milliseconds for each revolution, and this process's peak megabytes."""
    scene = replace(STREETS, start=start, seconds=metres / STREETS.speed)
    drive = Simulation(scene, Vehicle(2, 1), Flaws(["unplaced"], round(start)))
    localizer, estimates, spent = visits.TimedLocalizer(MapFolder.open(MAP)), [], 0.0
    for points in visits.ground(drive):
        began = time.thread_time()
        estimates += filter(None, [localizer.add(points)])
        spent += time.thread_time() - began
    localizer.stop_seeking()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return visits.Outcome(estimates, drive.truth), 1e3 * spent / len(estimates), peak, localizer.searches[0]


def in_processes(function, *arguments):
    with Pool(2, maxtasksperchild=1) as pool:
        return pool.starmap(function, zip(*arguments, strict=True), 1)


def survey():
    rows, recorded = [], 0.0
    for stage in range(STAGES):
        bags, total = in_processes(record, range(stage * DRIVES, (stage + 1) * DRIVES)), (stage + 1) * STAGE / 1000
        seconds, caller, worker, said = on_cluster("map", *bags, "--out", MAP, kill=stage == KILLED_IN)
        print(said, file=sys.stderr)
        for bag in bags:
            recorded += megabytes(bag)
            shutil.rmtree(bag)
        search = np.mean([one[3] for one in in_processes(visit, [0.3 * STAGE, 0.6 * STAGE], [30.0] * 2)])
        sizes = (f"{megabytes(MAP, pattern) / total:.1f}" for pattern in ("*.tile", "*.piece", "*"))
        rows.append([f"{total:g}", f"{1000 * seconds / STAGE:.1f}", f"{caller:.0f}", f"{worker:.0f}", *sizes])
        rows[-1].append(f"{search:.1f}")
        print(rows[-1], file=sys.stderr)
    header = ["Map, km", "Adding, s/km", "Command, MB", "A worker, MB", "Tiles, MB/km", "Pieces", "All"]
    common.table("Mapping", [*header, "One search, s"], rows)
    print(f"\nThe map is {megabytes(MAP) / recorded:.1%} of its bags, which are {recorded / KILOMETRES:.0f} MB/km")
    drives = MapFolder.open(MAP).drives().values()
    refined = sum(bool(one.mounts) for one in drives)
    print(f"\n{refined} of {len(drives)} drives were refined, and {sum(one.sweeps for one in drives)} sweeps used")


def optimize():
    before = error_of_place()
    seconds, caller, worker, said = on_cluster("optimize", MAP, kill=True)
    print(said, file=sys.stderr)
    row = [f"{seconds / KILOMETRES:.1f}", f"{caller:.0f}", f"{worker:.0f}", f"{megabytes(MAP) / KILOMETRES:.1f}"]
    header = ["s/km", "Command, MB", "A worker, MB", "All, MB/km", "Error of place before", "After"]
    common.table("Optimizing", header, [[*row, before, error_of_place()]])


def crossing():
    starts = np.arange(STAGES * DRIVES) * STAGE / DRIVES + STAGE / DRIVES - VISIT / 2
    outcomes, spent, peaks, _ = zip(*in_processes(visit, starts, [VISIT] * len(starts)), strict=True)
    tracking = np.concatenate([one.states[one.errors.time >= one.found] == "tracking" for one in outcomes])
    off = np.concatenate([one.off[one.states == "tracking"] for one in outcomes])
    print(f"\n{len(starts)} starts, found after {max(one.found for one in outcomes):.1f} s at the most")
    print(f"and then tracking for {tracking.mean():.2%} of {len(tracking)} revolutions")
    print(f"{100 * np.sqrt((off**2).mean()):.0f} cm RMS from the truth, the map's own error included")
    print(f"and {100 * off.max():.0f} cm at the most; {np.mean(spent):.1f} ms a revolution, and {max(peaks):.0f} MB")


if __name__ == "__main__":
    survey()
    optimize()
    crossing()
