"""What a ROS machine needs of the package's manifests, and the first start."""

import os
import re
import runpy
import subprocess
import sys
from importlib.metadata import requires
from unittest import mock
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement

from helpers import ROOT, ok

# Each is in ros/rosdistro, for Ubuntu and for Humble, Jazzy and Kilted. Look a key up there before adding it:
# rosdep gives up altogether at one that it does not know.
KNOWN_KEYS = """
    ament_index_python builtin_interfaces diagnostic_msgs geometry_msgs launch launch_ros nav_msgs rcl_interfaces rclpy
    ros2launch rosgraph_msgs rviz2 sensor_msgs sensor_msgs_py std_msgs std_srvs tf2_msgs tf2_ros_py velodyne_msgs
    visualization_msgs python3-hypothesis python3-matplotlib python3-numpy python3-opencv python3-pip python3-psutil
    python3-pyproj python3-pytest python3-scipy python3-venv python3-yaml
"""


def test_every_rosdep_key_has_been_looked_up():
    keys = {one.text for one in ElementTree.parse(ROOT / "package.xml").getroot() if one.tag.endswith("depend")}
    assert "rclpy" in keys
    assert keys <= set(KNOWN_KEYS.split())


def test_an_old_coverage_is_not_left_to_break_numba():
    assert any(re.fullmatch(r"coverage ?\(?>=7\.6\.1\)?", one) for one in requires("ground_refl_ros"))


@pytest.mark.parametrize("machine", ["x86_64", "aarch64"])
@pytest.mark.parametrize("python", ["3.10", "3.11", "3.12"])
def test_a_pre_release_of_gtsam_is_named_just_where_there_is_no_other(machine, python):
    with mock.patch.dict(sys.modules, setuptools=(setuptools := mock.Mock())):
        runpy.run_path(ROOT / "setup.py")
    listed = map(Requirement, setuptools.setup.call_args.kwargs["install_requires"])
    platform = {"platform_machine": machine, "python_version": python}
    (gtsam,) = (one for one in listed if one.name == "gtsam" and one.marker.evaluate(platform))
    assert bool(gtsam.specifier.prereleases) == ((machine, python) == ("aarch64", "3.10"))


def test_the_launch_plugins_of_ros_do_not_stop_pytest(tmp_path):
    """These have the real entry points' names, and a hook that pytest does not know, as the real ones do."""
    (tmp_path / "outdated.py").write_text("def pytest_launch_collect_makemodule(path): pass")
    (info := tmp_path / "outdated-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: outdated\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[pytest11]\nlaunch_testing = outdated\nlaunch_ros = outdated\n")
    (tmp_path / "test_nothing.py").write_text("def test_nothing(): pass")
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "setup.cfg", "--rootdir", tmp_path, "test_nothing.py"]
    environment = {**os.environ, "PYTEST_ADDOPTS": ""}  # colcon names its own report there.
    assert subprocess.run(command, cwd=tmp_path, env=environment).returncode == 0


def test_launching_needs_nothing_but_what_ros_brings():
    """`ros2` is the system's Python. Here every other package is out of reach too."""
    script = """
import sys
sys.modules.update(dict.fromkeys(["numpy", "numba", "scipy", "cv2", "rosbags", "typer", "rich", "filelock"]))
import ground_refl_ros.nodes.arguments, ground_refl_ros.config
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    own = re.findall(r"from (ground_refl_ros\S*)", (ROOT / "ground_refl_ros" / "nodes" / "launching.py").read_text())
    assert set(own) == {"ground_refl_ros.config", "ground_refl_ros.nodes.arguments"}
    assert not any("sys.executable" in path.read_text() for path in (ROOT / "launch").glob("*.py"))


def test_compiling_is_announced_and_loading_is_not(tmp_path):
    script = """
from ground_refl_ros.kernels import announcing_compilation
from ground_refl_ros.sensing import rigid
with announcing_compilation(print):
    rigid.transform([0, 0, 0, 0, 0, 0])
"""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in range(2))
    assert b"ground-refl compile" in first
    assert second == b""


def test_after_compile_no_command_has_to(tmp_path, short_bag):
    assert "ready" in ok("compile").out
    for words in (["map", "--out", tmp_path / "map"], ["localize", "--map", tmp_path / "map", "--out", tmp_path]):
        command = [sys.executable, "-X", "importtime", "-m", "ground_refl_ros", *words, short_bag]
        done = subprocess.run(command, check=True, capture_output=True, text=True)
        assert "compiling" not in done.stdout
        assert words[0] != "map" or "scipy.linalg" not in done.stderr  # It is much of the start-up.
