"""What the localizer tells the vehicle: its pose at the rate of the INS, its state, and map to odom."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from std_msgs.msg import String

from ground_refl_ros.config import Config
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.states import DEGRADED, INITIALIZING, LOST, LOST_AFTER, TRACKING, Event, after
from ground_refl_ros.nodes import conversions, runtime
from ground_refl_ros.nodes.inputs import SILENT_AFTER, Inputs
from ground_refl_ros.nodes.pose_input import LivePose
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.lateness import StampLag
from ground_refl_ros.sensing.messages import frame_name
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.vehicle.setup import Vehicle

_TF_PERIOD = 0.04  # seconds
_SUPERSEDED = 0.1  # seconds of waiting after which a pose is left out, if a newer one is at hand
_OLD = 0.3  # seconds. The promise is 0.5; the rest is for the way to the subscriber.
_RECOVERY = 0.5  # seconds of prompt output before `tracking` is said again, so that the state does not flicker
_Listener = Callable[[Estimate, str], None]


class PoseOutput:
    """Carries the latest match to each pose of the INS. `on_state` hears of each change, on the executor's thread."""

    def __init__(self, node: Any, config: Config, transforms: Transforms, inputs: Inputs, on_state: _Listener) -> None:
        self._node, self._config, self._transforms, self._inputs = node, config, transforms, inputs
        self._on_state = on_state
        self.matched: Estimate | None = None  # set by the worker
        self.current: Estimate | None = None  # the same, carried to the latest pose
        self.state, self._tf_sent, self._heard = INITIALIZING, -math.inf, 0.0
        self._stamp_lag, self._old_at, self._old_by = StampLag(), -math.inf, 0.0
        self._pose_out = runtime.publisher(node, PoseWithCovarianceStamped, runtime.PREFIX + "pose", 50)
        self._state_out = runtime.publisher(node, String, runtime.PREFIX + "state", runtime.LATCHED)
        self._state_out.publish(String(data=INITIALIZING))
        runtime.every(node, 0.25, self._check_silence)

    def publish(self, poses: list[LivePose]) -> None:
        self._heard = time.monotonic()
        for pose in poses:
            matched, waited = self.matched, time.monotonic() - pose.sent
            if matched is None or pose.row[0] < matched.stamp - 1 or (waited > _SUPERSEDED and pose is not poses[-1]):
                continue
            now = matched.carried_to(pose.row[0], Pose.from_columns(pose.row[1:]))
            watched = self._pose_out.get_subscription_count()
            frame = self._config.global_frame_id
            message = conversions.pose_with_covariance(now.stamp, frame, now.pose, now.covariance) if watched else None
            was_tracking = self.state == TRACKING
            self._say(self._judged(now, pose))
            if was_tracking and self._old_at >= self._heard:
                continue  # Two topics keep no order, so this old pose could overtake the news.
            if message:
                self._pose_out.publish(message)
            if self._config.tf_broadcast and abs(now.stamp - self._tf_sent) >= _TF_PERIOD:
                self._tf_sent = now.stamp
                self._broadcast(matched, now, pose.header_stamp - now.stamp)

    def _judged(self, now: Estimate, pose: LivePose) -> Estimate:
        """The estimate with the state and the reason that its age calls for."""
        clock = self._node.get_clock().now().nanoseconds / 1e9
        age = max(time.monotonic() - pose.sent, self._stamp_lag.age(now.stamp, clock))
        if age > _OLD:
            self._old_at, self._old_by = time.monotonic(), age
        if time.monotonic() - self._old_at < _RECOVERY:
            reason = f"the node is too slow for the data: its poses go out {self._old_by:.1f} s old"
            return replace(now, state=after(now.state, Event.MISSED), reason=reason)
        if now.coasting and self._inputs.behind:
            return replace(now, reason="the node is too slow for the data; coasting on the INS")
        return now

    def _check_silence(self) -> None:
        if self.current and (silence := time.monotonic() - self._heard) > SILENT_AFTER:
            state = LOST if silence > SILENT_AFTER + LOST_AFTER or self.current.state == LOST else DEGRADED
            self._say(replace(self.current, state=state, reason="no poses are coming"))

    def _say(self, now: Estimate) -> None:
        self.current = now
        if now.state != self.state:
            self.state = now.state
            self._state_out.publish(String(data=now.state))
            self._on_state(now, now.state)

    def _broadcast(self, matched: Estimate, now: Estimate, to_header: float) -> None:
        """Map to odom, such that odom's own pose of the vehicle ends up at the corrected one.

        It is stamped on the clock that odom is on in tf: the clouds', or `to_header` later, the poses' own.
        """
        if (set_up := self._inputs.feed.vehicle) is None:
            return
        reading, motion, base = set_up.reading, set_up.motion, set_up.base
        config = replace(self._config, poses=reading.settings) if reading else self._config
        world = reading.source.world if reading else ""
        odom = frame_name(config.odom_frame_id) or world or "odom"
        # Only then is the vehicle's pose in the poses' frame known without asking tf.
        as_sent = reading and reading.convention == reading.source.convention and not motion.by_lidar
        if not motion.has_frame or not (as_sent or self._transforms.row(odom, base)):
            self._broadcast_whole(now, set_up)
            return
        if odom == config.global_frame_id:
            runtime.warn_once(
                f"the poses' frame is '{odom}' too, so no correction is put on tf; change global_frame_id"
            )
            return
        latest = self._transforms.row(odom, base) if to_header else None
        shift = 0.0 if latest and abs(latest[0] - now.stamp) < abs(latest[0] - now.stamp - to_header) else to_header
        if odom == world and as_sent:
            best, ned = now.pose, config.poses.world == "ned"
            vehicle = Pose.rotated(rigid.ENU_FROM_NED).between(now.ins) if ned else now.ins
            if level := set_up.levelling:
                vehicle = Pose.rotated(level.world).between(vehicle)
        elif row := self._transforms.row(odom, base, matched.stamp + shift):
            best, vehicle = matched.pose, Pose.from_columns(row[1:])
            if config.poses.body == "frd":
                vehicle = vehicle.compose(Pose.rotated(rigid.FLU_FROM_FRD))
        else:
            runtime.warn_once(
                f"tf does not place '{base}' in '{odom}' yet, so no correction is put on it; see odom_frame_id"
            )
            return
        correction = best.compose(vehicle.inverse())
        self._transforms.send(now.stamp + shift + config.transform_tolerance, config.global_frame_id, odom, correction)

    def _broadcast_whole(self, now: Estimate, set_up: Vehicle) -> None:
        """With no odometry on tf, the pose itself goes there. So does the mount, if it came from the ground."""
        pose, base = now.pose, set_up.base
        if footed := set_up.motion.footed:
            self._transforms.send(now.stamp, base, footed[0], Pose(footed[1]))
        elif self._config.poses.body == "frd":
            pose = pose.compose(Pose.rotated(rigid.FLU_FROM_FRD))
        self._transforms.send(now.stamp, self._config.global_frame_id, base, pose)
