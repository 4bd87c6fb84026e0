"""What the benchmarks of imperfect surveys share: clouds that are written once, and `map` as a user runs it."""

import itertools
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import common
from ground_refl_ros.simulation.drive import Simulation, write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.judgement import MapAlignment, judge
from ground_refl_ros.simulation.scenes import Vehicle
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import DriveRecord
from real_sharpness import agreement, raster

NEVER, ALWAYS = (("--set", f"mapping.refine={mode}") for mode in ("never", "always"))
_NUMBERS = itertools.count()


@dataclass(frozen=True)
class Run:
    path: Path
    seconds: float
    megabytes: float

    @property
    def drive(self) -> DriveRecord:
        return next(iter(MapFolder.open(self.path).drives().values()))


def mapped(recording, *options) -> Run:
    path = common.SCRATCH / f"{next(_NUMBERS)}.map"
    return Run(path, *common.measured(common.COMMAND, "map", recording, "--out", path, *options))


class Surveys:
    """One drive through a scene, with any flaws in its navigation."""

    def __init__(self, scene, sensors=2):
        self._scene, self._vehicle = scene, Vehicle(sensors=sensors)
        self.true, self.clouds = self.flawed(), common.SCRATCH / f"{next(_NUMBERS)}.clouds"
        write_bag(self.clouds, self.true.clouds())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        shutil.rmtree(self.clouds)

    def flawed(self, flaws=(), seed=0):
        return Simulation(self._scene, self._vehicle, Flaws(flaws, seed))

    def bag(self, flaws=(), seed=0):
        return self.beside_clouds(self.flawed(flaws, seed).navigation())

    def beside_clouds(self, messages):
        write_bag(path := common.SCRATCH / f"{next(_NUMBERS)}.bag", messages)
        (path / "clouds.mcap").symlink_to(next(self.clouds.glob("*.mcap")))
        return path

    def judged(self, run, poses=None):
        """`poses` say where the map is, if it holds none of its own."""
        poses = next(map(np.loadtxt, run.path.glob("returns/*/own.tum")), self.true.truth if poses is None else poses)
        return judge(raster(run.path), self._scene.road, MapAlignment.of_drive(poses, self.true.truth))


def real_sharpness(halves, *options) -> float:
    """Of the recordings of a drive's even and odd lasers. Each is mapped, and so refined, on its own."""
    return agreement(*(mapped(half, *options).path for half in halves))


def real_halves(drive):
    return [common.real_bag(drive, "--lasers", lasers) for lasers in ("even", "odd")]
