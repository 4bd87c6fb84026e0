"""Recordings to a map."""

from collections import Counter
from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ConfigError, InputError, log
from ground_refl_ros.jobs import Runner
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.recordings.drive import SECOND, Drive
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing.geodesy import choose_georeference
from ground_refl_ros.store.catalog import Catalog, digest
from ground_refl_ros.store.folder import SOLVER, WRITER, MapFolder, Verdict, drive_record, locked
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.workflows.accumulation import accumulate, dropped_sweeps, missing_pieces
from ground_refl_ros.workflows.reconstruction import Reconstructor
from ground_refl_ros.workflows.sharpness import Sharpness, measure_against, measure_drive, pieces_of
from ground_refl_ros.workflows.workers import runner

_LONGER = 0.1  # seconds by which a copy of a recording must outlast the one in the map to replace it


@dataclass(frozen=True)
class DriveReport:
    name: str
    sharpness: Sharpness
    findings: list[str]


@dataclass
class MapReport:
    """What one run did."""

    added: int = 0  # recordings
    skipped: int = 0  # recordings that the map held already
    sweeps: int = 0
    seconds: float = 0.0  # of driving
    dropped: Counter[str] = field(default_factory=Counter)  # sweeps, by reason
    drives: list[DriveReport] = field(default_factory=list)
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
        _Addition(folder, align, run, progress, report).add(drives)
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


@dataclass
class _Addition:
    """All drives are accumulated as given. Then each in turn is checked, mended and finished."""

    folder: MapFolder
    align: bool
    run: Runner
    progress: Progress
    report: MapReport
    _begun: dict[str, tuple[Drive, dict[str, Any]]] = field(default_factory=dict)  # and not yet finished
    _finished: dict[str, list[Piece]] = field(default_factory=dict)  # read once, for the drives that follow

    def add(self, drives: Sequence[Drive]) -> None:
        known = self.folder.drives()
        try:
            for drive in drives:
                self._begin(drive, known.get(drive.identity, {}))
            accumulate(self.folder, [drive for drive, _ in self._begun.values()], self.run, self.progress)
        except InputError:
            for identity in self._begun.keys() - known.keys():
                self.folder.forget(identity)
            raise
        for drive, record in list(self._begun.values()):
            try:
                self._finish(drive, record)
            except InputError as error:  # One useless recording does not undo the others.
                self.report.refusals.append(error)
                self.folder.forget(drive.identity)
            del self._begun[drive.identity]

    def _begin(self, drive: Drive, before: dict[str, Any]) -> None:
        config, folder = drive.config, self.folder
        record = drive_record(drive.bag.path.name, drive.stamp, list(drive.sensors.values()), config)
        choices = self.align, config.mapping.refine
        record["inputs"] = digest(config.poses, config.sensors, record["sensors"], drive.pose_digest, *choices)
        record["clouds"], record["seconds"] = drive.cloud_digests, (drive.bag.end - drive.start) / SECOND
        _check_not_held_otherwise(folder, drive, self._begun)
        changed = bool(before) and before.get("inputs") != record["inputs"]
        verdict, finished = before.get("refinement", Verdict()), before.get("pieces", 0)
        as_held = replace(drive, refined=bool(verdict.mounts))
        if drive.identity in self._begun or (finished and not missing_pieces(folder, as_held)):
            advice = "; to use other poses or settings, map it into a new folder" if changed else ""
            log.warning("%s is in the map already, and is skipped%s", drive.bag.path, advice)
            self.report.skipped += 1
            folder.clear_refining(drive.identity)
            return
        # An unfinished drive is never continued with other settings, nor a corrected one past its corrections.
        outgrown = record["seconds"] > before.get("seconds", 0) + _LONGER
        if (changed and not finished) or (verdict.mounts and outgrown) or before.get("correction"):
            folder.forget(drive.identity)
            finished = 0
        elif "refinement" in before and not outgrown:
            record["refinement"], drive = verdict, _as_settled(drive, folder, verdict)
        self._begun[drive.identity] = drive, record
        folder.save_drive(drive.identity, {**record, "pieces": finished})

    def _finish(self, drive: Drive, record: dict[str, Any]) -> None:
        written = pieces_of(self.folder, drive.identity)
        if not any(piece.blocks for piece in written):
            dropped = dropped_sweeps(written)
            cause = f"its sweeps were left out: {dropped.most_common(1)[0][0]}" if dropped else "no ground was found"
            raise InputError(f"{drive.bag.path} adds nothing to the map, because {cause}")
        sharpness = self._mend(drive, record, written)
        written, verdict = pieces_of(self.folder, drive.identity), record["refinement"]
        sweeps, dropped = sum(piece.facts["sweeps"] for piece in written), dropped_sweeps(written)
        drive.warn([line for piece in written for line in piece.facts["warnings"]], dropped)
        for line in verdict.warnings:
            log.warning("%s: %s", drive.bag.path, line)
        if drive.config.mapping.refine == "never" and sharpness.blurred:
            log.warning("%s is blurred; mapping.refine: auto would try to mend it", drive.bag.path)
        self.folder.save_drive(drive.identity, {**record, "pieces": len(written), "sweeps": sweeps})
        self.folder.clear_refining(drive.identity)
        report = self.report
        report.added, report.seconds, report.sweeps = (
            report.added + 1,
            report.seconds + record["seconds"],
            report.sweeps + sweeps,
        )
        report.dropped.update(dropped)
        report.drives.append(DriveReport(record["name"], sharpness, verdict.findings))

    def _mend(self, drive: Drive, record: dict[str, Any], written: list[Piece]) -> Sharpness:
        """Leaves a verdict in the record. Returns the sharpness that the drive ends with, in itself and in the map."""
        folder, mode, others = self.folder, drive.config.mapping.refine, self._other_pieces()
        own = measure_drive(written, folder.resolution, self.run)
        shared = measure_against(written, others, folder.resolution, self.run)
        mode = "never" if drive.leaps and mode == "auto" else mode
        refining = mode == "always" or (mode == "auto" and own.poor)
        if "refinement" in record or not (refining or self._should_align(mode, others, shared)):
            record.setdefault("refinement", Verdict())
            return Sharpness(own.stretches + shared.stretches)

        from ground_refl_ros.refinement.workspace import Workspace
        from ground_refl_ros.workflows.mending import Mender, Trial

        path = folder.refining_path(drive.identity) / digest(record["inputs"], record["seconds"], drive.bag.warnings)
        mender, best = Mender(folder, Workspace(path, self.run, self.progress)), Trial(drive, folder, written)
        if refining:
            best, own = mender.refined(best, own)
            shared = measure_against(best.pieces, others, folder.resolution, self.run)
        if self._should_align(mode, others, shared):
            _update(folder, self.run, self.progress, MapReport(), ignoring=self._begun)
            best = mender.aligned(drive, best, others, None if self.align else shared)
            shared = measure_against(best.pieces, others, folder.resolution, self.run)
        record["refinement"] = mender.settle(
            best, lambda one: folder.save_drive(drive.identity, {**record, "refinement": one})
        )
        return Sharpness(own.stretches + shared.stretches)

    def _should_align(self, mode: str, others: Collection[Piece], shared: Sharpness) -> bool:
        """The first drive defines the map."""
        return bool(others) and (self.align or (mode != "never" and shared.poor))

    def _other_pieces(self) -> list[Piece]:
        names = [name for name in self.folder.drives() if name not in self._begun]
        self._finished |= {name: pieces_of(self.folder, name) for name in names if name not in self._finished}
        return [piece for name in names for piece in self._finished[name]]


