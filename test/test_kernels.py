"""When a stored kernel is used, and when it is not."""

import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT

SOURCES = {
    "__init__": "",
    "base": "UNIT = 1000\nUNUSED = 5",
    "sizes": "import numpy as np\nfrom small.base import UNIT\nLARGE = 2 * UNIT\nTABLE = np.full(5000, 300)",
    "pairs": "from collections import namedtuple\nPair = namedtuple('Pair', 'low high')",
    "helper": "from small.kernels import inlined\n@inlined\ndef tens(n):\n    return 10 * n",
    "inner": "from small.helper import tens\nfrom small.kernels import kernel\n@kernel\ndef forty(): return tens(4)",
    "outer": """
from small import sizes
from small.inner import forty
from small.kernels import announcing_compilation, kernel
from small.pairs import Pair
from small.sizes import LARGE

@kernel
def total(pair):
    return LARGE + sum([sizes.TABLE[2500] for _ in range(1)]) + forty() + pair.low

def run():
    with announcing_compilation(lambda _: print("compiled", end=" ")):
        print(total(Pair(5, 6)), end="")
""",
}


def run(folder):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", "from small.outer import run; run()"]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    (folder / "small").mkdir()
    shutil.copy(ROOT / "ground_refl_ros" / "kernels.py", folder / "small")
    for name, text in SOURCES.items():
        (folder / "small" / f"{name}.py").write_text(text)
    assert run(folder) == "compiled 2345"
    return folder


@pytest.mark.parametrize(
    ("module", "old", "new", "printed"),
    [
        ("base", "UNUSED = 5", "UNUSED = 6", "2345"),
        ("base", "UNIT = 1000", "UNIT = 2000", "compiled 4345"),
        ("sizes", "300)", "300)\nTABLE[2500] = 700", "compiled 2745"),
        ("inner", "tens(4)", "tens(5)", "compiled 2355"),
        ("helper", "10 * n", "20 * n", "compiled 2385"),
        ("pairs", "low high", "high low", "compiled 2346"),
        ("kernels", '"nogil": True', '"nogil": False', "compiled 2345"),
    ],
)
def test_a_kernel_is_compiled_anew_just_when_what_it_is_made_of_changes(tmp_path, installed, module, old, new, printed):
    shutil.copytree(installed, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "small" / f"{module}.py"
    path.write_text(path.read_text().replace(old, new))
    assert run(tmp_path) == printed


@pytest.mark.parametrize(("old", "new"), [("Pair", "Couple"), ("pairs", "couples")], ids=["class", "module"])
def test_an_upgrade_may_rename_what_a_stored_kernel_takes(tmp_path, installed, old, new):
    shutil.copytree(installed, tmp_path, dirs_exist_ok=True)
    for path in list((tmp_path / "small").glob("*.py")):
        path.write_text(path.read_text().replace(old, new))
        path.rename(path.with_name(path.name.replace(old, new)))
    assert [run(tmp_path), run(tmp_path)] == ["compiled 2345", "2345"]
