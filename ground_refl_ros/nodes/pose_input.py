"""One live topic of poses or of an IMU, as raw rows."""

import functools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes.receiving import Received
from ground_refl_ros.sensing import clocks
from ground_refl_ros.sensing.lateness import Transit
from ground_refl_ros.sensing.layouts import GSOF, IMU
from ground_refl_ros.sensing.messages import deserialize, frame_name, seconds
from ground_refl_ros.sensing.poses import UNUSABLE, frames_of, gps_stamp, raw_pose
from ground_refl_ros.sensing.receivers import imu_row, stated_errors
from ground_refl_ros.vehicle.buffering import Topic
from ground_refl_ros.vehicle.stream import Stream

_UNTIMED = 2_000  # GSOF messages kept until a cloud shows which of their two times to use


@dataclass(frozen=True)
class LivePose:
    row: Array  # raw as it comes, and t x y z qx qy qz qw as it is published
    sent: float  # on the steady clock
    header_stamp: float  # the same moment, as its publisher stamps it
    errors: tuple[float, float] = (0.0, 0.0)  # as the newest message of its batch states them


class PoseInput:
    """For the executor's thread. Each batch of usable rows goes to `deliver`."""

    def __init__(self, topic: Topic, settings: Poses, deliver: Callable[[Topic, list[LivePose]], None]) -> None:
        self.topic, self._settings, self._deliver = topic, settings, deliver
        self.stream, self.fault, self.left_out = Stream(), "", 0
        self._transit = Transit()
        self._messages: deque[tuple[Any, float]] = deque(maxlen=_UNTIMED)
        self._by_gps_time: bool | None = None
        self._from_tf: list[LivePose] = []
        self._tf_stamp = math.nan

    def messages_arrived(self, batch: list[Received], cloud_lead: float) -> None:
        """`cloud_lead` is the newest cloud's stamp less the steady time of its sending, or NaN."""
        kind = self.topic.kind
        for arrival in batch:
            try:
                self._messages.append((deserialize(arrival.message, kind), arrival.sent(self._transit)))
            except InputError as error:
                self._leave_out(f"{self.topic.name}: {error}")
        if not self._messages or (kind in GSOF and not self._choose_clock(*self._messages[-1], cloud_lead)):
            return
        newest = self._messages[-1][0]
        world, body = ("", frame_name(newest.header.frame_id)) if kind == IMU else frames_of(newest, kind)
        self.topic = replace(self.topic, world=world, body=body)
        pose = functools.partial(
            raw_pose, kind=kind, by_gps_time=bool(self._by_gps_time), ned=self._settings.world == "ned"
        )
        read = imu_row if kind == IMU else pose
        errors = (0.0, 0.0) if kind == IMU else stated_errors(newest, kind)
        rows = ((np.array(read(one) or np.nan), sent, seconds(one.header.stamp)) for one, sent in self._messages)
        self._take([LivePose(*row, errors) for row in rows])
        self._messages.clear()

    def _choose_clock(self, message: Any, sent: float, cloud_lead: float) -> bool:
        """False while it cannot be told. An INS that is not aligned may not know the time either."""
        if self._by_gps_time is None and raw_pose(message, GSOF[0]):
            if math.isnan(cloud_lead):
                return False
            leads = seconds(message.header.stamp) - sent, gps_stamp(message) - sent
            self._by_gps_time = clocks.prefers_gps_time(cloud_lead, *leads, self._settings)
        return True

    def tf_arrived(self, row: list[float] | None, arrival: Received, *, newest: bool) -> None:
        """`row` is the latest pose on tf, after that message."""
        if row and row[0] != self._tf_stamp:
            self._tf_stamp = row[0]
            self._from_tf.append(LivePose(np.array(row), arrival.sent(self._transit), row[0]))
        if newest and self._from_tf:
            self._take(list(self._from_tf))
            self._from_tf.clear()

    def _leave_out(self, reason: str) -> None:
        self.fault, self.left_out = reason, self.left_out + 1

    def _take(self, found: list[LivePose]) -> None:
        usable = []
        for one in found:
            if np.isfinite(one.row).all():
                self.fault = ""
                self.stream.note(one.row[0])
                usable.append(one)
            else:
                self._leave_out(f"poses are left out: they have {UNUSABLE}")
        if usable:
            self._deliver(self.topic, usable)
