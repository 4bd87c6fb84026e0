"""Tries better poses and mounts for a drive, each accumulated in a folder of its own, and keeps the sharpest."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.findings import PROBLEM, WARNING, Finding, Kind, at_level
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement import findings
from ground_refl_ros.refinement.gaps import bridge_gaps
from ground_refl_ros.refinement.navigation import Navigation, navigate
from ground_refl_ros.refinement.refine import Refinement, corrected, refine, survey_of, with_poses
from ground_refl_ros.refinement.witnesses import contradictions
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import Sensor
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.files import write_poses
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.accumulation import Trial, accumulate
from ground_refl_ros.workflows.sharpness import Sharpness, measure_drive

_FLAT_INDEED = 0.1  # metres within which flat poses follow the LiDAR's way, if the ground is flat and they are good


@dataclass
class Mender:
    """For one drive."""

    description: Description  # of the map that it is for
    space: Workspace
    findings: list[Finding] = field(default_factory=list)

    def first_trial(self, drive: Drive) -> Trial:
        """The drive with the poses that its source of motion gives."""
        if not drive.motion.by_lidar:
            return self.accumulated(drive, "given")
        navigation = navigate(drive, self.space)
        self.findings += navigation.findings
        return replace(self._posed(drive, navigation.rows, navigation.mounts, "navigated"), odometry=navigation.links)

    def bridged(self, given: Trial) -> Trial:
        """The drive with the gaps in its poses filled, as far as they can be."""
        rows, found = bridge_gaps(given.drive, self.space.within("gaps"))
        self.findings += found
        mounts = np.array([sensor.mount for sensor in given.drive.sensors.values()])
        return self._posed(given.drive, rows, mounts, "bridged") if found else given

    def _posed(self, drive: Drive, rows: Array, mounts: Array, name: str) -> Trial:
        write_poses(rows, path := self._staging(name).poses_path(drive.identity))
        return self.accumulated(with_poses(drive, path, mounts), name)

    def refined(self, given: Trial, before: Sharpness) -> tuple[Trial, Sharpness]:
        """The drive made to agree with itself, by the least change that does so."""
        best, sharpness, found = given, before, list[Finding]()
        for trial, its_own in self._trials(given):
            after = measure_drive(trial.pieces, self.description.resolution, self.space.run)
            if after.beats(sharpness, narrowly=given.odometry is not None):
                best, sharpness, found = trial, after, its_own
                if not after.poor and given.drive.config.mapping.refine != "always":
                    break
        if given.odometry is not None:
            self.findings += found
        elif best is not given:
            self.findings += [*found, Finding.of(Kind.SHARPENED, sharpness=before.value)]
        else:
            expected = before.blurred or given.drive.config.mapping.refine == "always"
            kind = Kind.REFINED_IN_VAIN if expected else Kind.NO_SHARPER
            self.findings.append(Finding.of(kind, sharpness=before.value))
        return best, sharpness

    def judge(self, best: Trial, stamps: Array) -> None:
        """Hold poses that came with the drive, as they now are, against the LiDAR at these stamps."""
        if not best.drive.leaps:
            self.findings += contradictions(best.drive, stamps)

    def _trials(self, given: Trial) -> Iterator[tuple[Trial, list[Finding]]]:
        """Each with what it found."""
        drive, odometry, found = given.drive, given.odometry, list[Finding]()
        survey = survey_of(drive)
        if odometry is None and survey.flat and (navigation := self._in_place_of_flat_poses(drive)):
            write_poses(navigation.rows, path := self.space.path / "unflattened.tum")
            drive, odometry, found = with_poses(drive, path, navigation.mounts), navigation.links, navigation.findings
            survey = survey_of(drive)
        if odometry is None and len(survey.steps.times) and not drive.calibrated:
            stepless = Refinement(survey, survey.unchanged())
            yield self.tried(drive, stepless, "stepless"), [*findings.of_steps(stepless)]
        refinement = refine(drive, survey, self.space, odometry)
        if odometry is None and (owner := findings.owner_of_the_poses(drive, refinement)):
            # The set-up's few pairs of sweeps tell this only if they fall in a sharp turn.
            drive, found = self._of_the_body(drive, owner), [Finding.of(Kind.OWN_POSES, frame=owner.frame)]
            survey = survey_of(drive)
            yield self.tried(drive, Refinement(survey, survey.unchanged()), "reread"), found
            refinement = refine(drive, survey, self.space.within("again"))
        describe = findings.describe if odometry is None else findings.of_calibration
        yield self.tried(drive, refinement, "refined"), [*found, *describe(given.drive, refinement)]

    def _of_the_body(self, drive: Drive, owner: Sensor) -> Drive:
        rows = drive.all_poses().copy()
        rows[:, 1:] = Pose.from_columns(rows[:, 1:]).compose(Pose(owner.mount).inverse()).columns()
        write_poses(rows, path := self.space.path / "body.tum")
        return with_poses(drive, path, np.array([sensor.mount for sensor in drive.sensors.values()]))

    def _in_place_of_flat_poses(self, drive: Drive) -> Navigation | None:
        with suppress(InputError):
            navigation = navigate(drive, self.space)
            doubtful = at_level(navigation.findings, WARNING, PROBLEM)
            return navigation if navigation.misfit > _FLAT_INDEED and not doubtful else None
        return None

    def tried(self, given: Drive, refinement: Refinement, name: str) -> Trial:
        trial = self.accumulated(corrected(given, refinement, self._staging(name).poses_path(given.identity)), name)
        return replace(trial, clock=refinement.estimate.calibration.clock)

    def accumulated(self, drive: Drive, name: str) -> Trial:
        trial = Trial(drive, self._staging(name))
        accumulate([trial], self.space.run, self.space.progress)
        return trial

    def _staging(self, name: str) -> MapFolder:
        return MapFolder(self.space.path / name, self.description)
