"""A stretch mended in a process of its own, which can be given a low priority, and be ended at any moment."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from ground_refl_ros.errors import GroundReflError, MapError, one_line
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.stretches import Stretch, StretchResult, mend_stretch
from ground_refl_ros.workflows.upkeep import Upkeep
from ground_refl_ros.workflows.workers import runner

_NICENESS = 10
_PROGRAM = f"import ground_refl_ros.process as p; p.tune_process(); from {__name__} import main; main()"


class Job:
    def __init__(self, folder: MapFolder, drive: str, stretch: Stretch, *, urgent: bool) -> None:
        self.drive, self.stretch, self.urgent = drive, stretch, urgent
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        words = [str(folder.path.absolute()), drive, repr(stretch.begin), repr(stretch.end)]
        self._process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *words],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            cwd=folder.path,  # Python looks there for modules first, and a map has none.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        if not urgent:
            os.setpriority(os.PRIO_PROCESS, self._process.pid, min(os.nice(0) + _NICENESS, 19))

    @property
    def ended(self) -> bool:
        return self._process.poll() is not None

    def outcome(self) -> StretchResult:
        """Once it has ended."""
        said = self._process.communicate()[0]
        with self._errors as errors:
            errors.seek(0)
            lines = errors.read().decode(errors="replace").strip().splitlines()
        if code := self._process.returncode:
            raise MapError(lines[-1] if lines and code > 0 else f"its process was ended by signal {-code}")
        return StretchResult(**json.loads(said.splitlines()[-1]))

    def cancel(self) -> None:
        self._process.kill()
        self._process.communicate()
        self._errors.close()


def main() -> None:
    path, drive, begin, end = sys.argv[1:]
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    try:
        with runner() as run:
            outcome = mend_stretch(Upkeep(MapFolder.open(Path(path)), run), drive, Stretch(float(begin), float(end)))
    except (GroundReflError, OSError) as error:
        sys.exit(one_line(error))
    json.dump(vars(outcome), sys.stdout)


def _end_with_the_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)
