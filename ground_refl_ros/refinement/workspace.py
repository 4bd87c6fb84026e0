"""Where a refinement keeps its samples and its progress, so that memory stays flat and a killed run goes on."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ground_refl_ros.jobs import Runner
from ground_refl_ros.kernels import Array
from ground_refl_ros.progress import Progress
from ground_refl_ros.store import files

_PARSING = threading.Lock()  # NumPy reads a file's header with `ast`, which fails at random in Python 3.11's threads.


@dataclass(frozen=True)
class Workspace:
    path: Path  # a folder that every worker can see
    run: Runner
    progress: Progress

    def file(self, name: str) -> Path:
        return self.path / f"{name}.npy"

    def within(self, name: str) -> "Workspace":
        return Workspace(self.path / name, self.run, self.progress)


def kept(path: Path, make: Callable[[], Array]) -> Array:
    """The array in that file, which is made and written if it is not there whole."""
    try:
        found = _read(path)
    except (OSError, ValueError, EOFError):
        found = make()
        with files.replacing(path) as partial:
            np.save(partial, found)
    return found


@dataclass(frozen=True)
class Slice:
    """Some rows of a kept array."""

    path: Path
    start: int
    stop: int

    def read(self) -> Array:
        with files.reading(self.path, "delete it, and run again"):
            return _read(self.path, np.s_[self.start : self.stop])


def _read(path: Path, rows: slice = np.s_[:]) -> Array:
    with _PARSING:
        stored = np.load(path, mmap_mode="r")[rows]
    # As bytes, because records would be copied field by field.
    copy: Array = np.array(np.ascontiguousarray(stored).view(np.uint8)).view(stored.dtype)
    return copy
