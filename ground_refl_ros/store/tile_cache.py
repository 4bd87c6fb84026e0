"""The tiles that this process has read lately. It is their only cache, so nobody may change a tile's arrays."""

import functools
from pathlib import Path

from ground_refl_ros.store.tiles import Tile, read_tile


class TileCache:
    def __init__(self, capacity: int = 20) -> None:
        """A tile takes 2 MB."""
        self.resize(capacity)

    def __len__(self) -> int:
        return self._read.cache_info().currsize

    def resize(self, capacity: int) -> None:
        """All that it held is forgotten."""
        self._read = functools.lru_cache(capacity)(_read)

    def tile(self, path: Path) -> Tile | None:
        """As its file is now. None if there is none."""
        try:
            status = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return self._read(path, (status.st_ino, status.st_size, status.st_ctime_ns))


def _read(path: Path, version: tuple[int, ...]) -> Tile:
    return read_tile(path)


TILES = TileCache()
