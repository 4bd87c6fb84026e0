"""The nodes against `map`, through the real `ros2 launch` at real time.

python benchmarks/online.py table FOLDER [ROW...]
python benchmarks/online.py long FOLDER [SECONDS]
python benchmarks/online.py real FOLDER AVENUE

It needs a sourced ROS 2 in which this package is built, and for `real` rosbag2 too. Bags are kept in FOLDER,
and that of `long` takes 37 GB. AVENUE is the folder of that drive's clouds.
"""

import heapq
import os
import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import yaml

import common

os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "96"}
sys.path.append(str(common.HERE.parent / "test"))

from driving import judged_as_placed as judged
from nav_msgs.msg import OccupancyGrid
from rosbags.rosbag2 import StoragePlugin

from ground_refl_ros.config import Sensors
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.sensing.layouts import CLOUD, TF
from ground_refl_ros.simulation.drive import Simulation, odometry_message, write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.receiver import fixes_and_imu
from ground_refl_ros.simulation.road import Road
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.folder import MapFolder
from real_sharpness import agreement
from ros_helpers import LATCHED, Graph

FOLDER = Path(sys.argv[2]).absolute()
ROUGH = ("tape", "clock", "wander")
MAP, INPUTS = "mapper_node: map", "mapper_node: inputs"


def bag_of(name, simulation, navigation=None):
    """The clouds of one scene and vehicle are written once, and lie beside each kind of navigation."""
    scene = simulation.scene
    clouds, path = (
        FOLDER / f"clouds-{scene.seconds:g}-{simulation.vehicle.number}",
        FOLDER / f"{name}-{scene.seconds:g}",
    )
    FOLDER.mkdir(exist_ok=True)
    if not clouds.exists():
        write_bag(clouds, simulation.clouds())
    if not path.exists():
        write_bag(path, simulation.navigation() if navigation is None else navigation)
        (path / "clouds.mcap").symlink_to(next(clouds.glob("*.mcap")))
    return path


def settings_file(settings):
    (path := common.SCRATCH / "settings.yaml").write_text(yaml.safe_dump(settings or {"sensors.max_range": 30.0}))
    return path


def fresh(name, start=None):
    shutil.rmtree(path := FOLDER / name, ignore_errors=True)
    return shutil.copytree(start, path) if start else path


def offline(bag, out, settings=None):
    common.measured(common.COMMAND, "map", bag, "--out", out, "--config", settings_file(settings))
    return out


def online(bag, out, settings=None, player=()):
    """With a viewer of the map. Each second gives the time, the lag, the nodes' megabytes and their CPU seconds."""
    graph, samples = Graph(common.SCRATCH), []
    words = [f"map:={out}", "rviz:=false", f"params_file:={settings_file(settings)}"]
    try:
        own = ["use_sim_time:=true"] if player else [f"bag:={bag}"]
        launch = graph.run("ros2", "launch", "ground_refl_ros", "mapping.launch.py", *words, *own)
        graph.node.create_subscription(OccupancyGrid, "/ground_refl/reflectivity", lambda _: None, LATCHED, raw=True)
        graph.until(lambda: graph.said(MAP) and graph.said("reconstruction_node: tiles"))
        playing = graph.run(*player, bag) if player else launch
        graph.until(lambda: player or "playing" in launch.output)
        began = time.monotonic()
        while not (launch.ended or (playing.ended and graph.value(MAP, "final") == "True")):
            graph.idle(1)
            samples.append([time.monotonic() - began, float(graph.value(MAP, "mending behind (s)")), *usage(launch)])
        lost = sum(int(graph.value(INPUTS, f"sweeps {how}")) for how in ("dropped", "missed"))
        counts = int(graph.value(INPUTS, "sweeps received")), lost
        launch.finish()
        (FOLDER / f"{out.name}.log").write_text(launch.output)
    finally:
        graph.close()
    return np.array(samples), *counts, "more slowly" in launch.output


def usage(launch):
    megabytes = seconds = 0.0
    try:
        for one in psutil.Process(launch.popen.pid).children(recursive=True):
            if "bag_player" not in " ".join(one.cmdline()):
                megabytes, seconds = megabytes + one.memory_info().rss / 2**20, seconds + sum(one.cpu_times()[:4])
    except psutil.Error:
        pass
    return megabytes, seconds


