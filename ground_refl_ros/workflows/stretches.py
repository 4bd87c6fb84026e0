"""A live drive is mended a stretch at a time, each as `map` mends a recording. The outcome is a draft for the map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ground_refl_ros.config import load_config
from ground_refl_ros.errors import InputError
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.recordings.drive import PIECE, Drive
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.store import files, journal
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import read_piece
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.store.site import write_links
from ground_refl_ros.workflows import checking
from ground_refl_ros.workflows.learning import Learnt, learnt_before
from ground_refl_ros.workflows.placing import Placer
from ground_refl_ros.workflows.sharpness import Sharpness
from ground_refl_ros.workflows.upkeep import Upkeep

# All in seconds.
_PIECE = PIECE / SECOND
_USUAL, _SHORTEST, _LONGEST = 30.0, 20.0, 60.0  # of a stretch. The first is one piece, so that it soon shows.
_LEAD_IN, _RUN_OUT = 5.0, journal.SEGMENT / journal.MICROSECONDS  # that are mended with it, as its ends are less sure
_INSTANT = 1 / journal.MICROSECONDS


@dataclass(frozen=True)
class Stretch:
    """Seconds from the drive's first cloud. It begins with a piece, and replaces all that was mended from there on."""

    begin: float
    end: float

    @property
    def pieces(self) -> range:
        return range(round(self.begin / _PIECE), math.ceil(self.end / _PIECE))


@dataclass(frozen=True)
class StretchResult:
    """What a mapper wants to know of a stretch, beside its record."""

    sharpness: float | None = None
    agreement: float | None = None  # with the drives that were in the map
    pose: Sequence[float] = ()  # t x y z qx qy qz qw in the map, near its end
    blurred: bool = False


