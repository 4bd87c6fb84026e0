"""The tiles that a drive is found on."""

import threading
from pathlib import Path

from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.reconstruction import Reconstructor


class CurrentMap(MapFolder):
    """A map as its catalog has just been indexed. A stored tile that differs is made in `scratch`, when asked for."""

    def __init__(self, reconstructor: Reconstructor, scratch: Path) -> None:
        super().__init__(reconstructor.folder.path, reconstructor.folder.description)
        self._reconstructor, self._scratch = reconstructor, MapFolder(scratch, self.description)
        self._keys, self._paths, self._lock = reconstructor.catalog.tiles, dict[Key, Path](), threading.Lock()

    def keys(self) -> list[Key]:
        return sorted(self._keys)

    def tile_path(self, key: Key) -> Path:
        with self._lock:
            if key not in self._paths:
                self._paths[key] = self._made(key) if key in self._keys else self._scratch.path / "none"
            return self._paths[key]

    def _made(self, key: Key) -> Path:
        catalog = self._reconstructor.catalog
        catalog.plan([key])
        if list(self._reconstructor.save(catalog.stale(), self._scratch)):
            return self._scratch.tile_path(key)
        return super().tile_path(key)
