"""The nodes on a vehicle with a plain receiver, or with nothing but its LiDAR."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from street import in_order, without

from ground_refl_ros.sensing.messages import seconds
from ground_refl_ros.simulation.receiver import ANTENNA, ORIGIN, fixes_and_imu
from helpers import ok
from ros_helpers import MOUNTED, position_errors

pytestmark = pytest.mark.ros


def test_a_mapper_on_fixes(graph, tmp_path, street):
    messages = in_order(without(fixes_and_imu(street.simulation, 0.01), "imu"), without(street.messages, "odom", "tf"))
    settings = {"map": tmp_path / "map", "poses.origin": list(ORIGIN), "mounts.gps": [*ANTENNA, 0.0, 0.0, 0.0]}
    mapper = graph.start("mapper_node", settings | MOUNTED)
    graph.advertise(messages)
    graph.play(messages)
    graph.until(lambda: int(graph.value("mapper_node: map", "sweeps saved") or 0) >= 28)
    assert graph.trigger("/mapper_node/save").success
    mapper.finish()
    ok("reconstruct", tmp_path / "map")
    street.assert_good(tmp_path / "map", loss=2.5, displacement=0.2)


def test_a_localizer_with_no_poses(graph, street):
    clouds, start = without(street.messages, "odom", "tf"), street.truth[50]
    guess = [float(start[1]), float(start[2]), float(np.degrees(2 * np.arctan2(start[6], start[7])))]
    poses = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose")
    node = graph.start(
        "localization_node", {"map": street.map, "poses.topic": "none", "localization.initial_pose": guess, **MOUNTED}
    )
    graph.advertise(clouds)
    for count, cloud in enumerate(clouds, 1):  # One at a time, because a localizer skips what comes too fast.
        graph.send([cloud])
        if count < 13:
            graph.until(lambda count=count: graph.value("localization_node: inputs", "sweeps received") == str(count))
        else:
            graph.until(
                lambda cloud=cloud: poses and seconds(poses[-1].header.stamp) > seconds(cloud[2].header.stamp) - 0.1
            )
    node.finish()
    assert position_errors(poses, street.truth, last=1).max() < 0.08
