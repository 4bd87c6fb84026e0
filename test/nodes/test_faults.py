import copy
import resource
import signal
import sys
from dataclasses import replace

import psutil
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped

import forms
from ground_refl_ros import build_map
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.store.catalog import Catalog
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.recorder import PIECE_SECONDS
from helpers import assert_same_map, fingerprint, ok, simulation
from ros_helpers import MOUNTED, position_errors

pytestmark = pytest.mark.ros
INPUTS, LOCALIZER = "mapper_node: inputs", "localization_node: localization"


def sweeps_in(path):
    return sum(one.sweeps for one in MapFolder.open(path).drives().values())


def up_to_date(path):
    catalog = Catalog(MapFolder.open(path))
    catalog.refresh()
    return catalog.plans and not catalog.stale()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_everything(graph, tmp_path, short, short_map, number):
    nodes = [graph.start(name, {"map": tmp_path / "map", **MOUNTED}) for name in ("reconstruction_node", "mapper_node")]
    graph.says("reconstruction_node: tiles", "waiting")
    graph.advertise(short[1])
    graph.play(short[1])
    for node in nodes:
        node.popen.send_signal(number)
    for node in nodes:
        node.finish(number)
    assert_same_map(tmp_path / "map", short_map, 0.9999)


def test_a_killed_mapper_loses_little_and_a_late_or_restarted_solver_catches_up(graph, tmp_path, long_drive):
    out = tmp_path / "map"
    mapper = graph.start("mapper_node", {"map": out, **MOUNTED})
    graph.advertise(long_drive)
    graph.play(long_drive)
    graph.until(lambda: graph.value(INPUTS, "sweeps received") == "70")
    mapper.finish(signal.SIGKILL, code=-signal.SIGKILL)
    assert sweeps_in(out) >= 70 - 10 * PIECE_SECONDS

    solver = graph.start("reconstruction_node", {"map": out})
    graph.until(lambda: list(out.glob("tiles/[!.]*.tile")))
    solver.finish(signal.SIGKILL, code=-signal.SIGKILL)
    solver = graph.start("reconstruction_node", {"map": out})
    graph.until(lambda: up_to_date(out))
    graph.until(lambda: "loading the kernels" in solver.output)
    solver.finish()
    assert "No problems" in ok("inspect", out).out


def test_a_revisited_tile_is_merged(graph, tmp_path, short, short_bag):
    out, other = tmp_path / "map", simulation("cruise", vehicle=2, seconds=1.5)
    other.ins = other.truth
    second = list(other.messages())
    write_bag(tmp_path / "second", second)
    build_map([short_bag, tmp_path / "second"], tmp_path / "both")
    build_map(short_bag, out)
    nodes = [graph.start(name, {"map": out, **MOUNTED}) for name in ("mapper_node", "reconstruction_node")]
    graph.says("reconstruction_node: tiles", "up to date")
    graph.advertise(second)
    graph.play(second)
    graph.until(lambda: graph.value(INPUTS, "sweeps received") == "15")
    graph.says("mapper_node: map", "final")
    for node in nodes:
        node.finish()
    assert_same_map(out, tmp_path / "both", 0.9999)
    assert len(list(out.glob("poses/*.tum"))) == 2
    assert ok("optimize", out, "--strict").out.count("moved by 0.0") == 2


def test_bad_messages_gaps_silence_and_time_jumps_harm_nothing(graph, tmp_path, short, short_map):
    messages, out = short[1], tmp_path / "map"
    mapper = graph.start("mapper_node", {"map": out, **MOUNTED})
    graph.advertise(messages)
    graph.play(messages)
    graph.says(INPUTS, "silent")

    at, topic, cloud = next(one for one in messages if "points" in one[1])
    _, pose_topic, pose = messages[-1]
    wild = copy.deepcopy(pose)
    wild.pose.pose.position.x = float("nan")
    graph.play([(at, topic, replace(cloud, data=cloud.data[:100])), (at, pose_topic, wild), messages[-1]])
    graph.until(lambda: graph.value(INPUTS, "sweeps dropped") == "1" and graph.value(INPUTS, "poses left out") == "1")

    # A leap ahead with a gap in the poses, then back to the start as a looping bag does.
    later = forms.shifted(messages, 1000.0, 1000.0)
    graph.play([one for index, one in enumerate(later) if "points" in one[1] or not 80 < index < 260])
    graph.play(messages)
    graph.until(lambda: graph.value(INPUTS, "sweeps received") == "45")
    graph.until(lambda: graph.value(INPUTS, "dropped: they are in the map already") == "15")
    assert 8 <= int(graph.value(INPUTS, "dropped: no poses cover them")) <= 11
    mapper.finish()
    ok("reconstruct", out)
    assert sweeps_in(out) == 30
    assert_same_map(out, short_map, 0.98)


def test_a_full_disk_is_reported_and_nothing_is_lost(graph, tmp_path, short, short_map):
    out = tmp_path / "map"
    mapper, solver = (graph.start(name, {"map": out, **MOUNTED}) for name in ("mapper_node", "reconstruction_node"))
    graph.says("reconstruction_node: tiles", "waiting")
    graph.advertise(short[1])

    def allow(node, size):
        psutil.Process(node.popen.pid).rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    for node in (mapper, solver):
        allow(node, 20_000)
    graph.play(short[1])
    graph.says("mapper_node: map", "cannot write")
    assert not graph.trigger("/mapper_node/save").success
    allow(mapper, resource.RLIM_INFINITY)
    mapper.finish()
    graph.says("reconstruction_node: tiles", "cannot write")
    allow(solver, resource.RLIM_INFINITY)
    solver.finish()
    assert not list(out.rglob(".partial*"))
    assert_same_map(out, short_map, 0.9999)


