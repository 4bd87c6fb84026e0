"""Recordings to a map."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ConfigError
from ground_refl_ros.printing import printable
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.recordings.bag import WHOLE, Span
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.store.catalog import Catalog
from ground_refl_ros.store.folder import SOLVER, WRITER, MapFolder, locked
from ground_refl_ros.workflows.addition import Addition, update_tiles
from ground_refl_ros.workflows.reconstruction import Reconstructor
from ground_refl_ros.workflows.reports import MapReport
from ground_refl_ros.workflows.workers import runner


def build_map(
    recordings: Sequence[Path],
    out: Path,
    config: Config,
    *,
    poses: Path | None = None,
    span: Span = WHOLE,
    align: bool = False,
    workers: int = 0,
    scheduler: str = "",
    progress: Progress = silent,
) -> MapReport:
    if not recordings:
        raise ConfigError("name at least one recording")
    out = out.absolute()
    drives = sorted((open_drive(path, config, poses, span) for path in recordings), key=_turn)
    _place(drives, out, config)  # Every check is passed before the folder is so much as made.
    report = MapReport()
    with runner(workers, scheduler) as run, locked(out, WRITER), locked(out, SOLVER):
        folder, drives = _place(drives, out, config)
        _check_complete(folder, drives)
        folder.sweep_up()
        if new := not MapFolder.find(out):
            folder.save()
        addition = Addition(folder, align, run, progress, report)
        addition.add(drives)
        if report.added or report.skipped:
            folder.save()
            addition.update_tiles(report)
        if new and not folder.drives():
            folder.unsave()
    if report.refusals:
        raise report.refusals[0]
    return report


def reconstruct_map(
    path: Path, config: Config, *, workers: int = 0, scheduler: str = "", progress: Progress = silent
) -> MapReport:
    """Make every tile again from the stored perspectives."""
    path, report = path.absolute(), MapReport()
    found = MapFolder.open(path)
    with runner(workers, scheduler) as run, locked(path, WRITER), locked(path, SOLVER):
        folder = MapFolder.for_writing(path, found, config, found.description.georeference)
        Catalog(folder).refresh()
        folder.save()
        update_tiles(Reconstructor(folder, run), progress, report, everything=True)
    return report


def remove_drive(path: Path, name: str, *, progress: Progress = silent) -> MapReport:
    """`name` is a drive's name or its identity. The drive goes last, so that a killed run is finished by the next."""
    path, report = path.absolute(), MapReport()
    found = MapFolder.open(path)
    with runner() as run, locked(path, WRITER), locked(path, SOLVER):
        folder = MapFolder.for_writing(path, found, Config(), found.description.georeference)
        drive, catalog = _identity(folder, name), Catalog(folder)
        catalog.refresh(ignoring={drive})
        folder.sweep_up()
        folder.save()
        update_tiles(Reconstructor(folder, run), progress, report, ignoring={drive})
        for key in set(folder.keys()) - catalog.plans.keys():
            folder.tile_path(key).unlink()
        folder.save_drive(drive, replace(folder.drives()[drive], pieces=0))
        folder.forget(drive)
        if not folder.drives():
            folder.unsave()
    return report


def _identity(folder: MapFolder, name: str) -> str:
    drives = folder.drives()
    names = printable(name), printable(Path(name).name)
    named = [drive for drive, record in drives.items() if name == drive or printable(record.name) in names]
    if len(named) == 1:
        return named[0]
    choices = ", ".join(f"'{drives[drive].name}' ({drive})" for drive in named or drives) or "none"
    raise ConfigError(f"{folder.path} has {'several drives' if named else 'no drive'} '{name}'; choose from: {choices}")


def _turn(drive: Drive) -> tuple[bool, float, int]:
    """The first drive defines the map's frame, so one with poses goes first. Of two copies, the longer does."""
    return not drive.motion.has_frame, drive.stamp, -drive.bag.end


def _place(drives: list[Drive], out: Path, config: Config) -> tuple[MapFolder, list[Drive]]:
    found = MapFolder.find(out)
    georeference = found.description.georeference if found else None
    for drive in drives:
        georeference = drive.placed_on(georeference).georeference
    assert georeference is not None
    drives = [replace(one, georeference=georeference) for one in drives]
    return MapFolder.for_writing(out, found, config, georeference, drives[0].converter(drives[0].first_pose)), drives


def _check_complete(folder: MapFolder, drives: list[Drive]) -> None:
    """Adding to a map without its perspectives would replace its tiles with the new drive alone."""
    Catalog(folder).refresh(ignoring={drive.identity for drive in drives})
