"""Recordings to a map."""

import itertools
import shutil
from collections import Counter
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ConfigError, InputError, MapError, log
from ground_refl_ros.mapping.accumulator import Accumulator
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.recordings.drive import SECOND, Drive
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing.geodesy import choose_georeference
from ground_refl_ros.store import pieces
from ground_refl_ros.store.catalog import Catalog, digest
from ground_refl_ros.store.folder import SOLVER, WRITER, MapFolder, drive_record, locked
from ground_refl_ros.workflows.reconstruction import Reconstructor
from ground_refl_ros.workflows.workers import Runner, runner

PIECE = 10 * SECOND


@dataclass
class MapReport:
    """What one run did."""

    added: int = 0  # recordings
    skipped: int = 0  # recordings that the map held already
    sweeps: int = 0
    seconds: float = 0.0  # of driving
    dropped: Counter[str] = field(default_factory=Counter)  # sweeps, by reason
    tiles_made: int = 0
    tiles: int = 0
    refusals: list[InputError] = field(default_factory=list)  # recordings that turned out to add nothing


def build_map(
    recordings: Sequence[Path],
    out: Path,
    config: Config,
    *,
    poses: Path | None = None,
    align: bool = False,
    workers: int = 0,
    scheduler: str = "",
    progress: Progress = silent,
) -> MapReport:
    if not recordings:
        raise ConfigError("name at least one recording")
    out = out.absolute()
    drives = sorted((open_drive(path, config, poses) for path in recordings), key=lambda one: (one.stamp, -one.bag.end))
    _place(drives, out, config)  # Every check is passed before the folder is so much as made.
    report = MapReport()
    with runner(workers, scheduler) as run, locked(out, WRITER), locked(out, SOLVER):
        folder, drives = _place(drives, out, config)
        _check_complete(folder, drives)
        folder.sweep_up()
        if new := not MapFolder.find(out):
            folder.save()
        for batch in [[drive] for drive in drives] if align else [drives]:
            _accumulate(folder, batch, align, run, progress, report)
            if report.added or report.skipped:
                folder.save()
                _update(folder, run, progress, report)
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
        _update(folder, run, progress, report, everything=True)
    return report


def _place(drives: list[Drive], out: Path, config: Config) -> tuple[MapFolder, list[Drive]]:
    found = MapFolder.find(out)
    georeference = found.description.georeference if found else None
    for drive in drives:
        georeference = choose_georeference(georeference, config.poses, drive.fix)
    assert georeference is not None
    drives = [replace(one, georeference=georeference) for one in drives]
    return MapFolder.for_writing(out, found, config, georeference, drives[0].converter(drives[0].first_pose)), drives


def _check_complete(folder: MapFolder, drives: list[Drive]) -> None:
    """Adding to a map without its perspectives would replace its tiles with the new drive alone."""
    Catalog(folder).refresh(ignoring={drive.identity for drive in drives})


def _accumulate(
    folder: MapFolder, drives: list[Drive], align: bool, run: Runner, progress: Progress, report: MapReport
) -> None:
    known, jobs = folder.drives(), []
    started: dict[str, tuple[Drive, dict[str, Any]]] = {}
    for drive in drives:
        record = drive_record(drive.bag.path.name, drive.stamp, list(drive.sensors.values()), drive.config)
        record["inputs"] = digest(drive.config.poses, drive.config.sensors, record["sensors"], drive.pose_digest, align)
        record["clouds"] = drive.cloud_digests
        _check_not_held_otherwise(folder, drive, started)
        before = known.get(drive.identity, {})
        finished, changed = before.get("pieces", 0), bool(before) and before.get("inputs") != record["inputs"]
        if changed and not finished:
            _forget(folder, drive.identity)  # An unfinished drive is never continued with other settings.
            before, changed = {}, False
        missing = _missing(folder, drive)
        if drive.identity in started or (finished and not missing):
            advice = "; to use other poses or settings, map it into a new folder" if changed else ""
            log.warning("%s is in the map already, and is skipped%s", drive.bag.path, advice)
            report.skipped += 1
            continue
        if align and missing:
            drive = _aligned(drive, folder, before, progress)
            record["correction"] = None if drive.correction is None else drive.correction.tolist()
        started[drive.identity] = drive, record
        folder.save_drive(drive.identity, {**record, "pieces": finished})
        jobs += [(drive, folder, index) for index in missing]
    try:
        for done, facts in enumerate(run(write_piece, jobs), 1):
            report.sweeps += facts["sweeps"]
            report.dropped.update(facts["dropped"])
            progress("Accumulating", done, len(jobs))
    except InputError:
        for identity in started.keys() - known.keys():
            _forget(folder, identity)
        raise
    for drive, record in started.values():
        try:
            _finish(folder, drive, record, report)
        except InputError as error:  # One useless recording does not undo the others.
            report.refusals.append(error)
            _forget(folder, drive.identity)


