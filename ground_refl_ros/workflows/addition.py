"""Drives added to a map, each checked and mended on the way."""

from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from ground_refl_ros.errors import InputError, log
from ground_refl_ros.jobs import Runner
from ground_refl_ros.progress import Progress
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.sensing.intake import NO_POSE
from ground_refl_ros.store.catalog import digest
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.records import DriveRecord, Matrix
from ground_refl_ros.workflows.accumulation import accumulate, dropped_sweeps, missing_pieces
from ground_refl_ros.workflows.examination import examined, stamps_in_doubt, warn_of
from ground_refl_ros.workflows.reconstruction import Reconstructor, Scales
from ground_refl_ros.workflows.reports import DriveReport, MapReport
from ground_refl_ros.workflows.sharpness import Sharpness, measure_against, measure_drive, pieces_of

if TYPE_CHECKING:
    from ground_refl_ros.workflows.mending import Mender

_LONGER = 0.1  # seconds by which a copy of a recording must outlast the one in the map to replace it


@dataclass
class Addition:
    """All drives that have poses are accumulated as given. Then each in turn is checked, mended and finished."""

    folder: MapFolder
    align: bool
    run: Runner
    progress: Progress
    report: MapReport
    _begun: dict[str, tuple[Drive, DriveRecord]] = field(default_factory=dict)  # and not yet finished
    _finished: dict[str, list[Piece]] = field(default_factory=dict)  # read once, for the drives that follow
    _scales: Scales = field(default_factory=dict)

    def add(self, drives: Sequence[Drive]) -> None:
        known = self.folder.drives()
        try:
            for drive in drives:
                self._begin(drive, known.get(drive.identity, DriveRecord()))
            posed = [one for one, _ in self._begun.values() if not one.motion.by_lidar]
            accumulate(self.folder, posed, self.run, self.progress)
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

    def update_tiles(self, report: MapReport) -> None:
        """Of the drives that are finished."""
        reconstructor = Reconstructor(self.folder, self.run, self._scales)
        update_tiles(reconstructor, self.progress, report, ignoring=self._begun)

    def _begin(self, drive: Drive, before: DriveRecord) -> None:
        """`before` is the map's record of it, or an empty one."""
        folder, record = self.folder, self._record_of(drive)
        _check_not_held_otherwise(folder, drive, self._begun)
        changed = before != DriveRecord() and before.inputs != record.inputs
        finished = before.pieces
        as_held = replace(drive, refined=bool(before.mounts))
        if drive.identity in self._begun or (finished and not missing_pieces(folder, as_held)):
            advice = "; to use other poses or settings, map it into a new folder" if changed else ""
            log.warning("%s is in the map already, and is skipped%s", drive.bag.path, advice)
            self.report.skipped.append(self._as_stored(drive, before))
            folder.clear_refining(drive.identity)
            return
        # An unfinished drive is never continued with other settings, nor a corrected one past its corrections.
        outgrown = record.seconds > before.seconds + _LONGER
        if (changed and not finished) or (before.mounts and outgrown) or before.correction:
            folder.forget(drive.identity)
            finished = 0
        elif before.mounts is not None and not outgrown:
            record = replace(record, mounts=before.mounts, findings=before.findings)
            drive = _as_settled(drive, folder, before.mounts)
        self._begun[drive.identity] = drive, record
        folder.save_drive(drive.identity, replace(record, pieces=finished))

    def _as_stored(self, drive: Drive, record: DriveRecord) -> DriveReport:
        sharpness = self._measure(pieces_of(self.folder, drive.identity))
        return DriveReport(drive.bag.path.name, sharpness, record.findings, drive.identity, record.sweeps)

    def _record_of(self, drive: Drive) -> DriveRecord:
        config = drive.config
        record = DriveRecord.of(drive.bag.path.name, drive.stamp, drive.sensors.values(), config)
        inputs = config.poses, config.sensors, record.sensors, drive.pose_digest, self.align, config.mapping.refine
        seconds = (drive.bag.end - drive.start) / SECOND
        return replace(record, inputs=digest(*inputs), clouds=drive.cloud_digests, seconds=seconds)

    def _finish(self, drive: Drive, record: DriveRecord) -> None:
        record, own, shared = self._mend(drive, record)
        written = pieces_of(self.folder, drive.identity)
        sweeps, dropped = sum(piece.facts.sweeps for piece in written), dropped_sweeps(written)
        findings = examined(record, written, own, shared)
        drive.warn([line for piece in written for line in piece.facts.warnings], dropped)
        warn_of(drive, findings)
        self.folder.save_drive(drive.identity, replace(record, pieces=len(written), sweeps=sweeps, findings=findings))
        self.folder.clear_refining(drive.identity)
        self.report.added += 1
        self.report.seconds += record.seconds
        self.report.sweeps += sweeps
        self.report.dropped.update(dropped)
        self.report.drives.append(DriveReport(record.name, own + shared, findings, drive.identity, sweeps))

    def _mend(self, drive: Drive, record: DriveRecord) -> tuple[DriveRecord, Sharpness, Sharpness]:
        """With the sharpness that the drive ends with, in itself and against the map."""
        folder, others = self.folder, self._other_pieces()
        mode = drive.config.mapping.refine
        mode = "never" if drive.leaps and mode == "auto" else mode
        written, gaps = [], False
        if not drive.motion.by_lidar:
            written = pieces_of(folder, drive.identity)
            gaps = mode != "never" and NO_POSE in dropped_sweeps(written) and len(drive.gaps()) > 0
            own, shared = self._measure(written), self._measure(written, others)
            work = gaps or _should_refine(mode, own) or self._should_align(mode, others, shared)
            if record.mounts is not None or not (work or len(stamps_in_doubt(written, own))):
                _check_adds_something(drive, written)
                return replace(record, mounts=record.mounts or []), own, shared

        from ground_refl_ros.workflows.mending import Trial

        mender = self._mender(drive, record)
        best = mender.first_trial(drive) if drive.motion.by_lidar else Trial(drive, folder, written)
        best, measured = mender.bridged(best) if gaps else best, best.odometry is not None
        _check_adds_something(drive, best.pieces)
        own = self._measure(best.pieces) if best.refinement else own
        if _should_refine("always" if measured and mode == "auto" else mode, own):
            best, own = mender.refined(best, own)
        if not measured:
            mender.judge(best, stamps_in_doubt(best.pieces, own))
        shared = self._measure(best.pieces, others)
        adrift = not drive.motion.has_frame and bool(others)
        if adrift or self._should_align(mode, others, shared):
            self.update_tiles(MapReport())
            best = mender.aligned(drive, best, others, None if self.align or adrift else shared)
            shared = self._measure(best.pieces, others)
        return mender.settle(best, record), own, shared

    def _mender(self, drive: Drive, record: DriveRecord) -> "Mender":
        from ground_refl_ros.refinement.workspace import Workspace
        from ground_refl_ros.workflows.mending import Mender

        name = digest(record.inputs, record.seconds, drive.bag.warnings)
        return Mender(self.folder, Workspace(self.folder.refining_path(drive.identity) / name, self.run, self.progress))

    def _measure(self, pieces: list[Piece], others: list[Piece] | None = None) -> Sharpness:
        if others is None:
            return measure_drive(pieces, self.folder.resolution, self.run)
        return measure_against(pieces, others, self.folder.resolution, self.run)

    def _should_align(self, mode: str, others: Collection[Piece], shared: Sharpness) -> bool:
        """The first drive defines the map."""
        return bool(others) and (self.align or (mode != "never" and shared.poor))

    def _other_pieces(self) -> list[Piece]:
        names = [name for name in self.folder.drives() if name not in self._begun]
        self._finished |= {name: pieces_of(self.folder, name) for name in names if name not in self._finished}
        return [piece for name in names for piece in self._finished[name]]


