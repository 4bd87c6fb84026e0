"""What the benchmarks share: scratch data, the real drives, and Markdown tables."""

import atexit
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

from ground_refl_ros.process import tune_process

USERS_ENVIRONMENT = dict(os.environ)  # for every command and node that is measured
tune_process()  # For work in this process, as the command line does for its own.

from ground_refl_ros import build_map, load_config
from ground_refl_ros.simulation.drive import Simulation, record

HERE = Path(__file__).resolve().parent
OUT = HERE / "out"
SHARED = HERE.parents[1] / "shared" / "data"
REAL = ("town", "stop", "carpark") if SHARED.is_dir() else ()
SCRATCH = Path(tempfile.mkdtemp(prefix="ground-refl-benchmark-"))
# A child's own peak: the one that wait4 gives starts from its parent's size.
PEAK = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]))\n"
COMMAND = "from ground_refl_ros.cli.main import main; main()"
atexit.register(shutil.rmtree, SCRATCH, ignore_errors=True)
logging.getLogger("ground_refl_ros").setLevel(logging.ERROR)
if not REAL:
    print(f"There are no real drives in {SHARED}, so only simulated ones are measured.", file=sys.stderr)


def measured(script, *arguments):
    """Seconds from start to exit, and peak megabytes."""
    began = time.perf_counter()
    command = [sys.executable, "-c", PEAK + script, *map(str, arguments)]
    done = subprocess.run(command, check=True, capture_output=True, env=USERS_ENVIRONMENT)
    return time.perf_counter() - began, int(done.stdout.split()[-1]) / 1024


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
    if path.exists():
        return path
    build_map(bag, path, config=load_config(overrides={"mapping.method": method, "mapping.refine": "never"}))
    return path


def table(title: str, header: list[str], rows: Iterable[list[object]]) -> None:
    print(f"\n{title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
