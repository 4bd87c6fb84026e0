"""Whether `calibrate` is honest: over drives that are drawn at random, how often the truth lies within its 3 sigma.

calibration.py [DRIVES [FIRST SEED]]
"""

import re
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

import common
from ground_refl_ros import load_config
from ground_refl_ros.findings import AXES
from ground_refl_ros.sensing import rigid
from ground_refl_ros.simulation.drive import Simulation, write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.scenes import SCENES, Vehicle

PLACES = ("urban", "cruise", "highway", "curved", "stop", "block", "block")
FLAWS = ((), ("tape",), ("tape", "clock"), ("wander",), ("tape", "clock", "wander"), ("tape", "drift"), ("guess",))


def drawn(seed):
    random = np.random.default_rng(seed)
    scene = SCENES[name := random.choice(PLACES)]
    road = scene.road._replace(seed=seed, heading=random.uniform(0, 6))
    scene = replace(scene, road=road, seconds=random.choice([3.0, 5.0, 8.0, 12.0]), start=random.uniform(0, 50))
    flaws = FLAWS[random.integers(len(FLAWS))]
    return Simulation(scene, Vehicle(sensors=int(random.integers(1, 3))), Flaws(flaws, seed)), (name, *flaws)


def trial(seed):
    """Rows of the axis, the error, the error as given, and the stated sigma or NaN; in metres, degrees and ms."""
    (drive, words), bag = drawn(seed), common.SCRATCH / str(seed)
    write_bag(bag, drive.messages())
    command = [sys.executable, "-m", "ground_refl_ros", "calibrate", bag, "--out", out := bag.with_suffix(".yaml")]
    subprocess.run(command, check=True, capture_output=True, env=common.USERS_ENVIRONMENT)
    shutil.rmtree(bag)
    config = load_config(out)
    sigmas = [
        float(one or "nan") for one in re.findall(r"(?:\+- ([\d.]+) \w+|not shown by this drive)\n", out.read_text())
    ]

    def errors(mounts, clock):
        found = [1e3 * (clock + drive.clock_lead)]
        for frame, true in drive.mounts.items():
            ours, true = rigid.transform(mounts[frame]), rigid.transform(true)
            turn = Rotation.from_matrix(ours[:3, :3] @ true[:3, :3].T)
            found += [*(ours[:3, 3] - true[:3, 3]), *turn.as_rotvec(degrees=True)]
        return found

    axes = [6, *list(range(6)) * len(drive.mounts)]
    rows = np.column_stack(
        [axes, errors(config.mounts, config.poses.time_offset), errors(drive.given_mounts, 0), sigmas]
    )
    print(seed, *words, f"{drive.scene.seconds:g} s", np.round(rows[:, 1] / rows[:, 3], 1).tolist(), file=sys.stderr)
    return rows


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(50, 0)[len(sys.argv) - 1 :])
    with ProcessPoolExecutor(2) as pool:
        axis, error, given, sigma = np.vstack(list(pool.map(trial, range(first, first + count)))).T
    rows = []
    for name, own in [*((name, axis == k) for k, name in enumerate([*AXES, "clock"])), ("All", axis >= 0)]:
        shown = own & np.isfinite(sigma)
        row = [name, f"{shown.sum()} of {own.sum()}", f"{(abs(error) <= 3 * sigma)[shown].sum()}"]
        sizes = (np.median(sigma[shown]), np.median(abs(error[shown]))) if shown.any() and name != "All" else ()
        rows.append(row + ([f"{one:.3f}" for one in sizes] or ["", ""]))
    common.table(f"{count} drives", ["Value", "Shown", "Within 3 sigma", "Median sigma", "Median error"], rows)
