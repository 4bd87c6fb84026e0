"""Where a drive that is being added belongs: at its own poses, moved onto the map, or aside. No other drive moves."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.mapping.surfaces import GAP
from ground_refl_ros.store.files import digest
from ground_refl_ros.store.folder import MapFolder, move
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import ASIDE, DriveRecord
from ground_refl_ros.store.returns import own_poses
from ground_refl_ros.store.site import Link, write_links
from ground_refl_ros.workflows.examination import examined
from ground_refl_ros.workflows.learning import save_settings
from ground_refl_ros.workflows.sharpness import (
    Fullest,
    Sharpness,
    height_apart,
    is_one_road,
    measure_against,
    measure_drive,
)
from ground_refl_ros.workflows.upkeep import Upkeep, save_poses

if TYPE_CHECKING:
    from ground_refl_ros.workflows.alignment import Fit

_SAME_HEIGHT, _SAME_PLACE = 0.03, 0.1  # metres
_FAR = 50_000.0  # metres from the rest of the map, at which poses are more likely in another frame than true
_AT_ZERO = 0.5  # metres from the origin, where odometry starts and hardly any other poses do
WHY_ASIDE = (Kind.NO_COMMON_FRAME, Kind.CONTRADICTS_MAP)


@dataclass(frozen=True)
class Placed:
    record: DriveRecord
    pieces_in: MapFolder
    shared: Sharpness = field(default_factory=lambda: Sharpness([]))  # with the drives in the map
    placement: Placement = field(default_factory=Placement)
    links: list[Link] = field(default_factory=list)
    matches: Array = field(default_factory=lambda: np.zeros((0, 11)))  # as from `find_matches`


@dataclass
class Placer:
    """For one drive, whose returns and pieces, at its own poses, are in `source`."""

    upkeep: Upkeep
    source: MapFolder
    drive: str
    record: DriveRecord
    config: Config
    insist: bool = False  # whether it is to be found on the map, whatever its poses say
    live: bool = False  # whether another process makes the map's tiles

    def place(self) -> Placed:
        catalog = self.upkeep.catalog
        catalog.index(ignoring={self.drive})
        if not catalog.drives and (self.record.framed or not self.upkeep.folder.description.georeference):
            return Placed(self.record, self.source)
        if not self.record.framed:
            return self._found(near=False) or self._aside(Finding.of(Kind.NO_COMMON_FRAME))
        return self._by_its_poses(self.source.pieces(self.drive))

    def store(self, placed: Placed, own: Sharpness | None = None) -> tuple[DriveRecord, Sharpness]:
        """All at once, in place of whatever the map has of this drive. `own` is its sharpness, if that is known."""
        with self.upkeep.folder.change() as draft:
            draft.save()
            record, sharpness = self.write(draft, placed, own)
        self.upkeep.folder.clear_refining(self.drive)
        return record, sharpness

    def write(self, draft: MapFolder, placed: Placed, own: Sharpness | None) -> tuple[DriveRecord, Sharpness]:
        folder, drive = self.upkeep.folder, self.drive
        pieces = placed.pieces_in.pieces(drive)
        if own is None or placed.pieces_in is not self.source:
            own = measure_drive(pieces, folder.resolution, self.upkeep.run)
        record = replace(placed.record, placement=placed.placement.digest())
        record = replace(record, findings=examined(record, pieces, own, placed.shared))
        draft.save_drive(drive, record)
        save_poses(draft, drive, own_poses(self.source, drive), placed.placement)
        save_settings(draft, drive, record)
        if record.placement:
            draft.save_placement(drive, placed.placement)
        if placed.links:
            write_links(draft, drive, placed.links)
        if self.source is not folder:
            move(self.source.returns_path(drive), draft.returns_path(drive))
        if placed.pieces_in is not folder:
            move(placed.pieces_in.pieces_path(drive), draft.pieces_path(drive))
        return record, own + placed.shared

    def _by_its_poses(self, pieces: Sequence[Piece]) -> Placed:
        """They stand if the drive lies on the map by them. Otherwise it is looked for."""
        fullest = Fullest().add(self._others(pieces))
        shared = measure_against(pieces, fullest, self.source.resolution, self.upkeep.run)
        rise = height_apart(pieces, fullest)  # None where it shares no ground with the map
        as_given = Placed(self.record, self.source, shared)
        if far := self._kilometres_away(pieces):
            as_given = _with(as_given, Finding.of(Kind.FAR_AWAY, kilometres=far))

        if self.insist:
            return self._found(near=rise is not None) or self._contradicting(shared)
        if self.config.mapping.refine == "never":
            doubled = (rise or 0) > GAP and is_one_road(pieces, fullest, self.source.resolution)
            return _with(as_given, Finding.of(Kind.DOUBLED, metres=rise)) if doubled else as_given
        if agrees(shared, rise):
            return as_given
        in_another_frame = bool(far) or (rise is None and _starts_at_zero(pieces))
        found = self._found(near=rise is not None, anywhere=shared.doubtful or in_another_frame)
        if found and ((rise or 0) >= _SAME_HEIGHT or self._is_better(found, shared)):
            return found
        return self._left(as_given, was_found=found is not None)

    def _left(self, as_given: Placed, *, was_found: bool) -> Placed:
        """No better place is known, so what remains is to say how badly it fits."""
        shared = as_given.shared
        if shared.blurred and was_found:
            return _with(as_given, Finding.of(Kind.NOT_ALIGNED, sharpness=shared.value))
        if shared.blurred:
            return self._contradicting(shared)
        if shared.poor and not was_found:
            return _with(as_given, Finding.of(Kind.FITS_NOWHERE, sharpness=shared.value))
        return as_given

    def _contradicting(self, shared: Sharpness) -> Placed:
        return self._aside(Finding.of(Kind.CONTRADICTS_MAP, sharpness=shared.value))

    def _found(self, *, near: bool, anywhere: bool = True) -> Placed | None:
        """Near its poses first, which costs nothing for the size of the map."""
        if not ((near or anywhere) and self.upkeep.catalog.drives):
            return None
        from ground_refl_ros.workflows.alignment import Aligner
        from ground_refl_ros.workflows.linking import Visit

        aligner = Aligner(
            Visit(self.source, self.drive, self.record), self._ground(), self.upkeep.run, self.upkeep.progress
        )
        found, scratch = None, self.upkeep.folder.refining_path(self.drive)
        if near and not self.config.localization.initial_pose:
            found = self._judged(aligner.near(scratch / "near"))
            anywhere = anywhere and (found is None or (found.shared.doubtful and bool(aligner.missed)))
        if anywhere:
            found = self._judged(aligner.anywhere(self.config.localization, scratch / "anywhere")) or found
        return found

    def _judged(self, fit: "Fit | None") -> Placed | None:
        """None also if the drive, though a part of it is found, contradicts the map elsewhere."""
        if fit is None:
            return None
        pieces = fit.folder.pieces(self.drive)
        others = self._others(pieces)
        shared, matched = (
            measure_against(pieces, Fullest().add(others), fit.folder.resolution, self.upkeep.run),
            fit.pieces,
        )
        if shared.blurred and Sharpness([one for one in shared.stretches if int(one.piece) not in matched]).blurred:
            return None
        placed = Placed(fit.recorded(self.record), fit.folder, shared, fit.way.placement, matches=fit.matches)
        return replace(placed, links=fit.links(self.upkeep.folder, others, self.upkeep.catalog.drives))

    def _is_better(self, found: Placed, before: Sharpness) -> bool:
        """A move of some centimetres may be the localizer's own error."""
        bends = np.linalg.norm(found.placement.bends[:, 1:4], axis=1)
        turned = not np.array_equal(found.placement.frame.matrix, np.eye(4))
        return (
            turned
            or bends.max(initial=0) > _SAME_PLACE
            or before.value is None
            or found.shared.beats(before, narrowly=True)
        )

    def _aside(self, why: Finding) -> Placed:
        record = replace(self.record, state=ASIDE, searched=map_digest(self.upkeep.catalog.drives))
        return _with(Placed(record, self.source), why)

    def _ground(self) -> MapFolder:
        """The map's tiles, less what an earlier copy of this drive has put in them."""
        if not self.live:
            self.upkeep.update()
        self.upkeep.catalog.index(ignoring={self.drive})
        return self.upkeep.ground(self.upkeep.folder.refining_path(self.drive) / "without")

    def _others(self, pieces: Sequence[Piece]) -> list[Piece]:
        return self.upkeep.catalog.pieces_near({key for piece in pieces for key in piece.blocks})

    def _kilometres_away(self, pieces: Sequence[Piece]) -> float:
        """From the rest of the map, if that is suspiciously far."""
        own = next(key for piece in pieces for key in piece.blocks)
        nearest = np.hypot(*(np.array(list(self.upkeep.catalog.tiles)) - own).T).min() * TILE * self.source.resolution
        return float(nearest / 1000) if nearest > _FAR else 0.0


