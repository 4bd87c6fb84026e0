"""Checks a drive that has been accumulated as given, and replaces its pieces if better poses make a sharper map.

Trials are accumulated in a folder of their own. Nothing in the map changes before the verdict is stored, and from
then on the verdict alone says what the pieces must be. So a run can be killed at any moment.
"""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement import findings
from ground_refl_ros.refinement.graph import anchor
from ground_refl_ros.refinement.pose import Pose
from ground_refl_ros.refinement.refine import Refinement, corrected, refine, survey_of
from ground_refl_ros.refinement.workspace import Workspace, kept
from ground_refl_ros.store import files
from ground_refl_ros.store.catalog import digest
from ground_refl_ros.store.folder import MapFolder, Verdict
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.workflows.accumulation import accumulate
from ground_refl_ros.workflows.alignment import find_matches
from ground_refl_ros.workflows.sharpness import Sharpness, measure_against, measure_drive, pieces_of


@dataclass(frozen=True)
class Trial:
    """A drive with some poses, and the pieces that they give."""

    drive: Drive
    folder: MapFolder
    pieces: list[Piece]
    refinement: Refinement | None = None  # None for the poses as given

    @property
    def poses(self) -> Path | None:
        return self.folder.poses_path(self.drive.identity) if self.refinement else None


@dataclass
class Mender:
    """For one drive."""

    folder: MapFolder
    space: Workspace
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def refined(self, given: Trial, before: Sharpness) -> tuple[Trial, Sharpness]:
        """The drive made to agree with itself, if that can be done."""
        refinement = refine(given.drive, self.space)
        trial = self.tried(given.drive, refinement, "refined")
        after = measure_drive(trial.pieces, self.folder.resolution, self.space.run)
        if not after.beats(before):
            expected = before.blurred or given.drive.config.mapping.refine == "always"
            lines = self.warnings if expected else self.findings
            lines.append(f"refining did not make it sharper ({before}), so its poses and mounts are kept")
            return given, before
        self.findings += [*findings.describe(given.drive, refinement), f"as given, its sharpness was {before}"]
        return trial, after

    def aligned(self, given: Drive, best: Trial, others: Sequence[Piece], before: Sharpness | None) -> Trial:
        """The drive made to agree with the map's tiles. With no sharpness to beat, it must be, or this raises."""
        name = f"aligned-{digest([piece.path.parts[-2:] for piece in others])}"
        try:
            matches = kept(self.space.file(name), lambda: find_matches(best.drive, self.folder, self.space.progress))
        except InputError:
            if before is None:
                raise
            self.warnings.append(f"it disagrees with the map ({before}) and fits it nowhere, so it is added as it is")
            return best
        start = best.refinement or Refinement(survey := survey_of(given), survey.unchanged())
        estimate = anchor(start.survey, start.estimate, matches[:, 0] - given.stamp, Pose.from_columns(matches[:, 1:]))
        trial = self.tried(given, replace(start, estimate=estimate), name)
        if before and not measure_against(trial.pieces, others, self.folder.resolution, self.space.run).beats(before):
            self.warnings.append(f"aligning did not make it agree better with the map ({before}), so it is not moved")
            return best
        move = np.median(np.linalg.norm((estimate.corrections - start.estimate.corrections)[:, :3], axis=1))
        self.findings.append(f"it is moved by {move:.2f} m onto the map, which it fits at {len(matches)} revolutions")
        return trial

    def tried(self, given: Drive, refinement: Refinement, name: str) -> Trial:
        drive = corrected(given, refinement, self._staging(name).poses_path(given.identity))
        return replace(self.accumulated(drive, name), refinement=refinement)

    def accumulated(self, drive: Drive, name: str) -> Trial:
        staging = self._staging(name)
        staging.path.mkdir(parents=True, exist_ok=True)
        accumulate(staging, [drive], self.space.run, self.space.progress)
        return Trial(drive, staging, pieces_of(staging, drive.identity))

    def _staging(self, name: str) -> MapFolder:
        return MapFolder(self.space.path / name, self.folder.description)

    def settle(self, best: Trial, store: Callable[[Verdict], None]) -> Verdict:
        """Put the trial's poses in the map, then the verdict, and only then its pieces."""
        mounts = [sensor.mount.tolist() for sensor in best.drive.sensors.values()] if best.poses else []
        if best.poses:
            with files.replacing(self.folder.poses_path(best.drive.identity)) as partial:
                shutil.copyfile(best.poses, partial)
        store(verdict := Verdict(mounts, self.findings, self.warnings))
        if best.poses:
            for piece in best.pieces:
                piece.path.replace(self.folder.pieces_path(best.drive.identity) / piece.path.name)
        return verdict
