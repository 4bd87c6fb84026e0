"""All the drives of a map placed together.

The outcome is stored in one step, with a digest of what it was found from. So a run that is killed later only has
stale pieces and tiles left to make, and ends with the same map.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.recordings.control_file import read_control_file
from ground_refl_ros.refinement import site_graph
from ground_refl_ros.refinement.ways import Way
from ground_refl_ros.store.description import display_origin
from ground_refl_ros.store.files import digest
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.site import Link, Site, read_links, read_site, write_links, write_site
from ground_refl_ros.workflows import linking
from ground_refl_ros.workflows.alignment import with_places
from ground_refl_ros.workflows.control_points import Control
from ground_refl_ros.workflows.inspection import examine_drives
from ground_refl_ros.workflows.linking import Visit
from ground_refl_ros.workflows.placing import join_aside, map_digest
from ground_refl_ros.workflows.reports import DriveReport, Verdict
from ground_refl_ros.workflows.stretches import finish_live_drives
from ground_refl_ros.workflows.upkeep import Upkeep, keeping_up, save_poses

_DISPLAYED = 1000.0  # metres by which a map may move before it is displayed about another origin


@dataclass(frozen=True)
class Move:
    """Metres, over a drive's way."""

    rms: float = 0.0
    most: float = 0.0


@dataclass
class OptimizeReport:
    drives: list[DriveReport] = field(default_factory=list)
    moves: dict[str, Move] = field(default_factory=dict)  # by identity, of the drives that can move
    joined: list[str] = field(default_factory=list)
    site: Site = field(default_factory=Site)
    links: int = 0
    pieces_made: int = 0
    tiles_made: int = 0
    tiles: int = 0

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(self.drives, self.site.findings)

    def to_json(self) -> dict[str, object]:
        def moved(drive: str) -> dict[str, object]:
            move = self.moves.get(drive, Move())
            return {"moved": {"rms": move.rms, "most": move.most}, "joined": drive in self.joined}

        return {
            **self.verdict.to_json(),
            "drives": [one.to_json() | moved(one.identity) for one in self.drives],
            "control": [one.to_json() for one in self.site.control],
            "findings": [one.to_json() for one in self.site.findings],
            "links": self.links,
            "tiles": {"made": self.tiles_made, "total": self.tiles},
        }


def optimize_map(
    path: Path, *, control: Path | None = None, workers: int = 0, scheduler: str = "", progress: Progress = silent
) -> OptimizeReport:
    rows, report = read_control_file(control) if control else None, OptimizeReport()
    with keeping_up(path, Config(), progress, workers, scheduler) as upkeep:
        folder = upkeep.folder
        finish_live_drives(upkeep)
        if any(record.movable for record in folder.drives().values()):
            upkeep.update()
            report.joined = join_aside(upkeep)
            upkeep.update()
            _Optimizer(upkeep, report).optimize(Control.of(folder, rows))
            upkeep.update()
        else:  # A map of an older format stays in it.
            folder = MapFolder.open(folder.path)
            Control.of(folder, rows).check_unwanted()
        report.site, report.drives = read_site(folder), examine_drives(folder, upkeep.run)
    report.pieces_made, report.tiles_made, report.tiles = upkeep.pieces_made, upkeep.tiles_made, len(folder.keys())
    return report


