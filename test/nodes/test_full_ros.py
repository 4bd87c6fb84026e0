"""With tf2, the drivers' messages and ros2 launch, on a workspace that colcon has built."""

import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2

import forms
from ground_refl_ros import build_map
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.layouts import GSOF
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.simulation.drive import new, odometry_message, transform_message, write_bag
from ground_refl_ros.store.folder import MapFolder
from helpers import ROOT, assert_same_map, simulation
from ros_helpers import LATCHED, position_errors

MISSING = [
    name for name in ("tf2_ros", "sensor_msgs_py", "velodyne_msgs", "launch_ros") if not importlib.util.find_spec(name)
]
MISSING += [name for name in ("ros2", "colcon") if not shutil.which(name)]
pytestmark = [pytest.mark.full_ros, pytest.mark.skipif(bool(MISSING), reason=f"not installed: {', '.join(MISSING)}")]


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    path = tmp_path_factory.mktemp("workspace")
    shutil.copytree(ROOT, path / "src" / "ground_refl_ros", ignore=shutil.ignore_patterns(".*", "build", "out"))
    subprocess.run([sys.executable, "-m", "colcon", "build"], cwd=path, check=True)
    return path


@pytest.fixture
def launch(graph, workspace):
    def start(file, **arguments):
        words = [f"{name}:={value}" for name, value in {**arguments, "rviz": "false"}.items()]
        script = 'cd "$0" && source install/local_setup.bash && exec ros2 launch ground_refl_ros "$@"'
        return graph.run("bash", "-c", script, workspace, file, *words)

    return start


def run_to_the_end(graph, process):
    graph.until(lambda: process.ended, 400)
    process.finish()
    assert "process has died" not in process.output, process.output


def test_mapping_ends_by_itself_with_the_command_lines_map(graph, launch, tmp_path, survey, survey_map):
    from sensor_msgs_py.point_cloud2 import read_points

    clouds = graph.collect(PointCloud2, "/car/ground_refl/ground_points", 2)
    run_to_the_end(graph, launch("mapping.launch.py", bag=survey, map=tmp_path / "map", namespace="car"))
    assert_same_map(tmp_path / "map", survey_map, 0.999)
    points = read_points(clouds[-1])
    assert len(points) > 10_000
    assert np.median(points["x"]) == pytest.approx(np.loadtxt(f"{survey}.tum")[-40, 1], abs=5)


def test_mapping_a_real_drive(graph, launch, tmp_path, real_bag):
    build_map(real_bag("town"), tmp_path / "offline")
    names = {"params_file": "hdl32e", "namespace": "car"}
    run_to_the_end(graph, launch("mapping.launch.py", bag=real_bag("town"), map=tmp_path / "map", **names))
    assert_same_map(tmp_path / "map", tmp_path / "offline", 0.99)


def gsof(kind):
    def write(path, messages):
        pytest.importorskip(kind.split("/")[0])
        write_bag(path, forms.with_gsof(messages, kind, stamped=lambda stamp: forms.gps_seconds(stamp) % 604_800))

    return write


FORMS = {
    "packets in a ROS 1 bag": lambda path, messages: forms.write_ros1(
        path, forms.with_clouds(messages, forms.velodyne_scan)
    ),
    "poses on tf": lambda path, messages: write_bag(path, forms.as_tf(messages)),
    "applanix_msgs": gsof(GSOF[0]),
    "trimble_gsof_msgs": gsof(GSOF[2]),
}


@pytest.mark.parametrize("name", FORMS)
def test_other_inputs(graph, launch, tmp_path, short, name):
    FORMS[name](tmp_path / "a.bag", short[1])
    build_map(tmp_path / "a.bag", tmp_path / "offline")
    run_to_the_end(graph, launch("mapping.launch.py", bag=tmp_path / "a.bag", map=tmp_path / "map"))
    assert_same_map(tmp_path / "map", tmp_path / "offline", 0.999)


