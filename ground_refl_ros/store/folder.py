"""The map folder: its description, its drives and its tiles. docs/format.md describes the files."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ground_refl_ros.config import Config, Paper
from ground_refl_ros.errors import MapError, one_line
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.store import files
from ground_refl_ros.store.description import FORMAT, VERSION, Description, display_origin
from ground_refl_ros.store.pieces import Piece, read_piece
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import DriveRecord, Summary
from ground_refl_ros.store.tile_cache import TILES
from ground_refl_ros.store.tiles import Tile

SITE = "site.json"
_DESCRIPTION, _COMMITTED, _ADDING = "map.json", ".committed", ".adding"
# What a drive may have. A change is put in place in this order, so a record never comes before what it describes.
_OF_A_DRIVE = (
    "journal/{}",
    "returns/{}",
    "perspectives/{}",
    "poses/{}.tum",
    "placements/{}.json",
    "links/{}.json",
    "calibration/{}.yaml",
    "drives/{}.json",
)
_TILE_NAME = re.compile(r"(-?\d{1,9})_(-?\d{1,9})\.tile")


class MapFolder:
    def __init__(self, path: Path, description: Description) -> None:
        self.path, self.description = path, description

    @classmethod
    def open(cls, path: Path) -> "MapFolder":
        if not (path / _DESCRIPTION).is_file():
            raise MapError(f"{path} is not a map: it has no {_DESCRIPTION}; make one with 'ground-refl map'")
        with files.reading(path / _DESCRIPTION) as file:
            stored = json.load(file)
            if stored["format"] != FORMAT:
                raise ValueError("another program's file")
            if stored["version"] not in range(1, VERSION + 1):
                raise MapError(f"{path} has format version {stored['version']}, past this release's {VERSION}; upgrade")
            return cls(path, Description.from_json(stored))

    @classmethod
    def find(cls, path: Path) -> "MapFolder | None":
        """The map at `path`, or None if a new one can be started there."""
        try:
            if (path / _DESCRIPTION).exists():
                return cls.open(path)
            if path.exists() and any(
                not one.name.startswith(".") and one.name != "lost+found" for one in path.iterdir()
            ):
                raise MapError(f"{path} holds other files and no map; choose a new or empty folder")
        except OSError as error:
            raise MapError(f"cannot use {path} as a map folder: {error.strerror}") from error
        return None

    @classmethod
    def for_writing(
        cls,
        path: Path,
        found: "MapFolder | None",
        config: Config,
        georeference: Georeference,
        first: Array | None = None,
    ) -> "MapFolder":
        """The map as these settings will leave it. `first` holds its first pose. Nothing is written until `save`."""
        asked = config.mapping.resolution
        description = replace(found.description, version=VERSION) if found else Description(asked or 0.1, georeference)
        if not found and first is not None and len(first):
            georeference.check_scale(first[0, 1:3])
            description = replace(description, display_origin=display_origin(first[0, 1:3]))
        if asked and asked != description.resolution:
            raise MapError(
                f"{path} has cells of {description.resolution} m, not {asked}; "
                "change mapping.resolution, or use a new folder"
            )
        if config.mapping.method != "auto":
            description = replace(description, method=config.mapping.method, paper=config.paper)
        elif config.paper != Paper():
            description = replace(description, paper=config.paper)
        return cls(path, description)

    def save(self) -> None:
        files.write_json(self.path / _DESCRIPTION, self.description.to_json())

    def unsave(self) -> None:
        """Take back a map that stayed empty, so that it fixes no origin or resolution."""
        for name in ("tiles", "index", self.places_path.name, SITE, _DESCRIPTION):
            _delete(self.path / name)

    @property
    def resolution(self) -> float:
        return self.description.resolution

    def tile_path(self, key: Key) -> Path:
        return self.path / "tiles" / f"{key[0]}_{key[1]}.tile"

    @property
    def places_path(self) -> Path:
        return self.path / "places.index"

    def keys(self) -> list[Key]:
        names = (_TILE_NAME.fullmatch(path.name) for path in self.path.glob("tiles/*.tile"))
        return sorted((int(name[1]), int(name[2])) for name in names if name)

    def check_has_tiles(self) -> None:
        if not self.keys():
            raise MapError(f"the map {self.path} has no tiles; run 'ground-refl reconstruct' on it, or map a recording")

    def lacks(self) -> str:
        """What an older format cannot do, and the cure. Empty if there is nothing."""
        if self.description.version > 1:
            return ""
        return (
            f"{self.path} has format 1, with no index of places, no levels and no uprights: it needs a first guess, "
            "and fails under snow. 'ground-refl reconstruct' adds the first two, and mapping it anew all three"
        )

    def versions(self) -> dict[Key, object]:
        """For each tile, something that changes when it does."""
        return {key: self.tile_path(key).stat().st_mtime_ns for key in self.keys()}

    def stamp(self) -> tuple[object, ...]:
        """It changes when the description or a drive's record does, and costs nothing for the size of the map."""
        return _stamp(self.path / _DESCRIPTION, self.path / "drives")

    def tiles_stamp(self) -> tuple[object, ...]:
        """The same, for all that a localizer reads."""
        return _stamp(self.path / _DESCRIPTION, self.path / "tiles", self.places_path)

    def tile(self, key: Key) -> Tile | None:
        return TILES.tile(self.tile_path(key))

    def pieces_path(self, drive: str) -> Path:
        return self.path / "perspectives" / drive

    def piece_path(self, drive: str, index: int) -> Path:
        return self.pieces_path(drive) / f"{index:06d}.piece"

    def returns_path(self, drive: str) -> Path:
        return self.path / "returns" / drive

    def returns_file(self, drive: str, index: int) -> Path:
        return self.returns_path(drive) / f"{index:06d}.returns"

    def returns_indices(self, drive: str) -> list[int]:
        return sorted(int(path.stem) for path in self.returns_path(drive).glob("[0-9]*.returns"))

    def piece_paths(self, drive: str) -> list[Path]:
        return sorted(self.pieces_path(drive).glob("[0-9]*.piece"))

    def pieces(self, drive: str) -> list[Piece]:
        return [read_piece(path) for path in self.piece_paths(drive)]

    def journal_path(self, drive: str) -> Path:
        return self.path / "journal" / drive

    def journal_file(self, drive: str, start: int, kind: str) -> Path:
        return self.journal_path(drive) / f"{start:012d}.{kind}"

    def journal_files(self, drive: str, kind: str) -> list[Path]:
        """Its `sweeps`, or each `piece` that was made of them as they came."""
        return sorted(self.journal_path(drive).glob(f"{'[0-9]' * 12}.{kind}"))

    def calibration_path(self, drive: str) -> Path:
        return self.path / "calibration" / f"{drive}.yaml"

    def links_path(self, drive: str) -> Path:
        return self.path / "links" / f"{drive}.json"

    def poses_path(self, drive: str) -> Path:
        return self.path / "poses" / f"{drive}.tum"

    def refining_path(self, drive: str) -> Path:
        return self.path / ".refining" / drive

    def has_drive(self, drive: str) -> bool:
        return (self.path / "drives" / f"{drive}.json").exists()

    def drive(self, drive: str) -> DriveRecord:
        with files.reading(self.path / "drives" / f"{drive}.json") as file:
            return DriveRecord.from_json(dict(json.load(file)))

    def drives(self) -> dict[str, DriveRecord]:
        """By identity, in the order of recording."""
        records = {path.stem: self.drive(path.stem) for path in self.path.glob("drives/[!.]*.json")}
        return dict(sorted(records.items(), key=lambda item: (item[1].date, item[0])))

    def merged(self) -> dict[str, DriveRecord]:
        return {drive: record for drive, record in self.drives().items() if record.merged}

    def unrecorded(self) -> list[str]:
        """Drives whose data is there, and whose record is not."""
        stored = [path for name in ("returns", "perspectives") for path in self.path.glob(f"{name}/[!.]*")]
        lost = (path for path in stored if not self.has_drive(path.name) and path.is_dir())
        return sorted({path.name for path in lost})

    def save_drive(self, drive: str, record: DriveRecord) -> None:
        files.write_json(self.path / "drives" / f"{drive}.json", record.to_json())

    def placement(self, drive: str, record: DriveRecord) -> Placement:
        if not record.placement:
            return Placement()
        with files.reading(self.path / "placements" / f"{drive}.json") as file:
            placement = Placement.from_json(json.load(file))
            if placement.digest() != record.placement:
                raise ValueError("it is not the one that the drive's record names")
        return placement

    def save_placement(self, drive: str, placement: Placement) -> None:
        files.write_json(self.path / "placements" / f"{drive}.json", placement.to_json(), indent=None)

    def summaries(self) -> dict[str, Summary]:
        found = ((path.stem, self.summary(path.stem)) for path in self.path.glob("index/[!.]*.json"))
        return {drive: summary for drive, summary in found if summary}

    def summary(self, drive: str) -> Summary | None:
        with suppress(MapError), files.reading(self.path / "index" / f"{drive}.json") as file:
            return Summary.from_json(json.load(file))
        return None  # One that is damaged is made again.

    def save_summary(self, drive: str, summary: Summary | None) -> None:
        path = self.path / "index" / f"{drive}.json"
        if summary:
            files.write_json(path, summary.to_json(), indent=None)
        else:
            path.unlink(missing_ok=True)

    def forget(self, drive: str) -> None:
        """Take back a drive from which no tile has been made, or whose tiles have been made again."""
        self.clear_refining(drive)
        for name in _OF_A_DRIVE:
            _delete(self.path / name.format(drive))
            with suppress(OSError):  # Other drives are in it.
                (self.path / name).parent.rmdir()

    def close_journal(self, drive: str, record: DriveRecord) -> None:
        """Of a live drive that is mended and has ended."""
        if not record.pieces:
            self.forget(drive)
            return
        _delete(self.journal_path(drive))
        with suppress(OSError):  # Another drive's is in it.
            self.journal_path(drive).parent.rmdir()
        self.save_drive(drive, replace(record, mended=None))

    def abandon(self, drive: str) -> None:
        """Take back the work on a recording that is not added. What the map had of it stays."""
        self.clear_refining(drive)
        if not (self.returns_path(drive).exists() or self.pieces_path(drive).exists() or self.drive(drive).stored):
            self.forget(drive)

    def clear_refining(self, drive: str) -> None:
        shutil.rmtree(self.refining_path(drive), ignore_errors=True)
        with suppress(OSError):  # Another drive's work may be in it.
            self.refining_path(drive).parent.rmdir()

    @contextmanager
    def change(self) -> Iterator["MapFolder"]:
        """A folder to write to, whose files and drives' folders then replace this one's: all of them, or none."""
        draft = self.path / f"{files.PARTIAL}change"
        _delete(draft)
        try:
            with self._writing():
                yield MapFolder(draft, self.description)
            self.commit(draft)
        finally:
            _delete(draft)

    def commit(self, draft: Path, *, adding: bool = False) -> None:
        """A draft on the map's own file system. When `adding`, its drives' folders replace only the files they hold."""
        with self._writing():
            if adding:
                (draft / _ADDING).touch()
            draft.rename(self.path / _COMMITTED)
            self.finish_change()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise MapError(f"cannot write to {self.path}: {error.strerror or one_line(error)}") from error

    @property
    def interrupted(self) -> bool:
        return (self.path / _COMMITTED).exists()

    def finish_change(self) -> None:
        """Whoever takes the WRITER lock begins with this. It only renames, so a full disk does not stop it."""
        committed = self.path / _COMMITTED
        inside = "/*" if (committed / _ADDING).exists() else ""
        for pattern in ("*.json", *(name.format("*") + inside * name.endswith("}") for name in _OF_A_DRIVE)):
            for source in list(committed.glob(pattern)):
                move(source, self.path / source.relative_to(committed))
        for path in list(committed.glob("[!.]*")):  # Were the mark to go first, empty folders would replace full ones.
            _delete(path)
        _delete(committed)

    def sweep_up(self) -> None:
        """Remove what killed writers left half written. Only for one who holds both locks."""
        for path in list(self.path.rglob(f"{files.PARTIAL}*")):
            _delete(path)


def _stamp(*paths: Path) -> tuple[object, ...]:
    return tuple((one.st_ino, one.st_mtime_ns) for one in (path.stat() for path in paths if path.exists()))


def move(source: Path, target: Path) -> None:
    """A file or a folder, in place of whatever is there."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        _delete(target)
    source.replace(target)


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
