"""A recording's scans, piece by piece, each piece's in a file of the workspace."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, groupby, islice, pairwise
from pathlib import Path
from queue import SimpleQueue

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.scans import RETURN, Scan, ScanGatherer
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.keyframes import primary_sensor
from ground_refl_ros.refinement.workspace import Slice, Workspace, kept
from ground_refl_ros.store.reuse import sweeps_while_storing


def scans_file(space: Workspace, piece: int) -> Path:
    return space.file(f"scans-{piece}")


def scans_of_pieces(drive: Drive, pieces: Sequence[int], space: Workspace) -> Generator[Iterator[Scan], None, None]:
    """Odometry takes one scan after the other. So that it need not wait, the first piece's come as they are made."""
    jobs = [(drive, piece, scans_file(space, piece)) for piece in pieces]
    if not pieces or scans_file(space, pieces[0]).exists():
        yield from map(_read, space.run(_gather, jobs))
        return
    handed, later = SimpleQueue[Scan | None](), space.run(_gather, jobs[1:])
    with ThreadPoolExecutor(1) as helper:
        first = helper.submit(_gather, *jobs[0], handed.put)
        first.add_done_callback(lambda _: handed.put(None))
        second = helper.submit(lambda: list(islice(later, 1)))  # That sets the other pieces' jobs going.
        yield _as_handed(handed, first)
    yield from map(_read, chain(second.result(), later))


def _as_handed(handed: SimpleQueue[Scan | None], gathering: Future[list[Slice]]) -> Iterator[Scan]:
    yield from iter(handed.get, None)
    gathering.result()  # Its error, if that is why the scans have ended.


def _read(scans: list[Slice]) -> Iterator[Scan]:
    return (Scan(one.read()) for one in scans)


def _gather(drive: Drive, piece: int, path: Path, hand_over: Callable[[Scan], None] = lambda scan: None) -> list[Slice]:
    """Each scan's rows in the file."""

    def returns() -> Array:
        parts = [np.zeros(0, np.uint8)]  # As bytes, because records would be copied field by field.
        for scan in _scans(drive, piece):
            hand_over(scan)
            parts.append(scan.returns.view(np.uint8))
        return np.concatenate(parts).view(RETURN)

    times = kept(path, returns)["time"]
    starts = np.flatnonzero(np.diff(times, prepend=np.nan) != 0).tolist()
    return [Slice(path, *rows) for rows in pairwise([*starts, len(times)])]


def _scans(drive: Drive, piece: int) -> Iterator[Scan]:
    """No two in a row have the same time, which is all that parts them in the file."""
    sensor = primary_sensor(drive)
    is_first_pass = drive.first_pass and drive.motion.by_lidar
    sweeps = sweeps_while_storing(drive, piece) if is_first_pass else drive.sweeps(piece, [sensor.topic])
    own = (sweep for sweep in sweeps if sweep.topic == sensor.topic)
    scans = filter(None, map(ScanGatherer(sensor.mount, drive.stamp).add, own))
    return (next(alike) for _, alike in groupby(scans, lambda scan: scan.time))
