"""What is shown of the vehicle: its pose and its paths, its ground points, and a frame for RViz to follow."""

import math
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import Marker

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.estimate import JUMPED, Estimate
from ground_refl_ros.localization.states import INITIALIZING
from ground_refl_ros.nodes.conversions import Display
from ground_refl_ros.nodes.runtime import LATCHED, PREFIX, every, publisher
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.sensing.pose import Pose

FOLLOWED_FRAME = "ground_refl_vehicle"
_PATH_POSES, _PATH_SPACING = 1000, 1.0
_PATH_COLOUR, _LEAP = (0.1, 0.9, 0.2), 0.4  # as in the RViz file; metres
_UNKNOWN = np.zeros((3, 3))  # A mapper states no covariance.
_PARKED_PERIOD = 0.5  # seconds


class PathView:
    """The last kilometre."""

    def __init__(self, node: Any, name: str) -> None:
        self._publisher = publisher(node, Path, PREFIX + name, 1)
        self._poses: deque[list[Any]] = deque(maxlen=_PATH_POSES)  # stamp, pose, and its message once made
        self._sent = -np.inf

    def cut(self) -> list[Array]:
        """Begin anew. It returns the places so far."""
        places = [pose.position for _, pose, _ in self._poses]
        self._poses.clear()
        return places

    def add(self, display: Display, stamp: float, pose: Pose) -> None:
        if self._poses and stamp < self._poses[-1][0] - 1:
            self.cut()
        if not self._poses or np.hypot(*(pose.xy - self._poses[-1][1].xy)) > _PATH_SPACING:
            self._poses.append([stamp, pose, None])
        if abs(stamp - self._sent) > 0.5 and self._publisher.get_subscription_count():
            for entry in self._poses:
                entry[2] = entry[2] or display.pose(entry[0], entry[1])
            self._sent = stamp
            self._publisher.publish(Path(header=display.header(stamp), poses=[entry[2] for entry in self._poses]))


class CorrectedPathView:
    """A `Path` cannot have gaps. So it begins where the pose last jumped, and the stretches before are a marker."""

    def __init__(self, node: Any) -> None:
        self._path, self._earlier = PathView(node, "path"), publisher(node, Marker, PREFIX + "_earlier_path", LATCHED)
        self._stretches: list[list[Array]] = []
        self._last: Estimate | None = None

    def add(self, display: Display, estimate: Estimate) -> None:
        last, self._last = self._last, estimate
        if last and (estimate.stamp < last.stamp or _leaps(last, estimate)):
            self._stretches = [*self._stretches, self._path.cut()] if estimate.stamp > last.stamp else []
            while sum(len(one) + 1 for one in self._stretches) > _PATH_POSES + 1:
                del self._stretches[0]
            self._earlier.publish(display.stretches(estimate.stamp, self._stretches, _PATH_COLOUR))
        if estimate.state != INITIALIZING:
            self._path.add(display, estimate.stamp, estimate.pose)


def _leaps(last: Estimate, estimate: Estimate) -> bool:
    expected = last.carried_to(estimate.stamp, estimate.ins).pose
    return estimate.reason == JUMPED or math.dist(expected.xy, estimate.pose.xy) > _LEAP


class FollowedFrame:
    """The two frames that RViz needs: the one that it draws in, and the one that its view follows.

    Both are leaves of this package's own, so they are sent whatever `tf_broadcast` says.
    """

    def __init__(self, node: Any, transforms: Transforms) -> None:
        self._node, self._transforms = node, transforms
        self._announced: Display | None = None
        self._moved = False

    def park(self, display: Display, place: Array) -> None:
        """Hold the view at x y z until the first pose. It is repeated for an RViz that starts later."""

        def repeat() -> None:
            if not self._moved:
                self._send(display, 0.0, Pose.shifted(*place))  # Any clock's first stamp comes after 0.

        every(self._node, _PARKED_PERIOD, repeat)

    def move(self, display: Display, stamp: float, pose: Pose) -> None:
        self._moved = True
        self._send(display, stamp, pose)

    def _send(self, display: Display, stamp: float, pose: Pose) -> None:
        if self._announced != display:
            self._announced, shift = display, Pose.shifted(*display.origin)
            self._transforms.send(0.0, display.map_frame, display.shifted_frame, shift, fixed=True)
        self._transforms.send(stamp, display.map_frame, FOLLOWED_FRAME, pose)


class VehicleViews:
    def __init__(self, node: Any, transforms: Transforms) -> None:
        self.followed = FollowedFrame(node, transforms)
        self._raw_path = PathView(node, "raw_path")
        self._pose = publisher(node, PoseWithCovarianceStamped, PREFIX + "display_pose", 1)
        self._ground = publisher(node, PointCloud2, PREFIX + "ground_points", 4)

    @property
    def ground_watched(self) -> bool:
        return bool(self._ground.get_subscription_count())

    def show_pose(self, display: Display, stamp: float, raw: Pose, best: Pose, covariance: Array = _UNKNOWN) -> None:
        self._raw_path.add(display, stamp, raw)
        self.followed.move(display, stamp, best)
        if self._pose.get_subscription_count():
            self._pose.publish(display.flat_pose(stamp, best, covariance))

    def show_ground(self, display: Display, stamp: float, xyz: Array, intensity: Array) -> None:
        if (message := display.cloud(stamp, xyz, intensity)) is not None:
            self._ground.publish(message)
