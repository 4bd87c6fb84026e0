"""Time and memory for a very long pose file, and for small files that claim to be huge."""

from dataclasses import replace

import numpy as np

import common
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.scenes import SCENES, Vehicle

ROWS = 2_000_000
PCD = "FIELDS x y z intensity\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 900000000\nWIDTH 1\nPOINTS 1\nDATA binary\nxxxx"
ALIASES = "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12))
REFUSAL = "from ground_refl_ros.cli.main import main\ntry: main()\nexcept SystemExit as end: assert end.code == 1"

if __name__ == "__main__":
    drive, folder = Simulation(replace(SCENES["cruise"], seconds=4), Vehicle(sensors=1)), common.SCRATCH
    command = "map", common.simulated_bag("bag", drive), "--out", folder / "map"
    later = drive.truth[-1] + np.outer(range(1, ROWS - len(drive.truth) + 1), [0.005, 0.01, 0, 0, 0, 0, 0, 0])
    np.savetxt(folder / "long.tum", np.vstack([drive.truth, later]), fmt="%.6f")
    (folder / "clouds").mkdir()
    (folder / "clouds" / "1.pcd").write_text(PCD)
    (folder / "aliases.yaml").write_text(ALIASES)
    runs = {
        "A huge COUNT, refused": common.measured(REFUSAL, "map", folder / "clouds", *command[2:]),
        "Nested aliases, refused": common.measured(REFUSAL, *command, "--config", folder / "aliases.yaml"),
        "Two million poses, mapped": common.measured(common.COMMAND, *command, "--poses", folder / "long.tum"),
    }
    common.table(
        "Large inputs", ["Input", "s", "MB"], [[name, f"{s:.1f}", f"{mb:.0f}"] for name, (s, mb) in runs.items()]
    )
