"""How sharp a drive is in a map: what its pieces measured of themselves, and how they agree with other passes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.findings import sharpness_in_words
from ground_refl_ros.jobs import Runner, in_turn
from ground_refl_ros.mapping import sharpness
from ground_refl_ros.mapping.perspectives import MARGIN, TILE, Key
from ground_refl_ros.mapping.sharpness import Agreement
from ground_refl_ros.mapping.surfaces import GAP
from ground_refl_ros.store.pieces import Block, Piece

LEAST_ENTRIES = 15_000  # in each of two blocks, for them to be worth comparing
_LEAST_OVERLAP = 1200  # cells that the views share, below which not even a perfect map could show that it is one
_COMPARISONS = 2  # of a piece with earlier passes, besides that with the piece before it
# In agreement, as shares. Fitting good poses to a real drive's own noise gains up to 2%, and sharpens nothing.
_GAIN, _TOLERATED_LOSS = 0.03, 0.002
_LUCK = 2.0  # over the root of the cells that are compared: what a short drive may gain besides
_WORTH_A_WARNING = 0.65  # a few seconds of a real drive with good poses may be as low as 0.73


@dataclass(frozen=True)
class PieceAgreement:
    piece: str  # its file's stem
    agreement: Agreement

    @property
    def place(self) -> tuple[float, float]:
        return self.agreement.x, self.agreement.y

    def __str__(self) -> str:
        one = self.agreement
        place = f"x {one.x:.0f}, y {one.y:.0f} (piece {int(self.piece)})"
        return f"{max(one.sharpness, 0):.2f} between {one.between} at {place}"


@dataclass(frozen=True)
class Sharpness:
    stretches: list[PieceAgreement]

    @classmethod
    def within(cls, pieces: Iterable[Piece]) -> "Sharpness":
        """What each measured of itself."""
        return cls([PieceAgreement(piece.path.stem, one) for piece in pieces for one in piece.facts.agreements])

    def __str__(self) -> str:
        return sharpness_in_words(self.value)

    def __add__(self, other: "Sharpness") -> "Sharpness":
        return Sharpness(self.stretches + other.stretches)

    @property
    def _agreements(self) -> list[Agreement]:
        return [one.agreement for one in self.stretches]

    @property
    def value(self) -> float | None:
        return sharpness.least_sharpness(self._agreements)

    def worst(self, count: int) -> list[PieceAgreement]:
        telling = (one for one in self.stretches if one.agreement.telling)
        return sorted(telling, key=lambda one: one.agreement.sharpness)[:count]

    @property
    def poor(self) -> bool:
        """Worth refining: as a whole, or in any one place. A map may also be too smeared to show its own texture."""
        if self.value is None:
            return sum(one.cells for one in self._agreements) >= _LEAST_OVERLAP
        return self.value < sharpness.POOR or self._blurred_cells > 0 or self._gap > sharpness.APART

    @property
    def doubtful(self) -> bool:
        """Poor enough for the poses to be wrong altogether, and not just some centimetres off."""
        return self.poor and (self.value is None or self.value < sharpness.BLURRED or self._blurred_cells > 0)

    @property
    def blurred(self) -> bool:
        """Worth a warning."""
        return self.value is not None and self.value < _WORTH_A_WARNING

    @property
    def surely_blurred(self) -> bool:
        """Beyond doubt, as a whole or in one square. Near and far returns differ in more than their place."""
        squares = [one for one in self._agreements if one.telling and one.between != sharpness.RANGES]
        whole = any(one.sharpness + one.doubt < _WORTH_A_WARNING for one in sharpness.witnesses(self._agreements))
        return whole or any(one.sharpness + 3 * one.doubt < _WORTH_A_WARNING for one in squares)

    @property
    def _gap(self) -> float:
        return sharpness.widest_gap(self._agreements)

    @property
    def _blurred_cells(self) -> int:
        return sum(one.cells for one in self._agreements if one.blurred)

    def beats(self, other: "Sharpness", *, narrowly: bool = False) -> bool:
        """By the views' plain correlation, which blurring both alike cannot raise: all over, or where it was poor."""
        ours, theirs = (sharpness.by_kind(one._agreements) for one in (self, other))
        if not (kinds := [kind for kind in ours if kind in theirs]) or self.value is None:
            return False
        cells = np.array([min(ours[kind].cells, theirs[kind].cells) for kind in kinds])
        new, old = (float(cells @ [side[kind].shared / side[kind].power for kind in kinds]) for side in (ours, theirs))
        gain = new / max(old, 1e-9) - 1
        closed = self.value >= sharpness.POOR and other._gap > max(2 * self._gap, sharpness.APART)
        mended = closed or self._blurred_cells < other._blurred_cells / 2
        least_gain = 0.0 if narrowly else _GAIN + _LUCK / np.sqrt(cells.sum())
        return gain > least_gain or (gain > -_TOLERATED_LOSS and mended)