def _as_settled(drive: Drive, folder: MapFolder, verdict: Verdict) -> Drive:
    if not verdict.mounts:
        return drive
    from ground_refl_ros.refinement.refine import with_poses

    return with_poses(drive, folder.poses_path(drive.identity), np.array(verdict.mounts))


def _check_not_held_otherwise(folder: MapFolder, drive: Drive, started: Container[str]) -> None:
    """With another choice of sensors a recording has another identity, and its shared clouds would count twice."""
    for identity, other in folder.drives().items():
        if identity != drive.identity and set(other.get("clouds", ())) & set(drive.cloud_digests):
            if other["pieces"] or identity in started:
                raise InputError(f"{drive.bag.path} is in the map already, with other sensors; use a new folder")
            folder.forget(identity)


def _update(
    folder: MapFolder,
    run: Runner,
    progress: Progress,
    report: MapReport,
    everything: bool = False,
    ignoring: Container[str] = (),
) -> None:
    reconstructor = Reconstructor(folder, run)
    reconstructor.catalog.refresh(ignoring=ignoring)
    plans = list(reconstructor.catalog.plans.values()) if everything else reconstructor.catalog.stale()
    for done, _ in enumerate(reconstructor.save(plans), 1):
        progress("Reconstructing", done, len(plans))
    report.tiles_made, report.tiles = report.tiles_made + len(plans), len(reconstructor.catalog.plans)
