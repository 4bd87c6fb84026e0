import functools
import hashlib
import io
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from filelock import FileLock
from hypothesis import strategies as st

from ground_refl_ros.cli.main import main
from ground_refl_ros.errors import log
from ground_refl_ros.export.layer import Layer
from ground_refl_ros.mapping.perspectives import CELLS, Perspectives
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.judgement import MapAlignment, judge
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.folder import MapFolder

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
_bare = functools.lru_cache(4)(Simulation)


@functools.lru_cache(500)
def _sweep(scene, vehicle, sensor, revolution):
    return _bare(scene, vehicle).sweep(sensor, revolution)


class _Remembered(Simulation):
    """Many tests drive the same road, and no flaw changes a cloud."""

    def sweep(self, sensor, revolution):
        stamp, points = _sweep(self.scene, self.vehicle, sensor, revolution)
        return stamp, points.copy()


def simulation(scene, *, vehicle=1, sensors=1, seconds=4.0, flaws=(), **options):
    chosen = SCENES[scene] if isinstance(scene, str) else scene
    return _Remembered(replace(chosen, seconds=seconds), Vehicle(vehicle, sensors, **options), Flaws(flaws))


def raster(path, layer="reflectivity", depth=0):
    return Layer.of(MapFolder.open(path), layer, depth=depth).raster()


def judged(path, simulated, poses=None, truth=None):
    """A map of one drive against the truth, wherever its poses have put it."""
    poses = next(map(np.loadtxt, path.glob("returns/*/own.tum")), simulated.ins if poses is None else poses)
    return judge(
        raster(path), simulated.scene.road, MapAlignment.of_drive(poses, simulated.truth if truth is None else truth)
    )


def until(condition, process):
    end = time.monotonic() + 300
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < end
        time.sleep(0.002)


def likeness(path, other, shift=(0, 0)):
    """The correlation of two maps, and the share of the cells in either that are in both."""
    a, moved = raster(path), raster(other)
    b = moved.window(np.add(a.corner, shift), a.values.shape)
    both = np.isfinite(a.values) & np.isfinite(b)
    either = np.isfinite(a.values).sum() + np.isfinite(moved.values).sum() - both.sum()
    return np.corrcoef(a.values[both], b[both])[0, 1], both.sum() / either


def assert_same_map(path, other, least=0.995, shift=(0, 0), cover=0.97):
    correlation, overlap = likeness(path, other, shift)
    assert correlation >= least, correlation
    assert overlap >= cover, overlap


def fingerprint(folder):
    files = (path for path in sorted(folder.rglob("*")) if path.is_file() and path.suffix != ".lock")
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def cli(*arguments):
    """The real entry point, in this process."""
    out, err = io.StringIO(), io.StringIO()
    argv = mock.patch.object(sys, "argv", ["ground-refl", *map(str, arguments)])
    with argv, mock.patch.multiple(log, handlers=[], propagate=True), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as end:
            code = end.code
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


def ok(*arguments):
    result = cli(*arguments)
    assert result.code == 0, result.err
    return result


def refused(*arguments):
    """The one line that a failing command printed."""
    result = cli(*arguments)
    assert result.code == 1, result
    assert result.err.startswith("error: ")
    assert result.err.count("\n") == 1, result.err
    return result.err


def perspectives(images, counts=None):
    """From {id: (SIDE, SIDE) image with NaN where unseen}."""
    cells = [np.flatnonzero(np.isfinite(images[one])) for one in sorted(images)]
    mean = np.concatenate([images[one].ravel()[cell] for one, cell in zip(sorted(images), cells, strict=True)])
    height = np.full(CELLS, np.nan, np.float32)
    height[np.concatenate(cells)] = 1.0
    starts = np.cumsum([0, *map(len, cells)])
    count = np.full(len(mean), counts or 1, np.float32)
    return Perspectives(
        np.array(sorted(images)),
        starts,
        np.concatenate(cells).astype(np.uint32),
        mean.astype(np.float32),
        count,
        height,
    )


# Bytes to overwrite, each at a share of the length, and the share of the file to keep.
damages = st.tuples(
    st.lists(st.tuples(st.floats(0, 0.999), st.binary(min_size=1, max_size=8)), min_size=1, max_size=6),
    st.one_of(st.just(1.0), st.floats(0, 1)),
)


def damaged(data, damage):
    out = bytearray(data)
    for share, patch in damage[0]:
        out[int(share * len(data)) : int(share * len(data)) + len(patch)] = patch
    return bytes(out[: round(damage[1] * len(data))])


def once(path, make):
    """Made by whichever of the test processes needs it first."""
    with FileLock(f"{path}.lock"):
        if not Path(f"{path}.done").exists():
            make(path)
            Path(f"{path}.done").touch()
    return path
