"""Live pose messages and tf, as rows on the clouds' clock in the map's conventions."""

import functools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import GroundReflError, InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes.receiving import Arrival
from ground_refl_ros.sensing import clocks
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.lateness import Transit
from ground_refl_ros.sensing.layouts import FIXES, GEODETIC, GSOF
from ground_refl_ros.sensing.live import Stream
from ground_refl_ros.sensing.messages import deserialize, seconds
from ground_refl_ros.sensing.poses import UNUSABLE, PoseConverter, frames_of, gps_stamp, raw_pose

Place = Callable[[Array | None], Georeference]  # the map's, for the first geodetic fix; for None if there is none
_UNTIMED = 2_000  # GSOF messages kept until a cloud shows which of their two times to use


@dataclass(frozen=True)
class LivePose:
    row: Array  # t x y z qx qy qz qw
    sent: float  # on the steady clock
    header_stamp: float  # the same moment, as its publisher stamps it


class _Found(NamedTuple):
    raw: list[float] | None  # as in `raw_pose`
    sent: float
    header_stamp: float


class PoseInput:
    """For the executor's thread. Each batch of usable poses goes to `deliver`."""

    def __init__(self, config: Config, place: Place, deliver: Callable[[list[LivePose]], None]) -> None:
        self._settings, self._place, self._deliver = config.poses, place, deliver
        self.world, self.body = "", ""  # as the poses name them
        self.antenna: str | None = None  # its frame, if the poses are a receiver's fixes
        self.stream, self.fault, self.left_out = Stream(), "", 0
        self.cloud_lead = math.nan  # the newest cloud's stamp less the steady time of its sending
        self._converter: PoseConverter | None = None
        self._transit = Transit()
        self._messages: deque[tuple[Any, float]] = deque(maxlen=_UNTIMED)
        self._by_gps_time: bool | None = None
        self._from_tf: list[_Found] = []
        self._tf_stamp = math.nan

    def messages_arrived(self, topic: str, kind: str, batch: list[Arrival]) -> None:
        for arrival in batch:
            try:
                self._messages.append((deserialize(arrival.message, kind), arrival.sent(self._transit)))
            except InputError as error:
                self._leave_out(f"{topic}: {error}")
        if not self._messages or (kind in GSOF and not self._choose_clock(*self._messages[-1])):
            return
        self.world, frame = frames_of(self._messages[-1][0], kind)
        self.body, self.antenna = ("", frame) if kind in FIXES else (frame, None)
        read = functools.partial(raw_pose, by_gps_time=bool(self._by_gps_time), ned=self._settings.world == "ned")
        found = [_Found(read(message, kind), sent, seconds(message.header.stamp)) for message, sent in self._messages]
        self._messages.clear()
        self._take(found, geodetic=kind in GEODETIC)

    def _choose_clock(self, message: Any, sent: float) -> bool:
        """False while it cannot be told. An INS that is not aligned may not know the time either."""
        if self._by_gps_time is None and raw_pose(message, GSOF[0]):
            if math.isnan(self.cloud_lead):
                return False
            leads = seconds(message.header.stamp) - sent, gps_stamp(message) - sent
            self._by_gps_time = clocks.prefers_gps_time(self.cloud_lead, *leads, self._settings)
        return True

    def tf_arrived(self, row: list[float] | None, arrival: Arrival, *, newest: bool) -> None:
        """`row` is the latest pose on tf, after that message."""
        if row and row[0] != self._tf_stamp:
            self._tf_stamp = row[0]
            self._from_tf.append(_Found(row, arrival.sent(self._transit), row[0]))
        if newest and self._from_tf:
            self._take(list(self._from_tf), geodetic=False)
            self._from_tf.clear()

    def _leave_out(self, reason: str) -> None:
        self.fault, self.left_out = reason, self.left_out + 1

    def _take(self, found: list[_Found], *, geodetic: bool) -> None:
        try:
            rows = self._convert([one.raw for one in found], geodetic=geodetic)
        except GroundReflError as error:
            if len(found) == 1:
                self._leave_out(str(error))
                return
            for one in found:  # Only the faulty ones are left out.
                self._take([one], geodetic=geodetic)
            return
        self.fault = ""
        for row in rows:
            self.stream.note(row[0])
        self._deliver([LivePose(row, one.sent, one.header_stamp) for row, one in zip(rows, found, strict=True)])

    def _convert(self, given: list[list[float] | None], *, geodetic: bool) -> Array:
        """All of them, or it raises."""
        raw = [one for one in given if one]
        if raw and self._converter is None:
            georeference = self._place(np.array(raw[0][1:4]) if geodetic else None)
            self._converter = PoseConverter(self._settings, georeference if geodetic else None)
        if not (raw and self._converter and len(rows := self._converter(raw)) == len(given)):
            raise InputError(f"poses are left out: they have {UNUSABLE}")
        return rows
