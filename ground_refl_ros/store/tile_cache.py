"""The tiles that this process has read lately. It is their only cache, so nobody may change a tile's arrays."""

import functools
from pathlib import Path

from ground_refl_ros.store.tiles import Tile, read_tile

_TILES = 36  # of 2 MB each: the nodes show 5 x 5


def cached_tile(path: Path) -> Tile | None:
    """As its file is now. None if there is none."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return _read(path, (status.st_ino, status.st_size, status.st_ctime_ns))


@functools.lru_cache(_TILES)
def _read(path: Path, version: tuple[int, ...]) -> Tile:
    return read_tile(path)
