"""All use of tf2."""

from collections.abc import Callable, Sequence
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.time import Time

from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes import conversions, optional
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.messages import seconds

_JUMP = 1.0
_DEPTH = 1000  # The default of 100 is half a second of one INS.


class Transforms:
    """Without tf2_ros it knows no frames and sends nothing."""

    def __init__(self, node: Any) -> None:
        self._tf2 = optional.module("tf2_ros", "there is no tf: give the mounts in the parameters")
        self.on_motion: Callable[[], None] | None = None  # called after each moving transform that arrives
        self._stamps: dict[str, float] = {}
        if self._tf2 is None:
            return
        self._buffer = self._tf2.Buffer()
        self._store, self._buffer.set_transform = self._buffer.set_transform, self._arrived
        self._listener = self._tf2.TransformListener(self._buffer, node, qos=_DEPTH)
        self._moving, self._fixed = self._tf2.TransformBroadcaster(node), self._tf2.StaticTransformBroadcaster(node)

    def _arrived(self, transform: Any, authority: str) -> None:
        stamp = seconds(transform.header.stamp)
        if stamp < self._stamps.get(transform.child_frame_id, stamp) - _JUMP:  # Not every release does this itself.
            self._buffer.clear()
            self._stamps.clear()
        self._stamps[transform.child_frame_id] = stamp
        self._store(transform, authority)
        if self.on_motion:
            self.on_motion()

    def row(self, target: str, source: str, stamp: float = 0.0) -> list[float] | None:
        """t x y z qx qy qz qw of `source` in `target`, at a stamp or else the latest."""
        if self._tf2 is None:
            return None
        try:
            found = self._buffer.lookup_transform(target, source, Time.from_msg(conversions.time(stamp)))
        except self._tf2.TransformException:
            return None
        return [seconds(found.header.stamp), *rigid.components(found.transform.translation, found.transform.rotation)]

    def lookup(self, target: str, source: str) -> Array | None:
        row = self.row(target, source)
        return None if row is None else rigid.transform(row[1:])

    def send(
        self, stamp: float, parent: str, child: str, pose: Sequence[float] | Array, *, fixed: bool = False
    ) -> None:
        if self._tf2 is not None:
            message = TransformStamped(header=conversions.header(stamp, parent), child_frame_id=child)
            conversions.fill(message.transform.translation, message.transform.rotation, pose)
            (self._fixed if fixed else self._moving).sendTransform(message)
