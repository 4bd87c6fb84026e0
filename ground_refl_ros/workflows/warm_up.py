"""Runs the real code on a made-up sweep, so that its loops are compiled or loaded before the first true one."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ground_refl_ros.config import FEATURES, METHODS, Config, updated
from ground_refl_ros.jobs import in_turn, threads
from ground_refl_ros.kernels import announcing_compilation
from ground_refl_ros.mapping import sharpness
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.progress import silent
from ground_refl_ros.sensing import lasers, rigid
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.intake import Intake
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import GroundPoints, Sensor, ground_points
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.store import returns
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.records import DriveRecord, PieceFacts
from ground_refl_ros.store.tiles import Tile, write_tile
from ground_refl_ros.vehicle.ground_mount import find_ground_mount
from ground_refl_ros.workflows.accumulation import PieceMaker

_GROUND = np.random.default_rng(0).uniform(20, 60, (TILE // 2, TILE // 2)).astype(np.float32).repeat(2, 0).repeat(2, 1)


def _sweeps(count: int) -> Iterator[GroundPoints]:
    """A sensor that stands in the middle of `_GROUND`, between walls."""
    x, y = np.random.default_rng(1).uniform(-8, 8, (2, 12_000)).astype(np.float32)
    z = np.where(np.maximum(abs(x), abs(y)) > 7.8, np.float32(0), np.float32(-2))
    shade = _GROUND[(y * 10 + TILE / 2).astype(int), (x * 10 + TILE / 2).astype(int)]
    poses = np.array([[time, 20, 20, 0, 0, 0, 0, 1] for time in np.arange(count + 1) / 10], np.float64)
    intake, sensor = Intake(Trajectory(0.5, poses), 30.0), Sensor(0, "", "", rigid.transform([0, 0, 2, 0, 0, 0]), 255.0)
    for stamp in poses[1:, 0]:
        sweep = Sweep("", "", stamp, x, y, z, shade, (np.arange(len(x)) % 4).astype(np.uint8), 0 * x)
        intake.add_sweep(sweep, sensor)
    find_ground_mount([sweep])
    Pose(sensor.mount).columns()  # as the nodes publish poses
    return intake.ready()


@contextmanager
def _scratch_map(description: Description) -> Iterator[MapFolder]:
    with tempfile.TemporaryDirectory(prefix="ground-refl-") as path:
        yield MapFolder(Path(path), description)


def _add_pieces(folder: MapFolder) -> None:
    for index, points in enumerate(_sweeps(2)):
        assert points.source is not None
        maker = PieceMaker(0.1)
        maker.add(ground_points(returns.round_trip(points.source)[1]))
        maker.write(folder.piece_path("0", index), PieceFacts(), Placement())


def warm_up_everything(config: Config) -> None:
    """Every method and every kind of feature, whatever the settings choose."""
    with helped_with("localization", "odometry", "refinement"):
        warm_up_accumulation()
        for method in METHODS:
            warm_up_reconstruction(Description(method=method, paper=config.paper))
        _warm_up_refinement()
    for features in FEATURES:
        warm_up_localization(updated(config, {"localization.features": features}))
    warm_up_odometry()


@contextmanager
def helped_with(*stages: str) -> Iterator[None]:
    """Once this process has to compile a kernel, another compiles those of these stages. Numba uses one core."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start(_: str) -> None:
        if threads() > 1:
            command = [sys.executable, "-m", __name__, *stages]
            helpers.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    try:
        with announcing_compilation(start):
            yield
        for helper in helpers:
            helper.wait()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _warm_up_refinement() -> None:
    from ground_refl_ros.recordings.preparation import open_drive
    from ground_refl_ros.refinement.refine import refine, survey_of
    from ground_refl_ros.refinement.workspace import Workspace
    from ground_refl_ros.simulation.drive import Simulation, write_bag
    from ground_refl_ros.simulation.scenes import Scene, Vehicle

    with _scratch_map(Description()) as folder:
        write_bag(folder.path / "bag", Simulation(Scene(seconds=0.6), Vehicle(sensors=1)).messages())
        drive = open_drive(folder.path / "bag", Config())
        refine(drive, survey_of(drive), Workspace(folder.path, in_turn, silent))


def warm_up_odometry() -> None:
    from ground_refl_ros.odometry import ground_speed, planes

    planes.warm_up()
    ground_speed.warm_up()


def warm_up_accumulation() -> None:
    sharpness.warm_up()
    lasers.warm_up()
    with _scratch_map(Description()) as folder:
        _add_pieces(folder)


def warm_up_reconstruction(description: Description) -> None:
    from ground_refl_ros.workflows.reconstruction import Reconstructor

    with _scratch_map(description) as folder:
        _add_pieces(folder)
        folder.save_drive("0", DriveRecord(pieces=2))
        reconstructor = Reconstructor(folder)
        reconstructor.catalog.refresh()
        for key in reconstructor.save(reconstructor.catalog.stale()):
            folder.tile(key)


def warm_up_localization(config: Config) -> None:
    from ground_refl_ros.localization import uprights
    from ground_refl_ros.localization.localizer import Localizer

    uprights.warm_up()
    with _scratch_map(Description()) as folder:
        write_tile(folder.tile_path((0, 0)), Tile(_GROUND, _GROUND * 0 + 1, _GROUND * 0), "", 0.1)
        localizer = Localizer(folder, config.localization)
        localizer.restart(None)
        for points in _sweeps(2):
            localizer.add(points)


_STAGES: dict[str, Callable[[], None]] = {
    "accumulation": warm_up_accumulation,
    "reconstruction": lambda: warm_up_reconstruction(Description()),
    "refinement": _warm_up_refinement,
    "odometry": warm_up_odometry,
    "localization": lambda: warm_up_localization(Config()),
}

if __name__ == "__main__":
    for stage in sys.argv[1:]:
        _STAGES[stage]()
