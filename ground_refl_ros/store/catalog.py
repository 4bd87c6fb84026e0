"""Which pieces touch which tile, and so which tiles are out of date."""

import hashlib
from collections.abc import Container, Iterable
from dataclasses import dataclass
from pathlib import Path

from ground_refl_ros.errors import MapError
from ground_refl_ros.mapping import sample
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.store import pieces
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import Block, Piece
from ground_refl_ros.store.tiles import read_source

_LEG_TILES, _LEG_PIECES = 40, 200
_USE_ONLY = "so it can be used but not added to or reconstructed"
_TIE_PIECES, _TIE_ENTRIES = 3, 15_000


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Leg:
    """About half a kilometre of one drive, over which each laser is taken to keep its response."""

    name: str  # changes whenever `basis` does
    drive: str
    basis: list[list[Block]]  # the tiles on which its lasers are compared


@dataclass(frozen=True)
class Tie:
    """Ground that a drive shares with one recorded before it, whose grey levels it takes on.

    Going by the time of recording, and not of adding, is what makes the order of adding irrelevant.
    """

    name: str  # changes whenever the pairs do, or the reference's own tie
    reference: str
    pairs: list[tuple[tuple[str, list[Block]], tuple[str, list[Block]]]]  # a leg and its blocks, and the reference's


@dataclass(frozen=True)
class Plan:
    """All that one tile is made from."""

    key: Key
    blocks: dict[str, list[Block]]  # by leg, in the order of recording
    source: str


class Catalog:
    def __init__(self, folder: MapFolder) -> None:
        self.folder = folder
        self.legs: dict[str, Leg] = {}
        self.ties: dict[str, Tie] = {}
        self.plans: dict[Key, Plan] = {}
        self._pieces: dict[Path, Piece] = {}
        self._written: dict[Key, str] = {}

    def refresh(self, growing: str = "", ignoring: Container[str] = ()) -> None:
        """Take in new pieces. `growing` names a drive that is still being recorded."""
        legs: dict[str, Leg] = {}
        by_tile: dict[Key, dict[str, list[Block]]] = {}
        ties: dict[str, Tie] = {}
        drives = self.folder.drives()
        if not drives and self.folder.keys():
            raise MapError(f"{self.folder.path} lacks the perspectives of its tiles, {_USE_ONLY}; work on the full map")
        for drive, record in sorted(drives.items(), key=lambda item: (item[1].stamp, item[0])):
            if drive in ignoring:
                continue
            found = self._read(drive)
            if len(found) < record.pieces:
                raise MapError(
                    f"{self.folder.path} lacks the perspectives of '{record.name}', {_USE_ONLY}; "
                    "work on the full map, or map that recording into it again"
                )
            own = _legs(found, drive == growing)
            if tie := _tie(own, by_tile, legs, ties):
                ties[drive] = tie
            for leg, members in own:
                legs[leg.name] = leg
                for piece in members:
                    for key, block in piece.blocks.items():
                        by_tile.setdefault(key, {}).setdefault(leg.name, []).append(block)
        description = self.folder.description
        recipe = description.method, description.paper if description.method == "paper" else None
        later = [description.version] * (description.version > 1)  # Tiles of format 1 stay current in their own map.
        self.legs, self.ties, self.plans = legs, ties if description.method == "fused" else {}, {}
        for key, blocks in sorted(by_tile.items()):
            if any(block.inside for some in blocks.values() for block in some):
                parts = [
                    (leg, _checksums(some), getattr(self.ties.get(legs[leg].drive), "name", ""))
                    for leg, some in blocks.items()
                ]
                self.plans[key] = Plan(key, blocks, digest(recipe, parts, *later))

    def stale(self) -> list[Plan]:
        """The tiles whose files are missing, or were made from something else."""
        return [plan for plan in self.plans.values() if not self._current(plan)]

    def _current(self, plan: Plan) -> bool:
        if self._written.get(plan.key) != plan.source:
            try:
                self._written[plan.key] = read_source(self.folder.tile_path(plan.key))
            except MapError:
                return False
        return self._written[plan.key] == plan.source

    def _read(self, drive: str) -> list[Piece]:
        paths = sorted(self.folder.pieces_path(drive).glob("[!.]*.piece"))
        for path in paths:
            if path not in self._pieces:
                self._pieces[path] = pieces.read_piece(path)
        return [self._pieces[path] for path in paths]


def _checksums(blocks: Iterable[Block]) -> list[int]:
    return [block.checksum for block in blocks]


def _legs(drive: list[Piece], growing: bool) -> list[tuple[Leg, list[Piece]]]:
    """A remainder too short to be a leg is levelled as the leg before it."""
    legs: list[tuple[Leg, list[Piece]]] = []
    members: list[Piece] = []
    keys: set[Key] = set()
    for piece in drive:
        if piece.blocks:
            members.append(piece)
            keys.update(key for key, block in piece.blocks.items() if block.inside)
        if len(keys) >= _LEG_TILES or len(members) >= _LEG_PIECES:
            legs.append((_leg(members), members))
            members, keys = [], set()
    if legs:
        legs[-1][1].extend(members)
    elif members:
        # A new basis makes every tile stale, so a growing drive gets one only each time that it doubles.
        legs.append((_leg(members[: 2 ** (len(members).bit_length() - 1)] if growing else members), members))
    return legs


def _leg(basis: list[Piece]) -> Leg:
    by_tile: dict[Key, list[Block]] = {}
    for piece in basis:
        for key, block in piece.blocks.items():
            by_tile.setdefault(key, []).append(block)
    fullest = sorted(by_tile.values(), key=lambda blocks: -sum(block.entries for block in blocks))[: sample.TILES]
    drive = basis[0].path.parent.name
    return Leg(digest(drive, [_checksums(blocks) for blocks in fullest]), drive, fullest)


def _tie(
    own: list[tuple[Leg, list[Piece]]],
    earlier: dict[Key, dict[str, list[Block]]],
    legs: dict[str, Leg],
    ties: dict[str, Tie],
) -> Tie | None:
    """From the first few pieces that share ground, so that it soon stops changing as a drive grows."""
    reference, pairs = "", []
    for leg, piece in ((leg, piece) for leg, members in own for piece in members):
        shared = [
            (min(block.entries, max(one.entries for one in theirs)), key, other)
            for key, block in piece.blocks.items()
            for other, theirs in earlier.get(key, {}).items()
            if reference in ("", legs[other].drive)
        ]
        for entries, key, other in sorted(shared, reverse=True)[:2]:
            if entries >= _TIE_ENTRIES and reference in ("", legs[other].drive):
                reference = legs[other].drive
                pairs.append(((leg.name, [piece.blocks[key]]), (other, earlier[key][other][:8])))
        if len(pairs) >= 2 * _TIE_PIECES:
            break
    named = [(leg, _checksums(blocks)) for pair in pairs for leg, blocks in pair]
    return Tie(digest(named, getattr(ties.get(reference), "name", "")), reference, pairs) if pairs else None
