"""The input side of the mapper and the localizer: short callbacks, and bounded queues to the worker."""

import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes.pose_input import LivePose, Place, PoseInput
from ground_refl_ros.nodes.receiving import Arrival
from ground_refl_ros.nodes.runtime import ERROR, OK, WARN, Status
from ground_refl_ros.nodes.subscriptions import Subscriptions
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.sensing.intake import PATIENCE, TOO_SLOW
from ground_refl_ros.sensing.lacks import Lack
from ground_refl_ros.sensing.lateness import Transit
from ground_refl_ros.sensing.live import LiveFeed, Stream, Vehicle
from ground_refl_ros.sensing.live_poses import Navigator
from ground_refl_ros.sensing.messages import frame_name, header_stamp
from ground_refl_ros.sensing.mounts import FrameTree, base_frame, find_mount
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.workflows.warm_up import warm_up_odometry

SILENT_AFTER = 2.0
_QUEUED_BYTES, _QUEUED_SWEEPS, _QUEUED_POSES = 200 * 2**20, 2_000, 20_000
_POSE_TURN = 0.02  # seconds for which a mapper lets poses gather: a turn of the executor costs far more than a pose
_LOSS_SHOWN = 5.0  # seconds for which a lost sweep keeps the status at a warning


class _Queued(NamedTuple):
    topic: str
    kind: str
    data: bytes
    sent: float  # on the steady clock
    pose_stamp: float  # of the latest pose when it came