def table(seconds=100.0):
    """Long enough for three stretches. A drive of up to a minute ends by being mended whole."""
    scene, rows = replace(SCENES["block"], seconds=seconds), []
    true, rough = (Simulation(scene, Vehicle(), Flaws(flaws)) for flaws in ((), ROUGH))
    cases = {
        "Exact poses and mounts": lambda: (bag_of("exact", true), None, None),
        "Mounts by tape, a clock that is off, wander": lambda: (bag_of("rough", rough), None, None),
        "A receiver and an IMU": lambda: (bag_of("receiver", true, fixes_and_imu(true, 1.0)), None, None),
        "No poses": lambda: (bag_of("mounts", true, [next(true.navigation())]), {"poses.topic": "none"}, None),
        "Yesterday's map, and an INS with today's bias": lambda: (
            bag_of("today", Simulation(scene, Vehicle(2))),
            None,
            offline(bag_of("exact", true), fresh("yesterday")),
        ),
    }
    for number, (name, case) in enumerate(cases.items()):
        if sys.argv[3:] and str(number) not in sys.argv[3:]:
            continue
        bag, settings, start = case()
        theirs = judged(offline(bag, fresh(f"map{number}", start), settings), true)
        samples, _, lost, slowed = online(bag, ours := fresh(f"nodes{number}", start), settings)
        ours = judged(ours, true)
        figures = [f"{one.decibels:.1f}" for one in (ours, theirs)] + [
            f"{100 * one.shape:.1f}" for one in (ours, theirs)
        ]
        rows.append([name, *figures, lost, f"{samples[-1, 0] - seconds:.0f} s" + " (the player waited)" * slowed])
        print(rows[-1], file=sys.stderr)
    header = ["The vehicle has", "Nodes, dB", "`map`, dB", "Nodes, shape in cm", "`map`, shape in cm", "Sweeps lost"]
    common.table(f"Round a block for {seconds:g} s", [*header, "Ends after the drive"], rows)


def long():
    """Laps of 3.4 km."""
    seconds = float(sys.argv[3]) if sys.argv[3:] else 1200.0
    scene = replace(SCENES["block"], road=Road(seed=12, block_length=1000.0, block_width=700.0), seconds=seconds)
    simulation = Simulation(scene, Vehicle(), Flaws((*ROUGH, "steps")))
    samples, received, lost, slowed = online(bag_of("long", simulation), fresh("long"))
    np.savetxt(FOLDER / "long.txt", samples)
    times, behind, megabytes, busy = samples.T
    print(f"{received} of {2 * simulation.revolutions} sweeps came, and {lost} were lost; the player waited: {slowed}")
    print(f"The mending was at most {behind.max():.0f} s behind, and the launch ended after {times[-1]:.0f} s")
    print("Peak MB in each quarter:", *(f"{part.max():.0f}" for part in np.array_split(megabytes, 4)))
    print(f"The nodes took {busy.max() / times[-1]:.2f} cores")


def halved(path, recording, parity, poses=None):
    """The clouds of the even or the odd lasers, with these rows as the poses, in a bag that rosbag2 plays."""
    bag = Bag(recording)

    def messages():
        for record in bag.records([name for name, kind in bag.topics.items() if kind in (CLOUD, TF)]):
            message = bag.message(record)
            if bag.topics[record.topic] == CLOUD:
                own = bag.sweep(record, Sensors()).ring % 2 == parity
                data = message.data.reshape(-1, message.point_step)[own].ravel()
                message = replace(message, data=data, height=1, width=int(own.sum()), row_step=len(data))
            yield record.received, "/points" if bag.clouds else record.topic, message

    rows = ((round(row[0] * 1e9), "/ins/odom", odometry_message(row)) for row in ([] if poses is None else poses))
    if not path.exists():
        write_bag(path, heapq.merge(messages(), rows, key=lambda one: one[0]), StoragePlugin.SQLITE3)
    return path


def sweeps_in(path):
    return sum(one.sweeps for one in MapFolder.open(path).drives().values())


def real():
    published, rows = np.loadtxt(common.SHARED / "drives" / "town_ins.tum"), []
    cases = {
        "`avenue`, no poses": (Path(sys.argv[3]), None, {"poses.topic": "none"}),
        "`town`, published poses": (common.real_bag("town"), published, None),
    }
    for number, (name, (recording, poses, settings)) in enumerate(cases.items()):
        ours, theirs, lost = [], [], 0
        for parity in (0, 1):
            bag = halved(FOLDER / f"real{number}-{parity}", recording, parity, poses)
            theirs.append(offline(bag, fresh(f"{bag.name}.map"), settings))
            ours.append(fresh(f"{bag.name}.nodes"))
            online(bag, ours[-1], settings, ("ros2", "bag", "play", "--clock", "100", "--delay", "3"))
            lost += sweeps_in(theirs[-1]) - sweeps_in(ours[-1])
        rows.append([name, f"{agreement(*ours):.3f}", f"{agreement(*theirs):.3f}", lost])
        print(rows[-1], file=sys.stderr)
    common.table("Real sharpness", ["Drive", "Nodes", "`map`", "Sweeps lost"], rows)


if __name__ == "__main__":
    {"table": table, "long": long, "real": real}[sys.argv[1]]()
