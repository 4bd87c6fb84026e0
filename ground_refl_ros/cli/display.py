"""What the commands print. Users' text is never read as markup or as terminal codes."""

import json
import logging
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ground_refl_ros.progress import Progress

if TYPE_CHECKING:
    from ground_refl_ros.workflows.inspection import Findings
    from ground_refl_ros.workflows.localization import LocalizationReport
    from ground_refl_ros.workflows.reports import DriveReport, MapReport

_LOG_EVERY = 10.0  # seconds between progress lines, when they go to a file


def plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def line(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(plain(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
    sys.stdout.flush()


def table(title: str, rows: Sequence[tuple[str, str]]) -> None:
    line(title)
    width = max((len(name) for name, _ in rows), default=0)
    for name, value in rows:
        line(f"  {name:{width}}  {value}")


class Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        sys.stderr.write(f"warning: {plain(record.getMessage())}\n")


class _Lines:
    """Progress for a file. A task that has had a line also gets one when it ends."""

    def __init__(self) -> None:
        self._last, self._open = time.monotonic(), ""

    def note(self, task: str, done: float, total: float) -> None:
        if task != self._open:
            self.finish()
        if time.monotonic() - self._last > _LOG_EVERY and 0.01 <= (share := done / max(total, 1e-9)) < 0.99:
            self._last, self._open = time.monotonic(), task
            line(f"{task}: {share:.0%}")

    def finish(self) -> None:
        if self._open:
            line(f"{self._open}: 100%")
        self._open = ""


@contextmanager
def progress() -> Iterator[Progress]:
    """Bars on a terminal. Otherwise an occasional line, on standard output, which leaves errors on their own."""
    from ground_refl_ros.kernels import announcing_compilation

    if not sys.stderr.isatty():
        lines = _Lines()
        with announcing_compilation(lambda words: line(f"Note: {words}")):
            yield lines.note
        lines.finish()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.SpinnerColumn(), bars.TextColumn("{task.description}", markup=False), bars.BarColumn()
    with bars.Progress(*columns, bars.TimeElapsedColumn(), console=Console(stderr=True), transient=True) as shown:
        bar = shown.add_task("Starting", total=None)
        with announcing_compilation(lambda words: shown.console.print(f"Note: {words}", highlight=False)):
            yield lambda task, done, total: shown.update(bar, description=plain(task), completed=done, total=total)


def mapping(report: "MapReport", path: Path) -> None:
    rows = [("Tiles", f"{report.tiles_made} made, {report.tiles} in the map")]
    if report.added or report.skipped:
        rows.insert(0, ("Recordings", f"{report.added} added ({report.seconds:.1f} s), {report.skipped} already there"))
        rows.insert(1, ("Sweeps", f"{report.sweeps} used, {report.dropped.total()} left out"))
    table(f"Map {path}", rows)
    for one in report.drives:
        drive(one)


def drive(report: "DriveReport") -> None:
    table(f"Drive {report.name}", [("Sharpness", str(report.sharpness)), *(("Found", one) for one in report.findings)])


def localization(report: "LocalizationReport") -> None:
    import numpy as np

    from ground_refl_ros.localization.accuracy import SETTLING

    states = Counter(one.state for one in report.estimates)
    rows = [("Revolutions", ", ".join(f"{count} {state}" for state, count in states.most_common()))]
    reasons = Counter(one.reason for one in report.estimates if one.state != "tracking")
    rows += [("Not tracking", f"{count} x {reason}") for reason, count in reasons.most_common(3)]
    shift = np.median([one.shift for one in report.estimates])
    rows += [("Median correction", f"{shift:.2f} m"), ("Work a revolution", f"{np.mean(report.milliseconds):.1f} ms")]
    if report.errors:
        errors = report.errors.after(SETTLING)
        along, across, heading = errors.rms * [100, 100, 1000]
        rows.append((f"RMS after {SETTLING:g} s", f"{along:.1f} cm along, {across:.1f} cm across, {heading:.2f} mrad"))
        rows.append(("Inside 3 sigma", f"{(errors.distance <= 3).mean():.0%}"))
    table("Localization", rows + [("Found", line) for line in report.findings])


def findings(found: "Findings") -> None:
    for title, rows in found.sections.items():
        table(title, rows)
    line("Problems" if found.problems else "No problems found")
    for problem in found.problems:
        line(f"  {problem}")
    if found.settings:
        line("A configuration to start from, for --config")
        for name, value in found.settings.items():
            missing = f"# {name}: [x, y, z, roll, pitch, yaw]  # metres and degrees in the base frame"
            line(f"  {missing if value is None else f'{name}: {json.dumps(value, ensure_ascii=False)}'}")
