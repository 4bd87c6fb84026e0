"""All use of tf2."""

import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes import conversions, optional
from ground_refl_ros.nodes.receiving import Received, subscribe, waiting
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.layouts import TF
from ground_refl_ros.sensing.messages import frame_name, seconds
from ground_refl_ros.sensing.pose import Pose

_JUMP = 1.0
_ECHOES = 2000  # transforms
_MOVING = QoSProfile(depth=1000)  # tf2's own 100 is half a second of one INS.
_FIXED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_AUTHORITY = "default_authority"


class Transforms:
    """Without tf2_ros it knows no frames and sends nothing."""

    def __init__(self, node: Any) -> None:
        self._tf2 = optional.module("tf2_ros", "there is no tf: give the mounts in the parameters")
        self.on_motion: Callable[[Received, bool], None] | None = None  # after each /tf message; True for the newest
        self._stamps: dict[str, float] = {}
        self._fixed_to: dict[str, str] = {}
        self._moves, self._sending = Counter[str](), threading.Lock()
        self._sent: dict[tuple[object, ...], None] = {}  # What this node sends comes back to it, and is nobody else's.
        if self._tf2 is None:
            return
        self._buffer = self._tf2.Buffer()
        subscribe(node, optional.message_class(TF), "/tf", _MOVING, self._moving_arrived, raw=False)
        self._static = subscribe(node, optional.message_class(TF), "/tf_static", _FIXED, self._fixed_arrived, raw=False)
        self._moving, self._fixed = self._tf2.TransformBroadcaster(node), self._tf2.StaticTransformBroadcaster(node)

    def _fixed_arrived(self, batch: list[Received]) -> None:
        for arrival in batch:
            for transform in arrival.message.transforms:
                self._buffer.set_transform_static(transform, _AUTHORITY)
                self._fixed_to[frame_name(transform.child_frame_id)] = frame_name(transform.header.frame_id)

    def _moving_arrived(self, batch: list[Received]) -> None:
        self._fixed_arrived(waiting(self._static))  # These poses may need a link that came before them.
        for arrival in batch:
            for transform in arrival.message.transforms:
                if _identity_of(transform) in self._sent:
                    continue
                stamp = seconds(transform.header.stamp)
                if stamp < self._stamps.get(transform.child_frame_id, stamp) - _JUMP:  # Not every release sees this.
                    self._buffer.clear()
                    self._stamps.clear()
                self._stamps[transform.child_frame_id] = stamp
                self._buffer.set_transform(transform, _AUTHORITY)
                self._moves[frame_name(transform.child_frame_id)] += 1
            if self.on_motion:
                self.on_motion(arrival, arrival is batch[-1])

    def row(self, target: str, source: str, stamp: float = 0.0) -> list[float] | None:
        """t x y z qx qy qz qw of `source` in `target`, at a stamp or else the latest."""
        if self._tf2 is None:
            return None
        try:
            found = self._buffer.lookup_transform(target, source, Time.from_msg(conversions.time(stamp)))
        except self._tf2.TransformException:
            return None
        return [seconds(found.header.stamp), *rigid.components(found.transform.translation, found.transform.rotation)]

    def carrier(self, frame: str) -> str:
        for _ in range(len(self._fixed_to)):
            frame = self._fixed_to.get(frame, frame)
        return frame

    def moves(self, frame: str) -> int:
        return self._moves[frame]

    def lookup(self, target: str, source: str) -> Array | None:
        row = self.row(target, source)
        return None if row is None else rigid.transform(row[1:])

    def send(self, stamp: float, parent: str, child: str, pose: Pose, *, fixed: bool = False) -> None:
        if self._tf2 is not None:
            message = TransformStamped(header=conversions.header(stamp, parent), child_frame_id=child)
            conversions.fill(message.transform.translation, message.transform.rotation, pose)
            with self._sending:
                self._sent[_identity_of(message)] = None
                if len(self._sent) > _ECHOES:
                    del self._sent[next(iter(self._sent))]
            (self._fixed if fixed else self._moving).sendTransform(message)


def _identity_of(transform: Any) -> tuple[object, ...]:
    """The same pose may come from its own publisher too, so the stamp alone does not tell."""
    stamp, place = transform.header.stamp, transform.transform.translation
    return transform.child_frame_id, stamp.sec, stamp.nanosec, place.x, place.y, place.z
