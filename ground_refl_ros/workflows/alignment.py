"""One drive found on a map's tiles, and bent as little as it can be to fit them."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Localization
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.jobs import Runner
from ground_refl_ros.kernels import Array
from ground_refl_ros.progress import Progress
from ground_refl_ros.refinement import site_graph
from ground_refl_ros.refinement.ways import Way
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.store.site import Link
from ground_refl_ros.workflows import linking
from ground_refl_ros.workflows.accumulation import remake_pieces
from ground_refl_ros.workflows.linking import Visit

_MISPLACED = (Kind.DISAGREES, Kind.NOT_ALIGNED, Kind.FITS_NOWHERE, Kind.DOUBLED)


@dataclass(frozen=True)
class Fit:
    visit: Visit
    before: Way
    way: Way
    matches: Array  # as from `find_matches`, less the false ones
    folder: MapFolder  # with its pieces as it now lies

    @property
    def pieces(self) -> set[int]:
        """Those that have any matches."""
        return {one.index for one in self.folder.pieces(self.visit.drive) if len(linking.within(one, self.matches))}

    def recorded(self, record: DriveRecord) -> DriveRecord:
        """With what was done to the drive."""
        x, y, z = np.median(self.way.poses.position - self.before.poses.position, axis=0)
        datum = self.way.placement.frame.height if len(self.way.accuracy) else 0.0
        found = [Finding.of(Kind.ALIGNED, metres=np.linalg.norm([x, y, z - datum]), count=len(self.matches))]
        if datum:
            found.append(Finding.of(Kind.OTHER_DATUM, metres=datum))
        return replace(
            record, findings=[*with_places(record, self.before, self.way), *found], accuracy=self.way.accuracy.tolist()
        )

    def links(self, folder: MapFolder, others: Sequence[Piece], merged: Mapping[str, DriveRecord]) -> list[Link]:
        pieces = ((piece, others) for piece in self.folder.pieces(self.visit.drive))
        return linking.links_of(pieces, self.matches, self.way, folder, {**merged, self.visit.drive: self.visit.record})


def with_places(record: DriveRecord, before: Way, after: Way) -> list[Finding]:
    """Its findings, whose places have moved with it, less those of where it lay before."""

    def moved(one: Finding) -> Finding:
        if one.place is None:
            return one
        node = np.linalg.norm(before.poses.xy - one.place, axis=1).argmin()
        place = (
            after.poses[node]
            .compose(before.poses[node].inverse())
            .apply(np.append(one.place, before.poses[node].height))
        )
        return Finding.of(one.kind, one.span, place[:2], **one.facts)

    return [moved(one) for one in record.findings if one.kind not in _MISPLACED]


@dataclass
class Aligner:
    visit: Visit
    ground: MapFolder
    run: Runner
    progress: Progress
    missed: list[list[int]] = field(default_factory=list)  # runs of pieces that are not found near their poses

    def near(self, scratch: Path) -> Fit | None:
        """Only the pieces that touch the map are followed, where their poses put them."""
        mapped, pieces = set(self.ground.keys()), self.visit.folder.pieces(self.visit.drive)
        runs = linking.runs_of([piece.index for piece in pieces if not mapped.isdisjoint(piece.blocks)])
        found = [linking.find_matches(self.visit, run, self.ground, progress=self.progress) for run in runs]
        self.missed = [run for run, matches in zip(runs, found, strict=True) if len(matches) < linking.LEAST_MATCHES]
        return self._fit(np.vstack([linking.NO_MATCHES, *found]), scratch)

    def anywhere(self, settings: Localization, scratch: Path) -> Fit | None:
        indices = self.visit.folder.returns_indices(self.visit.drive)
        return self._fit(linking.find_matches(self.visit, indices, self.ground, settings, self.progress), scratch)

    def _fit(self, matches: Array, scratch: Path) -> Fit | None:
        if len(matches) < linking.LEAST_MATCHES:
            return None
        visit, before = self.visit, self.visit.way()
        matches = linking.plausible(before, matches)
        some = linking.thinned(matches)
        times, found = some[:, 0], linking.matched_poses(before, some)
        start = before.reframed(times, found).bent_through(times, found)
        way = site_graph.lay_on(start, linking.to_the_map(visit.drive, start, some))
        way, folder = way.settled(before), MapFolder(scratch, visit.folder.description)
        shutil.rmtree(scratch, ignore_errors=True)
        every = [(visit.drive, index, way.placement) for index in visit.folder.returns_indices(visit.drive)]
        remake_pieces(visit.folder, folder, every, self.run, self.progress)
        return Fit(visit, before, way, matches, folder)