def measure_drive(pieces: Sequence[Piece], resolution: float, run: Runner = in_turn) -> Sharpness:
    """Within the drive. Pieces from before sharpness was measured give only their passes."""
    fullest, pairs = Fullest(), list[tuple[Piece, Key, Block]]()
    for index, piece in enumerate(pieces):
        fullest.add(pieces[max(index - 2, 0) : max(index - 1, 0)])
        pairs += fullest.shared_with(piece, _COMPARISONS)
        pairs += Fullest().add(pieces[max(index - 1, 0) : index]).shared_with(piece, 1)
    return Sharpness.within(pieces) + Sharpness(list(_compare(pairs, resolution, run)))


def measure_against(pieces: Sequence[Piece], fullest: "Fullest", resolution: float, run: Runner = in_turn) -> Sharpness:
    return Sharpness(list(_compare(fullest.pairs(pieces), resolution, run)))


def height_apart(pieces: Sequence[Piece], fullest: "Fullest") -> float | None:
    """The most by which the same ground lies higher in one than in the other. None if they share too little."""
    rises = []
    for piece, key, other in fullest.pairs(pieces):
        gaps = piece.blocks[key].heights() - other.heights()
        if len(gaps := gaps[np.isfinite(gaps)]) >= _LEAST_OVERLAP:
            rises.append(abs(float(np.median(gaps))))
    return max(rises, default=None)


def is_one_road(pieces: Sequence[Piece], fullest: "Fullest", resolution: float) -> bool:
    """Whether ground that lies on another level looks the same, as no bridge does."""
    found = []
    for piece, key, other in fullest.pairs(pieces):
        ours, theirs = piece.blocks[key].read(), other.read()
        if (abs(ours.height - theirs.height) > GAP).sum() >= _LEAST_OVERLAP:
            found.append(sharpness.compare_passes(replace(ours, height=theirs.height), theirs, np.zeros(2), resolution))
    return (sharpness.least_sharpness(filter(None, found)) or 0) >= _WORTH_A_WARNING


class Fullest:
    """Of some pieces, the block that saw most of each tile."""

    def __init__(self) -> None:
        self._blocks: dict[Key, Block] = {}

    def add(self, pieces: Iterable[Piece]) -> "Fullest":
        for piece in pieces:
            for key, block in piece.blocks.items():
                if block.entries > getattr(self._blocks.get(key), "entries", LEAST_ENTRIES):
                    self._blocks[key] = block
        return self

    def pairs(self, pieces: Iterable[Piece]) -> list[tuple[Piece, Key, Block]]:
        return [pair for piece in pieces for pair in self.shared_with(piece, _COMPARISONS)]

    def shared_with(self, piece: Piece, count: int) -> list[tuple[Piece, Key, Block]]:
        keys = piece.blocks.keys() & self._blocks.keys()
        shared = sorted((min(piece.blocks[key].entries, self._blocks[key].entries), key) for key in keys)[-count:]
        return [(piece, key, self._blocks[key]) for entries, key in shared if entries > LEAST_ENTRIES]


def _compare(pairs: list[tuple[Piece, Key, Block]], resolution: float, run: Runner) -> Iterator[PieceAgreement]:
    found = run(_compare_blocks, ((piece.blocks[key], other, key, resolution) for piece, key, other in pairs))
    return (PieceAgreement(piece.path.stem, one) for (piece, _, _), one in zip(pairs, found, strict=True) if one)


def _compare_blocks(first: Block, second: Block, key: Key, resolution: float) -> Agreement | None:
    return sharpness.compare_passes(
        first.read(), second.read(), (np.array(key) * TILE - MARGIN) * resolution, resolution
    )
