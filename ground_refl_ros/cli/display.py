"""What the commands print. Users' text is never read as markup or as terminal codes."""

import json
import logging
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from ground_refl_ros.findings import NOTE, WARNING, Finding, Kind, at_level
from ground_refl_ros.printing import encodable, printable
from ground_refl_ros.progress import Progress

if TYPE_CHECKING:
    from ground_refl_ros.roads.reading import RoadFeatures
    from ground_refl_ros.workflows.inspection import Inspection
    from ground_refl_ros.workflows.localization import LocalizationReport
    from ground_refl_ros.workflows.optimization import OptimizeReport
    from ground_refl_ros.workflows.reports import DriveReport, MapReport, Verdict

_LOG_EVERY = 10.0  # seconds between progress lines, when they go to a file
_OF_A_KIND = 3


def line(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(printable(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
    sys.stdout.flush()


def table(title: str, rows: Sequence[tuple[str, str]]) -> None:
    line(title)
    width = max((len(name) for name, _ in rows), default=0)
    for name, value in rows:
        line(f"  {name:{width}}  {value}")


class Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        sys.stderr.write(f"warning: {printable(record.getMessage())}\n")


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
            yield lambda task, done, total: shown.update(bar, description=printable(task), completed=done, total=total)


@contextmanager
def working(as_json: bool) -> Iterator[Progress]:
    """Progress, which stays off the standard output if that is for JSON."""
    with redirect_stdout(sys.stderr if as_json else sys.stdout), progress() as shown:
        yield shown


def mapping(report: "MapReport", path: Path) -> None:
    rows = []
    if report.added or report.skipped:
        added = f"{report.added} added ({report.seconds:.1f} s)"
        aside = sum(one.aside for one in report.drives)
        added += f", {aside} of them kept aside" if aside else ""
        rows.append(("Recordings", f"{added}, {len(report.skipped)} already there"))
        rows.append(("Sweeps", f"{report.sweeps} used, {report.dropped.total()} left out"))
    rows.append(("Tiles", f"{report.tiles_made} made, {report.tiles} in the map"))
    table(f"Map {path}", rows)
    for one in report.drives:
        drive(one)


def optimization(report: "OptimizeReport", path: Path) -> None:
    made = f"{report.tiles_made} made, {report.tiles} in the map"
    table(f"Map {path}", [("Links", str(report.links)), ("Pieces", f"{report.pieces_made} made"), ("Tiles", made)])
    rows = []
    for one in report.drives:
        said = "stays fixed: the map has no returns of it that can be moved" if one.fixed else one.standing
        if move := report.moves.get(one.identity):
            said = f"moved by {move.rms:.2f} m RMS, and {move.most:.2f} m at the most"
        rows.append((one.name, f"joined the map, and {said}" if one.identity in report.joined else said))
    table("Drives", rows)
    if report.site.control:
        table("Control points", [(one.name, str(one)) for one in report.site.control])
    for finding in at_level(report.site.findings, NOTE, WARNING):
        line(f"Note: {finding}")
    verdict(report.verdict)


def drive(report: "DriveReport") -> None:
    notes = [("Found", str(one)) for one in at_level(report.findings, NOTE)]
    table(f"Drive {report.name}", [("Sharpness", str(report.sharpness)), *notes])


def verdict(reached: "Verdict") -> None:
    """However many there are of a kind, a drive gets a few lines."""
    count = len(reached.problems)
    line(f"Verdict: {count} problem{'' if count == 1 else 's'}" if count else "Verdict: good. No problems found")
    groups = defaultdict[tuple[str, Kind], list[Finding]](list)
    for name, one in reached.problems:
        groups[name, one.kind].append(one)
    for (name, kind), findings in groups.items():
        shown = findings if kind is Kind.FAULT else findings[:_OF_A_KIND]
        for one in shown:
            line(f"  {name}: {one}" if name else f"  {one}")
        if len(findings) > len(shown):
            line(f"  {name}: and {len(findings) - len(shown)} more such places, which --json lists")
        if kind.cure:
            line(f"    What to do: {kind.cure}")


def as_json(report: Mapping[str, object]) -> None:
    sys.stdout.write(json.dumps(encodable(report), indent=1) + "\n")


def road(found: "RoadFeatures") -> None:
    rows = [
        (
            kind,
            f"{one['count']}, {one['metres']:.0f} m" + (f", and {one['doubtful']} doubtful" if one["doubtful"] else ""),
        )
        for kind, one in found.to_json().items()
    ]
    table("Lines" if rows else "No lines", rows)


def localization(report: "LocalizationReport") -> None:
    import numpy as np

    from ground_refl_ros.localization.accuracy import SETTLING

    rows = [("Revolutions", ", ".join(f"{count} {state}" for state, count in report.states.most_common()))]
    rows += [("Not tracking", f"{count} x {reason}") for reason, count in report.reasons.most_common(3)]
    rows.append(("Median correction", f"{report.median_correction:.2f} m"))
    rows.append(("Work a revolution", f"{np.mean(report.milliseconds):.1f} ms"))
    if report.errors:
        errors = report.errors.after(SETTLING)
        along, across, heading = errors.rms * [100, 100, 1000]
        rows.append((f"RMS after {SETTLING:g} s", f"{along:.1f} cm along, {across:.1f} cm across, {heading:.2f} mrad"))
        rows.append(("Inside 3 sigma", f"{(errors.distance <= 3).mean():.0%}"))
    table("Localization", rows + [("Found", line) for line in report.findings])


def inspection(found: "Inspection", *, of_a_map: bool) -> None:
    for title, rows in found.sections.items():
        table(title, rows)
    if of_a_map:
        verdict(found.verdict)
        return
    line("Problems" if found.problems else "No problems found")
    for problem in found.problems:
        line(f"  {problem}")
    if found.settings:
        line("A configuration to start from, for --config")
        for name, value in found.settings.items():
            missing = f"# {name}: [x, y, z, roll, pitch, yaw]  # metres and degrees in the base frame"
            line(f"  {missing if value is None else f'{name}: {json.dumps(encodable(value), ensure_ascii=False)}'}")