@pytest.mark.parametrize("poses", ["odometry", "tf", "NED", "GSOF 49 beside wheel odometry", "another clock"])
def test_a_timed_lookup_of_map_to_base_link(graph, launch, tmp_path, survey, survey_map, poses):
    from tf2_ros import Buffer, TransformListener

    visit, settings, flip = simulation("cruise", vehicle=2), "", np.eye(4)
    messages, on_tf = list(visit.messages()), lambda row: row
    if poses == "NED":
        settings, on_tf, flip = "poses.world: ned, poses.body: frd", forms.to_ned, np.diag([1, -1, -1, 1])
        mount = transform_message(0, "base_link", "velodyne_0", forms.mounts_frd(visit)["velodyne_0"])
        messages[0] = *messages[0][:2], new("tf2_msgs/TFMessage", [mount])
    if poses == "another clock":
        settings = "poses.time_offset: 1000000.0"
        moved = Pose.from_columns([40, -7, 0, 0, 0, 0.6, 0.8])
        on_tf = lambda row: row - np.eye(8)[0] * 1e6  # noqa: E731
    if poses.startswith("GSOF"):
        pytest.importorskip("applanix_msgs")
        survey_map = shutil.copytree(survey_map, tmp_path / "map")
        file = survey_map / "map.json"
        file.write_text(file.read_text().replace('"origin": []', f'"origin": {list(forms.ORIGIN)}'))
        moved = Pose.from_columns([40, -7, 0, 0, 0, 0.6, 0.8])
        on_tf = lambda row: np.r_[row[0], moved.compose(Pose.from_columns(row[1:])).columns()]  # noqa: E731
    tf = forms.with_poses(
        messages,
        lambda row: new("tf2_msgs/TFMessage", [transform_message(on_tf(row)[0], "odom", "base_link", on_tf(row)[1:])]),
    )
    if poses.startswith("GSOF"):
        messages = forms.with_gsof(messages, GSOF[0])
    else:
        messages = forms.with_poses(messages, lambda row: odometry_message(on_tf(row)))
    messages = [one for one in messages if poses != "tf" or "odom" not in one[1]]
    messages += [(at - 1000, "/tf", one) for at, topic, one in tf if "odom" in topic]
    write_bag(tmp_path / "bag", sorted(messages, key=lambda one: one[0]))
    (tmp_path / "a.yaml").write_text(f"{{{settings}}}")

    buffer = Buffer()
    listener = TransformListener(buffer, graph.node, qos=5000)
    # Slowly, because the player does not wait for the node, and a listener in Python takes most of a core.
    given = {"bag": tmp_path / "bag", "map": survey_map, "params_file": tmp_path / "a.yaml", "rate": 0.4}
    run_to_the_end(graph, launch("localization.launch.py", **given))
    graph.until(lambda: buffer.can_transform("map", "base_link", Time(seconds=on_tf(visit.truth[760])[0])), 20)
    for row in visit.truth[[500, 611, 750]]:
        found = buffer.lookup_transform("map", "base_link", Time(nanoseconds=round(on_tf(row)[0] * 1e9))).transform
        error = np.linalg.inv(rigid.transform(row[1:]) @ flip) @ rigid.transform(
            rigid.components(found.translation, found.rotation)
        )
        assert np.hypot(*error[:2, 3]) < 0.05
        assert abs(error[:3, :3] - np.eye(3)).max() < 2e-3
    assert buffer.can_transform("map_display", "ground_refl_vehicle", Time())
    listener.unregister()


def test_the_demo_needs_no_data(graph, launch):
    poses = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose", 5000)
    run_to_the_end(graph, launch("demo.launch.py"))
    assert position_errors(poses, simulation("curved", vehicle=2, seconds=20).truth, last=5).max() < 0.05


def test_a_held_launch_saves_the_map_and_stays_up(graph, launch, tmp_path, short_bag, short_map):
    process = launch("mapping.launch.py", bag=short_bag, map=tmp_path / "map", hold="true")
    graph.until(lambda: "the map is final" in process.output)
    graph.until(lambda: MapFolder.open(tmp_path / "map").keys() == MapFolder.open(short_map).keys())
    grids = graph.collect(OccupancyGrid, "/ground_refl/reflectivity", LATCHED)
    graph.until(lambda: grids)
    assert not process.ended
    process.finish()
    assert_same_map(tmp_path / "map", short_map, 0.999)


