"""What a drive's own pieces say is wrong with it, whoever made them."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ground_refl_ros.errors import log
from ground_refl_ros.findings import PROBLEM, WARNING, Finding, Kind, at_level
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.sensing.trajectory import find_holes
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.workflows.accumulation import dropped_sweeps
from ground_refl_ros.workflows.sharpness import Sharpness

_KINDS = (
    Kind.FEW_LEFT_OUT,
    Kind.LEFT_OUT,
    Kind.HOLE,
    Kind.DAMAGED,
    Kind.STANDING,
    Kind.BLURRED,
    Kind.UNREFINED,
    Kind.DISAGREES,
)
_FEW, _ENDS = 0.02, 4  # sweeps that may be left out: a share, or else those at the ends that poses often miss
_STANDING = 2.0  # metres, within which the lasers' rings do not fill the ground between them
_SKIPPED = 5.0  # times the usual way from one sweep to the next
_STOPPED, _STOP = 0.3, 1.0  # m/s, and seconds of that
_CHECKS = 8  # places of each kind at which the poses are held against the LiDAR


def examined(record: DriveRecord, pieces: Sequence[Piece], own: Sharpness, shared: Sharpness) -> list[Finding]:
    """The record's findings, with these kinds found anew. `shared` is the agreement with the drives before it."""
    found = [one for one in record.findings if one.kind not in _KINDS]
    found += _coverage(record, pieces, [one.span for one in found if one.kind is Kind.ODOMETRY_LOST and one.span])
    damage = dict.fromkeys(line for piece in pieces for line in piece.facts.warnings)
    found += [Finding.of(Kind.DAMAGED, text=line) for line in damage]
    found += _picture(record, pieces, own)
    if shared.blurred and not any(one.kind in (Kind.FITS_NOWHERE, Kind.NOT_ALIGNED) for one in found):
        found.append(Finding.of(Kind.DISAGREES, place=shared.worst(1)[0].place, sharpness=shared.value))
    return found


def of_the_unmended(record: DriveRecord, rough: Sharpness) -> Iterator[Finding]:
    """`rough` is the sharpness of the pieces that were made as the sweeps came."""
    span = record.mended or 0.0, record.seconds
    yield Finding.of(Kind.UNMENDED, span)
    if rough.surely_blurred:
        yield Finding.of(Kind.STILL_BLURRED, span, rough.worst(1)[0].place, sharpness=rough.value)


def stamps_in_doubt(pieces: Sequence[Piece], own: Sharpness) -> Array:
    """At which to check the poses. A sharp map vouches for them, but not at a stop, where they may have frozen."""
    way = _way(pieces)
    speeds = np.hypot(*np.diff(way[:, 1:], axis=0).T) / (np.diff(way[:, 0]) + 1e-9)
    runs = np.split(way[:-1, 0], np.flatnonzero(speeds >= _STOPPED))
    stopped = np.concatenate([[], *(run[1:] for run in runs if len(run) and np.ptp(run) > _STOP)])
    doubted = [stopped, way[:, 0]] if own.doubtful else [stopped]
    return np.unique(np.concatenate([one[:: len(one) // _CHECKS + 1] for one in doubted]))


def warn_of(drive: Drive, findings: Iterable[Finding]) -> None:
    """Reading the recording has warned of its damage, and of the sweeps that it left out."""
    for one in at_level(findings, WARNING, PROBLEM):
        if one.kind not in (Kind.DAMAGED, Kind.LEFT_OUT):
            log.warning("%s: %s", drive.bag.path, one.advice)


def _way(pieces: Sequence[Piece]) -> Array:
    """Rows of stamp, x and y, in rising time. Pieces of earlier releases have none."""
    rows = np.array([row for piece in pieces for row in piece.facts.way]).reshape(-1, 3)
    return rows[np.argsort(rows[:, 0])]


def _coverage(record: DriveRecord, pieces: Sequence[Piece], lost: Sequence[tuple[float, float]]) -> Iterator[Finding]:
    """`lost` are the spans that the odometry's own findings account for."""
    dropped, way = dropped_sweeps(pieces), _way(pieces) - [record.stamp, 0, 0]
    count = dropped.total()
    total = count + sum(piece.facts.sweeps for piece in pieces)
    many = count > max(_FEW * total, _ENDS) and not lost
    if count:
        kind = Kind.LEFT_OUT if many else Kind.FEW_LEFT_OUT
        yield Finding.of(kind, count=count, total=total, reason=dropped.most_common(1)[0][0])
    if len(way) < 2:
        return
    first, last = way[[0, -1], 0]
    usual = np.median(np.hypot(*np.diff(way[:, 1:], axis=0).T))  # Keyframes are even in their way, and not in time.
    for start, end in find_holes(way[:, 0], 0.0 if many else first, record.seconds if many else last):
        places = np.transpose([np.interp([start, end], way[:, 0], column) for column in way.T[1:]])
        moved = start < first or end > last or np.linalg.norm(places[1] - places[0]) > max(_STANDING, _SKIPPED * usual)
        if moved and all(end < span[0] or start > span[1] for span in lost):
            yield Finding.of(Kind.HOLE, (start, end), places.mean(axis=0))


def _picture(record: DriveRecord, pieces: Sequence[Piece], own: Sharpness) -> Iterator[Finding]:
    way = _way(pieces)
    whole = len(way) and all(piece.facts.way or not piece.facts.sweeps for piece in pieces)
    if whole and (metres := np.hypot(*np.ptp(way[:, 1:], axis=0))) < _STANDING:
        yield Finding.of(Kind.STANDING, metres=metres)
    elif own.surely_blurred:
        worst = own.worst(1)[0]
        times = _way([one for one in pieces if one.path.stem == worst.piece])[:, 0] - record.stamp
        span = times[[0, -1]].clip(0) if len(times) else (0.0, record.seconds)
        value = own.value if own.blurred else max(worst.agreement.sharpness, 0.0)
        yield Finding.of(Kind.BLURRED, span, worst.place, sharpness=value)
    elif own.poor and record.settings.get("mapping.refine") == "never":
        yield Finding.of(Kind.UNREFINED, sharpness=own.value)
