"""The nodes at real time for a minute: drops, memory and latency. The player and this script share the cores."""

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

from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ros_helpers import LATCHED, MOUNTED, Graph

SECONDS = 60


def run(executables, bag, path, sensors):
    graph = Graph(common.SCRATCH)
    try:
        nodes = [graph.start(name, {"map": path, **MOUNTED}) for name in executables]
        # A viewer and a user of the pose, so that the nodes do that work too.
        graph.node.create_subscription(OccupancyGrid, "/ground_refl/reflectivity", lambda _: None, LATCHED, raw=True)
        graph.node.create_subscription(PoseWithCovarianceStamped, "/ground_refl/pose", lambda _: None, 100, raw=True)
        graph.until(lambda: len({name.partition(":")[0] for name in graph.statuses}) == len(nodes))
        player = graph.start("bag_player", {"bag": bag})
        graph.until(lambda: "playing" in player.output)
        watched, inputs = [psutil.Process(node.popen.pid) for node in nodes], f"{executables[0]}: inputs"
        own = f"{executables[0]}: {'map' if len(nodes) > 1 else 'localization'}"
        began, busy, samples = time.monotonic(), -sum(sum(one.cpu_times()[:2]) for one in watched), []
        while not player.ended:
            graph.idle(1)
            latencies = [float(graph.value(own, key) or "nan") for key in ("latency (ms)", "greatest latency (ms)")]
            samples.append([sum(one.memory_info().rss for one in watched) / 2**20, *latencies])
        took = time.monotonic() - began
        busy += sum(sum(one.cpu_times()[:2]) for one in watched)
        graph.idle(2)
        received, dropped = (int(graph.value(inputs, f"sweeps {key}")) for key in ("received", "dropped"))
        for node in nodes:
            node.finish()
    finally:
        graph.close()
    memory, latency, greatest = np.array(samples).T
    quarters = " / ".join(f"{part.max():.0f}" for part in np.array_split(memory, 4))
    worst = f"{np.nanmax(greatest[12:]):.0f}" if len(nodes) == 1 else ""
    row = [f"{received} of {10 * SECONDS * sensors}", dropped, f"{took:.0f} s", f"{busy / took:.0%}", quarters]
    return [*row, f"{np.nanmedian(latency):.0f}", worst]


if __name__ == "__main__":
    rows = []
    for sensors in (2, 4):
        path = common.SCRATCH / f"map{sensors}"
        for job, number, executables in [
            ("Mapping", 1, ["mapper_node", "reconstruction_node"]),
            ("Localization", 2, ["localization_node"]),
        ]:
            bag = common.simulated_bag(
                "bag", Simulation(replace(SCENES["cruise"], seconds=SECONDS), Vehicle(number, sensors))
            )
            os.sync()
            rows.append([job, sensors, *run(executables, bag, path, sensors)])
            shutil.rmtree(bag)
    header = [
        "Job",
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
