"""What a drive's own pieces say is wrong with it, whoever made them."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ground_refl_ros.errors import log
from ground_refl_ros.findings import PROBLEM, WARNING, Finding, Kind, at_level
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.sensing.lacks import find_holes
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.workflows.accumulation import dropped_sweeps
from ground_refl_ros.workflows.sharpness import Sharpness

KINDS = (Kind.FEW_LEFT_OUT, Kind.LEFT_OUT, Kind.HOLE, Kind.DAMAGED, Kind.STANDING, Kind.BLURRED, Kind.DISAGREES)
_FEW, _ENDS = 0.02, 4  # sweeps that may be left out: a share, or else those at the ends that poses often miss
_STANDING = 2.0  # metres, within which the lasers' rings do not fill the ground between them


def examined(record: DriveRecord, pieces: Sequence[Piece], own: Sharpness, shared: Sharpness) -> list[Finding]:
    """The record's findings, with these kinds found anew. `shared` is the agreement with the drives before it."""
    kept = [one for one in record.findings if one.kind not in KINDS]
    way = way_of(pieces) - [record.stamp, 0, 0]
    lost = [one.span for one in kept if one.kind is Kind.ODOMETRY_LOST and one.span]
    found = [*_left_out(pieces, explained=bool(lost)), *_holes(way, record.seconds, lost)]
    damage = dict.fromkeys(line for piece in pieces for line in piece.facts.warnings)
    found += [Finding.of(Kind.DAMAGED, text=line) for line in damage]
    if stands_still(pieces):
        found.append(Finding.of(Kind.STANDING, metres=_extent(way)))
    elif own.surely_blurred:
        worst = own.worst(1)[0]
        piece = next(one for one in pieces if one.path.stem == worst.piece)
        times = way_of([piece])[:, 0] - record.stamp if piece.facts.way else [0.0, record.seconds]
        value = own.value if own.blurred else max(worst.agreement.sharpness, 0.0)
        found.append(Finding.of(Kind.BLURRED, (max(min(times), 0.0), max(times)), worst.place, sharpness=value))
    if shared.blurred and not any(one.kind in (Kind.FITS_NOWHERE, Kind.NOT_ALIGNED) for one in kept):
        found.append(Finding.of(Kind.DISAGREES, place=shared.worst(1)[0].place, sharpness=shared.value))
    return kept + found


def warn_of(drive: Drive, findings: Iterable[Finding]) -> None:
    """Reading the recording has warned of its damage, and of the sweeps that it left out."""
    for one in at_level(findings, WARNING, PROBLEM):
        if one.kind not in (Kind.DAMAGED, Kind.LEFT_OUT):
            log.warning("%s: %s", drive.bag.path, one.advice)


def way_of(pieces: Sequence[Piece]) -> Array:
    """Rows of stamp, x and y, in rising time. Pieces of earlier releases have none."""
    rows = np.array([row for piece in pieces for row in piece.facts.way]).reshape(-1, 3)
    return rows[np.argsort(rows[:, 0])]


def stands_still(pieces: Sequence[Piece]) -> bool:
    return all(piece.facts.way or not piece.facts.sweeps for piece in pieces) and _extent(way_of(pieces)) < _STANDING


def _extent(way: Array) -> float:
    return float(np.hypot(*np.ptp(way[:, 1:], axis=0))) if len(way) else np.inf


def _left_out(pieces: Sequence[Piece], *, explained: bool) -> Iterator[Finding]:
    if not (dropped := dropped_sweeps(pieces)):
        return
    count, reason = dropped.total(), dropped.most_common(1)[0][0]
    total = count + sum(piece.facts.sweeps for piece in pieces)
    few = explained or count <= max(_FEW * total, _ENDS)
    yield Finding.of(Kind.FEW_LEFT_OUT if few else Kind.LEFT_OUT, count=count, total=total, reason=reason)


def _holes(way: Array, seconds: float, explained: Iterable[tuple[float, float]]) -> Iterator[Finding]:
    """A pause while the vehicle stands leaves none."""
    if len(way) < 2:
        return
    holes = find_holes(way[:, 0], 0.0, seconds)
    for start, end in explained:
        holes = holes[(holes[:, 1] < start) | (holes[:, 0] > end)]
    for span in holes:
        places = np.transpose([np.interp(span, way[:, 0], column) for column in way.T[1:]])
        at_an_end = span[0] < way[0, 0] or span[1] > way[-1, 0]
        if at_an_end or np.linalg.norm(places[1] - places[0]) > _STANDING:
            yield Finding.of(Kind.HOLE, span, places.mean(axis=0))
