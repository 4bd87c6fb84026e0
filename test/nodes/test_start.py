"""How a node starts: its names, its parameters as people write them, its threads and its middleware."""

import os
import sys

import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped

import forms
from ground_refl_ros.store.folder import MapFolder
from helpers import ROOT, assert_same_map
from ros_helpers import MOUNTED

pytestmark = pytest.mark.ros
MAPPER = sys.executable, "-m", "ground_refl_ros.nodes.mapper_node", "--ros-args"
MOUNT = "[1.1, 0.35, 1.9, 0.4, -0.6, 3]"


@pytest.mark.parametrize(
    "text",
    [
        f"/**:\n  ros__parameters:\n    poses:\n    sensors.topics: []\n    mounts:\n      velodyne_0: {MOUNT}\n",
        f"mounts.velodyne_0: {MOUNT}\n",
        None,
    ],
    ids=["ROS file", "plain file", "option"],
)
def test_a_mount_may_mix_whole_numbers_and_decimals(graph, tmp_path, short, text):
    (tmp_path / "a.yaml").write_text(text or "", encoding="utf-16")
    given = ("--params-file", tmp_path / "a.yaml") if text else ("-p", f"mounts.velodyne_0:={MOUNT}")
    mapper = graph.run(*MAPPER, "-p", f"map:={tmp_path / 'map'}", *given)
    graph.advertise(short[1])
    graph.play(short[1][:100])
    graph.says("mapper_node: map", "mapping")
    mapper.finish()
    (record,) = MapFolder.open(tmp_path / "map").drives().values()
    assert record.settings["mounts.velodyne_0"] == [1.1, 0.35, 1.9, 0.4, -0.6, 3.0]


@pytest.mark.parametrize("words", [("--params-file", "/nowhere.yaml"), ("-p", "a:=[1, [")])
def test_arguments_that_ros_refuses_are_one_clear_error(graph, words):
    node = graph.run(*MAPPER, *words)
    node.finish(None, code=1)
    assert "error: " in node.output


def test_in_a_namespace_rviz_is_no_ins_and_relative_names_reach_outside(graph, tmp_path, short, short_map):
    graph.node.create_publisher(PoseWithCovarianceStamped, "/car/initialpose", 1)
    settings = {"map": tmp_path / "map", "sensors.topics": ["velodyne_0/points"], **MOUNTED}
    nodes = [graph.start(name, settings, "-r", "__ns:=/car") for name in ("mapper_node", "reconstruction_node")]
    graph.says("car/reconstruction_node: tiles", "waiting")
    graph.advertise(short[1])
    graph.play(forms.stamped_at_start(short[1]))
    graph.until(lambda: graph.value("car/mapper_node: inputs", "sweeps received") == "15")
    for node in nodes:
        node.finish()
    assert_same_map(tmp_path / "map", short_map, 0.999)


@pytest.mark.parametrize("node", ["mapper_node", "reconstruction_node", "localization_node"])
def test_a_node_leaves_no_library_thread_to_spin(graph, node):
    script = f"""
import ground_refl_ros.nodes.{node}, cv2, threadpoolctl
assert {{one["num_threads"] for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"}} <= {{1}}
assert cv2.getNumThreads() == 1
"""
    graph.run(sys.executable, "-c", script).finish(None)


def test_this_fast_dds_accepts_the_profile_that_is_chosen_for_it(graph):
    script = """
import os, rclpy
from ground_refl_ros.nodes import fastdds
fastdds.resend_promptly()
rclpy.init()
rclpy.create_node("writer")
print(*[name for name in os.environ if name.endswith("PROFILES_FILE")])
"""
    process = graph.run(sys.executable, "-c", script)
    process.finish(None)
    if "cyclone" not in os.environ.get("RMW_IMPLEMENTATION", ""):
        assert process.output.strip() in ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
    assert "<heartbeat_period>" in (ROOT / "ground_refl_ros" / "nodes" / "fastdds3_writer.xml").read_text()
