"""Where a stored drive fits other ground, as the localizer finds it: on a map's tiles, or on one other pass."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Localization
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.localization.states import TRACKING
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.refinement.ways import NODE, REACH, Way
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.catalog import Plan
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.legs import Leg, blocks_by_tile
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.store.returns import own_poses, read_returns
from ground_refl_ros.store.site import Link, versions_of
from ground_refl_ros.workflows.accumulation import placed
from ground_refl_ros.workflows.reconstruction import compare_lasers, save_tile
from ground_refl_ros.workflows.sharpness import LEAST_ENTRIES

LEAST_MATCHES = 3  # revolutions
NO_MATCHES = np.zeros((0, 11))
_LOOP = 50.0  # metres that a drive must go before its own earlier ground is another pass
_FLOOR = np.array([0.015, 0.015, 1e-3])  # metres and radians: what all the matches on one piece of ground share
_SAMPLES, _LEAST_SAMPLES = 400, 30  # returns of a sweep that are held against the other's heights
_ROUGHNESS, _TILT = 0.03, 0.02  # metres of those; radians by which two drives may differ


@dataclass(frozen=True)
class Visit:
    """A drive whose returns are stored, in the map or beside it."""

    folder: MapFolder
    drive: str
    record: DriveRecord

    def way(self) -> Way:
        accuracy = np.array(self.record.accuracy).reshape(-1, 3)
        return Way(own_poses(self.folder, self.drive), self.placement, accuracy)

    @property
    def placement(self) -> Placement:
        return self.folder.placement(self.drive, self.record)


def find_matches(
    visit: Visit,
    indices: Sequence[int],
    ground: MapFolder,
    settings: Localization | None = None,
    progress: Progress = silent,
    *,
    sparing: bool = False,
) -> Array:
    """For each revolution whose place is confirmed: t, the move from the drive's own frame, and sigmas as in a `Link`.

    Without settings it is looked for only near where it lies. If `sparing`, its sensors take turns.
    """
    placement, rows = visit.placement, []
    sensors = len(visit.record.sensors)
    localizer = Localizer(ground, settings or Localization(), sensors, anywhere=bool(settings))
    for done, index in enumerate(indices, 1):
        for sweep in read_returns(visit.folder.returns_file(visit.drive, index), sensors if sparing else 1):
            estimate = localizer.add(points := placed(sweep, placement))
            if estimate and estimate.state == TRACKING and (move := _move(estimate, points, localizer)):
                from_own = move.compose(points.pose).compose(sweep.poses[-1].inverse())
                rows.append([points.stamp, *from_own.columns(), *_sigmas(estimate)])
        progress("Localizing", done, len(indices))
    localizer.stop_seeking()
    return np.array(rows).reshape(-1, 11)


def _move(estimate: Estimate, points: GroundPoints, localizer: Localizer) -> Pose | None:
    """The localizer's, and the rise and tilt that lay this sweep's ground on the other's."""
    planar = estimate.pose.compose(estimate.ins.inverse())
    xyz = planar.apply(points.xyz[:: len(points.xyz) // _SAMPLES | 1])
    levers, rises = xyz[:, :2] - estimate.pose.xy, localizer.heights(xyz[:, :2]) - xyz[:, 2]
    known = np.isfinite(rises) & (np.hypot(*levers.T) < REACH)
    if known.sum() < _LEAST_SAMPLES:
        return None
    slopes, rises = np.column_stack([np.ones(len(rises)), levers[:, 1], -levers[:, 0]])[known], rises[known]
    plane = np.array([np.median(rises), 0, 0])
    for scale in (8, 4, 2, 1):
        weighted = slopes.T / (1 + ((rises - slopes @ plane) / (scale * _ROUGHNESS)) ** 2)
        plane = np.linalg.solve(weighted @ slopes + np.diag([0, 1, 1]) * (_ROUGHNESS / _TILT) ** 2, weighted @ rises)
    return estimate.pose.nudged(np.array([0, 0, *plane, 0])).compose(estimate.ins.inverse())


def _sigmas(estimate: Estimate) -> Array:
    axes = Pose.turned(estimate.pose.heading()).rotation
    sigmas: Array = np.sqrt(np.diag(axes.T @ estimate.covariance @ axes) + _FLOOR**2)
    return sigmas


def runs_of(indices: Sequence[int]) -> list[list[int]]:
    """Of pieces that follow each other."""
    return [run.tolist() for run in np.split(np.array(indices), np.flatnonzero(np.diff(indices) > 1) + 1) if len(run)]


def plausible(way: Way, matches: Array) -> Array:
    """In rising time, less those that the drive's shape rules out. None, if there are too few."""
    if len(matches) < LEAST_MATCHES:
        return NO_MATCHES
    matches = matches[np.argsort(matches[:, 0], kind="stable")]
    kept: Array = matches[way.can_pass_through(matches[:, 0], matched_poses(way, matches))]
    return kept


def within(piece: Piece, matches: Array) -> Array:
    first, last = piece.facts.span
    own: Array = matches[(first < matches[:, 0] + 1e-3) & (matches[:, 0] - 1e-3 < last)]
    return own


def thinned(matches: Array) -> Array:
    """The surest for each node, in rising time. Neighbouring revolutions share their errors."""
    matches = matches[np.argsort(matches[:, 8] + matches[:, 9], kind="stable")]
    some: Array = matches[np.unique(matches[:, 0] // NODE, return_index=True)[1]]
    return some


def matched_poses(way: Way, matches: Array) -> Pose:
    return Pose.from_columns(matches[:, 1:8]).compose(way.own(matches[:, 0]))


def to_the_map(drive: str, way: Way, matches: Array) -> Link:
    times = matches[:, [0, 0]]
    return Link(drive, 0, "", "", "", np.column_stack([times, matched_poses(way, matches).columns(), matches[:, 8:]]))


def link_of(
    piece: Piece, other: Sequence[Piece], matches: Array, ways: Mapping[str, Way], records: Mapping[str, DriveRecord]
) -> Link:
    """Each match is tied to where the other pass was nearest. A drive that has no way cannot move."""
    name, rows = other[0].drive, to_the_map(piece.drive, ways[piece.drive], matches).rows
    if (way := ways.get(name)) is not None:
        first, last = way.node_at(np.array([other[0].facts.span[0], other[-1].facts.span[1]]))
        found = Pose.from_columns(rows[:, 2:9])
        nodes = first + np.linalg.norm(found.xy[:, None] - way.poses.xy[first : last + 1], axis=2).argmin(axis=1)
        rows[:, 1], rows[:, 2:9] = way.nodes[nodes], way.poses[nodes].between(found).columns()
    name = name if way else ""
    return Link(piece.drive, piece.index, name, versions_of(records, piece.drive, name), "", rows.round(7))


def links_of(
    pieces: Iterable[tuple[Piece, Sequence[Piece]]],
    matches: Array,
    way: Way,
    folder: MapFolder,
    records: Mapping[str, DriveRecord],
) -> list[Link]:
    """Each piece comes with earlier ones in the map. Its matches are tied to the first of their passes over it."""
    ways, links = dict[str, Way](), []
    for piece, earlier in pieces:
        if len(own := within(piece, matches)) and (passes := passes_over(piece, earlier)):
            ways[piece.drive] = way
            if (name := passes[0][0].drive) not in ways and records[name].movable:
                ways[name] = Visit(folder, name, records[name]).way()
            links.append(link_of(piece, passes[0], thinned(own), ways, records))
    return links


def is_another_pass(other: Piece, piece: Piece, way: Way) -> bool:
    """`way` is that of the piece's drive."""
    times = np.array([other.facts.span[1], piece.facts.span[0]])
    return other.drive != piece.drive or bool(np.ptp(way.travelled(times)) > _LOOP)


def passes_over(piece: Piece, earlier: Iterable[Piece]) -> list[list[Piece]]:
    """Runs of earlier pieces that saw its ground: for each tile, the first and the last of those that saw it well."""
    passes: list[list[Piece]] = []
    for other in earlier:
        follows = other.drive == piece.drive and piece.index - other.index < 2
        if not follows and any(key in piece.blocks and block.inside for key, block in other.blocks.items()):
            if passes and (passes[-1][-1].drive, passes[-1][-1].index + 1) == (other.drive, other.index):
                passes[-1].append(other)
            else:
                passes.append([other])
    chosen = set()
    for key, block in piece.blocks.items():
        seen = [sum(other.blocks[key].entries for other in one if key in other.blocks) for one in passes]
        shared = np.minimum(seen, block.entries)
        if len(good := np.flatnonzero(shared > max(shared.max(initial=0) / 2, LEAST_ENTRIES))):
            chosen |= {good[0], good[-1]}
    return [passes[k] for k in sorted(chosen)]


def match_pass(visit: Visit, piece: Piece, other: Sequence[Piece]) -> Array:
    """On tiles that are made from that pass alone."""
    leg, by_tile = Leg.of(other), blocks_by_tile(other)
    lasers = {leg.name: compare_lasers(leg, "fused")}
    with tempfile.TemporaryDirectory(prefix="ground-refl-") as scratch:
        ground = MapFolder(Path(scratch), replace(visit.folder.description, method="fused"))
        for key in _around(piece.blocks) & by_tile.keys():
            save_tile(Plan(key, {leg.name: by_tile[key]}, ""), lasers, ground)
        return find_matches(visit, [piece.index], ground)


def _around(keys: Iterable[Key]) -> set[Key]:
    return {(x + dx, y + dy) for x, y in keys for dx, dy in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))}