def _should_refine(mode: str, own: Sharpness) -> bool:
    return mode == "always" or (mode == "auto" and own.poor)


def _check_adds_something(drive: Drive, written: Sequence[Piece]) -> None:
    if not any(piece.blocks for piece in written):
        dropped = dropped_sweeps(written)
        cause = f"its sweeps were left out: {dropped.most_common(1)[0][0]}" if dropped else "no ground was found"
        raise InputError(f"{drive.bag.path} adds nothing to the map, because {cause}")


def _as_settled(drive: Drive, folder: MapFolder, mounts: list[Matrix]) -> Drive:
    if not mounts:
        return drive
    from ground_refl_ros.refinement.refine import with_poses

    return with_poses(drive, folder.poses_path(drive.identity), np.array(mounts))


def _check_not_held_otherwise(folder: MapFolder, drive: Drive, started: Container[str]) -> None:
    """With another choice of sensors a recording has another identity, and its shared clouds would count twice."""
    for identity, other in folder.drives().items():
        if identity != drive.identity and set(other.clouds) & set(drive.cloud_digests):
            if other.pieces or identity in started:
                raise InputError(f"{drive.bag.path} is in the map already, with other sensors; use a new folder")
            folder.forget(identity)


def update_tiles(
    reconstructor: Reconstructor,
    progress: Progress,
    report: MapReport,
    everything: bool = False,
    ignoring: Container[str] = (),
) -> None:
    reconstructor.catalog.refresh(ignoring=ignoring)
    plans = list(reconstructor.catalog.plans.values()) if everything else reconstructor.catalog.stale()
    for done, _ in enumerate(reconstructor.save(plans), 1):
        progress("Reconstructing", done, len(plans))
    report.tiles_made, report.tiles = report.tiles_made + len(plans), len(reconstructor.catalog.plans)
