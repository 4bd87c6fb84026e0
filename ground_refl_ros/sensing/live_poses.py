"""A running system's poses on their way to the intake: as they are, levelled, or replaced by the LiDAR's own."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import log
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import lacks
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.lacks import Lack
from ground_refl_ros.sensing.poses import Levelling
from ground_refl_ros.sensing.topics import NO_POSES

_JUDGED_AFTER, _LEAST_ROWS, _MOST_ROWS = 8.0, 3, 2000  # metres of travel; rows
_JUDGED_EVERY = 0.25  # seconds


class Navigator(Protocol):
    fault: str  # what it is waiting for

    def add_guidance(self, rows: Array) -> None: ...

    def add(self, sweep: Sweep) -> Array: ...


MakeNavigator = Callable[[Lack, Array], Navigator]  # for a sensor with that mount


class LivePoses:
    def __init__(self, config: Config, make_navigator: MakeNavigator) -> None:
        self._max_gap, self._make_navigator = config.poses.max_gap, make_navigator
        self.lack = Lack.POSES if config.poses.topic == NO_POSES else None
        self.levelling: Levelling | None = None
        self.navigator: Navigator | None = None
        self.given = np.zeros((0, 8))  # the latest, until they have been judged
        self._judged_at, self._judged = -np.inf, False

    def usable(self, rows: Array) -> Array:
        """Those of the given rows that go to the intake."""
        rows = self.levelling(rows) if self.levelling else rows
        if self.navigator:
            self.navigator.add_guidance(rows)
        elif self.lack or not self._judged:
            self.given = np.vstack([self.given, rows])[-_MOST_ROWS:]
            self._judge()
        return rows[:0] if self.lack else rows

    def found_lacking(self, lack: Lack) -> None:
        if self.lack is None:
            self.lack = lack
            log.warning("%s, so they only guide LiDAR odometry; a recording of this drive maps better", lack.value)

    def navigated(self, sweep: Sweep, mount: Array) -> Array:
        assert self.lack is not None
        if self.navigator is None:
            self.navigator = self._make_navigator(self.lack, mount)
            if len(self.given):
                self.navigator.add_guidance(self.given)
        return self.navigator.add(sweep)

    def _judge(self) -> None:
        rows = self.given
        if self.lack or len(rows) < _LEAST_ROWS or abs(rows[-1, 0] - self._judged_at) < _JUDGED_EVERY:
            return
        self._judged_at, self._judged = rows[-1, 0], np.ptp(rows[:, 1:3], axis=0).max() > _JUDGED_AFTER
        if lack := lacks.find_lack([rows], self._max_gap) or (Lack.PRECISION if lacks.is_coarse(rows) else None):
            self.found_lacking(lack)
