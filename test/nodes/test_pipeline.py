import itertools
import json
import math
import re

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Path
from rcl_interfaces.srv import DescribeParameters, ListParameters
from rclpy.qos import ReliabilityPolicy
from std_msgs.msg import String
from visualization_msgs.msg import Marker, MarkerArray

import forms
from ground_refl_ros.config import settings
from ground_refl_ros.simulation.road import LANE
from helpers import ROOT, assert_same_map, raster, simulation
from ros_helpers import LATCHED, MOUNTED, grid_raster, position_errors

pytestmark = pytest.mark.ros


def test_three_nodes_map_publish_and_localize(graph, tmp_path, survey, survey_map):
    out = tmp_path / "map"
    mapper = graph.start("mapper_node", {"map": out, "use_sim_time": True, **MOUNTED})
    solver = graph.start("reconstruction_node", {"map": out, "use_sim_time": True})
    graph.says("mapper_node: inputs", "waiting for a PointCloud2")
    graph.says("reconstruction_node: tiles", "waiting for a mapper")
    player = graph.start("bag_player", {"bag": survey})
    graph.until(lambda: player.ended)
    player.finish()
    graph.until(lambda: graph.value("mapper_node: inputs", "sweeps received") == "80")
    assert graph.value("mapper_node: inputs", "sweeps dropped") == "0"
    graph.until(lambda: graph.value("mapper_node: map", "sweeps saved") == "80")  # Their poses may come later.
    assert graph.trigger("/mapper_node/save").success
    mapper.finish()
    assert graph.trigger("/reconstruction_node/save").success
    assert_same_map(out, survey_map, 0.999)

    for _ in range(2):  # The first subscriber has the grid made; the second gets the latched one.
        grids = graph.collect(OccupancyGrid, "/ground_refl/reflectivity", LATCHED)
        graph.until(lambda grids=grids: grids)
    shown, stored = grid_raster(grids[-1]), raster(out)
    under = stored.window(shown.corner, shown.values.shape)
    assert grids[-1].header.frame_id == "map"
    assert (np.isfinite(under) == np.isfinite(shown.values)).all()
    assert np.corrcoef(under[np.isfinite(under)], shown.values[np.isfinite(under)])[0, 1] > 0.97
    paint, overview = (
        graph.collect(OccupancyGrid, f"/ground_refl/{name}", LATCHED) for name in ("markings", "overview")
    )
    graph.until(lambda: paint and overview)
    assert np.nanmean(under[grid_raster(paint[-1]).values < 100]) > 1.2 * np.nanmedian(under)
    assert overview[-1].info.resolution == 1.0
    lanes = graph.collect(MarkerArray, "/ground_refl/lanes", LATCHED)
    graph.until(lambda: lanes)
    lines = {one.ns: np.array([(point.x, point.y) for point in one.points]) for one in lanes[-1].markers}
    across = {kind: lines[kind] @ [-math.sin(0.35), math.cos(0.35)] for kind in ("solid", "dashed")}
    assert np.median(abs(across["dashed"])) < 0.05
    assert np.median(abs(across["solid"])) == pytest.approx(LANE, abs=0.05)
    solver.finish()

    poses = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose", 2000)
    drawn = graph.collect(PoseWithCovarianceStamped, "/ground_refl/display_pose")
    states = graph.collect(String, "/ground_refl/state", LATCHED)
    views = [
        graph.collect(kind, f"/ground_refl/{name}")
        for kind, name in [(Path, "path"), (Path, "raw_path"), (Marker, "correction")]
    ]
    localizer = graph.start("localization_node", {"map": out, **MOUNTED})
    graph.until(lambda: states)  # Only the latest state is latched, so the first must be heard before the drive begins.
    visit = simulation("cruise", vehicle=2, seconds=6)
    messages = list(visit.messages())
    graph.watch_localizer()
    graph.advertise(messages)
    answers = graph.drive_and_hear_each_pose(messages, poses)
    graph.insist(messages[-1], lambda: states[-1].data == "tracking")
    localizer.finish()
    assert np.sqrt(np.mean(position_errors(poses, visit.truth, last=4) ** 2)) < 0.03
    stamps = [one.header.stamp.sec + one.header.stamp.nanosec / 1e9 for one in answers]
    assert np.diff(stamps) == pytest.approx([1 / 200] * 99, abs=1e-3)  # at the rate of the INS, not of the sensor
    assert 0 < poses[-1].pose.covariance[0] < 0.05**2
    assert np.diag(np.reshape(drawn[-1].pose.covariance, (6, 6)))[2:5].tolist() == [0, 0, 0]
    assert re.fullmatch(r"(?s)\w+: .+\ncorrection 0\.[4-9]\d m", graph.labels[-1].text)
    assert states[0].data == "initializing"
    path, raw, arrow = (got[-1] for got in views)
    assert min(len(path.poses), len(raw.poses)) > 20
    assert 0.4 < math.dist(*((point.x, point.y) for point in arrow.points)) < 1.0


