"""Which pieces touch which tile, and so which tiles are out of date."""

from collections import Counter
from collections.abc import Container, Iterable, Set
from dataclasses import dataclass, replace
from pathlib import Path

from ground_refl_ros.errors import MapError
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.store.files import digest
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.legs import Leg, Tie, blocks_by_tile, checksums, find_tie, legs_of
from ground_refl_ros.store.pieces import Block, Piece, read_piece
from ground_refl_ros.store.records import DriveRecord, Summary
from ground_refl_ros.store.tiles import read_source

_USE_ONLY = "so it can be used but not added to or reconstructed"
_ENOUGH_VISITS, _FEW_ENTRIES = 6, 300  # to a square of a tile; the latter is about one laser's trace across it


@dataclass(frozen=True)
class Plan:
    """All that one tile is made from."""

    key: Key
    blocks: dict[str, list[Block]]  # by leg, in the order of recording
    source: str


class Catalog:
    """It reads a drive's pieces only when the drive's summary does not say enough.

    With `rough`, a live drive's unmended pieces fill the tiles that no earlier pass has. They never blur one.
    """

    def __init__(self, folder: MapFolder) -> None:
        self.folder, self.rough = folder, True
        self.drives: dict[str, DriveRecord] = {}  # those that the tiles are made from
        self.stored: dict[str, Summary] = {}
        self.summaries: dict[str, Summary] = {}  # as they will be once the tiles are made, but for new ties' scales
        self.legs: dict[str, Leg] = {}  # of the drives that have been read
        self.ties: dict[str, Tie] = {}
        self.plans: dict[Key, Plan] = {}
        self._unmended: dict[str, list[Piece]] = {}
        self._touching: dict[Key, list[str]] = {}
        self._by_drive: dict[str, dict[Key, dict[str, list[Block]]]] = {}
        self._headers: dict[Path, tuple[int, Piece]] = {}  # with the file's time
        self._wanted: set[Path] = set()  # of those, since the last index
        self._written: dict[Key, str] = {}

    @property
    def tiles(self) -> set[Key]:
        """All that the map should have."""
        return {key for summary in self.summaries.values() for key in summary.tiles}

    def refresh(self, *, whole: bool = True) -> None:
        """Unless `whole`, only changed tiles get a plan."""
        self.index()
        tiles = self.tiles
        self.plan(tiles if whole else (tiles - set(self.folder.keys())) | self.changed_tiles())

    def index(self, ignoring: Container[str] = ()) -> None:
        """Take in the drives as they now are."""
        check_drives(self.folder, ignoring)
        merged = {drive: record for drive, record in self.folder.merged().items() if record.pieces or self.rough}
        self.drives = {drive: record for drive, record in merged.items() if drive not in ignoring}
        self.stored, self._unmended = self.folder.summaries(), {}
        self._headers = {path: one for path, one in self._headers.items() if path in self._wanted}
        self._wanted.clear()
        self.summaries, self.legs, self.ties, self._touching, self._by_drive = {}, {}, {}, {}, {}
        for drive in self.drives:
            self.summaries[drive] = summary = self._summary(drive)
            for key in summary.keys:
                self._touching.setdefault(key, []).append(drive)

    def plan(self, keys: Iterable[Key]) -> None:
        description = self.folder.description
        later = [2] * (description.version > 1)  # Tiles of format 1 stay current in their own map.
        self.plans = {}
        for key in sorted(self.tiles.intersection(keys)):
            visits = _worth_reading([self._blocks(drive)[key] for drive in self._touching[key]])
            blocks = {leg: some for visit in visits for leg, some in visit.items()}
            parts = [(leg, checksums(some), self.summaries[some[0].drive].tie) for leg, some in blocks.items()]
            self.plans[key] = Plan(key, blocks, digest(_recipe(self.folder), parts, *later))

    def stale(self) -> list[Plan]:
        """The planned tiles whose files are missing, or were made from something else."""
        return [plan for plan in self.plans.values() if not self._current(plan)]

    def pieces_near(self, keys: Iterable[Key]) -> list[Piece]:
        """All those of the drives that touch these tiles, in the order of recording."""
        near = {drive for key in keys for drive in self._touching.get(key, ())}
        return [piece for drive in self.drives if drive in near for piece in self._pieces(drive)]

    def changed_drives(self) -> set[str]:
        """Those whose tiles have not been made since they came, changed or went."""
        states = [
            {(drive, one.source, one.tie) for drive, one in side.items()} for side in (self.stored, self.summaries)
        ]
        return {drive for drive, _, _ in states[0] ^ states[1]}

    def changed_tiles(self) -> set[Key]:
        sides = self.stored, self.summaries
        return {key for drive in self.changed_drives() for side in sides for key in side.get(drive, Summary()).keys}

    def _footprint(self, drive: str) -> Summary:
        """The stored summary, or else a new one that has only the drive's source and tiles."""
        source, stored = source_of(self.folder, drive, self.drives[drive]), self.stored.get(drive, Summary())
        if stored.source == source and not self.drives[drive].unmended:
            return stored
        pieces = self._pieces(drive) + self._rough_pieces(drive)
        seen = [(key, block.inside) for piece in pieces for key, block in piece.blocks.items()]
        tiles = frozenset(key for key, inside in seen if inside)
        return Summary(source, tiles, frozenset(key for key, _ in seen) - tiles)

    def _summary(self, drive: str) -> Summary:
        summary, stored = self._footprint(drive), self.stored.get(drive, Summary())
        earlier = sorted({other for key in summary.keys for other in self._touching.get(key, ())})
        context = digest([(self.summaries[other].source, self.summaries[other].tie) for other in earlier])
        if summary.context == context and len(summary.scale) == 2 * bool(summary.tie):
            tie = Tie(summary.tie, summary.reference, []) if summary.tie else None
        else:
            tie = self._tie(drive, summary.keys)
            name, reference = (tie.name, tie.reference) if tie else ("", "")
            scale = stored.scale if name == stored.tie else ()
            summary = replace(summary, context=context, tie=name, reference=reference, scale=scale)
        if tie:
            self.ties[drive] = tie
        return summary

    def _tie(self, drive: str, keys: Iterable[Key]) -> Tie | None:
        if self.folder.description.method != "fused":
            return None
        earlier = {
            key: {
                leg: blocks for other in self._touching.get(key, ()) for leg, blocks in self._blocks(other)[key].items()
            }
            for key in keys
        }
        return find_tie(self._legs(drive), earlier, self.ties)

    def _legs(self, drive: str) -> list[tuple[Leg, list[Piece]]]:
        legs = legs_of(self._pieces(drive), self._rough_pieces(drive), growing=self.drives[drive].unmended)
        self.legs |= {leg.name: leg for leg, _ in legs}
        return legs

    def _blocks(self, drive: str) -> dict[Key, dict[str, list[Block]]]:
        """By tile and leg."""
        if drive not in self._by_drive:
            by_tile = self._by_drive.setdefault(drive, {})
            for leg, members in self._legs(drive):
                for key, blocks in blocks_by_tile(members).items():
                    by_tile.setdefault(key, {})[leg.name] = blocks
        return self._by_drive[drive]

    def _pieces(self, drive: str) -> list[Piece]:
        record = self.drives[drive]
        paths = self.folder.piece_paths(drive)
        if len(paths) < record.pieces:
            cure = "'ground-refl reconstruct' makes them" if has_returns(self.folder, drive, record) else ""
            raise MapError(
                f"{self.folder.path} lacks the perspectives of '{record.name}'"
                + (f"; {cure}" if cure else f", {_USE_ONLY}; work on the full map, or map that recording into it again")
            )
        return [self._header(path) for path in paths]

    def _rough_pieces(self, drive: str) -> list[Piece]:
        if not (self.rough and self.drives[drive].unmended):
            return []
        if drive not in self._unmended:
            taken = {key for other in self.drives for key in self._mended_keys(other, last=other != drive)}
            self._unmended[drive] = [
                replace(piece, blocks={key: block for key, block in piece.blocks.items() if key not in taken})
                for piece in map(self._header, self.folder.journal_files(drive, "piece"))
            ]
        return self._unmended[drive]

    def _mended_keys(self, drive: str, *, last: bool) -> Set[Key]:
        """With or without those of its last piece, which the rough ones go on from."""
        if not self.drives[drive].unmended:
            return self._footprint(drive).keys
        pieces = self._pieces(drive)
        keys = {key for piece in pieces for key in piece.blocks}
        return keys if last or not pieces else keys - pieces[-1].blocks.keys()

    def _header(self, path: Path) -> Piece:
        self._wanted.add(path)
        if (written := path.stat().st_mtime_ns) != self._headers.get(path, (None,))[0]:
            self._headers[path] = written, read_piece(path)
        return self._headers[path][1]

    def _current(self, plan: Plan) -> bool:
        if self._written.get(plan.key) != plan.source:
            try:
                self._written[plan.key] = read_source(self.folder.tile_path(plan.key))
            except MapError:
                return False
        return self._written[plan.key] == plan.source