def join_aside(upkeep: Upkeep, among: Sequence[str] | None = None) -> list[str]:
    """Look again for drives that are kept aside, for as long as the map grows. Returns those that have joined it."""
    folder, joined = upkeep.folder, list[str]()
    while True:
        drives, searched = folder.drives(), map_digest(folder.merged())
        waiting = (drive for drive, one in drives.items() if one.state == ASIDE and one.searched != searched)
        if not (drive := next((one for one in waiting if among is None or one in among), "")):
            return joined
        upkeep.remake_missing(drive)
        findings = [one for one in drives[drive].findings if one.kind not in WHY_ASIDE]
        placer = Placer(
            upkeep, folder, drive, replace(drives[drive], state="", searched="", findings=findings), Config()
        )
        if (placed := placer.place()).record.state != ASIDE:
            joined.append(drive)
        placer.store(placed)


def agrees(shared: Sharpness, rise: float | None) -> bool:
    """Whether a drive lies on the earlier ones so well that there is nothing to align."""
    return rise is not None and rise < _SAME_HEIGHT and shared.value is not None and not shared.poor


def map_digest(merged: dict[str, DriveRecord]) -> str:
    return digest([(drive, record.version) for drive, record in merged.items()])


def _with(placed: Placed, finding: Finding) -> Placed:
    return replace(placed, record=replace(placed.record, findings=[*placed.record.findings, finding]))


def _starts_at_zero(pieces: Sequence[Piece]) -> bool:
    _, x, y = next(row for piece in pieces for row in piece.facts.way)
    return bool(np.hypot(x, y) < _AT_ZERO)
