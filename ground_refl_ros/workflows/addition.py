"""Recordings added to a map. Each is read, mended and placed beside the map, and only then put in, all at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ground_refl_ros.config import updated
from ground_refl_ros.errors import InputError, MapError, log
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing.clocks import date_of
from ground_refl_ros.store.catalog import has_returns
from ground_refl_ros.store.files import digest
from ground_refl_ros.store.records import ASIDE, LEAVING, DriveRecord
from ground_refl_ros.workflows import checking
from ground_refl_ros.workflows.accumulation import accumulate, dropped_sweeps
from ground_refl_ros.workflows.examination import warn_of
from ground_refl_ros.workflows.placing import Placer, join_aside
from ground_refl_ros.workflows.reports import DriveReport, MapReport
from ground_refl_ros.workflows.sharpness import Sharpness, measure_drive
from ground_refl_ros.workflows.upkeep import Upkeep

_LONGER = 0.1  # seconds by which a copy of a recording must outlast the one in the map to replace it


@dataclass
class Addition:
    upkeep: Upkeep
    align: bool
    report: MapReport

    def add(self, drives: Sequence[Drive]) -> None:
        folder, known = self.upkeep.folder, self.upkeep.folder.drives()
        wanted = self._choose(drives, known)
        skipped = [drive for drive in drives if wanted.get(drive.identity) is not drive]
        added: list[tuple[Drive, Sharpness]] = []
        try:
            self._read(list(wanted.values()), known)
        except InputError:
            for identity in wanted:
                folder.abandon(identity)
            raise
        for drive in wanted.values():
            try:
                if sharpness := self._add(drive, known.get(drive.identity)):
                    added.append((drive, sharpness))
                else:
                    skipped.append(drive)
            except InputError as error:  # One useless recording does not undo the others.
                self.report.refusals.append(error)
                folder.abandon(drive.identity)
        joined = join_aside(self.upkeep, [drive.identity for drive in drives])
        self._tell(added, skipped, joined)

    def _choose(self, drives: Sequence[Drive], known: dict[str, DriveRecord]) -> dict[str, Drive]:
        """With another choice of sensors a recording has another identity, and its shared clouds would count twice."""
        owners = {cloud: identity for identity, record in known.items() if record.pieces for cloud in record.clouds}
        wanted: dict[str, Drive] = {}
        for drive in drives:
            if any(owners.setdefault(cloud, drive.identity) != drive.identity for cloud in drive.cloud_digests):
                raise InputError(f"{drive.bag.path} is in the map already, with other sensors; use a new folder")
            if drive.identity not in wanted and self._is_wanted(drive, known.get(drive.identity)):
                wanted[drive.identity] = drive
        return wanted

    def _is_wanted(self, drive: Drive, held: DriveRecord | None) -> bool:
        """Whether the map lacks it, or this copy may hold more than the map does."""
        if held is None or not held.pieces or held.state == LEAVING:
            return True
        record = checking.record_of(drive)
        if abs(record.seconds - held.seconds) > _LONGER and held.seconds:
            return record.seconds > held.seconds
        told_more = record.inputs != held.inputs or self.align or bool(drive.config.localization.initial_pose)
        damaged = any(one.kind is Kind.DAMAGED for one in held.findings) and not drive.bag.warnings
        return damaged or not self._is_whole(drive.identity, held) or (held.state == ASIDE and told_more)

    def _is_whole(self, identity: str, held: DriveRecord) -> bool:
        folder = self.upkeep.folder
        try:
            return has_returns(folder, identity, held) or (
                not held.movable and len(folder.pieces(identity)) >= held.pieces
            )
        except MapError:
            return False

    def _read(self, drives: Sequence[Drive], known: dict[str, DriveRecord]) -> None:
        """All that have poses at once, so that short ones keep the workers busy too."""
        folder = self.upkeep.folder
        for drive in drives:
            if not known.get(drive.identity, DriveRecord()).pieces:
                folder.save_drive(drive.identity, checking.record_of(drive))
        posed = [drive for drive in drives if not drive.motion.by_lidar]
        trials = [checking.as_given(drive, self._space(drive), folder.description) for drive in posed]
        accumulate(trials, self.upkeep.run, self.upkeep.progress)

    def _space(self, drive: Drive) -> Workspace:
        """Its name stands for all that shapes the work in it, so that a run goes on only from its own."""
        folder, record = self.upkeep.folder, checking.record_of(drive)
        file = drive.poses.source if isinstance(drive.poses, PoseFile) else None
        inputs = record.inputs, record.seconds, folder.resolution, drive.georeference, drive.bag.signature(), file
        return Workspace(folder.refining_path(drive.identity) / digest(*inputs), self.upkeep.run, self.upkeep.progress)

    def _add(self, drive: Drive, held: DriveRecord | None) -> Sharpness | None:
        """None if it turns out to hold no more than the map has."""
        folder = self.upkeep.folder
        checked = checking.check(drive, self._space(drive), folder.description)
        record = self._dated(drive, checking.finish_record(drive, checked), held)
        if held and held.merged and record.sweeps <= held.sweeps and self._is_whole(drive.identity, held):
            return None
        if self.align and drive.leaps:
            raise InputError(f"{drive.bag.path} cannot be aligned, because its clouds' clock leaps; split it there")
        config = updated(drive.config, {"mapping.refine": checking.refining_mode(drive)})
        placer = Placer(self.upkeep, checked.trial.folder, drive.identity, record, config, insist=self.align)
        placed = placer.place()
        if placed.record.state == ASIDE and self.align:
            raise InputError(
                f"{drive.bag.path} cannot be aligned: nowhere does it fit the map; if it covers new ground only, "
                "map it without --align, and if its poses are far off, set localization.initial_pose"
            )
        if placed.record.state == ASIDE and held and held.merged:
            raise InputError(
                f"{drive.bag.path} does not fit the map, so the part of it that the map has is kept; check its poses, "
                "or remove that part first"
            )
        return placer.store(placed, checked.sharpness)[1]

    def _dated(self, drive: Drive, record: DriveRecord, held: DriveRecord | None) -> DriveRecord:
        """A drive whose clocks do not tell the date is taken for the newest."""
        date = date_of(drive.stamp, drive.start / SECOND)
        if date is not None or (held and held.pieces):
            return replace(record, recorded=held.recorded if held and date is None else date)
        if not (dates := [one.date for one in self.upkeep.folder.drives().values() if one.pieces]):
            return record
        return replace(record, recorded=max(dates) + 1, findings=[*record.findings, Finding.of(Kind.UNDATED)])

    def _tell(self, added: Sequence[tuple[Drive, Sharpness]], skipped: Sequence[Drive], joined: Sequence[str]) -> None:
        folder, report = self.upkeep.folder, self.report
        records = folder.drives()
        for drive, sharpness in added:
            record, pieces = records[drive.identity], folder.pieces(drive.identity)
            dropped = dropped_sweeps(pieces)
            drive.warn([line for piece in pieces for line in piece.facts.warnings], dropped)
            warn_of(drive, record.findings)
            report.added, report.seconds = report.added + 1, report.seconds + record.seconds
            report.sweeps += record.sweeps
            report.dropped.update(dropped)
            report.drives.append(DriveReport.of(drive.identity, record, sharpness))
        for drive in (one for one in skipped if one.identity in records):
            record = records[drive.identity]
            changed = record.inputs != checking.record_of(drive).inputs
            advice = "; to use other poses or settings, remove it first, or map it into a new folder" if changed else ""
            if drive.identity not in joined:
                log.warning("%s is in the map already, and is skipped%s", drive.bag.path, advice)
            folder.clear_refining(drive.identity)
            sharpness = measure_drive(folder.pieces(drive.identity), folder.resolution, self.upkeep.run)
            report.skipped.append(replace(DriveReport.of(drive.identity, record, sharpness), name=drive.bag.path.name))
