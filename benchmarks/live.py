"""The localizer at real time for a minute: drops, memory and latency (`load`), and a silent INS (`silence`).

The player and this script share the cores.
"""

import os
import shutil
import sys
import time
from dataclasses import replace

import numpy as np
import psutil

import common

os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "97"}
sys.path.append(str(common.HERE.parent / "test"))

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from std_msgs.msg import String

from ground_refl_ros.sensing.messages import seconds
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ros_helpers import LATCHED, MOUNTED, Graph, position_errors

SECONDS = 60
SCENE = replace(SCENES["cruise"], seconds=SECONDS)


def silent_ins():
    """A lap of the block at real time, with thirty seconds in which the INS says nothing."""
    survey = Simulation(SCENES["block"], Vehicle(1))
    path, visit = common.mapped(common.simulated_bag("block", survey)), Simulation(SCENES["block"], Vehicle(2))
    visit.ins = visit.ins[abs(visit.ins[:, 0] - visit.epoch - 20) > 15]
    bag, graph = common.simulated_bag("silent", visit), Graph(common.SCRATCH)
    os.sync()
    try:
        node = graph.start("localization_node", {"map": path, **MOUNTED})
        poses, states = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose", 2000), []
        graph.node.create_subscription(String, "/ground_refl/state", lambda one: states.append(one.data), LATCHED)
        graph.until(lambda: graph.statuses)
        player = graph.start("bag_player", {"bag": bag, "patient": False})
        graph.until(lambda: poses and seconds(poses[-1].header.stamp) > visit.epoch + 3)
        del states[:-1], poses[:]
        graph.until(lambda: player.ended)
        node.finish()
    finally:
        graph.close()
    errors, pauses = position_errors(poses, visit.truth), np.diff([seconds(one.header.stamp) for one in poses])
    print(f"\nWith no INS from 5 to 35 s, the states are {states}, and the longest pause is {pauses.max():.2f} s.")
    print(f"The poses are {100 * np.sqrt(np.mean(errors**2)):.1f} cm RMS off, and {100 * errors.max():.1f} at the most")


def run(bag, path, sensors):
    graph = Graph(common.SCRATCH)
    try:
        node = graph.start("localization_node", {"map": path, **MOUNTED})
        # A viewer and a user of the pose, so that the node does that work too.
        graph.node.create_subscription(OccupancyGrid, "/ground_refl/reflectivity", lambda _: None, LATCHED, raw=True)
        graph.node.create_subscription(PoseWithCovarianceStamped, "/ground_refl/pose", lambda _: None, 100, raw=True)
        graph.until(lambda: graph.statuses)
        player = graph.start("bag_player", {"bag": bag, "patient": False})
        graph.until(lambda: "playing" in player.output)
        watched, inputs = psutil.Process(node.popen.pid), "localization_node: inputs"
        own = "localization_node: localization"
        began, busy, samples = time.monotonic(), -sum(watched.cpu_times()[:2]), []
        while not player.ended:
            graph.idle(1)
            latencies = [float(graph.value(own, key) or "nan") for key in ("latency (ms)", "greatest latency (ms)")]
            samples.append([watched.memory_info().rss / 2**20, *latencies])
        took = time.monotonic() - began
        busy += sum(watched.cpu_times()[:2])
        graph.idle(2)
        received, dropped = (int(graph.value(inputs, f"sweeps {key}")) for key in ("received", "dropped"))
        node.finish()
    finally:
        graph.close()
    memory, latency, greatest = np.array(samples).T
    quarters = " / ".join(f"{part.max():.0f}" for part in np.array_split(memory, 4))
    row = [f"{received} of {10 * SECONDS * sensors}", dropped, f"{took:.0f} s", f"{busy / took:.0%}", quarters]
    return [*row, f"{np.nanmedian(latency):.0f}", f"{np.nanmax(greatest[12:]):.0f}"]


def sensors_at_real_time():
    rows = []
    for sensors in (2, 4):
        survey, visit = (
            common.simulated_bag(f"{number}-{sensors}", Simulation(SCENE, Vehicle(number, sensors)))
            for number in (1, 2)
        )
        path = common.mapped(survey)
        os.sync()
        rows.append([sensors, *run(visit, path, sensors)])
        for bag in (survey, visit):
            shutil.rmtree(bag)
    header = [
        "Sensors",
        "Sweeps received",
        "Dropped",
        "Played in",
        "Of one core",
        "Peak MB in each quarter",
        "Median latency, ms",
        "Greatest, ms",
    ]
    common.table("Live, simulated", header, rows)


if __name__ == "__main__":
    for name, part in {"load": sensors_at_real_time, "silence": silent_ins}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            part()
