"""Recordings to a map, and a drive out of one."""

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
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import LEAVING, DriveRecord
from ground_refl_ros.workflows.addition import Addition
from ground_refl_ros.workflows.reports import MapReport
from ground_refl_ros.workflows.stretches import finish_live_drives
from ground_refl_ros.workflows.upkeep import Upkeep, keeping_up, writing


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
    with writing(out, workers, scheduler) as run:
        folder, drives = _place(drives, out, config)
        upkeep = Upkeep(folder, run, progress)
        upkeep.update_pieces()
        finish_live_drives(upkeep)
        # Adding to a map without its perspectives would replace its tiles with the new drive alone.
        upkeep.catalog.index(ignoring={drive.identity for drive in drives})
        if not _with_drives(out):
            folder.save()
        try:
            Addition(upkeep, align, report).add(drives)
        finally:
            if not (folder.drives() or folder.keys()):
                folder.unsave()
        if report.added or report.skipped:
            folder.save()
            upkeep.update()
    if report.refusals:
        raise report.refusals[0]
    return report.with_tiles(upkeep.tiles_made, len(upkeep.catalog.tiles))


def reconstruct_map(
    path: Path, config: Config, *, workers: int = 0, scheduler: str = "", progress: Progress = silent
) -> MapReport:
    """Make every tile again from the stored perspectives."""
    with keeping_up(path, config, progress, workers, scheduler) as upkeep:
        upkeep.update_pieces(everything=True)
        upkeep.catalog.refresh()
        upkeep.folder.save()
        upkeep.update_tiles(everything=True)
    return MapReport().with_tiles(upkeep.tiles_made, len(upkeep.catalog.tiles))


def remove_drive(path: Path, name: str, *, progress: Progress = silent) -> MapReport:
    """`name` is a drive's name or its identity. The drive goes last, so that a killed run is finished by the next."""
    with keeping_up(path, Config(), progress) as upkeep:
        folder, unrecorded = upkeep.folder, upkeep.folder.unrecorded()
        drives = {drive: DriveRecord(name=drive) for drive in unrecorded} | folder.drives()
        drive = _identity(folder, drives, name)
        upkeep.update_pieces()
        upkeep.catalog.index(ignoring={drive, *unrecorded} if drive in unrecorded else {drive})
        folder.save()
        folder.save_drive(drive, replace(drives[drive], state=LEAVING))
        upkeep.update_tiles()
        folder.forget(drive)
        if not folder.drives():
            folder.unsave()
    return MapReport().with_tiles(upkeep.tiles_made, len(upkeep.catalog.tiles))


def _identity(folder: MapFolder, drives: dict[str, DriveRecord], name: str) -> str:
    names = printable(name), printable(Path(name).name)
    named = [drive for drive, record in drives.items() if name == drive or printable(record.name) in names]
    if len(named) == 1:
        return named[0]
    choices = ", ".join(f"'{drives[drive].name}' ({drive})" for drive in named or drives) or "none"
    raise ConfigError(f"{folder.path} has {'several drives' if named else 'no drive'} '{name}'; choose from: {choices}")


def _turn(drive: Drive) -> tuple[bool, bool, float, int]:
    """The first drive defines the map's frame, so one on the Earth goes first. Of two copies, the longer does."""
    return not drive.motion.has_frame, drive.fix is None, drive.stamp, -drive.bag.end


def _with_drives(path: Path) -> MapFolder | None:
    """A map whose first run was killed fixes no origin or resolution yet."""
    found = MapFolder.find(path)
    begun = found and (found.keys() or found.interrupted or any(one.stored for one in found.drives().values()))
    return found if begun else None


def _place(drives: list[Drive], out: Path, config: Config) -> tuple[MapFolder, list[Drive]]:
    found = _with_drives(out)
    georeference = found.description.georeference if found else drives[0].placed_on(None).georeference
    drives = [drive.placed_on(georeference) for drive in drives]
    if not found:
        drives[0] = replace(drives[0], framed=True)
    return MapFolder.for_writing(out, found, config, georeference, drives[0].converter(drives[0].first_pose)), drives
