"""Notices that a map has been added to or optimized."""

import time
from contextlib import suppress

from ground_refl_ros.errors import MapError
from ground_refl_ros.store.folder import MapFolder

_LONGEST_WAIT = 10.0  # seconds for which a map that goes on changing is left alone


class MapWatch:
    def __init__(self, folder: MapFolder) -> None:
        self._folder = folder
        self._taken = self._seen = folder.tiles_stamp()
        self._quiet_at = time.monotonic()

    def changed(self) -> MapFolder | None:
        """The map as it is now, if it has changed and has been quiet since the last call."""
        with suppress(MapError, OSError):  # It is being replaced.
            before, self._seen = self._seen, self._folder.tiles_stamp()
            if self._seen == self._taken:
                self._quiet_at = time.monotonic()
            elif self._seen == before or time.monotonic() - self._quiet_at > _LONGEST_WAIT:
                folder = MapFolder.open(self._folder.path)
                folder.check_has_tiles()
                self._taken, self._quiet_at = self._seen, time.monotonic()
                return folder
        return None
