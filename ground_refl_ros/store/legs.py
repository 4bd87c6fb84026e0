"""What the grey levels of a tile rest on: each drive's legs, and its tie to an earlier drive."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ground_refl_ros.mapping import sample
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.store.files import digest
from ground_refl_ros.store.pieces import Block, Piece

_LEG_TILES, _LEG_PIECES = 40, 200
_TIE_PIECES, _TIE_ENTRIES = 3, 15_000


@dataclass(frozen=True)
class Leg:
    """About half a kilometre of one drive, over which each laser is taken to keep its response."""

    name: str  # changes whenever `basis` does
    drive: str
    basis: list[list[Block]]  # the tiles on which its lasers are compared

    @classmethod
    def of(cls, basis: Sequence[Piece]) -> "Leg":
        tiles = blocks_by_tile(basis).values()
        fullest = sorted(tiles, key=lambda blocks: -sum(block.entries for block in blocks))[: sample.TILES]
        return cls(digest(basis[0].drive, [checksums(blocks) for blocks in fullest]), basis[0].drive, fullest)


@dataclass(frozen=True)
class Tie:
    """Ground that a drive shares with one recorded before it, whose grey levels it takes on.

    Going by the time of recording, and not of adding, is what makes the order of adding irrelevant.
    """

    name: str  # changes whenever the pairs do, or the reference's own tie
    reference: str
    pairs: list[tuple[tuple[str, list[Block]], tuple[str, list[Block]]]]  # a leg and its blocks, and the reference's


def checksums(blocks: Iterable[Block]) -> list[int]:
    return [block.checksum for block in blocks]


def blocks_by_tile(pieces: Iterable[Piece]) -> dict[Key, list[Block]]:
    by_tile: dict[Key, list[Block]] = {}
    for piece in pieces:
        for key, block in piece.blocks.items():
            by_tile.setdefault(key, []).append(block)
    return by_tile


def legs_of(
    drive: Sequence[Piece], rough: Sequence[Piece] = (), *, growing: bool = False
) -> list[tuple[Leg, list[Piece]]]:
    """A remainder too short to be a leg is levelled as the leg before it, and so are pieces that are not mended yet."""
    legs: list[tuple[Leg, list[Piece]]] = []
    members: list[Piece] = []
    keys: set[Key] = set()
    for piece in drive:
        if piece.blocks:
            members.append(piece)
            keys.update(key for key, block in piece.blocks.items() if block.inside)
        if len(keys) >= _LEG_TILES or len(members) >= _LEG_PIECES:
            legs.append((Leg.of(members), members))
            members, keys = [], set()
    if legs:
        legs[-1][1].extend(members)
    elif members:
        # A new basis makes every tile stale, so a growing drive gets one only each time that it doubles.
        legs.append((Leg.of(members[: 2 ** (len(members).bit_length() - 1)] if growing else members), members))
    if rough and not legs:
        return legs_of(rough, growing=True)
    if rough:
        legs[-1][1].extend(rough)
    return legs


def find_tie(
    own: Sequence[tuple[Leg, list[Piece]]], earlier: Mapping[Key, Mapping[str, list[Block]]], ties: Mapping[str, Tie]
) -> Tie | None:
    """From the first few pieces that share ground, so that it soon stops changing as a drive grows.

    `earlier` has the blocks of the drives before it, by tile and leg.
    """
    reference, pairs = "", []
    for leg, piece in ((leg, piece) for leg, members in own for piece in members):
        shared = [
            (min(block.entries, max(one.entries for one in theirs)), key, other)
            for key, block in piece.blocks.items()
            for other, theirs in earlier.get(key, {}).items()
            if reference in ("", theirs[0].drive)
        ]
        for entries, key, other in sorted(shared, reverse=True)[:2]:
            theirs = earlier[key][other]
            if entries >= _TIE_ENTRIES and reference in ("", theirs[0].drive):
                reference = theirs[0].drive
                pairs.append(((leg.name, [piece.blocks[key]]), (other, theirs[:8])))
        if len(pairs) >= 2 * _TIE_PIECES:
            break
    named = [(leg, checksums(blocks)) for pair in pairs for leg, blocks in pair]
    return Tie(digest(named, getattr(ties.get(reference), "name", "")), reference, pairs) if pairs else None
