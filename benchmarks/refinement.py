"""Flawed surveys, mapped as a user maps them. Name `flaws`, `hard`, `real` or `cost` to run a part."""

import sys
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

import common
from ground_refl_ros.simulation.road import Road
from ground_refl_ros.simulation.scenes import SCENES
from surveys import ALWAYS, NEVER, Surveys, mapped, real_halves, real_sharpness

SEEDS = (0, 1, 2)
ALL = ("tape", "clock", "wander", "steps")
FLAWED = {("yaw",): (0,), ("clock",): (0,)} | dict.fromkeys(
    [("tape",), ("guess",), ("wander",), ("steps",), ALL], SEEDS
)
HARD = {
    "Motorway with nothing beside it": SCENES["motorway"],
    "Tunnel": SCENES["tunnel"],
    "4 s with no turn": replace(SCENES["cruise"], seconds=4.0),
    "Heavy traffic": SCENES["traffic"],
}


def calibration_errors(run, flawed):
    """The worst mount angle in degrees, and the clock in milliseconds."""
    found = Rotation.from_matrix(np.array(run.drive.mounts)[:, :3, :3])
    true = Rotation.from_quat([mount[3:] for mount in flawed.mounts.values()])
    return np.degrees(abs((found * true.inv()).as_rotvec()).max()), 1e3 * abs(run.drive.clock + flawed.clock_lead)


def flaws():
    with Surveys(SCENES["block"]) as block:
        true = block.bag()
        mapped(true, *ALWAYS)  # Compiles the kernels, and brings the clouds into the page cache.
        plain, forced = (block.judged(mapped(true, *mode)) for mode in (NEVER, ALWAYS))
        moved = f"{100 * forced.displacement:.1f} from the truth"
        rows = [["None, with `always`", f"{plain.decibels:.1f}", f"{forced.decibels:.1f}", moved, "", "", ""]]
        for names, seeds in FLAWED.items():
            given = block.judged(mapped(block.bag(names), *NEVER)).decibels
            figures = []
            for seed in seeds:
                run = mapped(block.bag(names, seed))
                result, errors = block.judged(run), calibration_errors(run, block.flawed(names, seed))
                figures.append([-result.decibels, 100 * result.shape, *errors, run.seconds])
                print(names, seed, np.round(figures[-1], 3), file=sys.stderr)
            loss, shape, angle, clock, seconds = np.max(figures, axis=0)
            worst = f"{-loss:.1f}", f"{shape:.1f}", f"{angle:.3f}", f"{clock:.0f}", f"{seconds:.0f}"
            rows.append([", ".join(f"`{name}`" for name in names), f"{given:.1f}", *worst])
        header = ["Flaw", "As given, dB", "Refined, dB", "Shape, cm", "Mounts, degrees", "Clock, ms", "Time, s"]
        common.table("Round a block for 40 s; the worst seed", header, rows)
        never, auto = np.median([[mapped(true, *mode).seconds for mode in (NEVER, ())] for _ in range(3)], axis=0)
        print(f"\nA true survey takes {auto:.1f} s, and {never:.1f} s with never")


def hard():
    rows = []
    for name, scene in HARD.items():
        with Surveys(scene) as drive:
            true, flawed = drive.bag(), drive.bag(ALL[:3])
            runs = mapped(true, *NEVER), mapped(true), mapped(flawed, *NEVER), mapped(flawed)
            rows.append([name, *(f"{drive.judged(run).decibels:.1f}" for run in runs)])
    common.table("Hard scenes, dB", ["Scene", "True, `never`", "True", "Flawed, `never`", "Flawed"], rows)


def real():
    cases = {f"`{drive}`": (drive, ()) for drive in common.REAL}
    if common.REAL:
        cases["`town`, published poses"] = "town", ("--poses", common.SHARED / "drives" / "town_ins.tum")
    rows = [
        [name, *(f"{real_sharpness(real_halves(drive), *options, *mode):.3f}" for mode in (NEVER, ()))]
        for name, (drive, options) in cases.items()
    ]
    common.table("Real sharpness", ["Drive", "`never`", "`auto`"], rows)


def cost():
    scene = replace(SCENES["block"], road=Road(seed=12, block_length=1000.0, block_width=700.0), seconds=400.0)
    with Surveys(scene) as drive:
        run = mapped(drive.bag(ALL))
    print(f"\n400 s with all flaws take {run.seconds:.0f} s and {run.megabytes:.0f} MB:")
    print(*run.drive.findings, sep="\n")


if __name__ == "__main__":
    for part in (flaws, hard, real, cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