def test_finished_tiles_are_announced_and_open_ones_previewed(graph, tmp_path, long_drive):
    out = tmp_path / "map"
    nodes = [graph.start(name, {"map": out, **MOUNTED}) for name in ("mapper_node", "reconstruction_node")]
    said = graph.collect(String, "/ground_refl/tiles")
    grids = graph.collect(OccupancyGrid, "/ground_refl/reflectivity", LATCHED)
    graph.says("reconstruction_node: tiles", "waiting")
    graph.advertise(long_drive)
    graph.play(long_drive)
    _, x, y, *_ = forms.row_of(long_drive[-1][2])
    later = iter(itertools.count(1))

    def driving(condition):
        """A cloud now and then, which no poses cover, keeps the mapper from finishing."""
        cloud = next(one for one in reversed(long_drive) if "points" in one[1])
        graph.until(
            lambda: condition() or graph.send(forms.shifted([cloud], 0.1 + next(later) / 1e3, 0)) or graph.idle(0.5)
        )

    driving(lambda: said and math.dist(json.loads(said[-1].data)["position"], (x, y)) < 7)
    driving(lambda: [0, 0] in [key for one in said for key in json.loads(one.data)["finished"]])
    driving(lambda: (out / "tiles" / "0_0.tile").exists())
    x, y = json.loads(said[-1].data)["position"]
    driving(lambda: grids and np.isfinite(grid_raster(grids[-1]).window((x - 10, y - 10), (200, 200))).mean() > 0.2)
    shown = grid_raster(grids[-1]).values
    steps = abs(np.diff(shown, axis=1, append=np.nan)).reshape(-1, 400)
    assert np.nanmean(steps[:, -1]) < 1.3 * np.nanmean(steps[:, [-4, -3, 1, 2]])  # Solved or previewed, tiles join.
    assert not (out / "tiles" / f"{x // 40:.0f}_{y // 40:.0f}.tile").exists()
    for node in nodes:
        node.finish()
    assert (out / "tiles" / f"{x // 40:.0f}_{y // 40:.0f}.tile").exists()


def test_namespace_remapping_and_best_effort_publishers(graph, tmp_path, short):
    renamed = {"/ins/odom": "/other/pose", "/velodyne_0/points": "/other/cloud"}
    messages = [
        (at, renamed.get(topic, topic), one) for at, topic, one in forms.with_poses(short[1], forms.pose_stamped)
    ]
    remaps = ["-r", "__ns:=/car", "-r", "odom:=/other/pose", "-r", "front:=/other/cloud"]
    mapper = graph.start("mapper_node", {"map": tmp_path / "map", "sensors.topics": ["front"], **MOUNTED}, *remaps)
    graph.says("car/mapper_node: inputs", "publisher on /other/cloud")
    graph.advertise(messages, reliability=ReliabilityPolicy.BEST_EFFORT)
    for topic in renamed.values():
        assert (
            graph.node.get_subscriptions_info_by_topic(topic)[0].qos_profile.reliability
            == ReliabilityPolicy.BEST_EFFORT
        )
    graph.until(lambda: graph.node.count_publishers("/car/ground_refl/tiles"))
    assert graph.node.count_publishers("/car/ground_refl/tiles") == 1
    mapper.finish()


