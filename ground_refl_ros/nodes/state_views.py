"""The localizer's state, to look at: a label on a dark plate, and an arrow from the INS's pose to the corrected one."""

import textwrap
from typing import Any

from visualization_msgs.msg import Marker, MarkerArray

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.states import DEGRADED, INITIALIZING, LOST, TRACKING
from ground_refl_ros.nodes.conversions import Display
from ground_refl_ros.nodes.inputs import ENDED
from ground_refl_ros.nodes.runtime import LATCHED, PREFIX, publisher

_GREEN, _AMBER, _RED, _WHITE = (0.1, 0.9, 0.2), (1.0, 0.7, 0.0), (1.0, 0.1, 0.1), (0.9, 0.9, 0.9)
_COLOURS = {TRACKING: _GREEN, INITIALIZING: _AMBER, DEGRADED: _AMBER, LOST: _RED}
_COLUMNS = 44


class StateViews:
    def __init__(self, node: Any, display: Display) -> None:
        self.display = display
        self._arrow = publisher(node, Marker, PREFIX + "correction", 1)
        self._label = publisher(node, Marker, PREFIX + "label", LATCHED)
        self._plate = publisher(node, MarkerArray, PREFIX + "_plate", LATCHED)

    def show_waiting(self, place: Array) -> None:
        self._write(0.0, place, INITIALIZING, [f"{INITIALIZING}: waiting for the first revolution"])

    def show(self, estimate: Estimate) -> None:
        """Its state is the one that the vehicle is being told, which also weighs the pose's age."""
        stamp, place, state = estimate.stamp, estimate.pose.position, estimate.state
        if self._arrow.get_subscription_count():
            self._arrow.publish(self.display.arrow(stamp, estimate.given.position, place, _COLOURS[state]))
        lines = textwrap.wrap(f"{state}: {estimate.reason}".removesuffix(": "), _COLUMNS)
        lines += [f"correction {estimate.shift:.2f} m"] if estimate.world else []
        self._write(stamp, place, "ended" if estimate.reason == ENDED else state, lines)

    def _write(self, stamp: float, place: Array, title: str, lines: list[str]) -> None:
        label, plate = self.display.label(stamp, place, title, lines, _COLOURS.get(title, _WHITE))
        self._plate.publish(plate)
        self._label.publish(label)
