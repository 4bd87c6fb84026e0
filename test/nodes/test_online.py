"""The two mapping nodes make the map that `map` makes."""

import shutil
import signal
import threading
from contextlib import suppress

import numpy as np
import psutil
import pytest
from driving import judged_as_placed
from nav_msgs.msg import OccupancyGrid
from site_helpers import report
from std_srvs.srv import SetBool
from street import in_order, without
from visualization_msgs.msg import MarkerArray

from corner import SCENE
from ground_refl_ros.config import Config
from ground_refl_ros.nodes import paint_views
from ground_refl_ros.nodes.views import MapViews
from ground_refl_ros.roads.reading import RoadFeatures
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.receiver import ANTENNA, fixes_and_imu
from ground_refl_ros.store.folder import MapFolder
from helpers import assert_same_map, ok, simulation
from ros_helpers import LATCHED, MOUNTED

pytestmark = pytest.mark.ros
MAP, INPUTS, TILES = "mapper_node: map", "mapper_node: inputs", "reconstruction_node: tiles"
SECONDS = 6
RECEIVER = {"mounts.gps": [*ANTENNA, 0.0, 0.0, 0.0], "mounts.imu": [0.2, 0.0, 0.4, 180.0, 0.0, 0.0]}


def both_nodes(graph, out, settings=MOUNTED):
    nodes = [graph.start(name, {"map": out, **settings}) for name in ("mapper_node", "reconstruction_node")]
    graph.until(lambda: graph.said(MAP) and graph.said(TILES))
    return nodes


def until_final(graph, sweeps):
    graph.until(lambda: (graph.value(MAP, "sweeps saved"), graph.value(MAP, "final")) == (str(sweeps), "True"), 900)


@pytest.mark.parametrize("has", ["exact poses", "flaws", "a receiver", "no poses", "yesterday's map"])
def test_the_nodes_make_the_offline_map(graph, tmp_path, has):
    true = simulation(SCENE, seconds=SECONDS)
    drive = {
        "flaws": lambda: simulation(SCENE, seconds=SECONDS, flaws=("tape", "clock", "wander")),
        "yesterday's map": lambda: simulation(SCENE, seconds=SECONDS, vehicle=2),
    }.get(has, lambda: true)()
    messages, settings = (
        without(drive.messages(), "tf"),
        {"mounts.velodyne_0": list(map(float, drive.given_mounts["velodyne_0"]))},
    )
    if has == "a receiver":
        messages, settings = (
            in_order(without(fixes_and_imu(true, 1.0), "tf"), without(messages, "odom")),
            settings | RECEIVER,
        )
    if has == "no poses":
        messages, settings = without(messages, "odom"), settings | {"poses.topic": "none"}
    write_bag(tmp_path / "bag", messages)
    options = [word for name, value in settings.items() for word in ("--set", f"{name}={value}")]
    if has == "yesterday's map":
        write_bag(tmp_path / "yesterday", true.messages())
        for name in ("offline", "live"):
            ok("map", tmp_path / "yesterday", "--out", tmp_path / name)
    ok("map", tmp_path / "bag", "--out", tmp_path / "offline", *options)

    nodes = both_nodes(graph, tmp_path / "live", settings)
    player = graph.start("bag_player", {"bag": tmp_path / "bag"})
    until_final(graph, 10 * SECONDS)
    ours, theirs = (judged_as_placed(tmp_path / name, true) for name in ("live", "offline"))
    assert ours.decibels > theirs.decibels - 0.5, (ours, theirs)
    assert ours.shape < 0.03, (ours, theirs)
    assert (graph.said(MAP), graph.value(MAP, "verdict")) == ("final", "good")
    for process in (player, *nodes):
        process.finish()
    assert "the map is final" in nodes[0].output
    assert report("inspect", tmp_path / "live")["verdict"] == "good"


def test_later_sweeps_carry_on_and_a_pause_keeps_none(graph, tmp_path):
    messages, out = list(simulation("cruise", seconds=4).messages()), tmp_path / "map"
    cuts = [index + 4 for index, one in enumerate(messages) if "points" in one[1]][9::10]
    write_bag(tmp_path / "bag", messages[: cuts[1]])
    ok("map", tmp_path / "bag", "--out", tmp_path / "offline")
    nodes = both_nodes(graph, out)
    graph.advertise(messages)
    graph.play(messages[: cuts[0]])
    until_final(graph, 10)
    graph.play(messages[cuts[0] : cuts[1]])
    until_final(graph, 20)
    assert [one.sweeps for one in MapFolder.open(out).drives().values()] == [20]
    assert_same_map(out, tmp_path / "offline", 0.999)

    assert graph.trigger("/mapper_node/pause", SetBool, data=True).success
    graph.play(messages[cuts[1] : cuts[2]])
    graph.until(lambda: (graph.value(INPUTS, "sweeps received"), graph.said(MAP)) == ("30", "paused"))
    assert graph.trigger("/mapper_node/pause", SetBool, data=False).success
    graph.play(messages[cuts[2] :])
    until_final(graph, 30)
    for node in nodes:
        node.finish()
    assert [one["sweeps"] for one in report("inspect", out)["drives"]] == [20, 10]