def test_initial_pose_and_relocalize(graph, survey_map):
    drive = simulation("cruise", vehicle=2, seconds=6)
    drive.ins[:, 1:3] += [300, -200]
    messages = list(drive.messages())
    poses = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose", 2000)
    local = graph.collect(OccupancyGrid, "/ground_refl/local_map")
    request = graph.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    localizer = graph.start("localization_node", {"map": survey_map, **MOUNTED})
    graph.watch_localizer()
    graph.advertise(messages)
    graph.drive(messages[:300])
    graph.insist(messages[299], lambda: "no map" in graph.said("localization_node: localization"))

    guess = PoseWithCovarianceStamped()
    guess.header.frame_id = "map"
    guess.pose.pose.position.x, guess.pose.pose.position.y = drive.truth[290, 1:3] + [1.0, -1.0]
    guess.pose.pose.orientation.z, guess.pose.pose.orientation.w = math.sin(0.25), math.cos(0.25)
    graph.until(request.get_subscription_count)
    request.publish(guess)
    graph.until(lambda: "starting again" in localizer.output)
    graph.drive(messages[300:800])
    graph.insist(messages[799], lambda: "tracking" in graph.said("localization_node: localization"))
    assert graph.trigger("/localization_node/relocalize").success
    graph.drive(messages[800:])
    graph.until_pose(poses, messages[-1])
    assert position_errors(poses, drive.truth, last=0.5).max() < 0.05
    assert local[-1].info.width == 400
    localizer.finish()


def test_the_reference_lists_every_topic_service_and_parameter(graph, tmp_path, short_map, short_bag):
    text = (ROOT / "docs" / "reference.md").read_text()
    rows = [
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("| `")
    ]
    names = {"mapper": "mapper_node", "reconstruction": "reconstruction_node", "localization": "localization_node"}
    for name in names.values():
        graph.start(name, {"map": short_map if name == "localization_node" else tmp_path / "map"})
    graph.until(lambda: len({status.partition(":")[0] for status in graph.statuses}) == 3)
    usual = re.compile(r"/(rosout|parameter_events|tf|tf_static|_\w+)$|_parameter|get_type_description")

    def discovered(name):
        """Discovery tells of a node bit by bit, and may do so after its first messages have come."""
        if name not in graph.node.get_node_names():
            return set()
        roles = "publisher", "subscriber", "service"
        getters = [getattr(graph.node, f"get_{role}_names_and_types_by_node") for role in roles]
        return {(topic, kinds[0]) for get in getters for topic, kinds in get(name, "/") if not usual.search(topic)}

    for short_name, name in names.items():
        listed = {
            ("/" + row[0].replace("~", name).lstrip("/"), row[1])
            for row in rows
            if re.search("/(msg|srv)/", row[1]) and short_name in row[2]
        }
        listed = {one for one in listed if not usual.search(one[0])}
        graph.until(lambda name=name, listed=listed: len(discovered(name)) >= len(listed))
        assert discovered(name) == listed

    def ask(kind, service, **fields):
        client = graph.node.create_client(kind, f"/mapper_node/{service}")
        graph.until(client.service_is_ready)
        answer = client.call_async(kind.Request(**fields))
        graph.until(answer.done)
        return answer.result()

    declared = set(ask(ListParameters, "list_parameters").result.names) - {
        "start_type_description_service",
        "use_sim_time",
    }
    assert declared == {"map", *(name for name, _, _ in settings())}
    assert declared <= {row[0] for row in rows}
    described = ask(DescribeParameters, "describe_parameters", names=["sensors.max_range"]).descriptors[0]
    assert "metres" in described.description
    assert described.floating_point_range[0].to_value == 60.0


@pytest.mark.parametrize(
    ("executable", "parameters", "words"),
    [
        ("mapper_node", {}, "'map' is not set"),
        ("mapper_node", {"map": "unused", "sensors.max_rang": 3.0}, "sensors.max_range"),
        ("localization_node", {"map": "/nowhere"}, "is not a map"),
        ("bag_player", {"bag": "/nowhere"}, "cannot read"),
    ],
)
def test_a_wrong_start_is_one_clear_error(graph, executable, parameters, words):
    node = graph.start(executable, parameters)
    node.finish(None, code=1)
    assert words in node.output
