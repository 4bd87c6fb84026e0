"""The input side of the mapper and the localizer: short callbacks, and bounded queues to the worker."""

import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from std_msgs.msg import Empty

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes.pose_input import LivePose, PoseInput
from ground_refl_ros.nodes.receiving import Received
from ground_refl_ros.nodes.runtime import BUSY, BUSY_PERIOD, ERROR, OK, WARN, Status, every, publisher
from ground_refl_ros.nodes.subscriptions import WITHOUT_POSES, Subscriptions
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.odometry.reckoning import Reckoner
from ground_refl_ros.sensing.intake import NO_POSE, PATIENCE, TOO_SLOW
from ground_refl_ros.sensing.lateness import Transit
from ground_refl_ros.sensing.layouts import TF
from ground_refl_ros.sensing.messages import frame_name, header_stamp
from ground_refl_ros.sensing.mounts import FrameTree, base_frame
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.vehicle.buffering import Topic
from ground_refl_ros.vehicle.live import Keeper, LiveFeed, Place
from ground_refl_ros.vehicle.motion_source import Imu, MotionSource
from ground_refl_ros.vehicle.stream import Stream
from ground_refl_ros.vehicle.topics import NO_POSES
from ground_refl_ros.workflows.warm_up import warm_up_odometry

SILENT_AFTER = 2.0
ENDED = "the recording has ended, or is paused"
_QUEUED_BYTES, _QUEUED_SWEEPS, _QUEUED_POSES = 200 * 2**20, 2_000, 20_000
_POSE_TURN = 0.02  # seconds for which a mapper lets poses gather: a turn of the executor costs far more than a pose
_MAPPER_BUSY, _BUSY_SWEEPS = 1.5, 30  # seconds that a sweep has waited, or sweeps that wait, to hold a player
_BEHIND_THE_IMU = 1.0  # seconds, past which it is time itself that has gone back
_MISSED = "they never arrived"
_LOSS_SHOWN = 5.0  # seconds for which a lost sweep keeps the status at a warning


class _Queued(NamedTuple):
    topic: str
    kind: str
    data: bytes
    sent: float  # on the steady clock


