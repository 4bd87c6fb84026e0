"""The mending that a mapper has yet to do: one stretch at a time, the oldest drive first."""

import math
import time
from collections.abc import Callable

from ground_refl_ros.errors import MapError, one_line
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.workflows.background import Job
from ground_refl_ros.workflows.stretches import StretchResult, commit_stretch, next_stretch

_RETRY = 5.0  # seconds after a failure, which double with each further one
_LONGEST_WAIT = 120.0


class Backlog:
    """The caller holds the WRITER lock. `on_mended` is given each drive's new record."""

    def __init__(self, on_mended: Callable[[str, DriveRecord, StretchResult], None]) -> None:
        self.fault, self.failures = "", 0
        self._on_mended = on_mended
        self._job: Job | None = None
        self._wait, self._failed_at = 0.0, -math.inf

    @property
    def busy(self) -> bool:
        return self._job is not None

    def step(self, folder: MapFolder, drive: str, record: DriveRecord, reached: float, *, idle: bool) -> None:
        """Go on with the oldest drive that is not mended. With the sweeps `idle`, nothing needs the cores more."""
        try:
            if (job := self._job) and job.ended:
                self._job = None
                outcome = job.outcome()
                self._on_mended(job.drive, commit_stretch(folder, job.drive, job.stretch), outcome)
                self.fault, self._wait = "", 0.0
                return
            stretch = next_stretch(record, reached)
            # A priority cannot be raised again, and the new stretch may make the old one's work vain.
            if job and stretch and idle and not job.urgent and stretch.begin < job.stretch.begin + 1:
                self.cancel()
            if stretch and self._job is None and time.monotonic() - self._failed_at > self._wait:
                self._job = Job(folder, drive, stretch, urgent=idle)
        except (MapError, OSError) as error:
            self.fault, self.failures = f"mending failed, and will be tried again: {one_line(error)}", self.failures + 1
            self._wait, self._failed_at = min(max(2 * self._wait, _RETRY), _LONGEST_WAIT), time.monotonic()

    def hurry(self) -> None:
        """Try again at once after a failure."""
        self._wait = 0.0

    def cancel(self, drive: str = "") -> None:
        """The job of that drive, or any."""
        if self._job and drive in ("", self._job.drive):
            self._job.cancel()
            self._job = None
