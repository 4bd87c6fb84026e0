"""The mounts and the clock from an ordinary drive, as a settings file and a picture."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ConfigError, InputError, log
from ground_refl_ros.export import comparison
from ground_refl_ros.export.layer import Layer, Region
from ground_refl_ros.export.settings_file import write_calibration
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.recordings.bag import WHOLE, Span
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.refinement import findings
from ground_refl_ros.refinement.refine import Refinement, refine, survey_of
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.mosaic import Raster, tile_of
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.workflows.accumulation import Trial, dropped_sweeps
from ground_refl_ros.workflows.checking import as_given
from ground_refl_ros.workflows.mending import Mender
from ground_refl_ros.workflows.reconstruction import Reconstructor
from ground_refl_ros.workflows.reports import DriveReport
from ground_refl_ros.workflows.sharpness import Sharpness, measure_drive
from ground_refl_ros.workflows.workers import runner

_PICTURE = np.array([-18.0, -13.0, 18.0, 13.0])  # metres about its middle


def calibrate(
    recording: Path,
    out: Path,
    config: Config,
    *,
    poses: Path | None = None,
    span: Span = WHOLE,
    progress: Progress = silent,
) -> DriveReport:
    """Writes `out`, and the picture beside it."""
    if out.suffix.lower() not in (".yaml", ".yml"):
        raise ConfigError(f"--out must be a .yaml file, not {out}")
    drive = open_drive(recording, config, poses, span).placed_on(None)
    with tempfile.TemporaryDirectory(prefix="ground-refl-") as scratch, runner() as run:
        space = Workspace(Path(scratch), run, progress)
        mender = Mender(Description(), space)
        given = mender.first_trial(as_given(drive, space, mender.description).drive)
        if not any(piece.blocks for piece in given.pieces):
            raise InputError(f"{recording} cannot be calibrated: no sweep has both poses and ground")
        refinement = refine(given.drive, survey_of(given.drive), space, given.odometry)
        trial = mender.tried(given.drive, refinement, "refined")
        before, after = (measure_drive(one.pieces, mender.description.resolution, run) for one in (given, trial))
        if after.beats(before):
            found = [*findings.describe(drive, refinement), Finding.of(Kind.SHARPENED, sharpness=before.value)]
        else:
            found = [Finding.of(Kind.NO_SHARPER, sharpness=before.value)]
            survey, certainty = refinement.survey, None
            if refinement.certainty and not before.blurred:
                certainty = refinement.certainty.as_given(refinement.estimate.calibration.vector)
            refinement, trial, after = Refinement(survey, survey.unchanged(), certainty), given, before
        if given.odometry is not None:
            found.append(Finding.of(Kind.ONLY_RELATIVE, lack=drive.motion.reason))
            refinement = replace(refinement, certainty=refinement.certainty and refinement.certainty.relative())
        write_calibration(drive, refinement, out)
        region = _pictured(refinement, [before, after])
        maps = {f"As given: {before}": _raster(given, region), f"Refined: {after}": _raster(trial, region)}
        comparison.draw([maps], [region], out.with_suffix(".png"), inches=6.0)
    drive.warn(drive.bag.warnings, dropped_sweeps(given.pieces))
    if after.blurred:
        log.warning("%s is still blurred; calibrate on a drive with turns, changes of speed and road paint", recording)
    return DriveReport(recording.name, after, found)


def _pictured(refinement: Refinement, judged: Sequence[Sharpness]) -> Region:
    """Where it was worst, or else half way."""
    worst = [one.place for sharpness in judged for one in sharpness.worst(1)]
    halfway = refinement.survey.given(refinement.survey.knots.mean(keepdims=True), 0.0).position[0, :2]
    x0, y0, x1, y1 = (np.tile(worst[0] if worst else halfway, 2) + _PICTURE).round().tolist()
    return x0, y0, x1, y1


def _raster(trial: Trial, region: Region) -> Raster:
    folder = trial.folder
    folder.save_drive(trial.drive.identity, DriveRecord(pieces=len(trial.pieces)))
    reconstructor = Reconstructor(folder)
    reconstructor.catalog.refresh()
    (left, low), (right, high) = (tile_of(x, y, folder.resolution) for x, y in (region[:2], region[2:]))
    plans = reconstructor.catalog.plans.items()
    list(reconstructor.save([plan for (x, y), plan in plans if left <= x <= right and low <= y <= high]))
    return Layer.of(folder).raster()