class Inputs:
    """A mapper works off every sweep, and passes a `keeper`. A localizer skips to the newest, and passes `on_poses`."""

    def __init__(
        self, node: Any, config: Config, transforms: Transforms, place: Place, wake: Callable[[], None],
        on_poses: Callable[[list[LivePose]], None] | None = None, keeper: Keeper | None = None,
    ) -> None:  # fmt: skip
        self._config, self._transforms, self._wake, self._on_poses = config, transforms, wake, on_poses
        self._mapping = on_poses is None
        self.feed = LiveFeed(config, self._lookup, place, self._navigated, mapping=self._mapping, keeper=keeper)
        if config.poses.topic == NO_POSES:
            warm_up_odometry()
        self._pose_inputs: dict[str, PoseInput] = {}
        self._cloud_lead = math.nan
        self._files = FrameTree()
        self._files.add_files(config.sensors.mount_files)
        self._sweeps: deque[_Queued] = deque()
        self._rows: deque[tuple[Topic, LivePose]] = deque(maxlen=_QUEUED_POSES)
        self._transits: dict[str, Transit] = defaultdict(Transit)
        self._fed = -math.inf  # when the last pose that the worker took was sent
        self._reached = -math.inf  # the time of the latest pose, on the clouds' clock
        self._gathered = -math.inf  # when the executor last went back for poses
        self._overflow, self._taken_late = 0, -math.inf
        self._losses, self._lost_at, self._cause = Counter[str](), -math.inf, ""
        self._subscriptions = Subscriptions(
            node, config, self._sweeps_arrived, self._messages_arrived, self._tf_moves, self._topics_in_use
        )
        transforms.on_motion = self._tf_arrived
        self._heard_at = -math.inf  # when the last sweep came
        self._clock, self._ticked = node.get_clock(), (0, -math.inf)  # its latest time, and when that was new
        self._to_header = 0.0  # from the clouds' clock to that of the poses' stamps
        self._reckoner: Reckoner | None = None
        self._told = -math.inf  # the time of the latest pose that came from the LiDAR or the IMU
        self._busy = publisher(node, Empty, BUSY, 1)
        every(node, BUSY_PERIOD, self._hold_the_player)
        every(node, 0.25, self._watch_the_clock)

    @property
    def base(self) -> str:
        if vehicle := self.feed.vehicle:
            return vehicle.base
        return base_frame(self._config, self._files.lookup, next(iter(self._files.links), ""))

    @property
    def behind(self) -> bool:
        """Whether a sweep has lately waited too long for this node."""
        return time.monotonic() - self._taken_late < _LOSS_SHOWN

    @property
    def silence(self) -> float:
        """Seconds since the last sweep came. 0 while any waits."""
        return 0.0 if self._sweeps else time.monotonic() - self._heard_at

    @property
    def ended(self) -> bool:
        """Whether a recording's clock has stopped."""
        return self._ticked[0] > 0 and time.monotonic() - self._ticked[1] > SILENT_AFTER / 2

    def _watch_the_clock(self) -> None:
        if (now := self._clock.now().nanoseconds) != self._ticked[0]:
            self._ticked = now, time.monotonic()

    @property
    def losses(self) -> Counter[str]:
        """The sweeps that never got as far as their poses, by reason."""
        dropped = Counter({reason: count for reason, count in dict(self.feed.dropped).items() if reason != NO_POSE})
        missed = sum(stream.missed for stream in self.feed.streams.copy().values())
        return dropped + Counter({TOO_SLOW: self._overflow, _MISSED: missed})

    def _hold_the_player(self) -> None:
        with suppress(IndexError):  # The worker may take the last one.
            waited = time.monotonic() - self._sweeps[0].sent
            if waited > (_MAPPER_BUSY if self._mapping else PATIENCE / 3) or len(self._sweeps) > _BUSY_SWEEPS:
                self._busy.publish(Empty())

    def _lookup(self, target: str, source: str) -> Array | None:
        found = self._files.lookup(target, source)
        return self._transforms.lookup(target, source) if found is None else found

    def _tf_moves(self) -> bool:
        return self._transforms.row(frame_name(self._config.odom_frame_id) or "odom", self.base) is not None

    def _topics_in_use(self, offered: Mapping[str, str]) -> set[str] | None:
        """Of poses and IMUs, once that is settled. Until then, the feed waits a little for those that are offered."""
        self.feed.buffers.expected = offered
        if not (self.feed.settled and (vehicle := self.feed.vehicle)):
            return None
        motion = vehicle.motion
        return {motion.poses, motion.wheels, motion.imu.topic if motion.imu and motion.by_lidar else ""}

    def _navigated(self, rows: Array, sent: float) -> None:
        """An IMU's poses run ahead of the LiDAR's, which then are not told."""
        if self._on_poses and not 0 <= self._told - rows[-1, 0] < _BEHIND_THE_IMU:
            self._told = rows[-1, 0]
            self._on_poses([LivePose(rows[-1], sent, rows[-1, 0] + self._to_header)])

    def _reckon(self, motion: MotionSource, imu: Imu, readings: list[LivePose]) -> None:
        self._reckoner = self._reckoner or Reckoner(motion.imu_axes, imu.time_offset)
        navigator, late = self.feed.navigator, time.monotonic() - readings[0].sent > PATIENCE / 3
        for some in [readings] if late else [[one] for one in readings]:
            row = self._reckoner.add(np.array([one.row for one in some]), navigator.fix if navigator else None)
            if row is not None:
                self._navigated(row[None], some[-1].sent)

    def _sweeps_arrived(self, topic: str, kind: str, batch: list[Received]) -> None:
        for arrival in batch:
            data, sent = arrival.message, arrival.sent(self._transits[topic])
            with suppress(InputError):
                self._cloud_lead = header_stamp(data) - sent
            if len(self._sweeps) >= min(_QUEUED_SWEEPS, max(_QUEUED_BYTES // max(len(data), 1), 2)):
                self._overflow += 1
            else:
                self._sweeps.append(_Queued(topic, kind, data, sent))
        self._heard_at = time.monotonic()
        self._hold_the_player()
        self._wake()

    def _pose_input(self, topic: Topic) -> PoseInput:
        if topic.name not in self._pose_inputs:
            self._pose_inputs[topic.name] = PoseInput(topic, self._config.poses, self._rows_taken)
        return self._pose_inputs[topic.name]

    def _messages_arrived(self, topic: str, kind: str, batch: list[Received]) -> None:
        self._pose_input(Topic(topic, kind)).messages_arrived(batch, self._cloud_lead)

    def _tf_arrived(self, arrival: Received, newest: bool) -> None:
        if self._subscriptions.poses_from_tf:
            world = frame_name(self._config.odom_frame_id) or "odom"
            poses = self._pose_input(Topic(self._subscriptions.poses_from_tf, TF, world, self.base))
            poses.tf_arrived(self._transforms.row(world, self.base), arrival, newest=newest)

    def _rows_taken(self, topic: Topic, poses: list[LivePose]) -> None:
        self._rows.extend((topic, pose) for pose in poses)
        vehicle, converter = self.feed.vehicle, self.feed.converter
        if (
            vehicle
            and self._on_poses
            and vehicle.motion.by_lidar
            and (imu := vehicle.motion.imu)
            and topic.name == imu.topic
        ):
            self._reckon(vehicle.motion, imu, poses)
        if vehicle and (vehicle.motion.by_lidar or topic.name != vehicle.motion.poses):
            return
        if vehicle and converter:
            rows = converter.all_rows([pose.row.tolist() for pose in poses])
            usable = [replace(pose, row=row) for pose, row in zip(poses, rows, strict=True) if np.isfinite(row[0])]
            self._reached = usable[-1].row[0] if usable else self._reached
            if self._on_poses and usable and (relay := self.feed.relay) and not relay.navigator:
                self._to_header, shifted = (
                    usable[-1].header_stamp - self._reached,
                    relay.shifted(rows[np.isfinite(rows[:, 0])]),
                )
                self._on_poses([replace(pose, row=row) for pose, row in zip(usable, shifted, strict=True)])
        if vehicle is None or self._reached >= self.feed.awaited:
            self._wake()
        if self._mapping:
            time.sleep(max(self._gathered + _POSE_TURN - time.monotonic(), 0.0))
            self._gathered = time.monotonic()

    def ground(self) -> Iterator[GroundPoints]:
        """On the worker: all that has come. It gives way after a bounded number, and asks to be woken again."""
        if self._sweeps and time.monotonic() - self._sweeps[0].sent > PATIENCE:
            self._taken_late = time.monotonic()
        if self._mapping:
            for _ in range(len(self._sweeps) + 1):
                self.feed.hurried = bool(self._sweeps) and time.monotonic() - self._sweeps[0].sent > PATIENCE
                self._feed_one()
                yield from self.feed.ready()
        else:
            while self._sweeps and self._sweeps[-1].sent - self._sweeps[0].sent > PATIENCE:
                self.feed.skip(self._sweeps[0].topic, TOO_SLOW)
                self._sweeps.popleft()
            for _ in range(len(self._sweeps) + 1):
                self._feed_one()
            yield from self.feed.ready()
        if self._sweeps or (self._rows and self._reached >= self.feed.awaited):
            self._wake()

    def _feed_one(self) -> None:
        """Poses go in no faster than the sweeps, or a backlog would push the older ones out of the history."""
        sweep, batches = self._sweeps.popleft() if self._sweeps else None, defaultdict(list)
        while self._rows and not (sweep and self._sweeps and self._fed >= sweep.sent):
            topic, pose = self._rows.popleft()
            batches[topic].append(pose)
            self._fed = pose.sent
        for topic, poses in batches.items():
            rows, sent = np.array([one.row for one in poses]), np.array([one.sent for one in poses])
            self.feed.add_rows(topic, rows, sent, poses[-1].errors)
        if sweep:
            self.feed.add_message(*sweep)

    def _poses_heard(self) -> tuple[str, PoseInput]:
        """The topic that is used, or else the best one, by the name that a user knows it by."""
        subscriptions, vehicle = self._subscriptions, self.feed.vehicle
        name = vehicle.motion.poses if vehicle else next(iter(subscriptions.pose_topics), "")
        poses = self._pose_inputs.get(name) or PoseInput(Topic(name), self._config.poses, self._rows_taken)
        world = frame_name(self._config.odom_frame_id) or "odom"
        return f"tf from {world} to {self.base}" if name and name == subscriptions.poses_from_tf else name, poses

    def status(self) -> Status:
        now, streams = time.monotonic(), self.feed.streams.copy()
        dropped = Counter(dict(self.feed.dropped)) + Counter({TOO_SLOW: self._overflow})
        missed = sum(stream.missed for stream in streams.values())
        losses = dropped + Counter({_MISSED: missed})
        if fresh := losses - self._losses:
            self._losses, self._lost_at = losses, now
            self._cause = TOO_SLOW if self.behind and not self._mapping else fresh.most_common(1)[0][0]
        values: dict[str, object] = {f"{name} rate (Hz)": stream.rate for name, stream in streams.items()}
        pose_topic, poses = self._poses_heard()
        values |= {"poses": pose_topic or "none", "pose rate (Hz)": poses.stream.rate}
        values |= {"poses left out": poses.left_out + self.feed.unusable_poses}
        values |= {"sweeps received": sum(stream.count for stream in streams.values()), "sweeps missed": missed}
        values |= {"sweeps dropped": dropped.total(), "sweeps queued": len(self._sweeps)}
        values |= {f"dropped: {reason}": count for reason, count in dropped.items()}

        heard = {
            name: streams.get(name, Stream())
            for name in self._subscriptions.sensor_topics
            if name not in self.feed.left_out
        }
        if pose_topic:
            heard[pose_topic] = poses.stream
        if fault := poses.fault or self.feed.fault:
            return ERROR, fault, values
        unheard = [f"the first message on {name}" for name, one in heard.items() if not one.count]
        if pose_topic and not (poses.stream.count or self._config.poses.topic):
            unheard[-1] += f" {WITHOUT_POSES}"
        navigator = self.feed.navigator
        if (
            waiting := self._subscriptions.waiting
            or unheard
            or ([navigator.fault] if navigator and navigator.fault else [])
        ):
            return WARN, f"waiting for {', and for '.join(waiting)}", values
        silent = [name for name, stream in heard.items() if now - stream.heard > SILENT_AFTER]
        if silent and self.ended:
            return OK, ENDED, values
        if silent and not self._sweeps:
            return WARN, f"waiting for {' and '.join(silent)}, silent for over {SILENT_AFTER:g} s", values
        if now - self._lost_at < _LOSS_SHOWN:
            return WARN, f"sweeps are being lost: {self._cause}", values
        return OK, "receiving", values
