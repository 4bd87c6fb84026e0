"""A drive in, a corrected drive out."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_files import read_pose_file
from ground_refl_ros.refinement.adjustment import Problem, adjust
from ground_refl_ros.refinement.graph import solve_graph
from ground_refl_ros.refinement.hand_eye import calibrate_roughly
from ground_refl_ros.refinement.keyframes import gather_keyframes, primary_sensor
from ground_refl_ros.refinement.links import Links
from ground_refl_ros.refinement.observability import Certainty
from ground_refl_ros.refinement.samples import gather_samples
from ground_refl_ros.refinement.survey import Calibration, Estimate, Survey
from ground_refl_ros.refinement.workspace import Workspace, kept
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store import files

_POSE_MARGIN = 3.0  # seconds of poses that are kept on either side of the clouds, for a clock that is off


@dataclass(frozen=True)
class Refinement:
    survey: Survey
    estimate: Estimate
    certainty: Certainty | None = None  # None if the calibration was not estimated


def refine(drive: Drive, survey: Survey, space: Workspace, odometry: Links | None = None) -> Refinement:
    """Poses from `odometry` are in shape already, and their sensor's mount and clock are right by definition."""
    held = np.zeros(len(survey.unchanged().calibration.vector), bool)
    if odometry is None:
        rough, links = _register(drive, survey, space, held)
    else:
        held[6 * primary_sensor(drive).slot :][:6] = held[-1] = True
        rough, links = _register_other_sensors(drive, survey, space, held), odometry
    placed = corrected(drive, Refinement(survey, rough), space.path / "registered.tum")
    if not (blocks := gather_samples(placed, space)):
        return Refinement(survey, survey.unchanged())
    near = odometry is not None and odometry.firm
    return Refinement(survey, *adjust(Problem(survey, rough, links, blocks, held), space, near=near))


def survey_of(drive: Drive) -> Survey:
    if drive.leaps:
        raise InputError(f"{drive.bag.path} cannot be refined, because its clouds' clock leaps; split it there")
    seconds = drive.seconds
    rows = drive.all_poses() - np.eye(8)[0] * drive.stamp
    rows = rows[(rows[:, 0] > -_POSE_MARGIN) & (rows[:, 0] < seconds + _POSE_MARGIN)]
    mounts = Pose(np.array([sensor.mount for sensor in drive.sensors.values()]))
    return Survey(rows, mounts, seconds, drive.config.poses.max_gap)


def _register(drive: Drive, survey: Survey, space: Workspace, held: Array) -> tuple[Estimate, Links]:
    """To within a few centimetres, from any start, by the shape of the surroundings."""
    size, primary = len(survey.unchanged().calibration.vector), primary_sensor(drive).slot

    def solve() -> Array:
        keyframes = gather_keyframes(drive, space)
        estimate = replace(survey.unchanged(), calibration=calibrate_roughly(keyframes, primary, survey, space, held))
        estimate, links = solve_graph([one for one in keyframes if one.slot == primary], survey, estimate, space)
        kept(space.file("links"), lambda: links.records)
        return np.append(estimate.calibration.vector, estimate.corrections)

    packed = kept(space.file("registered"), solve)
    links = Links(np.load(space.file("links")))
    return Estimate(Calibration.from_vector(packed[:size]), packed[size:].reshape(-1, 6)), links


def _register_other_sensors(drive: Drive, survey: Survey, space: Workspace, held: Array) -> Estimate:
    def solve() -> Array:
        return calibrate_roughly(gather_keyframes(drive, space), primary_sensor(drive).slot, survey, space, held).vector

    vector = np.zeros(len(held)) if held.all() else kept(space.file("other-sensors"), solve)
    return replace(survey.unchanged(), calibration=Calibration.from_vector(vector))


def corrected(drive: Drive, refinement: Refinement, poses: Path) -> Drive:
    """Writes the poses to that TUM file, from which the corrected drive reads them."""
    survey, estimate = refinement.survey, refinement.estimate
    write_poses(survey.corrected_rows(estimate) + np.eye(8)[0] * drive.stamp, poses)
    return with_poses(drive, poses, survey.mounted(estimate.calibration).matrix)


def write_poses(rows: Array, path: Path) -> None:
    with files.replacing(path) as partial:
        np.savetxt(partial, rows, fmt=["%.6f"] + ["%.4f"] * 3 + ["%.8f"] * 4)


def with_poses(drive: Drive, poses: Path, mounts: Array) -> Drive:
    """The drive with poses that are in the map's own conventions already, and these (S, 4, 4) mounts."""
    sensors = {name: replace(sensor, mount=mounts[sensor.slot]) for name, sensor in drive.sensors.items()}
    config = replace(drive.config, poses=Poses(max_gap=drive.config.poses.max_gap))
    return replace(
        drive, poses=read_pose_file(poses), sensors=sensors, config=config, refined=True, lack=None, levelling=None
    )
