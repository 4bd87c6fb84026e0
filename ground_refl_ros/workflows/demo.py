"""The demonstration: simulate a survey, map it, mend a flawed copy of it, and localize another vehicle on the map."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from ground_refl_ros.config import Config, updated
from ground_refl_ros.errors import MapError
from ground_refl_ros.export import comparison
from ground_refl_ros.export.layer import Layer, Region
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.simulation import quality
from ground_refl_ros.simulation.drive import Simulation, record
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.exporting import export_map, export_markings
from ground_refl_ros.workflows.localization import LocalizationReport, localize_recording
from ground_refl_ros.workflows.mapping import build_map, reconstruct_map
from ground_refl_ros.workflows.reporting import write_report
from ground_refl_ros.workflows.reports import DriveReport
from ground_refl_ros.workflows.warm_up import helped_with

_SCENE = replace(SCENES["stop"], seconds=12.0)
_MARK = ".ground-refl-demo"


@dataclass(frozen=True)
class DemoReport:
    decibels: dict[str, float]  # by method
    mended: DriveReport
    localization: LocalizationReport

    def to_json(self) -> dict[str, object]:
        return {"decibels": self.decibels, "mended": self.mended.to_json(), "localization": self.localization.to_json()}


@helped_with("accumulation", "reconstruction", "refinement", "localization")
def run_demo(out: Path, config: Config, progress: Progress = silent) -> DemoReport:
    if out.is_dir() and any(out.iterdir()) and not (out / _MARK).exists():
        raise MapError(f"{out} holds other files; choose a new or empty folder with --out")
    files.write_bytes(out / _MARK, [])
    for name in ("survey", "visit", "map", "flawed", "mended"):
        shutil.rmtree(out / name, ignore_errors=True)
    survey = Simulation(_SCENE, Vehicle(1))
    record(survey, out / "survey", progress)
    record(Simulation(_SCENE, Vehicle(2, sensors=1)), out / "visit", progress)

    build_map([out / "survey"], out / "map", updated(config, {"mapping.method": "mean"}), progress=progress)
    truth, rasters = quality.Truth.load(out / "survey"), {}
    for method in ("mean", "calibrated", "fused"):
        reconstruct_map(out / "map", updated(config, {"mapping.method": method}), progress=progress)
        rasters[method] = Layer.of(MapFolder.open(out / "map")).raster()
    middle = survey.truth[len(survey.truth) // 2, 1:3]
    region = (middle[0] - 17, middle[1] - 12, middle[0] + 17, middle[1] + 12)
    comparison.draw([rasters], [region], out / "methods.png")
    mended = _mend(out, config, region, progress)
    export_map(out / "map", out / "map.png")
    export_markings(out / "map", out / "markings.png", config)
    write_report(out / "map", out / "report.html", config, progress)

    localization = localize_recording(
        out / "visit", out / "map", out / "localization", config, reference=out / "visit.tum", progress=progress
    )
    return DemoReport({method: truth.decibels(raster) for method, raster in rasters.items()}, mended, localization)


def _mend(out: Path, config: Config, region: Region, progress: Progress) -> DriveReport:
    """The survey again, with mounts by tape measure and a clock that is 50 ms off."""
    flaws = Flaws(["tape", "clock"])
    settings = {f"mounts.{frame}": mount for frame, mount in Simulation(_SCENE, Vehicle(1), flaws).given_mounts.items()}
    flawed, rasters = updated(config, {**settings, "poses.time_offset": flaws.clock_lead}), {}
    for name, mode in {"flawed": "never", "mended": "auto"}.items():
        report = build_map([out / "survey"], out / name, updated(flawed, {"mapping.refine": mode}), progress=progress)
        rasters[f"{name}: sharpness {report.drives[0].sharpness}"] = Layer.of(MapFolder.open(out / name)).raster()
    comparison.draw([rasters], [region], out / "mending.png", inches=6.6)
    return replace(report.drives[0], name="with mounts by tape measure and a clock 50 ms off")
