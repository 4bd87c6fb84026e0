"""What the localizer tells the vehicle: each match, its pose at the rate of the INS, its state, and tf."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from std_msgs.msg import String

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.frames import Frames, Odom
from ground_refl_ros.localization.states import DEGRADED, INITIALIZING, LOST, LOST_AFTER, TRACKING, Event, after
from ground_refl_ros.nodes import conversions, runtime
from ground_refl_ros.nodes.inputs import ENDED, SILENT_AFTER, Inputs
from ground_refl_ros.nodes.pose_input import LivePose
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.sensing.lateness import StampLag
from ground_refl_ros.sensing.pose import Pose

LEVELS = {TRACKING: runtime.OK, INITIALIZING: runtime.WARN, DEGRADED: runtime.WARN, LOST: runtime.ERROR}
PAUSED = "paused; coasting on the INS"
_SUPERSEDED = 0.1  # seconds of waiting after which a pose is left out, if a newer one is at hand
_OLD = 0.3  # seconds. The promise is 0.5; the rest is for the way to the subscriber.
_RECOVERY = 0.5  # seconds of prompt output before `tracking` is said again, so that the state does not flicker
_AXES = ("x (m)", "y (m)", "z (m)", "about x (rad)", "about y (rad)", "about z (rad)")


class PoseOutput:
    """Carries the latest match to each pose of the INS. `on_change` hears of each new state, on either thread."""

    def __init__(
        self, node: Any, config: Config, transforms: Transforms, inputs: Inputs, on_change: Callable[[Estimate], None]
    ) -> None:
        self._node, self._config, self._transforms, self._inputs = node, config, transforms, inputs
        self._on_change, self._lock = on_change, threading.Lock()
        self.matched: Estimate | None = None
        self.current: Estimate | None = None  # the same, carried to the latest pose
        self.state, self.paused, self._heard = INITIALIZING, False, 0.0
        self._stamp_lag, self._old_at, self._old_by = StampLag(), -math.inf, 0.0
        self._odom, self._frames = Odom(), Frames(config, transforms)
        self._pose_out = runtime.publisher(node, PoseWithCovarianceStamped, runtime.PREFIX + "pose", 50)
        self._odometry_out = runtime.publisher(node, Odometry, runtime.PREFIX + "odometry", 50)
        self._match_out = runtime.publisher(node, PoseWithCovarianceStamped, runtime.PREFIX + "match", 10)
        self._status_out = runtime.publisher(node, DiagnosticArray, runtime.PREFIX + "status", 10)
        self._state_out = runtime.publisher(node, String, runtime.PREFIX + "state", runtime.LATCHED)
        self._state_out.publish(String(data=INITIALIZING))
        runtime.every(node, 0.25, self._check_silence)

    def add_revolution(self, estimate: Estimate) -> None:
        self.matched, frame = estimate, self._config.global_frame_id
        if estimate.state == TRACKING and estimate.matched and self._match_out.get_subscription_count():
            message = conversions.pose_with_covariance(estimate.stamp, frame, estimate.pose, estimate.full_covariance)
            self._match_out.publish(message)
        if self._status_out.get_subscription_count():
            sigmas = zip(_AXES, np.sqrt(np.diag(estimate.full_covariance)).tolist(), strict=True)
            values = {
                "state": estimate.state,
                "reason": estimate.reason,
                **{f"sigma {axis}": one for axis, one in sigmas},
            }
            status = LEVELS[estimate.state], f"{estimate.state}: {estimate.reason}", values
            statuses = [runtime.diagnostic(self._node, "localization", status)]
            self._status_out.publish(DiagnosticArray(header=conversions.header(estimate.stamp, frame), status=statuses))

    def publish(self, poses: list[LivePose]) -> None:
        with self._lock:
            self._heard = time.monotonic()
            for pose in poses:
                matched, superseded = self.matched, time.monotonic() - pose.sent > _SUPERSEDED and pose is not poses[-1]
                if matched and pose.row[0] >= matched.stamp - 1 and not superseded:
                    self._publish(matched, pose)

    def _publish(self, matched: Estimate, pose: LivePose) -> None:
        now, frame = matched.carried_to(pose.row[0], Pose.from_columns(pose.row[1:])), self._config.global_frame_id
        self._odom.add(now.stamp, now.ins)
        was_tracking = self.state == TRACKING
        self._say(self._judged(now, pose))
        if was_tracking and self._old_at >= self._heard:
            return  # Two topics keep no order, so this old pose could overtake the news.
        if self._pose_out.get_subscription_count() or self._odometry_out.get_subscription_count():
            message = conversions.pose_with_covariance(now.stamp, frame, now.pose, now.full_covariance)
            self._pose_out.publish(message)
            if self._odometry_out.get_subscription_count():
                self._odometry_out.publish(conversions.odometry(message, self._inputs.base, self._odom.twist))
        if self._config.tf_broadcast and (vehicle := self._inputs.feed.vehicle):
            try:
                for link in self._frames.links(matched, now, self._odom.pose, vehicle, pose.header_stamp - now.stamp):
                    self._transforms.send(*link)
            except InputError as error:
                runtime.warn_once(str(error))

    def _judged(self, now: Estimate, pose: LivePose) -> Estimate:
        """The estimate with the state and the reason that its age calls for."""
        clock = self._node.get_clock().now().nanoseconds / 1e9
        age = max(time.monotonic() - pose.sent, self._stamp_lag.age(now.stamp, clock))
        if age > _OLD:
            self._old_at, self._old_by = time.monotonic(), age
        if self.paused or time.monotonic() - self._old_at < _RECOVERY:
            return self.as_told(now)
        if now.coasting and self._inputs.behind:
            return replace(now, reason="the node is too slow for the data; coasting on the INS")
        return now

    def as_told(self, estimate: Estimate) -> Estimate:
        """No better than the poses that go out with it."""
        if self.paused:
            reason = PAUSED
        elif time.monotonic() - self._old_at < _RECOVERY:
            reason = f"the node is too slow for the data: its poses go out {self._old_by:.1f} s old"
        else:
            return estimate
        return replace(estimate, state=after(estimate.state, Event.MISSED), reason=reason)

    def _check_silence(self) -> None:
        """While a recording's clock stands, the last pose gets no older."""
        with self._lock:
            if self.current is None or (silence := time.monotonic() - self._heard) <= SILENT_AFTER:
                return
            if self._inputs.ended:
                self._say(replace(self.current, reason=ENDED))
            else:
                state = LOST if silence > SILENT_AFTER + LOST_AFTER or self.current.state == LOST else DEGRADED
                self._say(replace(self.current, state=state, reason="no poses are coming"))

    def _say(self, now: Estimate) -> None:
        before, self.current = self.current, now
        if now.state != self.state:
            self.state = now.state
            self._state_out.publish(String(data=now.state))
            self._on_change(now)
        elif before and now.reason != before.reason and now.reason in (ENDED, PAUSED):
            self._on_change(now)
