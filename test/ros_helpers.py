"""Real nodes as separate processes, and a real node in this one that watches them."""

import os
import re
import signal
import subprocess
import sys
import time
from collections import defaultdict

import numpy as np
import pytest
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker

from ground_refl_ros.nodes import fastdds
from ground_refl_ros.nodes.optional import message_class
from ground_refl_ros.sensing.messages import seconds, typestore
from ground_refl_ros.simulation.scenes import MOUNTS
from ground_refl_ros.store.mosaic import Raster

# The wheels have no tf, so the mounts go in the parameters.
MOUNTED = {f"mounts.velodyne_{index}": list(mount) for index, mount in enumerate(MOUNTS)}
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
OWN_TUNING = re.compile("_THREADS|_PROFILES_FILE")  # A node is started as a user starts it.


class Process:
    def __init__(self, command, log):
        self.log = log
        with log.open("w") as out:
            environment = {name: value for name, value in os.environ.items() if not OWN_TUNING.search(name)}
            environment["ROS_LOG_DIR"] = str(log.parent / "ros_log")
            self.popen = subprocess.Popen(
                command,
                stdout=out,
                stderr=subprocess.STDOUT,
                env=environment,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background shell ignores it.
            )

    @property
    def output(self):
        return self.log.read_text()

    @property
    def ended(self):
        return self.popen.poll() is not None

    def finish(self, number=signal.SIGINT, code=0):
        if number and not self.ended:
            self.popen.send_signal(number)
        assert self.popen.wait(120) == code, self.output
        assert "Traceback" not in self.output, self.output


class Graph:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        fastdds.resend_promptly()
        self.context = rclpy.Context()
        rclpy.init(context=self.context)
        self.node = rclpy.create_node("watcher", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self.statuses, self.history, self.publishers = {}, defaultdict(list), {}
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._diagnosed, 50)

    def _diagnosed(self, message):
        for status in message.status:
            self.statuses[status.name] = status
            self.history[status.name].append(status.message)

    def close(self):
        for process in self.processes:
            if not process.ended:
                os.killpg(process.popen.pid, signal.SIGKILL)
                process.popen.wait()
        self.executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self.context)

    def run(self, *command):
        self.processes.append(Process(list(map(str, command)), self.folder / f"process{len(self.processes)}.log"))
        return self.processes[-1]

    def start(self, executable, parameters, *arguments):
        file = self.folder / f"parameters{len(self.processes)}.yaml"
        values = {name: str(value) if hasattr(value, "parts") else value for name, value in parameters.items()}
        file.write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))
        return self.run(
            sys.executable, "-m", f"ground_refl_ros.nodes.{executable}", "--ros-args", "--params-file", file, *arguments
        )

    def until(self, condition, seconds=300):
        end = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < end, "\n".join(process.output for process in self.processes)
            self.executor.spin_once(timeout_sec=0.02)

    def idle(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end)

    def said(self, name):
        return getattr(self.statuses.get(name), "message", "")

    def says(self, name, words):
        self.until(lambda: words in self.said(name))
        return self.statuses[name]

    def value(self, name, key):
        return next((one.value for one in getattr(self.statuses.get(name), "values", []) if one.key == key), None)

    def collect(self, kind, topic, qos=100):
        got = []
        self.node.create_subscription(kind, topic, got.append, qos)
        return got

    def ask(self, name, kind=Trigger, **fields):
        client = self.node.create_client(kind, name)
        self.until(client.service_is_ready)
        return client.call_async(kind.Request(**fields))

    def trigger(self, name, kind=Trigger, **fields):
        answer = self.ask(name, kind, **fields)
        self.until(answer.done, 600)
        return answer.result()

    def advertise(self, messages, **qos):
        """Publishers for the clouds and poses of simulated messages, once each has a subscriber."""
        for _, topic, message in messages:
            if topic != "/tf_static" and topic not in self.publishers:
                self.publishers[topic] = self.node.create_publisher(
                    message_class(message.__msgtype__), topic, QoSProfile(depth=2000, **qos)
                )
        self.until(lambda: all(one.get_subscription_count() for one in self.publishers.values()))
        self.idle(0.3)

    def send(self, messages):
        for _, topic, message in messages:
            if topic in self.publishers:
                self.publishers[topic].publish(bytes(typestore().serialize_cdr(message, message.__msgtype__)))

    def play(self, messages):
        """In batches that are each acknowledged, so that a busy machine slows the drive and loses none of it."""
        for start in range(0, len(messages), 60):
            self.send(messages[start : start + 60])
            for publisher in self.publishers.values():
                assert publisher.wait_for_all_acked(rclpy.duration.Duration(seconds=120))
            self.idle(0.1)

    def watch_localizer(self, namespace=""):
        """Its label is written anew for each revolution."""
        qos = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.labels = self.collect(Marker, f"{namespace}/ground_refl/label", qos)
        self.until(lambda: self.labels)

    def drive(self, messages):
        """One sensor's drive, at the localizer's own pace: it skips what comes faster than it can work."""
        clouds = [index for index, (_, topic, _) in enumerate(messages) if "points" in topic]
        sent = 0
        for index in clouds:
            before, stamp = len(self.labels), seconds(messages[index][2].header.stamp)
            self.send(messages[sent : index + 3])
            sent = index + 3
            self.until(lambda: any(abs(seconds(one.header.stamp) - stamp) < 1e-3 for one in self.labels[before:]))  # noqa: B023
        self.send(messages[sent:])

    def drive_and_hear_each_pose(self, messages, poses, count=100):
        """The answers to the drive's last poses. Each is awaited, because one that has to wait gives way to a newer."""
        clouds = [index for index, (_, topic, _) in enumerate(messages) if "points" in topic]
        first = [index for index, (_, topic, _) in enumerate(messages) if "odom" in topic][-count]
        cut, answers = max(index + 3 for index in clouds if index + 3 <= first), []
        self.drive(messages[:cut])
        for message in messages[cut:]:
            if "odom" in message[1]:
                self.until_pose(poses, message)
                assert seconds(poses[-1].header.stamp) == pytest.approx(seconds(message[2].header.stamp), abs=1e-3)
                answers.append(poses[-1])
            else:
                self.send([message])
        return answers[-count:]

    def until_pose(self, poses, message):
        """Repeats the last pose until it is answered, because one that comes late may be left out."""
        stamp = seconds(message[2].header.stamp)
        self.insist(message, lambda: poses and seconds(poses[-1].header.stamp) > stamp - 1e-3)

    def insist(self, message, condition):
        self.until(lambda: condition() or self.send([message]) or self.idle(0.03))


def grid_raster(grid):
    """Brightness, 0..100, with NaN where unknown."""
    cells = np.array(grid.data, np.float32).reshape(grid.info.height, grid.info.width)
    corner = grid.info.origin.position.x, grid.info.origin.position.y
    return Raster(np.where(cells < 0, np.nan, 100 - cells), corner, round(grid.info.resolution, 6))


def position_errors(poses, truth, last=np.inf):
    """Of the poses in the last seconds of the drive."""
    poses = [one for one in poses if seconds(one.header.stamp) > truth[-1, 0] - last]
    stamps = np.array([seconds(one.header.stamp) for one in poses])
    places = np.array([[one.pose.pose.position.x, one.pose.pose.position.y] for one in poses])
    true = np.column_stack([np.interp(stamps, truth[:, 0], truth[:, axis]) for axis in (1, 2)])
    return np.hypot(*(places - true).T)