class _Optimizer:
    def __init__(self, upkeep: Upkeep, report: OptimizeReport) -> None:
        self._upkeep, self._folder, self._report = upkeep, upkeep.folder, report
        self._records = self._folder.merged()
        self._visits = {drive: Visit(self._folder, drive, one) for drive, one in self._records.items() if one.movable}
        self._links = {drive: read_links(self._folder, drive, self._records) for drive in self._visits}
        self._ways = {drive: visit.way() for drive, visit in self._visits.items()}

    def optimize(self, control: Control) -> None:
        self._report.moves = dict.fromkeys(self._ways, Move())
        inputs = digest(map_digest(self._records), control.inputs)
        if self._ways and inputs != read_site(self._folder).solved:
            self._measure()
            self._upkeep.progress("Placing the drives", 0, 1)
            ways, links, false = site_graph.vet(self._ways, [one for own in self._links.values() for one in own])
            free = len(self._ways) == len(self._records)
            ways, points, found = control.tie(self._ways, site_graph.place(ways, links), links, free=free)
            self._store(ways, control, Site(inputs, points, [*self._of_false(false, ways), *found]))
        self._report.links = sum(map(len, self._links.values()))

    def _measure(self) -> None:
        """Each piece on the passes before it. Drives that cannot move count as the first."""
        known = {(one.drive, one.piece, one.source) for own in self._links.values() for one in own}
        pairs = [
            (piece, other) for piece, other in self._pairs() if (piece.drive, piece.index, _name(other)) not in known
        ]
        found = self._upkeep.run(linking.match_pass, ((self._visits[pair[0].drive], *pair) for pair in pairs))
        for done, ((piece, other), matches) in enumerate(zip(pairs, found, strict=True), 1):
            if len(matches) >= linking.LEAST_MATCHES:
                link = linking.link_of(piece, other, linking.thinned(matches), self._ways, self._records)
                self._links[piece.drive].append(replace(link, source=_name(other)))
            self._upkeep.progress("Linking", done, len(pairs))

    def _pairs(self) -> Iterator[tuple[Piece, list[Piece]]]:
        earlier: list[Piece] = []
        by_tile: dict[tuple[int, int], list[int]] = {}
        for drive in sorted(self._records, key=lambda one: one in self._ways):
            for piece in self._folder.pieces(drive):
                if drive in self._ways:
                    near = (earlier[k] for k in sorted({k for key in piece.blocks for k in by_tile.get(key, ())}))
                    others = (one for one in near if linking.is_another_pass(one, piece, self._ways[drive]))
                    passes = linking.passes_over(piece, others)
                    yield from ((piece, other) for other in passes)
                for key in piece.blocks:
                    by_tile.setdefault(key, []).append(len(earlier))
                earlier.append(piece)

    def _of_false(self, links: Sequence[Link], ways: dict[str, Way]) -> Iterator[Finding]:
        for link in links:
            ours = ways[link.drive].placed(link.times[0]).position
            metres = np.median(np.linalg.norm(site_graph.found_poses(link, ways).position - ours, axis=1))
            other = self._records[link.other].name if link.other else "a drive that cannot move"
            names = {"drive": self._records[link.drive].name, "other": other}
            yield Finding.of(Kind.FALSE_LINK, None, ours[len(ours) // 2, :2], metres=metres, **names)

    def _store(self, ways: dict[str, Way], control: Control, site: Site) -> None:
        folder, first = self._folder, next(iter(ways.values()))
        description = replace(folder.description, georeference=control.georeference)
        if np.hypot(*(first.poses.xy[0] - next(iter(self._ways.values())).poses.xy[0])) > _DISPLAYED:
            description = replace(description, display_origin=display_origin(first.poses.xy[0]))
        with folder.change() as draft:
            MapFolder(draft.path, description).save()
            write_site(draft, site)
            for drive, way in ways.items():
                before, record = self._ways[drive], self._records[drive]
                if self._links[drive]:
                    write_links(draft, drive, self._links[drive])
                if (name := way.placement.digest()) != record.placement:
                    draft.save_placement(drive, way.placement)
                    draft.save_drive(drive, replace(record, placement=name, findings=with_places(record, before, way)))
                    save_poses(draft, drive, way.rows, way.placement)
                    moves = way.moves_from(before)
                    self._report.moves[drive] = Move(
                        round(float(np.sqrt(np.mean(moves**2))), 3), round(float(moves.max()), 3)
                    )
        folder.description = description


def _name(other: Sequence[Piece]) -> str:
    return f"{other[0].drive}/{other[0].index}-{other[-1].index}"
