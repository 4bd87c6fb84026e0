import ast
import re
import subprocess
import sys

import ground_refl_ros
from helpers import ROOT

# Each may import only from those before it.
LAYERS = [
    "limits", "process", "printing", "errors", "kernels", "progress", "jobs", "textfiles", "findings", "config",
    "sensing", "odometry", "vehicle", "recordings", "mapping", "store", "localization", "refinement", "markings",
    "roads", "simulation", "export", "report", "workflows", "api", "cli", "nodes", "__init__", "__main__",
]  # fmt: skip


def imports():
    for path in (ROOT / "ground_refl_ros").rglob("*.py"):
        layer = path.relative_to(ROOT / "ground_refl_ros").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in node.names:
                    yield path, layer, f"{node.module}.{name.name}" if isinstance(node, ast.ImportFrom) else name.name


def test_imports_run_one_way():
    for path, layer, name in imports():
        if name.startswith("ground_refl_ros."):
            assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(layer), (path, name)


def test_only_the_nodes_import_ros():
    assert {layer for _, layer, name in imports() if re.match(r"rclpy|launch|tf2|\w+_(msgs|srvs)", name)} == {"nodes"}


def test_the_simulator_shares_no_geometry_with_the_mapper():
    used = {name.rpartition(".")[0] for _, layer, name in imports() if layer == "simulation"}
    assert {name for name in used if re.search("sensing|mapping|localization", name)} == {
        "ground_refl_ros.sensing.messages"
    }


def test_help_imports_nothing_heavy():
    script = "import sys, ground_refl_ros.cli.main; sys.exit(bool({'numpy', 'numba', 'cv2'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_public_api_is_documented():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in ground_refl_ros.__all__ if f"`{name}" not in text] == []
