"""Makes what demo.launch.py plays, and says in RViz how far it has come."""

import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from visualization_msgs.msg import Marker

from ground_refl_ros.config import Config
from ground_refl_ros.errors import GroundReflError, log
from ground_refl_ros.nodes import runtime
from ground_refl_ros.nodes.conversions import Display
from ground_refl_ros.nodes.parameters import declare, required_path
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.nodes.vehicle_views import FollowedFrame
from ground_refl_ros.sensing.pose import IDENTITY
from ground_refl_ros.simulation.drive import Simulation, record
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.workflows.mapping import build_map

_SCENE = replace(SCENES["curved"], seconds=20.0)
_WHITE, _LETTERS = (1.0, 1.0, 1.0), 1.6  # metres
_SHOWN_EVERY = 0.5  # seconds


class Preparer:
    """All its work is done before the node would spin."""

    def __init__(self, node: Any, stop: threading.Event) -> None:
        path, scratch = required_path(node, "map", "The map."), required_path(node, "scratch", "For the bags.")
        self._display = Display(declare(node, "global_frame_id", "map", "The frame of RViz's view."), (0.0, 0.0))
        self._label = node.create_publisher(Marker, runtime.PREFIX + "label", runtime.LATCHED)
        self._followed, self._stop = FollowedFrame(node, Transforms(node)), stop
        self._task, self._shown = "", 0.0
        self._progress("Preparing the demo", 0, 1)
        self._prepare(path, scratch, visit=declare(node, "visit", True, "Whether to simulate the second drive."))
        stop.set()

    def _prepare(self, path: Path, scratch: Path, *, visit: bool) -> None:
        if not (path / "map.json").exists():
            record(Simulation(_SCENE, Vehicle(1)), scratch / "survey", self._progress)
            build_map([scratch / "survey"], path, Config(), progress=self._progress)
        if visit:
            record(Simulation(_SCENE, Vehicle(2)), scratch / "visit", self._progress)
        self._label.publish(self._display.text(0.0, np.zeros(3), "Starting", _WHITE, _LETTERS))

    def _progress(self, task: str, done: float, total: float) -> None:
        if self._stop.is_set():
            raise GroundReflError("the demo was interrupted")
        if task != self._task:
            log.info("%s", task)
        if task != self._task or time.monotonic() - self._shown > _SHOWN_EVERY:
            self._task, self._shown = task, time.monotonic()
            self._followed.move(self._display, 0.0, IDENTITY)
            self._label.publish(self._display.text(0.0, np.zeros(3), f"{task}\n{done / total:.0%}", _WHITE, _LETTERS))

    def close(self) -> None:
        """Nothing is held."""


def main() -> None:
    runtime.run("demo_preparer", Preparer)


if __name__ == "__main__":
    main()
