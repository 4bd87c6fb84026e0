"""All that a map derives from its drives, brought up to date: first the stale pieces, and then the stale tiles."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import MapError
from ground_refl_ros.jobs import Runner, in_turn
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store import files
from ground_refl_ros.store.catalog import Catalog, Plan, source_of
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.locks import SOLVER, WRITER, locked
from ground_refl_ros.store.pieces import read_piece
from ground_refl_ros.store.place_index import update_index
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import Summary
from ground_refl_ros.store.returns import own_poses
from ground_refl_ros.workflows.accumulation import remake_pieces
from ground_refl_ros.workflows.ground import CurrentMap
from ground_refl_ros.workflows.reconstruction import Reconstructor
from ground_refl_ros.workflows.workers import runner


@dataclass
class Upkeep:
    """The caller holds both locks."""

    folder: MapFolder
    run: Runner = in_turn
    progress: Progress = silent
    pieces_made: int = 0
    tiles_made: int = 0
    _reconstructor: Reconstructor = field(init=False)

    def __post_init__(self) -> None:
        self._reconstructor = Reconstructor(self.folder, self.run)

    @property
    def catalog(self) -> Catalog:
        return self._reconstructor.catalog

    def update(self) -> None:
        self.update_pieces()
        self.update_tiles()

    def update_pieces(self, *, everything: bool = False) -> None:
        folder = self.folder
        stale = list(stale_pieces(folder, everything=everything))
        remake_pieces(folder, folder, stale, self.run, self.progress)
        self.pieces_made += len(stale)
        for drive, record in folder.merged().items():
            if not folder.poses_path(drive).exists() and folder.returns_indices(drive):
                save_poses(folder, drive, own_poses(folder, drive), folder.placement(drive, record))

    def remake_missing(self, drive: str) -> None:
        """The pieces of a drive that is kept aside."""
        folder = self.folder
        missing = [index for index in folder.returns_indices(drive) if not folder.piece_path(drive, index).exists()]
        remake_pieces(folder, folder, [(drive, index, Placement()) for index in missing], self.run, self.progress)

    @property
    def reconstructor(self) -> Reconstructor:
        return self._reconstructor

    def ground(self, scratch: Path) -> CurrentMap:
        return CurrentMap(self._reconstructor, scratch)

    def update_tiles(self, *, everything: bool = False) -> None:
        plans = self.plan_tiles(everything=everything)
        for done, _ in enumerate(self._reconstructor.save(plans), 1):
            self.progress("Reconstructing", done, len(plans))
        self.tiles_made += len(plans)
        self.drop_tiles(self.folder.keys())
        self.save_summaries()

    def plan_tiles(self, *, everything: bool = False) -> list[Plan]:
        """A drive's summary names all the tiles that it may be in, and is whole only once they are made."""
        catalog = self.catalog
        catalog.refresh(whole=everything)
        for drive in catalog.changed_drives() & catalog.summaries.keys():
            before, after = catalog.stored.get(drive, Summary()), catalog.summaries[drive]
            if (marked := replace(before, source="", margins=before.margins | after.keys)) != before:
                self.folder.save_summary(drive, marked)
        return list(catalog.plans.values()) if everything else catalog.stale()

    def drop_tiles(self, keys: Iterable[Key]) -> set[Key]:
        """Those of these that no drive has any more."""
        dropped = set(keys) - self.catalog.tiles
        for key in dropped:
            self.folder.tile_path(key).unlink(missing_ok=True)
        return dropped

    def save_summaries(self) -> None:
        """Once all the tiles that were planned are made. The index of places goes with them."""
        catalog, summaries = self.catalog, self._reconstructor.summaries()
        changed = catalog.changed_drives()
        for drive in sorted(catalog.stored.keys() | summaries.keys()):
            if drive in changed or summaries.get(drive) != catalog.stored.get(drive):
                self.folder.save_summary(drive, summaries.get(drive))
        update_index(self.folder, self.run)


def stale_pieces(folder: MapFolder, *, everything: bool = False) -> Iterator[tuple[str, int, Placement]]:
    """Those that are missing, or were made for another placement. Only changed drives are read, unless `everything`."""
    summaries = folder.summaries()
    for drive, record in folder.merged().items():
        if everything or summaries.get(drive, Summary()).source != source_of(folder, drive, record):
            placement = folder.placement(drive, record)
            for index in folder.returns_indices(drive):
                with suppress(MapError):
                    facts = read_piece(folder.piece_path(drive, index)).facts
                    if facts.placement == placement.digest(facts.span):
                        continue
                yield drive, index, placement


def save_poses(folder: MapFolder, drive: str, own: Array, placement: Placement, after: Path | None = None) -> None:
    poses = placement.apply(own[:, 0], Pose.from_columns(own[:, 1:]))
    files.write_poses(np.column_stack([own[:, 0], poses.columns()]), folder.poses_path(drive), after)


@contextmanager
def writing(path: Path, workers: int = 0, scheduler: str = "") -> Iterator[Runner]:
    """Holds both locks, and has cleared up after a run that was killed."""
    with runner(workers, scheduler) as run, locked(path, WRITER), locked(path, SOLVER):
        if found := MapFolder.find(path):
            found.finish_change()
            found.sweep_up()
        yield run


@contextmanager
def keeping_up(
    path: Path, config: Config, progress: Progress, workers: int = 0, scheduler: str = ""
) -> Iterator[Upkeep]:
    """Of a map that is there, as these settings will leave it."""
    MapFolder.open(path := path.absolute())
    with writing(path, workers, scheduler) as run:
        found = MapFolder.open(path)
        yield Upkeep(MapFolder.for_writing(path, found, config, found.description.georeference), run, progress)