def test_a_blurred_map_that_may_not_be_mended_is_named(graph, tmp_path):
    messages = list(simulation("cruise", seconds=3.5).messages())
    settings = {"mapping.refine": "never", "mounts.velodyne_0": [1.1, 0.35, 1.9, 0.4, -0.6, 4.5]}
    graph.start("mapper_node", {"map": tmp_path / "map", **settings})
    graph.advertise(messages)
    graph.play(messages)
    status = graph.says("mapper_node: map", "final; the latest stretch is blurred")
    assert (status.level, "leave mapping.refine at auto" in status.message) == (DiagnosticStatus.WARN, True)
    assert "mapping.refine: auto would try" in graph.value("mapper_node: map", "note 1: unrefined")
    assert float(graph.value("mapper_node: map", "sharpness")) < 0.8


def test_a_wrong_clock_or_a_missing_mount_is_named_and_maps_nothing(graph, tmp_path, short):
    mapper = graph.start("mapper_node", {"map": tmp_path / "map"})
    graph.advertise(short[1])
    graph.play(forms.shifted(short[1], -100.0, -70.0))
    graph.says(INPUTS, "ahead of the clouds'")  # By how much depends on which topic is delivered first.
    graph.play(forms.shifted(short[1], 50.0, 50.0))
    graph.says(INPUTS, "mounts.velodyne_0")
    mapper.finish(code=1)
    assert "nothing was mapped" in mapper.output
    assert not fingerprint(tmp_path / "map")


def test_the_localizer_follows_a_looping_bag_and_notices_a_silent_sensor(graph, survey_map):
    drive = simulation("cruise", vehicle=2, seconds=3)
    messages, before = list(drive.messages()), fingerprint(survey_map)
    poses = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose", 2000)
    localizer = graph.start("localization_node", {"map": survey_map, **MOUNTED})
    graph.watch_localizer()
    graph.advertise(messages)
    graph.drive(messages)
    answers = graph.drive_and_hear_each_pose(messages, poses)
    graph.insist(messages[-1], lambda: "tracking" in graph.said(LOCALIZER))
    assert len(answers) == 100
    assert position_errors(answers, drive.truth).max() < 0.05
    sure = poses[-1].pose.covariance[0]
    blind = [one for one in forms.shifted(messages, 3.5, 3.5) if "odom" in one[1]]
    graph.play(blind)
    graph.insist(blind[-1], lambda: "lost: no revolutions" in graph.said(LOCALIZER))
    graph.until_pose(poses, blind[-1])
    graph.until(lambda: graph.labels[-1].text.startswith("lost"))
    assert (graph.labels[-1].color.r, graph.labels[-1].color.g) == pytest.approx((1.0, 0.1))
    assert poses[-1].pose.covariance[0] > 10 * sure
    graph.says(LOCALIZER, "no poses are coming")
    localizer.finish()
    assert fingerprint(survey_map) == before


def test_the_queue_is_bounded_and_overflow_is_counted(graph, short, monkeypatch):
    """The real input side in this process, with no worker behind it."""
    from ground_refl_ros.config import Config
    from ground_refl_ros.nodes import inputs
    from ground_refl_ros.nodes.transforms import Transforms

    monkeypatch.setattr(inputs, "_QUEUED_SWEEPS", 4)
    side = inputs.Inputs(graph.node, Config(), Transforms(graph.node), lambda fix: None, lambda: None)
    graph.advertise(short[1])
    graph.play(short[1])
    graph.until(lambda: side.status()[2]["sweeps dropped"] == 11)
    assert side.status()[2]["sweeps queued"] == 4
    assert side.status()[2][f"dropped: {inputs.TOO_SLOW}"] == 11


@pytest.mark.parametrize("stage", ["accumulation()", "reconstruction(Description())", "localization(Config())"])
def test_warming_up_leaves_no_kernel_to_compile(graph, tmp_path, stage, survey_map, short_bag):
    work = {
        "a": "out.mkdir(); read_piece(open_drive(bag, Config()), MapFolder(out, Description()), 0)",
        "r": "shutil.copytree(known, out); reconstruct_map(out, Config())",
        "l": "list(localize(bag, known))",
    }[stage[0]]
    script = f"""
import gc, shutil, numba
from pathlib import Path
from ground_refl_ros import Config, localize
from ground_refl_ros.store.folder import *
from ground_refl_ros.workflows.accumulation import *
from ground_refl_ros.workflows.mapping import *
from ground_refl_ros.workflows.warm_up import *
def compiled():
    kernels = [one for one in gc.get_objects() if isinstance(one, numba.core.registry.CPUDispatcher)]
    return {{(one.__name__, str(types)) for one in kernels for types in one.signatures}}
bag, known, out = map(Path, {[str(short_bag), str(survey_map), str(tmp_path / "out")]})
warm_up_{stage}
before = compiled()
{work}
assert before and compiled() == before, compiled() - before
"""
    graph.run(sys.executable, "-c", script).finish(None)
