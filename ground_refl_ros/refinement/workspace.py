"""Where a refinement keeps its samples and its progress, so that memory stays flat and a killed run goes on."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ground_refl_ros.jobs import Runner
from ground_refl_ros.kernels import Array
from ground_refl_ros.progress import Progress
from ground_refl_ros.store import files


@dataclass(frozen=True)
class Workspace:
    path: Path  # a folder that every worker can see
    run: Runner
    progress: Progress

    def file(self, name: str) -> Path:
        return self.path / f"{name}.npy"


def kept(path: Path, make: Callable[[], Array]) -> Array:
    """The array in that file, which is made and written if it is not there whole."""
    try:
        found: Array = np.load(path)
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
            rows = np.load(self.path, mmap_mode="r")[self.start : self.stop]
            copy: Array = np.array(rows.view(np.uint8)).view(rows.dtype)  # Records would be copied field by field.
            return copy
