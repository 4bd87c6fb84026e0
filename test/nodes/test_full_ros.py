"""With tf2, the drivers' messages and ros2 launch, on a workspace that colcon has built."""

import importlib.util
import shutil
import subprocess

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2

import forms
from ground_refl_ros import build_map
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.messages import GSOF
from ground_refl_ros.simulation.drive import new, odometry_message, transform_message, write_bag
from helpers import ROOT, assert_same_map, simulation
from ros_helpers import position_errors

MISSING = [
    name for name in ("tf2_ros", "sensor_msgs_py", "velodyne_msgs", "launch_ros") if not importlib.util.find_spec(name)
]
MISSING += [name for name in ("ros2", "colcon") if not shutil.which(name)]
pytestmark = [pytest.mark.full_ros, pytest.mark.skipif(bool(MISSING), reason=f"not installed: {', '.join(MISSING)}")]


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    path = tmp_path_factory.mktemp("workspace")
    shutil.copytree(ROOT, path / "src" / "ground_refl_ros", ignore=shutil.ignore_patterns(".*", "build", "out"))
    subprocess.run(["colcon", "build"], cwd=path, check=True)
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
    run_to_the_end(graph, launch("mapping.launch.py", bag=real_bag("town"), map=tmp_path / "map", params_file="hdl32e"))
    assert_same_map(tmp_path / "map", tmp_path / "offline", 0.99)


def gsof(kind):
    def write(path, messages):
        pytest.importorskip(kind.split("/")[0])
        write_bag(path, forms.with_gsof(messages, kind))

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


@pytest.mark.parametrize("poses", ["odometry", "tf", "NED", "GSOF 49 beside wheel odometry"])
def test_a_timed_lookup_of_map_to_base_link(graph, launch, tmp_path, survey, survey_map, poses):
    from tf2_ros import Buffer, TransformListener

    visit, settings, flip = simulation("cruise", vehicle=2), "", np.eye(4)
    messages, on_tf = list(visit.messages()), lambda row: row
    if poses == "NED":
        settings, on_tf, flip = "poses.world: ned, poses.body: frd", forms.to_ned, np.diag([1, -1, -1, 1])
        mount = transform_message(0, "base_link", "velodyne_0", forms.mounts_frd(visit)["velodyne_0"])
        messages[0] = *messages[0][:2], new("tf2_msgs/TFMessage", [mount])
    if poses.startswith("GSOF"):
        pytest.importorskip("applanix_msgs")
        survey_map = shutil.copytree(survey_map, tmp_path / "map")
        file = survey_map / "map.json"
        file.write_text(file.read_text().replace('"origin": []', f'"origin": {list(forms.ORIGIN)}'))
        on_tf = lambda row: np.r_[row[0], rigid.compose([row[1:], [40, -7, 0, 0, 0, 0.6, 0.8]])]  # noqa: E731
    tf = forms.with_poses(
        messages,
        lambda row: new("tf2_msgs/TFMessage", [transform_message(row[0], "odom", "base_link", on_tf(row)[1:])]),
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
    run_to_the_end(
        graph, launch("localization.launch.py", bag=tmp_path / "bag", map=survey_map, params_file=tmp_path / "a.yaml")
    )
    graph.until(lambda: buffer.can_transform("map", "base_link", Time(seconds=visit.truth[760, 0])), 20)
    for row in visit.truth[[500, 611, 750]]:
        found = buffer.lookup_transform("map", "base_link", Time(nanoseconds=round(row[0] * 1e9))).transform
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
    assert position_errors(poses[-1000:], simulation("curved", vehicle=2, seconds=20).truth).max() < 0.05


def test_a_wrong_start_ends_the_launch(graph, launch, tmp_path, short_bag):
    process = launch("localization.launch.py", bag=short_bag, map=tmp_path)
    graph.until(lambda: process.ended)
    assert "is not a map" in process.output
