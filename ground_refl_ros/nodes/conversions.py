"""Arrays to ROS messages."""

import array
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointField
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from ground_refl_ros.kernels import Array
from ground_refl_ros.markings.lanes import DASHED, SOLID, STOP, Line
from ground_refl_ros.nodes import optional
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store.mosaic import Raster

_NOT_ESTIMATED = 1e4  # variance of height, roll and pitch, which are passed on from the INS
_MARKER_LIFT, _LABEL_OFFSET, _LETTER_HEIGHT, _SPACE_WIDTH = 1.0, 6.0, 1.6, 0.5  # metres
Colour = tuple[float, float, float]
_LINE_WIDTH, _LINE_LIFT = 0.2, 0.1  # metres
_LINE_COLOURS = {SOLID: (1.0, 0.9, 0.1), DASHED: (0.1, 0.9, 1.0), STOP: (1.0, 0.2, 0.2)}


def time(stamp: float) -> Any:
    whole, part = divmod(round(min(max(stamp, 0.0), 2.0**31 - 1) * 1e6), 10**6)
    return Time(sec=whole, nanosec=part * 1000)


def header(stamp: float, frame: str) -> Any:
    return Header(stamp=time(stamp), frame_id=frame)


def fill(position: Any, rotation: Any, pose: Pose) -> None:
    position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w = pose.columns().tolist()


def pose_with_covariance(stamp: float, frame: str, pose: Pose, planar: Array, rest: float = _NOT_ESTIMATED) -> Any:
    message, covariance = PoseWithCovarianceStamped(header=header(stamp, frame)), np.eye(6) * rest
    covariance[np.ix_([0, 1, 5], [0, 1, 5])] = planar
    fill(message.pose.pose.position, message.pose.pose.orientation, pose)
    message.pose.covariance = covariance.ravel()
    return message


@dataclass(frozen=True)
class Display:
    """The frame that things to look at are published in: the map's own, unless its coordinates are too large."""

    map_frame: str
    origin: tuple[float, float]

    @property
    def shifted_frame(self) -> str:
        return f"{self.map_frame}_display"

    def header(self, stamp: float) -> Any:
        return header(stamp, self.shifted_frame if any(self.origin) else self.map_frame)

    def pose(self, stamp: float, pose: Pose) -> Any:
        message = PoseStamped(header=self.header(stamp))
        fill(message.pose.position, message.pose.orientation, self._from_map(pose))
        return message

    def flat_pose(self, stamp: float, pose: Pose, planar: Array) -> Any:
        """With no variance in height, roll and pitch, which RViz then draws as an ellipse and a wedge."""
        return pose_with_covariance(stamp, self.header(stamp).frame_id, self._from_map(pose), planar, rest=0.0)

    def grid(self, stamp: float, raster: Raster, height: float) -> Any:
        """From a raster of int8."""
        message = OccupancyGrid(header=self.header(stamp))
        message.info.map_load_time, message.info.resolution = message.header.stamp, float(raster.resolution)
        message.info.height, message.info.width = raster.values.shape
        fill(
            message.info.origin.position,
            message.info.origin.orientation,
            self._from_map(Pose.shifted(*raster.corner, height)),
        )
        message.data = array.array("b", raster.values.tobytes())  # Any other type is checked cell by cell.
        return message

    def arrow(self, stamp: float, start: Array, end: Array, colour: Colour) -> Any:
        marker = self._marker(stamp, "correction", Marker.ARROW, colour)
        marker.points = [self._above(one) for one in (start, end)]
        marker.scale.x, marker.scale.y = 0.3, 0.7
        return marker

    def label(self, stamp: float, place: Array, words: str, colour: Colour) -> Any:
        marker = self._marker(stamp, "label", Marker.TEXT_VIEW_FACING, colour)
        marker.text, marker.pose.position = words, self._above(place)
        marker.pose.position.y += _LABEL_OFFSET
        marker.scale.x, marker.scale.z = _SPACE_WIDTH, _LETTER_HEIGHT
        return marker

    def lines(self, stamp: float, lines: Sequence[Line]) -> Any:
        """One marker for each kind, which replaces the last."""
        markers = []
        for kind, colour in _LINE_COLOURS.items():
            marker = self._marker(stamp, kind, Marker.LINE_LIST, colour)
            pieces = (piece for line in lines if line.kind == kind for piece in itertools.pairwise(line.points))
            marker.points = [self._above(end, _LINE_LIFT) for piece in pieces for end in piece]
            marker.scale.x, marker.action = _LINE_WIDTH, Marker.ADD if marker.points else Marker.DELETE
            markers.append(marker)
        return MarkerArray(markers=markers)

    def _from_map(self, pose: Pose) -> Pose:
        return Pose.shifted(*self.origin).between(pose)

    def _marker(self, stamp: float, name: str, kind: int, colour: Colour) -> Any:
        marker = Marker(header=self.header(stamp), ns=name, type=kind, action=Marker.ADD)
        marker.color.r, marker.color.g, marker.color.b, marker.color.a = *colour, 1.0
        return marker

    def _above(self, place: Array, lift: float = _MARKER_LIFT) -> Any:
        return Point(x=place[0] - self.origin[0], y=place[1] - self.origin[1], z=place[2] + lift)

    def cloud(self, stamp: float, xyz: Array, intensity: Array) -> Any:
        """None without sensor_msgs_py."""
        clouds = optional.module("sensor_msgs_py.point_cloud2", "the ground points are not published")
        if clouds is None:
            return None
        names = ("x", "y", "z", "intensity")
        fields = [
            PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1) for k, name in enumerate(names)
        ]
        points = np.column_stack([xyz - [*self.origin, 0], intensity]).astype(np.float32)
        return clouds.create_cloud(self.header(stamp), fields, points)