class Inputs:
    """A mapper works off every sweep. A localizer skips to the newest, and passes `on_poses`."""

    def __init__(
        self, node: Any, config: Config, transforms: Transforms, place: Place, wake: Callable[[], None],
        on_poses: Callable[[list[LivePose]], None] | None = None,
    ) -> None:  # fmt: skip
        self._config, self._transforms, self._wake, self._on_poses = config, transforms, wake, on_poses
        self._mapping = on_poses is None
        vehicle = Vehicle(
            self._mount, self._navigator, self._lookup, lambda: (self.poses.world, self.base), self._navigated
        )
        self.feed = LiveFeed(config, vehicle, mapping=self._mapping)
        if self.feed.poses.lack:
            warm_up_odometry()
        self.poses = PoseInput(config, place, self._poses_taken)
        self._files = FrameTree()
        self._files.add_files(config.sensors.mount_files)
        self._sweeps: deque[_Queued] = deque()
        self._rows: deque[Array] = deque(maxlen=_QUEUED_POSES)
        self._transits: dict[str, Transit] = defaultdict(Transit)
        self._fed = -math.inf  # the stamp of the last pose that the worker took
        self._gathered = -math.inf  # when the executor last went back for poses
        self._overflow, self._taken_late = 0, -math.inf
        self._losses, self._lost_at, self._cause = Counter[str](), -math.inf, ""
        self._subscriptions = Subscriptions(
            node, config, self._sweeps_arrived, self.poses.messages_arrived, self._tf_moves
        )
        transforms.on_motion = self._tf_arrived

    @property
    def base(self) -> str:
        return self.poses.body or base_frame(self._config, self._files, next(iter(self._files.links), ""))

    @property
    def behind(self) -> bool:
        """Whether a sweep has lately waited too long for this node."""
        return time.monotonic() - self._taken_late < _LOSS_SHOWN

    def _mount(self, frame: str) -> Array:
        return find_mount(frame, self.base, self._config, self._lookup)

    def _lookup(self, target: str, source: str) -> Array | None:
        found = self._files.lookup(target, source)
        return self._transforms.lookup(target, source) if found is None else found

    def _tf_moves(self) -> bool:
        return self._transforms.row(frame_name(self._config.odom_frame_id) or "odom", self.base) is not None

    def _navigator(self, lack: Lack, mount: Array) -> Navigator:
        from ground_refl_ros.refinement.live_navigation import LiveNavigator

        antenna = self.feed.rigging.mount_if_known(self.poses.antenna) if self.poses.antenna else None
        return LiveNavigator(lack, mount, np.zeros(3) if antenna is None else antenna[:3, 3], mapping=self._mapping)

    def _navigated(self, rows: Array, sent: float) -> None:
        if self._on_poses:
            self._on_poses([LivePose(rows[-1], sent, rows[-1, 0])])

    def _sweeps_arrived(self, topic: str, kind: str, batch: list[Arrival]) -> None:
        for arrival in batch:
            data, sent = arrival.message, arrival.sent(self._transits[topic])
            with suppress(InputError):
                self.poses.cloud_lead = header_stamp(data) - sent
            if len(self._sweeps) >= min(_QUEUED_SWEEPS, max(_QUEUED_BYTES // max(len(data), 1), 2)):
                self._overflow += 1
            else:
                self._sweeps.append(_Queued(topic, kind, data, sent, self.poses.stream.stamp))
        self._wake()

    def _tf_arrived(self, arrival: Arrival, newest: bool) -> None:
        if self._subscriptions.poses_from_tf:
            self.poses.world = frame_name(self._config.odom_frame_id) or "odom"
            self.poses.tf_arrived(self._transforms.row(self.poses.world, self.base), arrival, newest=newest)

    def _poses_taken(self, poses: list[LivePose]) -> None:
        self._subscriptions.poses_settled = True
        if self.poses.antenna is not None:
            self.feed.poses.found_lacking(Lack.ORIENTATION)
        self._rows.extend(pose.row for pose in poses)
        if poses[-1].row[0] >= self.feed.awaited:
            self._wake()
        if self._on_poses and not self.feed.poses.lack:
            level = self.feed.poses.levelling
            self._on_poses([replace(pose, row=level(pose.row[None])[0]) for pose in poses] if level else poses)
        if self._mapping:
            time.sleep(max(self._gathered + _POSE_TURN - time.monotonic(), 0.0))
            self._gathered = time.monotonic()

    def ground(self) -> Iterator[GroundPoints]:
        """On the worker: all that has come. It gives way after a bounded number, and asks to be woken again."""
        if self._sweeps and time.monotonic() - self._sweeps[0].sent > PATIENCE:
            self._taken_late = time.monotonic()
        if self._mapping:
            for _ in range(len(self._sweeps) + 1):
                self._feed_one()
                yield from self.feed.ready()
        else:
            while self._sweeps and self._sweeps[-1].sent - self._sweeps[0].sent > PATIENCE:
                self.feed.skip(self._sweeps[0].topic, TOO_SLOW)
                self._sweeps.popleft()
            for _ in range(len(self._sweeps) + 1):
                self._feed_one()
            yield from self.feed.ready()
        if self._sweeps or (self._rows and self._rows[-1][0] >= self.feed.awaited):
            self._wake()

    def _feed_one(self) -> None:
        """Poses go in no faster than the sweeps, or a backlog would push the older ones out of the history."""
        sweep, rows = self._sweeps.popleft() if self._sweeps else None, []
        while self._rows and not (sweep and self._sweeps and 0 <= self._fed - sweep.pose_stamp < 1):
            rows.append(self._rows.popleft())
            self._fed = rows[-1][0]
        if rows:
            self.feed.add_poses(np.array(rows))
        if sweep:
            self.feed.add_message(*sweep)

    def status(self) -> Status:
        now, streams = time.monotonic(), self.feed.streams.copy()
        dropped = Counter(dict(self.feed.dropped)) + Counter({TOO_SLOW: self._overflow})
        missed = sum(stream.missed for stream in streams.values())
        losses = dropped + Counter({"they never arrived": missed})
        if fresh := losses - self._losses:
            self._losses, self._lost_at = losses, now
            self._cause = TOO_SLOW if self.behind else fresh.most_common(1)[0][0]
        values: dict[str, object] = {f"{name} rate (Hz)": stream.rate for name, stream in streams.items()}
        values |= {"pose rate (Hz)": self.poses.stream.rate, "poses left out": self.poses.left_out}
        values |= {"sweeps received": sum(stream.count for stream in streams.values()), "sweeps missed": missed}
        values |= {"sweeps dropped": dropped.total(), "sweeps queued": len(self._sweeps)}
        values |= {f"dropped: {reason}": count for reason, count in dropped.items()}

        pose_topic = self._subscriptions.pose_topic
        if self._subscriptions.poses_from_tf:
            pose_topic = f"tf from {self.poses.world or 'odom'} to {self.base}"
        heard = {
            name: streams.get(name, Stream())
            for name in self._subscriptions.sensor_topics
            if name not in self.feed.left_out
        }
        if self.feed.poses.lack is not Lack.POSES:
            heard[pose_topic] = self.poses.stream
        if fault := self.poses.fault or self.feed.fault:
            return ERROR, fault, values
        unheard = [f"the first message on {name}" for name, one in heard.items() if not one.count]
        navigator = self.feed.poses.navigator
        if (
            waiting := self._subscriptions.waiting
            or unheard
            or ([navigator.fault] if navigator and navigator.fault else [])
        ):
            return WARN, f"waiting for {', and for '.join(waiting)}", values
        silent = [name for name, stream in heard.items() if now - stream.heard > SILENT_AFTER]
        if silent and not self._sweeps:
            return WARN, f"waiting for {' and '.join(silent)}, silent for over {SILENT_AFTER:g} s", values
        if now - self._lost_at < _LOSS_SHOWN:
            return WARN, f"sweeps are being lost: {self._cause}", values
        return OK, "receiving", values
