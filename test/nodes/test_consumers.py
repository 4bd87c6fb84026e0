"""What a vehicle's other nodes take from the localizer, and what RViz shows at the end of a recording."""

import shutil

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rosgraph_msgs.msg import Clock
from std_srvs.srv import SetBool
from street import in_order, without
from visualization_msgs.msg import Marker

from corner import SCENE
from ground_refl_ros.nodes import conversions
from ground_refl_ros.sensing.messages import seconds
from ground_refl_ros.simulation.receiver import IMU_MOUNT, raw_imu
from helpers import simulation
from ros_helpers import LATCHED, MOUNTED, position_errors

pytestmark = pytest.mark.ros
LOCALIZER = "localization_node: localization"


def stamps(messages):
    return np.array([seconds(one.header.stamp) for one in messages])


def values(status):
    return {one.key: one.value for one in status.status[0].values}


def one_by_one(graph, messages, statuses):
    """A sweep may wait for the next one's odometry, so this only keeps the node from falling behind."""
    clouds = [index for index, (_, topic, _) in enumerate(messages) if "points" in topic]
    for count, (start, end) in enumerate(zip([-1, *clouds], clouds, strict=False), 1):
        graph.send(messages[start + 1 : end + 1])
        stamp = seconds(messages[end][2].header.stamp)
        graph.until(
            lambda count=count, stamp=stamp: (
                (statuses and stamps(statuses)[-1] > stamp - 0.15)
                or graph.value("localization_node: inputs", "sweeps received") == str(count)
            )
        )
    graph.send(messages[clouds[-1] + 1 :])


def test_odometry_matches_and_status_then_a_pause_a_changed_map_and_the_end(graph, tmp_path, survey_map):
    path, drive = shutil.copytree(survey_map, tmp_path / "map"), simulation("cruise", vehicle=2, flaws=["biased"])
    drive.ins[drive.ins[:, 0] > drive.epoch + 2.95, 2] += 1.0
    messages = list(drive.messages())
    odometry = graph.collect(Odometry, "/ground_refl/odometry", 2000)
    matches = graph.collect(PoseWithCovarianceStamped, "/ground_refl/match")
    statuses = graph.collect(DiagnosticArray, "/ground_refl/status")
    paths, earlier = (
        graph.collect(Path, "/ground_refl/path"),
        graph.collect(Marker, "/ground_refl/_earlier_path", LATCHED),
    )
    clock = graph.node.create_publisher(Clock, "/clock", 1)
    localizer = graph.start("localization_node", {"map": path, "use_sim_time": True, **MOUNTED})
    graph.watch_localizer()
    graph.advertise(messages)
    graph.drive(messages[:470])
    graph.until_pose(odometry, messages[469])
    graph.until(lambda: len(statuses) == 20)
    assert stamps(statuses) == pytest.approx(drive.epoch + np.arange(1, 21) / 10, abs=1e-3)
    assert values(statuses[-1])["state"] == "tracking"
    assert 0.005 < float(values(statuses[-1])["sigma z (m)"]) < 0.04
    tracking = stamps([one for one in statuses if values(one)["state"] == "tracking"])
    assert len(matches) > 10
    assert np.isin(stamps(matches), tracking).all()
    last, true = odometry[-1], drive.truth[np.searchsorted(drive.truth[:, 0], stamps(odometry)[-1] - 1e-4)]
    assert (last.header.frame_id, last.child_frame_id) == ("map", "base_link")
    assert last.pose.pose.position.z == pytest.approx(true[3], abs=0.02)
    assert last.twist.twist.linear.x == pytest.approx(0.96 * 9, abs=0.1)
    assert np.diag(np.reshape(last.pose.covariance, (6, 6))).max() < 0.1**2

    assert graph.trigger("/localization_node/pause", SetBool, data=True).success
    graph.play(messages[470:560])
    graph.insist(messages[559], lambda: "paused" in graph.said(LOCALIZER))
    graph.until(lambda: graph.value("localization_node: inputs", "sweeps received") == "24")
    assert len(statuses) == 20
    assert graph.trigger("/localization_node/pause", SetBool, data=False).success
    tile = next(path.glob("tiles/*.tile"))
    shutil.copy(tile, tmp_path / "tile").replace(tile)
    graph.until(lambda: "the map has changed" in localizer.output)
    graph.drive(messages[560:])
    graph.insist(messages[-1], lambda: "tracking" in graph.said(LOCALIZER))
    assert position_errors(matches, drive.truth, last=0.5).max() < 0.05
    assert len(earlier[-1].points) > 20
    assert stamps(paths[-1].poses)[0] > drive.epoch + 2.95

    graph.until(
        lambda: clock.publish(Clock(clock=conversions.time(drive.ins[-1, 0]))) or "ended" in graph.said(LOCALIZER)
    )
    assert graph.statuses[LOCALIZER].level == DiagnosticStatus.OK
    graph.until(lambda: "the recording has ended" in graph.labels[-1].text)
    localizer.finish()


def test_the_lidar_stands_in_for_a_silent_ins(graph, corner):
    drive = simulation(SCENE, vehicle=2, seconds=5.0)
    drive.ins = drive.ins[abs(drive.ins[:, 0] - drive.epoch - 2.8) > 1.2]
    messages = list(drive.messages())
    poses = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose", 2000)
    statuses = graph.collect(DiagnosticArray, "/ground_refl/status")
    localizer = graph.start("localization_node", {"map": corner.map, **MOUNTED})
    graph.advertise(messages)
    one_by_one(graph, messages, statuses)
    graph.until_pose(poses, messages[-1])
    localizer.finish()
    assert "LiDAR odometry carries on" in localizer.output
    assert "the poses are back" in localizer.output
    assert {values(one)["state"] for one in statuses[5:]} == {"tracking"}
    assert (abs(stamps(statuses) - drive.epoch - 2.9) < 1).sum() >= 18
    assert position_errors(poses, drive.truth, last=4.0).max() < 0.05


def test_with_only_an_imu_the_poses_go_out_at_its_stamps(graph, corner):
    drive = simulation(SCENE, vehicle=2, seconds=3.5)
    readings = list(raw_imu(drive))
    messages = in_order(without(drive.messages(), "odom", "tf"), readings)
    poses = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose", 2000)
    statuses = graph.collect(DiagnosticArray, "/ground_refl/status")
    settings = {"map": corner.map, "poses.topic": "none", "mounts.imu": [float(one) for one in IMU_MOUNT]}
    localizer = graph.start("localization_node", settings | MOUNTED)
    graph.advertise(messages)
    last = max(index for index, one in enumerate(messages) if "points" in one[1])
    one_by_one(graph, messages[: last + 1], statuses)
    graph.until(lambda: stamps(statuses)[-1] > drive.epoch + 3.35)
    for reading in messages[last + 2 :]:
        graph.until_pose(poses, reading)
    localizer.finish()
    assert np.isin(stamps([one for _, _, one in messages[last + 2 :]]), stamps(poses)).all()
    assert position_errors(poses, drive.truth, last=0.22).max() < 0.06