def next_stretch(record: DriveRecord, reached: float = math.inf) -> Stretch | None:
    """`reached` is the time that the sweeps and their poses have come to. Without it, the drive is to be finished."""
    if record.mended is None or not record.unmended:
        return None
    begin = record.mended // _PIECE * _PIECE
    end = min((min(reached, record.seconds) - _RUN_OUT) // _PIECE * _PIECE, begin + _LONGEST)
    if finishing := reached == math.inf and record.seconds < begin + _LONGEST:
        end = round(record.seconds + _INSTANT, 6)
    elif end < (begin + _USUAL if begin >= _SHORTEST else _USUAL if begin else _PIECE):
        return None
    # A short stretch shows little, so it takes in what came before. A short drive ends as `map` would make it.
    if begin < _SHORTEST or (finishing and end <= _LONGEST):
        return Stretch(0.0, end)
    return Stretch(min(begin, (end - _SHORTEST) // _PIECE * _PIECE), end)


def draft_path(folder: MapFolder, drive: str) -> Path:
    return folder.refining_path(drive) / "draft"


def mend_stretch(upkeep: Upkeep, drive: str, stretch: Stretch) -> StretchResult:
    """It writes only in the drive's work folder, so it needs no lock of its own."""
    folder, before = upkeep.folder, upkeep.folder.drive(drive)
    folder.clear_refining(drive)
    draft, upkeep.catalog.rough = MapFolder(draft_path(folder, drive), folder.description), False
    try:
        record, own, shared = _Mending(upkeep, drive, before, stretch, draft).mended()
        pose = files.pose_before(draft.poses_path(drive), before.stamp + stretch.end - 1)
        outcome = StretchResult(own.value, shared.value, pose, own.blurred)
    except InputError as error:
        folder.clear_refining(drive)
        reason = (
            str(error).replace(f"{folder.journal_path(drive)}: ", "").replace(str(folder.journal_path(drive)), "it")
        )
        findings = [*before.findings, Finding.of(Kind.NOT_MENDED, (before.mended or 0.0, stretch.end), reason=reason)]
        sweeps = sum(piece.facts.sweeps for piece in folder.pieces(drive))
        record, outcome = replace(before, sweeps=sweeps, findings=findings), StretchResult()
    finally:
        upkeep.catalog.rough = True
    draft.save_drive(drive, replace(record, mended=stretch.end))
    return outcome


def commit_stretch(folder: MapFolder, drive: str, stretch: Stretch) -> DriveRecord:
    """For whoever holds the WRITER lock. The drive may have grown since the draft was begun."""
    draft = MapFolder(draft_path(folder, drive), folder.description)
    now, record = folder.drive(drive), draft.drive(drive)
    sweeps = record.sweeps + journal.sweeps_from(folder, drive, stretch.end)
    record = replace(record, seconds=now.seconds, sensors=now.sensors, sweeps=sweeps)
    draft.save_drive(drive, record)
    journal.discard(folder, drive, "piece", stretch.end)
    folder.commit(draft.path, adding=stretch.begin > 0)
    folder.clear_refining(drive)
    journal.discard(folder, drive, "sweeps", stretch.end - _LONGEST)
    return record


def finish_live_drives(upkeep: Upkeep) -> None:
    """Those that a mapper left with a journal."""
    folder = upkeep.folder
    for drive, record in folder.drives().items():
        if record.mended is not None:
            while stretch := next_stretch(record := folder.drive(drive)):
                mend_stretch(upkeep, drive, stretch)
                commit_stretch(folder, drive, stretch)
            folder.close_journal(drive, record)


@dataclass
class _Mending:
    upkeep: Upkeep
    drive: str
    before: DriveRecord
    stretch: Stretch
    draft: MapFolder

    def mended(self) -> tuple[DriveRecord, Sharpness, Sharpness]:
        """The record, the stretch's own sharpness, and its agreement with other drives."""
        folder, before, stretch = self.upkeep.folder, self.before, self.stretch
        anew = not any(index < stretch.pieces[0] for index in folder.returns_indices(self.drive))
        learnt = learnt_before(folder, self.drive, before) if anew else Learnt.of(before)
        span = stretch.begin - _LEAD_IN, stretch.end + _RUN_OUT
        window = learnt.applied_to(journal.journal_drive(folder, self.drive, before, span))
        space = Workspace(folder.refining_path(self.drive) / "mending", self.upkeep.run, self.upkeep.progress)
        window = replace(window, calibrated=not anew and bool(before.mounts), mapped=stretch.pieces)
        checked = checking.check(window, space, folder.description, self._rough() if window.calibrated else None)
        own = self._record(window, checked, learnt)
        if anew and stretch.end <= before.seconds and any(one.kind is Kind.NO_NORTH for one in own.findings):
            raise InputError("the vehicle has not moved enough to show which way it faces")
        if anew:
            return self._placed(checked, own)
        from ground_refl_ros.workflows.extension import Extension

        extension = Extension(self.upkeep, self.drive, before, stretch.pieces[0], stretch.begin, checked, own)
        record, shared = extension.write(self.draft)
        return record, checked.sharpness, shared

    def _rough(self) -> Sharpness:
        paths, end = self.upkeep.folder.journal_files(self.drive, "piece"), self.stretch.end * journal.MICROSECONDS
        return Sharpness.within(read_piece(path) for path in paths if int(path.stem) < end)

    def _record(self, window: Drive, checked: checking.Checked, learnt: Learnt) -> DriveRecord:
        """The drive's, as if this stretch were all of it."""
        found = checking.finish_record(window, checked)
        if found.mounts:
            learnt = Learnt(Learnt.of(found).mounts, learnt.clock + found.clock)
        record = replace(
            self.before,
            pieces=found.pieces,
            sweeps=found.sweeps,
            findings=_later(found.findings, window.stamp - self.before.stamp),
            movable=True,
            accuracy=found.accuracy,
            placement="",
            state="",
            searched="",
        )
        return learnt.kept_in(record)

    def _placed(self, checked: checking.Checked, own: DriveRecord) -> tuple[DriveRecord, Sharpness, Sharpness]:
        config = load_config(overrides=own.settings)
        left_out = [one for one in self.before.findings if one.kind is Kind.NOT_MENDED and self.stretch.begin]
        own = replace(own, findings=[*left_out, *own.findings])
        placer = Placer(self.upkeep, checked.trial.folder, self.drive, own, config, live=True)
        write_links(self.draft, self.drive, [])
        placed = placer.place()
        return placer.write(self.draft, placed, checked.sharpness)[0], checked.sharpness, placed.shared


def _later(findings: Sequence[Finding], seconds: float) -> list[Finding]:
    return [
        Finding.of(one.kind, one.span and (one.span[0] + seconds, one.span[1] + seconds), one.place, **one.facts)
        for one in findings
    ]