def _check_not_held_otherwise(folder: MapFolder, drive: Drive, started: Container[str]) -> None:
    """With another choice of sensors a recording has another identity, and its shared clouds would count twice."""
    for identity, other in folder.drives().items():
        if identity != drive.identity and set(other.get("clouds", ())) & set(drive.cloud_digests):
            if other["pieces"] or identity in started:
                raise InputError(f"{drive.bag.path} is in the map already, with other sensors; use a new folder")
            _forget(folder, identity)


def _aligned(drive: Drive, folder: MapFolder, before: dict[str, Any], progress: Progress) -> Drive:
    """An interrupted run goes on with the correction that it began with. The first drive defines the map."""
    if "correction" in before:
        return replace(drive, correction=None if before["correction"] is None else np.array(before["correction"]))
    if not folder.keys():
        return drive
    from ground_refl_ros.workflows.alignment import find_correction

    return replace(drive, correction=find_correction(drive, folder, progress))


def _until(drive: Drive, index: int) -> int:
    return min((index + 1) * PIECE, drive.bag.end + 1 - drive.start)


def _missing(folder: MapFolder, drive: Drive) -> list[int]:
    """A whole copy of a recording that was cut short or damaged brings the pieces that suffered."""

    def present(index: int) -> bool:
        with suppress(MapError):
            facts = pieces.read_piece(folder.piece_path(drive.identity, index)).facts
            lead, mended = facts["until"] - _until(drive, index), facts["warnings"] and not drive.bag.warnings
            return bool(lead > SECOND // 20 or (lead > -SECOND // 20 and not mended))
        return False

    return list(itertools.filterfalse(present, drive.spans(PIECE)))


def write_piece(drive: Drive, folder: MapFolder, index: int) -> dict[str, Any]:
    if not folder.path.is_dir():
        raise MapError(
            f"a worker cannot see {folder.path}; every worker needs the map and the recordings at the same paths"
        )
    accumulator, dropped = Accumulator(folder.resolution), Counter[str]()
    for points in drive.ground(dropped, drive.start + index * PIECE, drive.start + (index + 1) * PIECE):
        accumulator.add(points)
    facts = {
        "sweeps": accumulator.sweeps,
        "dropped": dropped,
        "until": _until(drive, index),
        "warnings": drive.bag.warnings,
    }
    pieces.write_piece(folder.piece_path(drive.identity, index), accumulator.tiles(), facts)
    return facts


def _finish(folder: MapFolder, drive: Drive, record: dict[str, Any], report: MapReport) -> None:
    written = [pieces.read_piece(folder.piece_path(drive.identity, index)) for index in drive.spans(PIECE)]
    dropped = sum((Counter[str](piece.facts["dropped"]) for piece in written), Counter[str]())
    if not any(piece.blocks for piece in written):
        cause = f"its sweeps were left out: {dropped.most_common(1)[0][0]}" if dropped else "no ground was found"
        raise InputError(f"{drive.bag.path} adds nothing to the map, because {cause}")
    drive.warn([line for piece in written for line in piece.facts["warnings"]], dropped)
    sweeps, seconds = sum(piece.facts["sweeps"] for piece in written), (drive.bag.end - drive.start) / SECOND
    folder.save_drive(drive.identity, {**record, "pieces": len(written), "sweeps": sweeps, "seconds": seconds})
    report.added, report.seconds = report.added + 1, report.seconds + seconds


def _forget(folder: MapFolder, identity: str) -> None:
    shutil.rmtree(folder.pieces_path(identity), ignore_errors=True)
    (folder.path / "drives" / f"{identity}.json").unlink(missing_ok=True)
    if not folder.drives() and not folder.keys():
        for name in ("perspectives", "drives"):
            shutil.rmtree(folder.path / name, ignore_errors=True)


def _update(folder: MapFolder, run: Runner, progress: Progress, report: MapReport, everything: bool = False) -> None:
    reconstructor = Reconstructor(folder, run)
    reconstructor.catalog.refresh()
    plans = list(reconstructor.catalog.plans.values()) if everything else reconstructor.catalog.stale()
    for done, _ in enumerate(reconstructor.save(plans), 1):
        progress("Reconstructing", done, len(plans))
    report.tiles_made, report.tiles = report.tiles_made + len(plans), len(reconstructor.catalog.plans)
