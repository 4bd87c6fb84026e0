"""The input side of the mapper and the localizer: short callbacks, and bounded queues to the worker."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import GroundReflError, InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes.runtime import ERROR, OK, WARN, Status
from ground_refl_ros.nodes.subscriptions import Subscriptions
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.live import LiveFeed, Stream
from ground_refl_ros.sensing.messages import GSOF, deserialize, frame_name
from ground_refl_ros.sensing.mounts import FrameTree, base_frame, find_mount
from ground_refl_ros.sensing.poses import UNUSABLE, PoseConverter, frames_of, raw_pose
from ground_refl_ros.sensing.sensor import GroundPoints

SILENT_AFTER = 2.0
BEHIND = "the node is too slow for the data"
_QUEUED_BYTES, _QUEUED_SWEEPS, _QUEUED_POSES = 200 * 2**20, 2_000, 20_000


class Inputs:
    """`place` gives the map's georeference for the first geodetic fix, or for None if the poses are not geodetic."""

    def __init__(
        self, node: Any, config: Config, transforms: Transforms, place: Callable[[Array | None], Georeference],
        wake: Callable[[], None], on_pose: Callable[[Array], None], *, check_heading: bool,
    ) -> None:  # fmt: skip
        self._config, self._transforms, self._place = config, transforms, place
        self._wake, self._on_pose = wake, on_pose
        self.feed = LiveFeed(config, self._mount, check_heading=check_heading)
        self.world, self.body = "", ""  # as the poses name them
        self.converter: PoseConverter | None = None
        self._files = FrameTree()
        self._files.add_files(config.sensors.mount_files)
        self._sweeps: deque[tuple[str, str, bytes, float, float]] = deque()
        self._poses: deque[Array] = deque(maxlen=_QUEUED_POSES)
        self._fed = -np.inf  # the stamp of the last pose that the worker took
        self._pose_stream, self._pose_fault, self._poses_left_out = Stream(), "", 0
        self._overflow, self._dropped_before, self._dropped_at = 0, 0, -np.inf
        self._subscriptions = Subscriptions(node, config, self._sweep_arrived, self._pose_arrived)
        transforms.on_motion = self._tf_arrived

    @property
    def base(self) -> str:
        return self.body or base_frame(self._config, self._files, next(iter(self._files.links), ""))

    def _mount(self, frame: str) -> Array:
        return find_mount(frame, self.base, self._config, self._files.lookup, self._transforms.lookup)

    def _sweep_arrived(self, topic: str, kind: str, data: bytes) -> None:
        if len(self._sweeps) >= min(_QUEUED_SWEEPS, max(_QUEUED_BYTES // max(len(data), 1), 2)):
            self._overflow += 1
        else:
            self._sweeps.append((topic, kind, data, time.monotonic(), self._pose_stream.stamp))
        self._wake()

    def _pose_arrived(self, topic: str, kind: str, data: bytes) -> None:
        try:
            message = deserialize(data, kind)
        except InputError as error:
            self._leave_out(f"{topic}: {error}")
            return
        self.world, self.body = frames_of(message, kind)
        self._take(raw_pose(message, kind), geodetic=kind in GSOF)

    def _tf_arrived(self) -> None:
        if self._subscriptions.poses_from_tf:
            self.world = frame_name(self._config.odom_frame_id) or "odom"
            row = self._transforms.row(self.world, self.base)
            if row and row[0] + self._config.poses.time_offset != self._pose_stream.stamp:
                self._take(row, geodetic=False)

    def _leave_out(self, reason: str) -> None:
        self._pose_fault, self._poses_left_out = reason, self._poses_left_out + 1

    def _take(self, raw: list[float] | None, *, geodetic: bool) -> None:
        self._subscriptions.poses_settled = True
        try:
            if raw and self.converter is None:
                georeference = self._place(np.array(raw[1:4]) if geodetic else None)
                self.converter = PoseConverter(self._config.poses, georeference if geodetic else None)
        except GroundReflError as error:
            self._leave_out(str(error))
            return
        if not (raw and self.converter and len(rows := self.converter([raw]))):
            self._leave_out(f"poses are left out: they have {UNUSABLE}")
            return
        self._pose_fault = ""
        self._pose_stream.note(rows[0, 0])
        self._poses.append(rows)
        if rows[0, 0] >= self.feed.awaited:
            self._wake()
        self._on_pose(rows[0])

    def ground(self) -> Iterator[GroundPoints]:
        """On the worker: all that has come. It gives way after a bounded number, and asks to be woken again."""
        for _ in range(len(self._sweeps) + 1):
            message = self._sweeps.popleft() if self._sweeps else None
            # Poses go in no faster than the sweeps, or a backlog would push the older ones out of the history.
            rows: list[Array] = []
            while self._poses and not (message and self._sweeps and 0 <= self._fed - message[4] < 1):
                rows.append(self._poses.popleft())
                self._fed = rows[-1][0, 0]
            if rows:
                self.feed.add_poses(np.concatenate(rows))
            if message:
                self.feed.add_message(*message)
            yield from self.feed.ready()
        if self._sweeps or (self._poses and self._poses[-1][0, 0] >= self.feed.awaited):
            self._wake()

    def status(self) -> Status:
        now, streams = time.monotonic(), self.feed.streams.copy()
        dropped = {**self.feed.dropped, **({BEHIND: self._overflow} if self._overflow else {})}
        missed = sum(stream.missed for stream in streams.values())
        if sum(dropped.values()) + missed > self._dropped_before:
            self._dropped_before, self._dropped_at = sum(dropped.values()) + missed, now
        values: dict[str, object] = {f"{name} rate (Hz)": stream.rate for name, stream in streams.items()}
        values |= {"pose rate (Hz)": self._pose_stream.rate, "poses left out": self._poses_left_out}
        values |= {"sweeps received": sum(stream.count for stream in streams.values()), "sweeps missed": missed}
        values |= {"sweeps dropped": sum(dropped.values()), "sweeps queued": len(self._sweeps)}
        values |= {f"dropped: {reason}": count for reason, count in dropped.items()}

        pose_topic = self._subscriptions.pose_topic
        if self._subscriptions.poses_from_tf:
            pose_topic = f"tf from {self.world or 'odom'} to {self.base}"
        heard = {name: streams.get(name, Stream()) for name in self._subscriptions.sensor_topics}
        heard[pose_topic] = self._pose_stream
        if fault := self._pose_fault or self.feed.fault:
            return ERROR, fault, values
        unheard = [f"the first message on {name}" for name, one in heard.items() if not one.count]
        if waiting := self._subscriptions.waiting or unheard:
            return WARN, f"waiting for {', and for '.join(waiting)}", values
        if silent := [name for name, stream in heard.items() if now - stream.heard > SILENT_AFTER]:
            return WARN, f"waiting for {' and '.join(silent)}, silent for over {SILENT_AFTER:g} s", values
        if now - self._dropped_at < 5:
            cause = max(dropped, key=lambda reason: dropped[reason]) if dropped else "they never arrived"
            return WARN, f"sweeps are being lost: {cause}", values
        return OK, "receiving", values
