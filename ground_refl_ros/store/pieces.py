"""A piece: the perspectives of a few seconds of one drive, in one file that is written once.

A piece is there whole or not at all, and its name says which seconds it holds. So a run can be killed, repeated
or spread over workers, and nothing counts twice.
"""

import zlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.mapping.perspectives import CELLS, CORE, SIDE, Key, Perspectives
from ground_refl_ros.store import files
from ground_refl_ros.store.records import PieceFacts

_CURE = "delete it and run 'ground-refl reconstruct', or map its recording into this map again"
_SQUARES, _LEVEL = 8, 3.0  # along a block's side; metres of height that are one level
_MEAN_STEP = 1 / 64
_HEIGHT_STEP, _UNSEEN = 0.01, -(2**15)


@dataclass(frozen=True)
class Block:
    """Where one tile's perspectives lie in a piece."""

    path: Path
    offset: int
    size: int
    entries: int
    floor: float  # metres, from which heights count
    inside: bool  # False when only the tile's margin was seen
    checksum: int
    cover: tuple[tuple[int, int], ...] = ()  # the number of a square and level, and the entries there

    @property
    def drive(self) -> str:
        return self.path.parent.name

    def read(self) -> Perspectives:
        with files.reading(self.path, _CURE) as file:
            file.seek(self.offset)
            ids, sizes, steps, mean, count, height, *later = files.unpack(
                file.read(self.size), ("<u2", "<u4", "<u4", "<u2", "<u2", "<i2", "<u2")
            )
            uprights = later[0].reshape(CELLS) if later else np.zeros(CELLS, np.uint16)  # Format 1 has none.
            starts = np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
            whole = (
                len(ids) == len(sizes) and starts[-1] == len(steps) == len(mean) == len(count) and len(height) == CELLS
            )
            # The kernels check no bounds, so everything that they index with is checked here.
            if not (
                whole
                and len(steps)
                and (np.diff(ids.astype(int)) > 0).all()
                and count.all()
                and _undo_steps(starts, steps)
            ):
                raise ValueError("inconsistent perspectives")
        return Perspectives(
            ids.astype(np.int64),
            starts,
            steps,
            mean * np.float32(_MEAN_STEP),
            count.astype(np.float32),
            _in_metres(height, np.float32(self.floor)),
            uprights,
        )

    def heights(self) -> Array:
        """Those of `read`, for a fraction of the work."""
        with files.reading(self.path, _CURE) as file:
            file.seek(self.offset)
            height = files.unpack(file.read(self.size), [""] * 5 + ["<i2"])[0].reshape(CELLS)
        return _in_metres(height, np.float32(self.floor))


@dataclass(frozen=True)
class Piece:
    path: Path
    blocks: dict[Key, Block]
    facts: PieceFacts

    @property
    def drive(self) -> str:
        return self.path.parent.name

    @property
    def index(self) -> int:
        return int(self.path.stem)


def write_piece(path: Path, tiles: Iterable[tuple[Key, Perspectives]], facts: PieceFacts) -> None:
    bodies, listed = [], []
    for key, one in tiles:
        floor = float(np.floor(np.nanmin(one.height)))
        steps, mean, count, height = _quantized(one.starts, one.cell, one.mean, one.count, one.height, floor)
        bodies.append(
            files.pack(
                [one.ids.astype("<u2"), np.diff(one.starts).astype("<u4"), steps, mean, count, height, one.uprights]
            )
        )
        inside = bool((height.reshape(SIDE, SIDE)[CORE] != _UNSEEN).any())
        listed.append([*key, len(bodies[-1]), len(one.cell), floor, inside, zlib.crc32(bodies[-1]), _cover(one)])
    files.write_packet(path, {"facts": asdict(facts), "blocks": listed}, bodies)


def _cover(one: Perspectives) -> list[tuple[int, int]]:
    entries, heights = _by_square(one.cell, one.height)
    levels = {k: heights[k] / entries[k] // _LEVEL for k in np.flatnonzero(entries)}
    return [(int(k + _SQUARES**2 * level), int(entries[k])) for k, level in levels.items()]


def read_piece(path: Path) -> Piece:
    """Only the header is read."""
    with files.reading(path, _CURE) as file:
        header, blocks = files.read_header(file), {}
        offset = file.tell()
        for x, y, size, entries, floor, inside, checksum, *later in header["blocks"]:
            cover = tuple((int(square), int(count)) for some in later for square, count in some)
            blocks[int(x), int(y)] = Block(
                path, offset, int(size), int(entries), float(floor), bool(inside), int(checksum), cover
            )
            offset += size
        if offset != file.seek(0, 2):
            raise ValueError("wrong length")
        return Piece(path, blocks, PieceFacts.from_json(dict(header["facts"])))


@kernel
def _quantized(
    starts: Array, cell: Array, mean: Array, count: Array, height: Array, floor: float
) -> tuple[Array, Array, Array, Array]:
    """Cells become steps from the one before, which are mostly small."""
    steps = np.empty(len(cell), np.uint32)
    means, counts = np.empty(len(cell), np.uint16), np.empty(len(cell), np.uint16)
    after, later = cell[1:], steps[1:]
    for i in range(len(after)):
        later[i] = after[i] - cell[i]
    for start in starts[:-1]:
        steps[start] = cell[start]
    for i in range(len(cell)):
        means[i] = np.int32(mean[i] * np.float32(1 / _MEAN_STEP) + np.float32(0.5))
        counts[i] = np.int32(min(count[i], np.float32(65535)))
    heights = np.empty(CELLS, np.int16)
    for i in range(CELLS):
        heights[i] = np.int32(
            min((height[i] - floor) / _HEIGHT_STEP + 0.5, 32767.0) if height[i] == height[i] else _UNSEEN
        )
    return steps, means, counts, heights


@kernel
def _by_square(cell: Array, height: Array) -> tuple[Array, Array]:
    """The entries, and the sum of their heights."""
    counts, entries, heights = np.zeros(CELLS + 1, np.uint16), np.zeros(_SQUARES**2), np.zeros(_SQUARES**2)
    for one in cell:
        counts[min(one, np.uint32(CELLS))] += 1
    for i in range(CELLS):
        if counts[i]:
            square = i // SIDE * _SQUARES // SIDE * _SQUARES + i % SIDE * _SQUARES // SIDE
            entries[square] += counts[i]
            heights[square] += counts[i] * height[i]
    return entries, heights


@kernel
def _in_metres(height: Array, floor: np.float32) -> Array:
    metres = np.empty(len(height), np.float32)
    for i in range(len(height)):
        metres[i] = np.float32(np.nan) if height[i] == _UNSEEN else height[i] * np.float32(_HEIGHT_STEP) + floor
    return metres


@kernel
def _undo_steps(starts: Array, steps: Array) -> bool:
    for p in range(len(starts) - 1):
        cell = 0
        for i in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            cell += steps[i]
            steps[i] = cell
        if cell >= CELLS or starts[p] == starts[p + 1]:
            return False
    return True
