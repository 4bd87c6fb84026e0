"""Finds the sensor and pose topics, and subscribes to them as their publishers require."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ConfigError, log
from ground_refl_ros.nodes import optional
from ground_refl_ros.nodes.receiving import Received, subscribe
from ground_refl_ros.nodes.runtime import PREFIX, every
from ground_refl_ros.sensing.layouts import IMU, POSES, RECEIVERS, SWEEPS, TF
from ground_refl_ros.vehicle import topics

Receiver = Callable[[str, str, list[Received]], None]  # topic, type, serialized messages
# The middleware acknowledges what no callback has taken yet, so a player does not wait while these fill.
_SENSOR_DEPTH, _POSE_DEPTH = 100, 2000
# Seconds that a pose topic is awaited, once clouds are there, before /tf or a receiver is taken instead.
_TF_PATIENCE, _RECEIVER_PATIENCE = 3.0, 0.75
WITHOUT_POSES = "(to map or localize from the LiDAR alone, set poses.topic to none)"
_ANY_POSES = f"a pose topic: odometry, poses, an INS, GNSS or /tf {WITHOUT_POSES}"


class Subscriptions:
    def __init__(
        self, node: Any, config: Config, on_sweep: Receiver, on_pose: Receiver, tf_moves: Callable[[], bool],
        in_use: Callable[[Mapping[str, str]], set[str] | None],
    ) -> None:  # fmt: skip
        """Every source of motion is listened to, until `in_use` names those that the vehicle has settled on."""
        self._tf_moves, self._in_use = tf_moves, in_use
        self._node, self._config, self._on_sweep, self._on_pose = node, config, on_sweep, on_pose
        self.pose_topics: dict[str, str] = {}  # their types, in order of preference
        self.poses_from_tf = ""  # that topic, if it is among them
        self.sensor_topics: dict[str, str] = {}
        self.waiting = ["the topics to be discovered"]
        self._open: dict[str, tuple[Any, Any]] = {}
        self._clouds_since, self._space = float("inf"), node.get_namespace().rstrip("/") + "/"
        self._relative = {one for one in (*config.sensors.topics, config.poses.topic) if one and one[0] != "/"}
        try:
            self._wanted_sensors = [node.resolve_topic_name(name) for name in config.sensors.topics]
            self._wanted_poses = config.poses.topic and node.resolve_topic_name(config.poses.topic)
        except (InvalidTopicNameException, RuntimeError) as error:
            raise ConfigError("sensors.topics or poses.topic holds a name that is not a valid topic") from error
        every(node, 0.25, self._look)

    def _available(self) -> dict[str, str]:
        """Usable topics that have a publisher, and are not this package's own outputs."""
        return {
            name: kinds[0]
            for name, kinds in self._node.get_topic_names_and_types()
            if kinds[0] in (*SWEEPS, TF, IMU, *POSES) and f"/{PREFIX}" not in name and self._node.count_publishers(name)
        }

    def _candidates(self, available: dict[str, str], kinds: tuple[str, ...], usual: str) -> dict[str, str]:
        """The usual name if it is remapped, else the topics in this node's namespace, else all."""
        fitting = {name: kind for name, kind in available.items() if kind in kinds and not topics.is_request(name)}
        name, space = self._node.resolve_topic_name(usual), self._space
        if name != space + usual:
            return {name: fitting[name]} if name in fitting else {}
        return {name: kind for name, kind in fitting.items() if name.startswith(space)} or fitting

    def _completed(self, name: str, available: dict[str, str]) -> str:
        """As in a bag, a relative name that is not there finds the one topic that ends with it.

        Topics in this node's namespace come first. A name that was remapped is taken as it is.
        """
        given = name.removeprefix(self._space)
        if name in available or name in self._open or given not in self._relative:
            return name
        longer = [other for other in available if other.endswith(f"/{given}")]
        longer = [other for other in longer if other.startswith(self._space)] or longer
        return longer[0] if len(longer) == 1 else name

    def _look(self) -> None:
        available, waiting = self._available(), []
        self._wanted_sensors = [self._completed(name, available) for name in self._wanted_sensors]
        self._wanted_poses = self._completed(self._wanted_poses, available)
        if self._wanted_sensors:
            found = {name: available[name] for name in self._wanted_sensors if available.get(name) in SWEEPS}
            waiting += [
                f"a PointCloud2 or VelodyneScan publisher on {name}"
                for name in self._wanted_sensors
                if name not in {*found, *self.sensor_topics}
            ]
        else:
            candidates = self._candidates(available, (*set(self.sensor_topics.values()),) or SWEEPS, "points")
            found = {name: candidates[name] for name in topics.choose_sensors(candidates, ())} if candidates else {}
            waiting += [] if found or self.sensor_topics else ["a PointCloud2 or VelodyneScan topic"]
        for name, kind in found.items():
            self._clouds_since = min(self._clouds_since, time.monotonic())
            if self._subscribe(name, kind, self._on_sweep, _SENSOR_DEPTH):
                self.sensor_topics[name] = kind
            else:
                waiting.append(f"the package of {kind}")
        self.waiting = waiting + self._listen_to_motion(available)

    def _listen_to_motion(self, available: dict[str, str]) -> list[str]:
        """It returns what it is waiting for."""
        waiting, in_use = [], self._in_use(self.pose_topics)
        imus = self._candidates(available, (IMU,), "imu")
        if in_use is None and self._config.poses.topic != topics.NO_POSES:
            self.pose_topics = self._offered(available)
            if not self.pose_topics:
                waiting.append(f"a publisher of poses on {self._wanted_poses}" if self._wanted_poses else _ANY_POSES)
        wanted = {name: kind for name, kind in (self.pose_topics | imus).items() if in_use is None or name in in_use}
        self.poses_from_tf = next((name for name, kind in wanted.items() if kind == TF), "")
        for name in self._open.keys() - wanted.keys() - self.sensor_topics.keys():
            if in_use is not None and name not in in_use:
                self._close(name)
        for name, kind in wanted.items():
            if kind != TF and not self._subscribe(name, kind, self._on_pose, _POSE_DEPTH):
                self.pose_topics = {other: one for other, one in self.pose_topics.items() if other != name}
                waiting += [] if self.pose_topics else [f"the package of {kind}"]
        return waiting

    def _offered(self, available: dict[str, str]) -> dict[str, str]:
        if name := self._wanted_poses:
            kind = TF if name.endswith("/tf") else available.get(name, self.pose_topics.get(name))
            return {name: kind} if kind in (TF, *POSES) and kind else {}
        waited = time.monotonic() - self._clouds_since
        found = self.pose_topics | self._candidates(available, tuple(set(POSES) - set(RECEIVERS)), "odom")
        receivers = self._candidates(available, RECEIVERS, "odom")
        if not found and receivers and not self._tf_moves():
            found = receivers if waited > _RECEIVER_PATIENCE else {}
        elif not found and waited > _TF_PATIENCE and "/tf" in available:
            found = {"/tf": TF}
        found = found and found | receivers
        return {name: found[name] for name in topics.rank_poses(found, "")}

    def _close(self, name: str) -> None:
        if name in self._open:
            self._node.destroy_subscription(self._open.pop(name)[0])

    def _subscribe(self, name: str, kind: str, receiver: Receiver, depth: int) -> bool:
        """Reliable where every publisher is, because a best-effort reader loses many large clouds."""
        offered = {one.qos_profile.reliability for one in self._node.get_publishers_info_by_topic(name)}
        asked = self._config.sensors.reliability
        lossy = asked == "best_effort" or (asked == "auto" and ReliabilityPolicy.BEST_EFFORT in offered)
        reliability = ReliabilityPolicy.BEST_EFFORT if lossy else ReliabilityPolicy.RELIABLE
        if name in self._open and (self._open[name][1] == reliability or not offered):
            return True
        if (message := optional.message_class(kind)) is None:
            return False
        self._close(name)
        qos, callback = QoSProfile(depth=depth, reliability=reliability), functools.partial(receiver, name, kind)
        self._open[name] = subscribe(self._node, message, name, qos, callback, raw=True), reliability
        log.info("subscribed to %s (%s, %s)", name, kind, "best effort" if lossy else "reliable")
        return True
