"""The localizer on a computer that has other work: how old a `tracking` pose gets, and how soon it recovers.

The node shares one core with busy processes, or is stopped outright. The player and this script keep the other core.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import psutil

import common

os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "96"}
sys.path.append(str(common.HERE.parent / "test"))

from geometry_msgs.msg import PoseWithCovarianceStamped
from rosgraph_msgs.msg import Clock
from std_msgs.msg import String

from ground_refl_ros.sensing.messages import header_stamp, seconds
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ros_helpers import LATCHED, MOUNTED, Graph

LOAD_SECONDS, REST_SECONDS = 6, 4
LOADS = {"1 busy process": 1, "3": 3, "8": 8, "20": 20, "Stopped": 0}
SCENE = replace(SCENES["cruise"], seconds=len(LOADS) * (LOAD_SECONDS + REST_SECONDS) + 8)
OWN_CORE, SHARED_CORE = sorted(os.sched_getaffinity(0))[:2]


@contextmanager
def load(node, count):
    # A session each, or the scheduler would treat them all as one.
    busy = [subprocess.Popen(["sh", "-c", "while :; do :; done"], start_new_session=True) for _ in range(count)]
    try:
        for one in busy:
            os.sched_setaffinity(one.pid, {SHARED_CORE})
        if not count:
            node.popen.send_signal(signal.SIGSTOP)
        yield
    finally:
        node.popen.send_signal(signal.SIGCONT)
        for one in busy:
            one.kill()
            one.wait()


def measure(graph, node):
    clock, states, poses = [0.0], [], []

    def pose_heard(data):
        poses.append((time.monotonic(), clock[0] - header_stamp(data), states[-1][1] == "tracking"))

    create = graph.node.create_subscription
    create(Clock, "/clock", lambda one: clock.__setitem__(0, seconds(one.clock)), 1)
    create(String, "/ground_refl/state", lambda one: states.append((time.monotonic(), one.data)), LATCHED)
    create(PoseWithCovarianceStamped, "/ground_refl/pose", pose_heard, 1000, raw=True)
    graph.until(lambda: states and states[-1][1] == "tracking")
    graph.idle(2)
    for name, count in LOADS.items():
        began = time.monotonic()
        graph.history.clear()
        with load(node, count):
            graph.idle(LOAD_SECONDS)
        ended = time.monotonic()
        graph.idle(REST_SECONDS)
        at, age, tracking = np.array([one for one in poses if one[0] > began]).T
        lapses = at[tracking == 0]
        recovery = max(lapses.max() - ended, 0) if len(lapses) else 0
        during = tracking[at < ended]
        yield [
            name,
            f"{len(during) / LOAD_SECONDS:.0f}",
            f"{age[tracking > 0].max():.2f}",
            "yes" if any("too slow" in one for said in graph.history.values() for one in said) else "no",
            f"{recovery:.1f}" if tracking[-1] else "never",
        ]


if __name__ == "__main__":
    path = common.mapped(common.simulated_bag("survey", Simulation(SCENE, Vehicle(1, sensors=1))))
    bag = common.simulated_bag("visit", Simulation(SCENE, Vehicle(2)))
    os.sync()
    os.sched_setaffinity(0, {OWN_CORE})
    graph = Graph(common.SCRATCH)
    try:
        node = graph.start("localization_node", {"map": path, "use_sim_time": True, **MOUNTED})
        graph.until(lambda: graph.statuses)
        for thread in psutil.Process(node.popen.pid).threads():
            os.sched_setaffinity(thread.id, {SHARED_CORE})
        graph.start("bag_player", {"bag": bag, "patient": False})
        rows = list(measure(graph, node))
    finally:
        graph.close()
    header = ["Load", "Poses a second", "Oldest `tracking` pose, s", "Says too slow"]
    common.table("A starved localizer, simulated", [*header, "Tracks again after, s"], rows)
