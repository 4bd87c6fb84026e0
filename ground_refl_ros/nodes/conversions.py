"""Arrays to ROS messages."""

import array
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from sensor_msgs.msg import PointField
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes import optional
from ground_refl_ros.roads import drawing
from ground_refl_ros.roads.features import LANE, Feature
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store.mosaic import Raster

_TWIST_COVARIANCE = np.diag(np.repeat([0.1, 0.02], 3) ** 2).ravel()  # what differences of a usual INS's poses have
# Metres: of the markers above the road, of the label north of the vehicle, and of its letters and its title's.
_MARKER_LIFT, _LABEL_OFFSET, _LETTERS, _TITLE = 1.0, 8.0, 1.0, 3.6
_LETTER_WIDTH, _SPACE_WIDTH, _LINE_HEIGHT = 0.52, 0.3, 1.05  # of their height
Colour = tuple[float, float, float]
_LINE_WIDTH, _LINE_LIFT = 0.2, 0.1  # metres


def time(stamp: float) -> Any:
    whole, part = divmod(round(min(max(stamp, 0.0), 2.0**31 - 1) * 1e6), 10**6)
    return Time(sec=whole, nanosec=part * 1000)


def header(stamp: float, frame: str) -> Any:
    return Header(stamp=time(stamp), frame_id=frame)


def fill(position: Any, rotation: Any, pose: Pose) -> None:
    position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w = pose.columns().tolist()


def pose_with_covariance(stamp: float, frame: str, pose: Pose, covariance: Array) -> Any:
    message = PoseWithCovarianceStamped(header=header(stamp, frame))
    fill(message.pose.pose.position, message.pose.pose.orientation, pose)
    message.pose.covariance = covariance.ravel()
    return message


def odometry(pose: Any, base: str, twist: Array) -> Any:
    """From what `pose_with_covariance` gives."""
    message = Odometry(header=pose.header, child_frame_id=base, pose=pose.pose)
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = twist.tolist()
    message.twist.covariance = _TWIST_COVARIANCE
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
        covariance = np.zeros((6, 6))
        covariance[np.ix_([0, 1, 5], [0, 1, 5])] = planar
        return pose_with_covariance(stamp, self.header(stamp).frame_id, self._from_map(pose), covariance)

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

    def text(self, stamp: float, place: Array, words: str, colour: Colour, height: float = _LETTERS) -> Any:
        """North of a place."""
        marker = self._marker(stamp, "label", Marker.TEXT_VIEW_FACING, colour)
        marker.text, marker.pose.position = words, self._above(place, 2 * _MARKER_LIFT)
        marker.pose.position.y += _LABEL_OFFSET
        marker.scale.x, marker.scale.z = _SPACE_WIDTH * height, height
        return marker

    def label(self, stamp: float, place: Array, title: str, lines: list[str], colour: Colour) -> tuple[Any, Any]:
        """The lines as one marker; and an array of a plate and the title, which can be read from far out."""
        low, high, north = _LINE_HEIGHT * _LETTERS * len(lines), _LINE_HEIGHT * _TITLE, np.array([0.0, 1.0, 0.0])
        plate = self._marker(stamp, "plate", Marker.CUBE, (0.0, 0.0, 0.0))
        plate.pose.position = self._above(place + north * (_LABEL_OFFSET + (low + high) / 2))
        plate.scale.x = _LETTER_WIDTH * max(_TITLE * len(title), _LETTERS * max(map(len, lines))) + _LETTERS
        plate.scale.y, plate.scale.z = low + high + _LETTERS, 0.01
        extras = MarkerArray(markers=[plate, self.text(stamp, place + north * (low + high / 2), title, colour, _TITLE)])
        return self.text(stamp, place + north * low / 2, "\n".join(lines), colour), extras

    def stretches(self, stamp: float, stretches: Sequence[Sequence[Array]], colour: Colour) -> Any:
        """Of a path, not joined to each other."""
        marker = self._marker(stamp, "path", Marker.LINE_LIST, colour)
        pieces = (piece for stretch in stretches for piece in itertools.pairwise(stretch))
        marker.points = [self._above(end, _LINE_LIFT) for piece in pieces for end in piece]
        marker.scale.x, marker.action = _LINE_WIDTH, Marker.ADD if marker.points else Marker.DELETE
        return marker

    def lines(self, stamp: float, features: Sequence[Feature]) -> Any:
        """One marker for each kind, which replaces the last. What is doubtful is left out."""
        markers = []
        for kind, colour in drawing.COLOURS.items():
            red, green, blue = (one / 255 for one in bytes.fromhex(colour[1:]))
            drawn = [line for one in features if one.kind == kind and one.sure for line in drawing.polylines(one)]
            marker = self.stretches(stamp, [list(line) for line in drawn], (red, green, blue))
            marker.ns, marker.scale.x = kind, _LINE_WIDTH / 2 if kind == LANE else _LINE_WIDTH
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
