"""What the benchmarks share: scratch data, the real drives, and Markdown tables."""

import atexit
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from ground_refl_ros.process import spare_the_cores

USERS_ENVIRONMENT = dict(os.environ)  # for every command and node that is measured
spare_the_cores()  # For work in this process, as the command line does for its own.

from ground_refl_ros import build_map, load_config
from ground_refl_ros.simulation.drive import Simulation, record

HERE = Path(__file__).resolve().parent
OUT = HERE / "out"
SHARED = HERE.parents[1] / "shared" / "data"
REAL = ("town", "stop", "carpark") if SHARED.is_dir() else ()
SCRATCH = Path(tempfile.mkdtemp(prefix="ground-refl-benchmark-"))
atexit.register(shutil.rmtree, SCRATCH, ignore_errors=True)
logging.getLogger("ground_refl_ros").setLevel(logging.ERROR)
if not REAL:
    print(f"There are no real drives in {SHARED}, so only simulated ones are measured.", file=sys.stderr)


def real_bag(drive: str, *options: str) -> Path:
    path = SCRATCH / "".join([drive, *options])
    if not path.exists():
        subprocess.run([sys.executable, SHARED / "make_bag.py", drive, path, *options], check=True)
    return path


def simulated_bag(name: str, simulation: Simulation) -> Path:
    record(simulation, SCRATCH / name)
    return SCRATCH / name


def mapped(bag: Path, method: str = "fused") -> Path:
    path = bag.with_name(f"{bag.name}.{method}.map")
    build_map(bag, path, config=load_config(overrides={"mapping.method": method}))
    return path


def table(title: str, header: list[str], rows: list[list[object]]) -> None:
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