def test_rviz_has_frames_to_show_the_map_in_before_any_data(graph, launch, tmp_path, short):
    from tf2_ros import Buffer, TransformListener

    from ground_refl_ros.nodes.launching import fitted_layout

    far = np.array([0, 712_000.0, 4_684_000.0, 1600, 0, 0, 0, 0])
    write_bag(tmp_path / "bag", forms.with_poses(short[1], lambda row: odometry_message(row + far)))
    build_map(tmp_path / "bag", tmp_path / "map")
    (tmp_path / "a.yaml").write_text("{global_frame_id: earth, tf_broadcast: false}")
    layout = fitted_layout(yaml.safe_load((ROOT / "config" / "localization.rviz").read_text()), "earth", "car")
    shown, buffer = layout["Visualization Manager"], Buffer()
    frames = shown["Global Options"]["Fixed Frame"], shown["Views"]["Current"]["Target Frame"]
    listener = TransformListener(buffer, graph.node)
    process = launch("localization.launch.py", map=tmp_path / "map", params_file=tmp_path / "a.yaml", namespace="car")
    graph.until(lambda: buffer.can_transform(*frames, Time()))
    place = buffer.lookup_transform(*frames, Time()).transform.translation
    assert [place.x, place.y, place.z] == pytest.approx([0, 0, 1600], abs=25)
    graph.until(lambda: all(graph.node.count_publishers(one["Topic"]["Value"]) for one in shown["Displays"]))
    listener.unregister()
    process.finish()


def test_a_wrong_start_ends_the_launch(graph, launch, tmp_path, short_bag):
    process = launch("localization.launch.py", bag=short_bag, map=tmp_path)
    graph.until(lambda: process.ended)
    assert "is not a map" in process.output
    assert process.popen.returncode == 1


def started(process, executable):
    return [
        int(pid) for pid in re.findall(rf"\[{executable}-\d+\]: process started with pid \[(\d+)\]", process.output)
    ]


def test_a_node_that_dies_is_started_again(graph, launch, tmp_path):
    process = launch("mapping.launch.py", map=tmp_path / "map")
    graph.says("mapper_node: map", "no sweeps yet")
    os.kill(started(process, "mapper_node")[0], signal.SIGKILL)
    graph.until(lambda: process.output.count("[mapper_node]: loading the kernels") == 2)
    assert not process.ended
    process.finish()


def test_a_node_that_dies_while_a_bag_plays_ends_the_launch_with_an_error(graph, launch, tmp_path, survey):
    process = launch("mapping.launch.py", map=tmp_path / "map", bag=survey, rate=0.05)
    graph.until(lambda: "playing" in process.output)
    os.kill(started(process, "reconstruction_node")[0], signal.SIGKILL)
    graph.until(lambda: process.ended)
    assert process.popen.returncode == 1
    assert "failed with status -9" in process.output


def test_rviz_saves_to_a_file_of_the_users_own(tmp_path, workspace, monkeypatch):
    from ground_refl_ros.nodes.launching import description
    from launch import LaunchContext

    monkeypatch.setenv(
        "AMENT_PREFIX_PATH", f"{workspace / 'install' / 'ground_refl_ros'}:{os.environ['AMENT_PREFIX_PATH']}"
    )
    own = tmp_path / "mine" / "car.rviz"

    def rviz_words():
        context = LaunchContext()
        context.launch_configurations.update(map="unused", rviz_config=str(own), namespace="car")
        *arguments, actions = description([], "mapping.rviz").entities
        for one in arguments:
            one.execute(context)
        return [part.perform(context) for word in actions.execute(context)[-1].cmd[1:3] for part in word]

    assert rviz_words() == ["-d", str(own)]
    assert "/car/ground_refl/reflectivity" in own.read_text()
    own.write_text("saved by RViz")
    assert rviz_words() == ["-d", str(own)]
    assert own.read_text() == "saved by RViz"
