"""A mended stretch joined to the live drive before it, and laid on whatever earlier ground it comes to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ground_refl_ros.config import load_config
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement import seams
from ground_refl_ros.refinement.keyframes import primary_sensor
from ground_refl_ros.refinement.ways import Way
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.store import files, returns
from ground_refl_ros.store.folder import MapFolder, move
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import ASIDE, DriveRecord
from ground_refl_ros.store.site import stored_links, versions_of, write_links
from ground_refl_ros.workflows import linking
from ground_refl_ros.workflows.accumulation import remake_pieces
from ground_refl_ros.workflows.checking import Checked
from ground_refl_ros.workflows.examination import examined
from ground_refl_ros.workflows.learning import save_settings
from ground_refl_ros.workflows.linking import NO_MATCHES, Visit
from ground_refl_ros.workflows.placing import WHY_ASIDE, Placer, agrees
from ground_refl_ros.workflows.sharpness import Fullest, Sharpness, height_apart, measure_against
from ground_refl_ros.workflows.upkeep import Upkeep, save_poses

_SAME_TILES = 3.0  # metres by which a piece may be off and still tell which earlier ones it shares ground with
# Of several findings of such a kind, the one for which this is greatest stands for the drive.
_TELLING: dict[Kind, Callable[[Mapping[str, Any]], float]] = {
    Kind.POSES_MOVED: lambda facts: facts["most"],
    Kind.RESHAPED: lambda facts: facts["metres"],
    Kind.NOT_SHOWN: lambda facts: -len(facts["names"]),
}


@dataclass
class Extension:
    """All that the drive has from the piece `first` on, which begins so many `seconds` into it, is replaced."""

    upkeep: Upkeep
    drive: str
    before: DriveRecord
    first: int
    seconds: float
    checked: Checked  # the stretch
    own: DriveRecord  # as if the stretch were all of the drive

    def __post_init__(self) -> None:
        self._folder, self._source = self.upkeep.folder, self.checked.trial.folder
        self._seam = self.before.stamp + self.seconds
        self._kept = [piece for piece in self._folder.pieces(self.drive) if piece.index < self.first]
        self._links = [one for one in stored_links(self._folder, self.drive) if one.piece < self.first]
        self._reposed = False  # whether the stretch's returns have other poses than its pieces were made from

    def write(self, draft: MapFolder) -> tuple[DriveRecord, Sharpness]:
        """The record, and how the stretch agrees with other drives."""
        way = seams.laid(self._joined(), self._seam + seams.HELD)
        record = replace(self.own, state=self.before.state, findings=self._findings())
        record, way, matches = self._offered(record, way)
        passes = self._passes(way) if record.state != ASIDE else {}
        if not len(matches) and self._may_lie_off(way, passes):
            matches = self._matched(record, way, [index for index, earlier in passes.items() if earlier])
        if len(matches):
            way = self._laid_on(way, matches, passes, record)

        pieces, since = self._write_pieces(way.placement, draft)
        others = {one.path: one for earlier in passes.values() for one in earlier if one.drive != self.drive}
        shared = measure_against(pieces[len(self._kept) :], Fullest().add(others.values()), draft.resolution)
        sweeps, digest = sum(piece.facts.sweeps for piece in pieces), way.placement.digest()
        record = replace(record, pieces=len(pieces), sweeps=sweeps, accuracy=way.accuracy.tolist(), placement=digest)
        past = [one for one in record.findings if one.kind in (Kind.BLURRED, Kind.DISAGREES)]
        record = replace(record, findings=_merged(past, examined(record, pieces, self.checked.sharpness, shared)))
        self._write_poses(way, since, draft)
        save_settings(draft, self.drive, record)
        records = {**self._folder.drives(), self.drive: record}
        links = (replace(one, versions=versions_of(records, one.drive, one.other)) for one in self._links)
        write_links(draft, self.drive, links)
        return record, shared

    def _joined(self) -> Way:
        """The whole drive. The stretch's returns are given poses that go on from those before them."""
        source, drive, sensor = self._source, self.drive, primary_sensor(self.checked.trial.drive)
        old, rows = Visit(self._folder, drive, self.before).way(), returns.own_poses(source, drive)
        # Where all the sensors sit together moves the body and not the ground, so the body stays as it first was.
        mounts = (returns.read_mounts(self._folder.returns_file(drive, one.index)) for one in reversed(self._kept))
        mount = next((one[sensor.slot] for one in mounts if sensor.slot in one), Pose(sensor.mount))
        to_body = Pose(sensor.mount).compose(mount.inverse())
        rows[:, 1:] = Pose.from_columns(rows[:, 1:]).compose(to_body).columns()
        no_north = any(one.kind is Kind.NO_NORTH for one in self.own.findings)
        accuracy = np.array([] if no_north else self.own.accuracy).reshape(-1, 3)
        new = seams.joined(old, Way(rows, Placement(), accuracy), self._seam)

        def reposed(times: Array, poses: Pose) -> Pose:
            return new.placement.apply(times, poses.compose(to_body))

        self._reposed = bool(new.placement.digest()) or not np.allclose(to_body.matrix, IDENTITY.matrix, atol=1e-6)
        for index in source.returns_indices(drive) if self._reposed else ():
            returns.repose(source.returns_file(drive, index), reposed, to_body.inverse())
        way = seams.extended(old, new, self._seam)
        files.write_poses(way.rows[way.rows[:, 0] >= self._seam], source.returns_path(drive) / returns.OWN)
        return way

    def _findings(self) -> list[Finding]:
        """The stretch's of its own seconds, with the drive's of those before."""
        anew = (Kind.MOUNT, Kind.CLOCK)
        old = [one for one in self.before.findings if not (one.kind in anew or (one.span or [0])[0] >= self.seconds)]
        new = [one for one in self.own.findings if one.kind is not Kind.NO_NORTH]
        return _merged(old, [one for one in new if one.span is None or one.span[1] >= self.seconds])

    def _offered(self, record: DriveRecord, way: Way) -> tuple[DriveRecord, Way, Array]:
        """Until the drive is tied to another, each stretch is offered to the map as a recording would be."""
        tied = any(one.other != self.drive for one in self._links)
        if tied or any(one.kind is Kind.CONTRADICTS_MAP for one in record.findings):
            return record, way, NO_MATCHES
        config = load_config(overrides={**record.settings, "localization.initial_pose": []})
        placed = Placer(
            self.upkeep, self._source, self.drive, replace(self.own, findings=[]), config, live=True
        ).place()
        findings = _merged([one for one in record.findings if one.kind not in WHY_ASIDE], placed.record.findings)
        if not np.array_equal(placed.placement.frame.matrix, IDENTITY.matrix):
            way = way.moved(placed.placement.frame)
            way = way if placed.record.accuracy else replace(way, accuracy=np.zeros((0, 3)))
        return replace(record, state=placed.record.state, findings=findings), way, placed.matches

    def _passes(self, way: Way) -> dict[int, list[Piece]]:
        """For each piece of the stretch, the earlier ones that share its tiles."""
        pieces = self._source.pieces(self.drive)
        marks = np.array([row for piece in pieces for row in piece.facts.way])
        if np.linalg.norm(way.placed(marks[:, 0]).xy - marks[:, 1:], axis=1).max() > _SAME_TILES:
            pieces = self._remade(way.placement)
        catalog = self.upkeep.catalog
        catalog.index()
        near = catalog.pieces_near({key for piece in pieces for key in piece.blocks})
        earlier = [one for one in near if one.drive != self.drive] + self._kept
        passes = {one.index: [other for other in earlier if linking.is_another_pass(other, one, way)] for one in pieces}
        return {one.index: passes[one.index] if linking.passes_over(one, passes[one.index]) else [] for one in pieces}

    def _may_lie_off(self, way: Way, passes: dict[int, list[Piece]]) -> bool:
        if self.own.settings.get("mapping.refine") == "never" or not any(passes.values()):
            return False
        if self._reposed or way.placement.digest() or self.checked.trial.drive.refined:
            return True
        pieces = self._source.pieces(self.drive)
        fullest = Fullest().add(one for earlier in passes.values() for one in earlier)
        return not agrees(measure_against(pieces, fullest, self._folder.resolution), height_apart(pieces, fullest))

    def _matched(self, record: DriveRecord, way: Way, indices: Sequence[int]) -> Array:
        self._source.save_placement(self.drive, way.placement)
        visit = Visit(self._source, self.drive, replace(record, placement=way.placement.digest()))
        ground = self.upkeep.ground(self._folder.refining_path(self.drive) / "ground")
        found = [linking.find_matches(visit, run, ground, sparing=True) for run in linking.runs_of(indices)]
        return linking.plausible(way, np.vstack([NO_MATCHES, *found]))

    def _laid_on(self, way: Way, matches: Array, passes: dict[int, list[Piece]], record: DriveRecord) -> Way:
        """The drive bends from where it was last tied down, which for a loop that closes is where that began."""
        ties = [one.times[0].max() for one in self._links]
        records = {**self._folder.drives(), self.drive: record}
        pieces = [(piece, passes.get(piece.index, [])) for piece in self._source.pieces(self.drive)]
        links = linking.links_of(pieces, matches, way, self._folder, records)
        ties += [one.times[1].max() for one in links if one.other == self.drive]
        since = max(ties, default=-np.inf)
        if since > self._seam - 2 * seams.HELD:
            since = self._seam + seams.HELD
        self._links += links
        return seams.laid(way, since, linking.to_the_map(self.drive, way, linking.thinned(matches)))

    def _remade(self, placement: Placement) -> list[Piece]:
        source = self._source
        stale = [one for one in source.pieces(self.drive) if self._reposed or _is_stale(one, placement)]
        wanted = [(self.drive, one.index, placement) for one in stale]
        remake_pieces(source, source, wanted, self.upkeep.run, self.upkeep.progress)
        self._reposed = False
        return source.pieces(self.drive)

    def _write_pieces(self, placement: Placement, draft: MapFolder) -> tuple[list[Piece], float]:
        """All that the drive now has, and the time from which any has changed."""
        self._remade(placement)
        move(self._source.pieces_path(self.drive), draft.pieces_path(self.drive))
        stale = [one for one in self._kept if _is_stale(one, placement)]
        wanted = [(self.drive, one.index, placement) for one in stale]
        remake_pieces(self._folder, draft, wanted, self.upkeep.run, self.upkeep.progress)
        pieces = {piece.index: piece for piece in [*self._kept, *draft.pieces(self.drive)]}
        since = -np.inf if stale[:1] == self._kept[:1] else min([self._seam, *(one.facts.span[0] for one in stale)])
        return [pieces[index] for index in sorted(pieces)], since

    def _write_poses(self, way: Way, since: float, draft: MapFolder) -> None:
        drive, old, new = self.drive, self._folder.returns_path(self.drive), draft.returns_path(self.drive)
        move(self._source.returns_path(drive), new)
        if (old / returns.OWN).exists():
            files.write_poses(way.rows[way.rows[:, 0] >= self._seam], new / returns.OWN, after=old / returns.OWN)
        else:
            files.write_poses(way.rows, new / returns.OWN)
        if (old / returns.GIVEN).exists() and (new / returns.GIVEN).exists():
            files.write_poses(np.loadtxt(new / returns.GIVEN, ndmin=2), new / returns.GIVEN, after=old / returns.GIVEN)
        after = path if (path := self._folder.poses_path(drive)).exists() else None
        save_poses(draft, drive, way.rows[way.rows[:, 0] >= since] if after else way.rows, way.placement, after)
        if way.placement.digest():
            draft.save_placement(drive, way.placement)


def _is_stale(piece: Piece, placement: Placement) -> bool:
    return piece.facts.placement != placement.digest(piece.facts.span)


def _merged(old: Sequence[Finding], new: Sequence[Finding]) -> list[Finding]:
    """Those that name no time are said once."""
    merged: dict[object, Finding] = {}
    for one in [*old, *new]:
        name = one.kind if one.kind in _TELLING else (one.kind, one.span, one.facts.get("frame"), one.facts.get("text"))
        telling = _TELLING.get(one.kind)
        if name not in merged or (telling and telling(one.facts) > telling(merged[name].facts)):
            merged[name] = one
    return list(merged.values())