def test_a_failed_mending_is_an_error_and_is_tried_again(graph, tmp_path, short, short_map):
    mapper, solver = both_nodes(graph, tmp_path / "map")
    graph.advertise(short[1])
    graph.play(short[1])
    graph.until(lambda: graph.value(INPUTS, "sweeps received") == "15")
    own = psutil.Process(mapper.popen.pid)

    def failed():
        for job in own.children():
            with suppress(psutil.NoSuchProcess):  # The last one killed may be reaped just now.
                job.kill()
        return "mending failed" in graph.said(MAP)

    graph.until(failed)
    until_final(graph, 15)
    assert_same_map(tmp_path / "map", short_map, 0.999)
    mapper.finish()
    solver.finish()


def test_the_player_waits_for_a_mapper_that_is_stopped(graph, tmp_path, survey):
    mapper = graph.start("mapper_node", {"map": tmp_path / "map", **MOUNTED})
    player = graph.start("bag_player", {"bag": survey, "rate": 3.0})
    graph.until(lambda: "playing" in player.output)
    mapper.popen.send_signal(signal.SIGSTOP)
    graph.idle(5)
    assert not player.ended
    mapper.popen.send_signal(signal.SIGCONT)
    graph.until(lambda: player.ended and graph.value(MAP, "sweeps saved") == "80")
    assert "played more slowly" in player.output
    assert [graph.value(INPUTS, f"sweeps {how}") for how in ("dropped", "missed")] == ["0", "0"]
    mapper.finish()


def test_sweeps_that_never_arrived_are_in_the_verdict(graph, tmp_path):
    messages = list(simulation("cruise", seconds=4).messages())
    gone = [index for index, one in enumerate(messages) if "points" in one[1]][12:30:2]
    mapper = graph.start("mapper_node", {"map": tmp_path / "map", **MOUNTED})
    graph.advertise(messages)
    graph.play([one for index, one in enumerate(messages) if index not in gone])
    until_final(graph, 31)
    assert "never arrived" in graph.said(MAP)
    assert graph.value(INPUTS, "sweeps missed") in graph.value(MAP, "problem 1: left_out").split()
    mapper.finish()


def test_with_no_poses_the_log_names_the_setting(graph, tmp_path, short):
    mapper = graph.start("mapper_node", {"map": tmp_path / "map", **MOUNTED})
    clouds = without(short[1], "odom")
    graph.advertise(clouds)
    graph.play(clouds)
    graph.until(lambda: "set poses.topic to none" in mapper.output)


def test_an_idle_reconstruction_node_reads_nothing(graph, tmp_path, survey_map):
    out = shutil.copytree(survey_map, tmp_path / "map")
    grids = graph.collect(OccupancyGrid, "/ground_refl/reflectivity", LATCHED)
    solver = graph.start("reconstruction_node", {"map": out})
    graph.until(lambda: grids and graph.said(TILES) == "up to date")
    for path in [*out.glob("drives/*.json"), *out.glob("perspectives/*/*.piece")]:
        path.write_bytes(b"Any reading of this fails.")
    heard = len(graph.history[TILES])
    graph.until(lambda: len(graph.history[TILES]) > heard + 3)
    assert set(graph.history[TILES][heard:]) == {"up to date"}
    (out / "drives" / "news").touch()
    graph.says(TILES, "is damaged")
    solver.finish(code=1)


def test_slow_lane_lines_do_not_hold_up_the_level_that_is_shown(graph, tmp_path, monkeypatch):
    """The real views in this process, with lines that are not done until the test lets them be."""
    for scene in ("underpass", "overpass"):
        write_bag(tmp_path / scene, simulation(scene, seconds=6.5).messages())
    ok("map", tmp_path / "underpass", tmp_path / "overpass", "--out", tmp_path / "map", "--set", "sensors.max_range=12")
    begun, allowed = threading.Event(), threading.Event()
    monkeypatch.setattr(paint_views, "read_road", lambda *_: begun.set() or (allowed.wait() and RoadFeatures([], [])))
    folder, views = MapFolder.open(tmp_path / "map"), MapViews(graph.node, Config())
    grids = graph.collect(OccupancyGrid, "/ground_refl/reflectivity", LATCHED)
    lanes, versions = graph.collect(MarkerArray, "/ground_refl/lanes", LATCHED), folder.versions()
    graph.until(lambda: views.update(folder, versions, (0, 0, 6), {}) or (grids and begun.is_set()))
    upper = grids[-1]
    views.update(folder, versions, (0, 0, 0), {})
    graph.until(lambda: grids[-1] is not upper)
    assert not np.array_equal(grids[-1].data, upper.data)
    assert not lanes
    allowed.set()
    graph.until(lambda: lanes)
    views.close()
