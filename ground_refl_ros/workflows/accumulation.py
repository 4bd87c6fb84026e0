"""A drive's returns and pieces, each written by one job: from its recording, and again from its returns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ground_refl_ros.errors import MapError
from ground_refl_ros.jobs import Runner
from ground_refl_ros.mapping.accumulator import Accumulator
from ground_refl_ros.mapping.sharpness import Meter
from ground_refl_ros.progress import Progress
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.sensing.sensor import GroundPoints, Returns, ground_points
from ground_refl_ros.store import pieces, returns
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import PieceFacts
from ground_refl_ros.store.reuse import reused

if TYPE_CHECKING:
    from ground_refl_ros.refinement.links import Links


@dataclass(frozen=True)
class Trial:
    """A drive with some poses, in a folder of its own that holds the returns and the pieces which they give."""

    drive: Drive
    folder: MapFolder
    odometry: "Links | None" = None  # if the poses come from it
    clock: float = 0.0  # seconds that have been added to the stamps of the poses that were given

    @property
    def pieces(self) -> list[Piece]:
        return self.folder.pieces(self.drive.identity)


class PieceMaker:
    def __init__(self, resolution: float) -> None:
        self._accumulator, self._meter = Accumulator(resolution), Meter()
        self._times: list[float] = []

    @property
    def sweeps(self) -> int:
        return self._accumulator.sweeps

    def add(self, points: GroundPoints) -> None:
        assert points.source is not None
        self._accumulator.add(points)
        self._meter.add(points)
        self._times += [points.source.stamp + end for end in points.source.span]

    def write(self, path: Path, facts: PieceFacts, placement: Placement) -> None:
        """`facts` are those of the recording."""
        span = float(min(self._times, default=0)), float(max(self._times, default=0))
        facts = replace(facts, sweeps=self.sweeps, agreements=self._meter.agreements(), way=self._accumulator.way)
        pieces.write_piece(path, self._accumulator.tiles(), replace(facts, span=span, placement=placement.digest(span)))


def placed(sweep: Returns, placement: Placement) -> GroundPoints:
    return ground_points(replace(sweep, poses=placement.apply(sweep.times, sweep.poses)))


def dropped_sweeps(written: Sequence[Piece]) -> Counter[str]:
    """By reason."""
    return sum((Counter[str](piece.facts.dropped) for piece in written), Counter[str]())


def accumulate(trials: Sequence[Trial], run: Runner, progress: Progress) -> None:
    """Read what is missing from the recordings."""
    jobs = []
    for trial in trials:
        drive, folder = trial.drive, trial.folder
        folder.path.mkdir(parents=True, exist_ok=True)
        there = (folder.returns_file, folder.piece_path)
        wanted = (k for k in drive.pieces() if drive.mapped is None or k in drive.mapped)
        jobs += [(drive, folder, k) for k in wanted if not all(one(drive.identity, k).exists() for one in there)]
    for done, _ in enumerate(run(read_piece, jobs), 1):
        progress("Accumulating", done, len(jobs))


def read_piece(drive: Drive, folder: MapFolder, index: int) -> None:
    _check_visible(folder)
    maker = PieceMaker(folder.resolution)
    if stored := reused(drive, index):
        sweeps, facts = stored
        for packed in sweeps:
            maker.add(ground_points(packed.unpacked()))
    else:
        sweeps, dropped = [], Counter[str]()
        for sweep in drive.intake(dropped).returns(drive.arrivals(dropped, range(index, index + 1))):
            packed, as_stored = returns.round_trip(sweep)
            sweeps.append(packed)
            maker.add(ground_points(as_stored))
        facts = PieceFacts(dropped=dict(dropped), warnings=drive.bag.warnings)
    returns.write_returns(folder.returns_file(drive.identity, index), sweeps, facts)
    maker.write(folder.piece_path(drive.identity, index), facts, Placement())


def remake_pieces(
    source: MapFolder, target: MapFolder, wanted: Sequence[tuple[str, int, Placement]], run: Runner, progress: Progress
) -> None:
    """From the returns in `source`. Each that is wanted is a drive, a piece's index and the drive's placement."""
    for done, _ in enumerate(run(_remake_piece, ((source, target, *one) for one in wanted)), 1):
        progress("Accumulating", done, len(wanted))


def _remake_piece(source: MapFolder, target: MapFolder, drive: str, index: int, placement: Placement) -> None:
    _check_visible(source)
    maker, path = PieceMaker(target.resolution), source.returns_file(drive, index)
    for sweep in returns.read_returns(path):
        maker.add(placed(sweep, placement))
    maker.write(target.piece_path(drive, index), returns.read_facts(path), placement)


def _check_visible(folder: MapFolder) -> None:
    if not folder.path.is_dir():
        raise MapError(
            f"a worker cannot see {folder.path}; every worker needs the map and the recordings at the same paths"
        )
