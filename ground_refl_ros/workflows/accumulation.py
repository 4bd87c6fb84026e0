"""A drive's pieces, each written by one job."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ground_refl_ros.errors import MapError
from ground_refl_ros.jobs import Runner
from ground_refl_ros.mapping.accumulator import Accumulator
from ground_refl_ros.mapping.sharpness import Meter
from ground_refl_ros.progress import Progress
from ground_refl_ros.recordings.drive import PIECE, Drive
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.store import pieces
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import PieceFacts

_SAME_END = SECOND // 20


def missing_pieces(folder: MapFolder, drive: Drive) -> list[int]:
    """A whole copy of a recording that was cut short or damaged brings the pieces that suffered."""

    def present(index: int) -> bool:
        with suppress(MapError):
            facts = pieces.read_piece(folder.piece_path(drive.identity, index)).facts
            lead, mended = facts.until - _until(drive, index), facts.warnings and not drive.bag.warnings
            whole = lead > _SAME_END or (lead > -_SAME_END and not mended)
            return bool(whole and facts.refined == drive.refined)
        return False

    return [index for index in drive.pieces() if not present(index)]


def dropped_sweeps(written: Sequence[pieces.Piece]) -> Counter[str]:
    """By reason."""
    return sum((Counter[str](piece.facts.dropped) for piece in written), Counter[str]())


def accumulate(folder: MapFolder, drives: Sequence[Drive], run: Runner, progress: Progress) -> None:
    """Write the pieces that are missing."""
    jobs = [(drive, folder, index) for drive in drives for index in missing_pieces(folder, drive)]
    for done, _ in enumerate(run(write_piece, jobs), 1):
        progress("Accumulating", done, len(jobs))


def write_piece(drive: Drive, folder: MapFolder, index: int) -> Path:
    if not folder.path.is_dir():
        raise MapError(
            f"a worker cannot see {folder.path}; every worker needs the map and the recordings at the same paths"
        )
    accumulator, meter, dropped = Accumulator(folder.resolution), Meter(), Counter[str]()
    for points in drive.ground_of_piece(index, dropped):
        accumulator.add(points)
        meter.add(points)
    facts = PieceFacts(
        sweeps=accumulator.sweeps,
        agreements=meter.agreements(),
        dropped=dict(dropped),
        until=_until(drive, index),
        warnings=drive.bag.warnings,
        refined=drive.refined,
        way=accumulator.way,
    )
    pieces.write_piece(path := folder.piece_path(drive.identity, index), accumulator.tiles(), facts)
    return path


def _until(drive: Drive, index: int) -> int:
    return min((index + 1) * PIECE, drive.bag.end + 1 - drive.start)
