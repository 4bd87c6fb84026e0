"""The localizer's state, for the eye: an arrow for the correction, and words beside the vehicle."""

from typing import Any

from visualization_msgs.msg import Marker

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.states import DEGRADED, INITIALIZING, LOST, TRACKING
from ground_refl_ros.nodes.conversions import Display
from ground_refl_ros.nodes.runtime import LATCHED, PREFIX, publisher

_GREEN, _AMBER, _RED = (0.1, 0.9, 0.2), (1.0, 0.7, 0.0), (1.0, 0.1, 0.1)
_COLOURS = {TRACKING: _GREEN, INITIALIZING: _AMBER, DEGRADED: _AMBER, LOST: _RED}


class StateViews:
    def __init__(self, node: Any, display: Display) -> None:
        self._display = display
        self._arrow = publisher(node, Marker, PREFIX + "correction", 1)
        self._label = publisher(node, Marker, PREFIX + "label", LATCHED)

    def show_waiting(self, place: Array) -> None:
        self._label.publish(self._display.label(0.0, place, INITIALIZING, _COLOURS[INITIALIZING]))

    def show(self, estimate: Estimate, state: str) -> None:
        """`state` is the one that the vehicle is being told, which also weighs the pose's age."""
        display, stamp, colour = self._display, estimate.stamp, _COLOURS[state]
        if self._arrow.get_subscription_count():
            self._arrow.publish(display.arrow(stamp, estimate.ins.position, estimate.pose.position, colour))
        words = f"{state}\n{estimate.shift:.2f} m"
        self._label.publish(display.label(stamp, estimate.pose.position, words, colour))
