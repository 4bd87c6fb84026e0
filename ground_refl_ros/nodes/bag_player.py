"""Plays the clouds, poses and transforms of any recording that this package reads, with /clock."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Empty

from ground_refl_ros.errors import ConfigError, InputError, log
from ground_refl_ros.nodes import conversions, fastdds, optional, runtime
from ground_refl_ros.nodes.parameters import declare, required_path
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.parts import Record
from ground_refl_ros.sensing.layouts import CLOUD, IMU, LIVOX, POSES, SWEEPS, TF
from ground_refl_ros.sensing.messages import typestore
from ground_refl_ros.vehicle.topics import is_static

_CLOCK_PERIOD = 0.02
_LONGEST_PAUSE = 5.0  # seconds of a gap in the recording that are waited out
_UNACKNOWLEDGED = 20  # sweeps of a topic, which is half of what a publisher keeps
_NOTICEABLE = 0.3  # seconds
_PATIENCE, _POSE_PATIENCE = 300.0, 5.0


class Player:
    def __init__(self, node: Any, stop: threading.Event) -> None:
        self._bag, self._stop = Bag(required_path(node, "bag", "The recording.")), stop
        self._rate = declare(node, "rate", 1.0, "Speed, as a multiple of real time.")
        self._loop = declare(node, "loop", False, "Start again at the end.")
        self._wait_for = declare(node, "wait_for", 1, "Subscribers to the clouds that are awaited before playing.")
        self._patient = declare(node, "patient", True, "Slow down for nodes that cannot keep up, as no sensor does.")
        if not self._rate > 0:
            raise ConfigError("the parameter 'rate' must be above 0")
        self._publishers = {}
        for name, kind in self._bag.topics.items():
            if kind in (*SWEEPS, TF, IMU, *POSES) and (
                message := optional.message_class(CLOUD if kind in LIVOX else kind)
            ):
                durability = DurabilityPolicy.TRANSIENT_LOCAL if is_static(name) else DurabilityPolicy.VOLATILE
                qos = QoSProfile(depth=40 if kind in SWEEPS else 1000, durability=durability)
                self._publishers[name] = node.create_publisher(message, name, qos)
        if not self._of(*SWEEPS):
            raise InputError(f"{self._bag.path} has no PointCloud2 or VelodyneScan topic that can be published here")
        self._clock = node.create_publisher(Clock, "/clock", 10)
        self._held_until, self._slowed, self._sent = 0.0, False, Counter[Any]()
        node.create_subscription(Empty, runtime.BUSY, self._hold, 1)
        self._fault: Exception | None = None
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def _of(self, *kinds: str) -> list[Any]:
        return [publisher for name, publisher in self._publishers.items() if self._bag.topics[name] in kinds]

    def _hold(self, _: Any) -> None:
        self._held_until = time.monotonic() + 1.5 * runtime.BUSY_PERIOD

    def _wait_for_the_nodes(self, publisher: Any) -> None:
        """Until they have been handed this topic's sweeps, and are not behind with them."""
        began = time.monotonic()
        self._sent[publisher] += 1
        while self._sent[publisher] % _UNACKNOWLEDGED == 0 and not self._stop.is_set():
            if publisher.wait_for_all_acked(Duration(seconds=runtime.BUSY_PERIOD)):
                break
        while time.monotonic() < self._held_until and not self._stop.wait(0.01):
            pass
        if time.monotonic() - began > _NOTICEABLE and not self._slowed:
            self._slowed = True
            log.warning("a node cannot keep up, so the recording is played more slowly")

    def _run(self) -> None:
        try:
            self._await_listeners()
            self._play()
            while self._loop and not self._stop.is_set():
                self._play()
            for publisher in self._publishers.values():
                publisher.wait_for_all_acked(Duration(seconds=0 if self._stop.is_set() else 5))
            for warning in self._bag.warnings:
                log.warning("%s", warning)
        except Exception as error:
            self._fault = error
        finally:
            self._stop.set()

    def _await_listeners(self) -> None:
        def wait(condition: Callable[[], bool], seconds: float) -> bool:
            end = time.monotonic() + seconds
            while not condition() and time.monotonic() < end:
                if self._stop.wait(0.05):
                    return True
            return condition()

        def heard(*kinds: str) -> bool:
            return any(publisher.get_subscription_count() >= self._wait_for for publisher in self._of(*kinds))

        log.info("waiting for %d subscribers to the clouds", self._wait_for)
        if not wait(lambda: heard(*SWEEPS), _PATIENCE):
            raise InputError(
                f"nobody subscribed to the clouds in {_PATIENCE:.0f} s; check sensors.topics, or set wait_for to 0"
            )
        wait(lambda: heard(*POSES) or not (self._wait_for and self._of(*POSES, TF)), _POSE_PATIENCE)
        self._stop.wait(1.0)  # Discovery of the other topics lags a little.
        log.info("playing %s", self._bag.path)

    def _play(self) -> None:
        due, before, ticked = time.monotonic(), self._bag.start, 0
        for record in self._bag.records(self._publishers):
            due += min((record.received - before) / 1e9, _LONGEST_PAUSE) / self._rate
            before = record.received
            if self._patient and self._bag.topics[record.topic] in SWEEPS:
                self._wait_for_the_nodes(self._publishers[record.topic])
            due = max(due, time.monotonic() - 0.5)  # After a stall, a burst would overrun every queue.
            if self._stop.wait(max(due - time.monotonic(), 0)):
                return
            if record.received - ticked >= _CLOCK_PERIOD * 1e9:
                ticked = record.received
                self._clock.publish(Clock(clock=conversions.time(ticked / 1e9)))
            with suppress(InputError):
                self._publishers[record.topic].publish(self._serialized(record))

    def _serialized(self, record: Record) -> bytes:
        """Livox's messages go out as PointCloud2, so that its package is not needed."""
        bag, data = self._bag, self._bag.payload(record)
        if (kind := bag.topics[record.topic]) in LIVOX or record.points is not None:
            return bytes(typestore().serialize_cdr(bag.message(record), CLOUD))
        try:
            store = typestore(False, kind, bag.definitions[kind]) if kind in bag.definitions else typestore()
            return bytes(store.ros1_to_cdr(data, kind) if bag.ros1 else data)
        except Exception as error:  # Damaged bytes fail anywhere in the generated code.
            raise InputError("a damaged message") from error

    def close(self) -> None:
        self._thread.join()
        if self._fault:
            raise self._fault


def main() -> None:
    fastdds.resend_promptly()
    runtime.run("bag_player", Player)


if __name__ == "__main__":
    main()