def check_drives(folder: MapFolder, ignoring: Container[str] = ()) -> None:
    """Tiles that were made without a drive's record would lose that drive."""
    for drive in folder.unrecorded():
        if drive not in ignoring:
            raise MapError(
                f"{folder.path} has the data of a drive, but its record drives/{drive}.json is gone; restore that "
                f"file, map its recording again, or run 'ground-refl remove' with {drive}"
            )
    if not (any(folder.path.glob("drives/[!.]*.json")) or folder.unrecorded()) and folder.keys():
        raise MapError(f"{folder.path} lacks the perspectives of its tiles, {_USE_ONLY}; work on the full map")


def has_returns(folder: MapFolder, drive: str, record: DriveRecord) -> bool:
    return 0 < record.pieces <= len(folder.returns_indices(drive))


def has_its_tiles(folder: MapFolder, drive: str) -> bool:
    """Whether the tiles have been brought up to date since that drive last changed, or went."""
    record, summary = folder.drive(drive) if folder.has_drive(drive) else DriveRecord(), folder.summary(drive)
    return summary.source == source_of(folder, drive, record) if summary else not record.merged


def source_of(folder: MapFolder, drive: str, record: DriveRecord) -> str:
    """It changes whenever the drive's pieces do, or the way that tiles are made."""
    present: object = len(folder.piece_paths(drive))
    if record.unmended:
        present = present, record.mended, [path.name for path in folder.journal_files(drive, "piece")]
    return digest(
        record.version, record.date, record.placement, present, _recipe(folder), folder.description.version > 1
    )


def _recipe(folder: MapFolder) -> tuple[object, ...]:
    description = folder.description
    return description.method, description.paper if description.method == "paper" else None


def _worth_reading(visits: list[dict[str, list[Block]]]) -> list[dict[str, list[Block]]]:
    """Without those that would add little to any square that later ones saw, so that a tile's cost has a bound."""
    if len(visits) <= _ENOUGH_VISITS:
        return visits
    kept: list[dict[str, list[Block]]] = []
    later = Counter[int]()
    for visit in reversed(visits):
        own = Counter[int]()
        for block in (block for blocks in visit.values() for block in blocks):
            own.update(dict(block.cover))
        adds = any(entries > _FEW_ENTRIES + later[square] / (_ENOUGH_VISITS / 2) for square, entries in own.items())
        if adds or not own or len(kept) < _ENOUGH_VISITS:  # Pieces of older formats do not say what they cover.
            kept.insert(0, visit)
            later += own
    return kept
