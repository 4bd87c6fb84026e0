"""A drive in, a corrected drive out."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_files import read_written_poses
from ground_refl_ros.refinement.adjustment import GroundProblem, adjust
from ground_refl_ros.refinement.evidence import CalibrationEvidence, weigh_evidence
from ground_refl_ros.refinement.graph import solve_graph
from ground_refl_ros.refinement.hand_eye import calibrate_roughly
from ground_refl_ros.refinement.keyframes import gather_keyframes, primary_sensor
from ground_refl_ros.refinement.links import Links
from ground_refl_ros.refinement.observability import Certainty, common_directions
from ground_refl_ros.refinement.registration import register
from ground_refl_ros.refinement.samples import gather_samples
from ground_refl_ros.refinement.survey import Calibration, Solution, Survey
from ground_refl_ros.refinement.workspace import Workspace, kept
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import Convention
from ground_refl_ros.store.files import write_poses
from ground_refl_ros.vehicle.motion_source import MotionSource

_POSE_MARGIN = 3.0  # seconds of poses that are kept on either side of the clouds, for a clock that is off


@dataclass(frozen=True)
class Refinement:
    survey: Survey
    estimate: Solution
    certainty: Certainty | None = None  # None if the calibration was not estimated


def refine(drive: Drive, survey: Survey, space: Workspace, odometry: Links | None = None) -> Refinement:
    """Poses from `odometry` are in shape already, and their sensor's mount and clock are right by definition."""
    sensors, evidence = len(drive.sensors), None
    if odometry is None:
        rough, links, evidence = _register(drive, survey, space)
        held = common_directions(sensors)
    else:
        entries = np.zeros(6 * sensors + 1, bool)
        entries[6 * primary_sensor(drive).slot :][:6] = entries[-1] = True
        rough, links = _register_other_sensors(drive, survey, space, entries), odometry
        held = np.eye(len(entries))[entries]
    placed = corrected(drive, Refinement(survey, rough), space.path / "registered.tum")
    if not (blocks := gather_samples(placed, space)):
        return Refinement(survey, survey.unchanged())
    near = (odometry is not None or drive.calibrated) and links.firm
    estimate, certainty = adjust(GroundProblem(survey, rough, links, blocks, held), space, near=near)
    if evidence:
        certainty = evidence.with_differences(certainty.sigmas)
    return Refinement(survey, _at_the_given_scale(survey, estimate) if near and odometry else estimate, certainty)


def _at_the_given_scale(survey: Survey, estimate: Solution) -> Solution:
    """The ground lies near, so a centimetre of error in range passes for a thousandth of scale. Far shapes know it."""
    places = survey.given(survey.knots, estimate.calibration.clock).xy
    places = places - places.mean(axis=0)
    corrections = estimate.corrections.copy()
    corrections[:, :2] -= places * (places * corrections[:, :2]).sum() / ((places**2).sum() + len(places))
    return replace(estimate, corrections=corrections)


def survey_of(drive: Drive) -> Survey:
    if drive.leaps:
        raise InputError(f"{drive.bag.path} cannot be refined, because its clouds' clock leaps; split it there")
    seconds = drive.seconds
    rows = drive.all_poses() - np.eye(8)[0] * drive.stamp
    rows = rows[(rows[:, 0] > -_POSE_MARGIN) & (rows[:, 0] < seconds + _POSE_MARGIN)]
    mounts = Pose(np.array([sensor.mount for sensor in drive.sensors.values()]))
    return Survey(rows, mounts, seconds, drive.config.poses.max_gap)


def _register(drive: Drive, survey: Survey, space: Workspace) -> tuple[Solution, Links, CalibrationEvidence]:
    """To within a few centimetres, from any start, by the shape of the surroundings."""
    size, primary = len(survey.unchanged().calibration.vector), primary_sensor(drive).slot

    def solve() -> Array:
        keyframes = gather_keyframes(drive, space)
        rough = survey.unchanged().calibration
        if not drive.calibrated:
            rough = calibrate_roughly(keyframes, primary, survey, space, np.zeros(size, bool))
        estimate = replace(survey.unchanged(), calibration=rough)
        own = [one for one in keyframes if one.slot == primary and survey.covers(np.array([one.time]), rough.clock)[0]]
        chain = register(list(pairwise(own)), survey, estimate, space)
        evidence = replace(weigh_evidence(chain, survey, estimate), calibrated=drive.calibrated)
        estimate = replace(estimate, calibration=evidence.applied_to(rough))
        estimate, links = solve_graph(own, chain, survey, estimate, space)
        kept(space.file("links"), lambda: links.records)
        kept(space.file("evidence"), lambda: np.array([evidence.values, evidence.sigmas]))
        return np.append(estimate.calibration.vector, estimate.corrections)

    packed = kept(space.file("registered"), solve)
    estimate = Solution(Calibration.from_vector(packed[:size]), packed[size:].reshape(-1, 6))
    values, sigmas = np.load(space.file("evidence"))
    return estimate, Links(np.load(space.file("links"))), CalibrationEvidence(values, sigmas, drive.calibrated)


def _register_other_sensors(drive: Drive, survey: Survey, space: Workspace, held: Array) -> Solution:
    def solve() -> Array:
        return calibrate_roughly(gather_keyframes(drive, space), primary_sensor(drive).slot, survey, space, held).vector

    vector = np.zeros(len(held)) if held.all() or drive.calibrated else kept(space.file("other-sensors"), solve)
    return replace(survey.unchanged(), calibration=Calibration.from_vector(vector))


def corrected(drive: Drive, refinement: Refinement, poses: Path) -> Drive:
    """Writes the poses to that TUM file, from which the corrected drive reads them."""
    survey, estimate = refinement.survey, refinement.estimate
    write_poses(survey.corrected_rows(estimate) + np.eye(8)[0] * drive.stamp, poses)
    return with_poses(drive, poses, survey.mounted(estimate.calibration).matrix)


def with_poses(drive: Drive, poses: Path, mounts: Array) -> Drive:
    """The drive with poses that are in the map's own conventions already, and these (S, 4, 4) mounts."""
    sensors = {name: replace(sensor, mount=mounts[sensor.slot]) for name, sensor in drive.sensors.items()}
    config = replace(drive.config, poses=Poses(max_gap=drive.config.poses.max_gap))
    drive = replace(drive, motion=MotionSource(), convention=Convention(), levelling=None, fix=None)
    return replace(drive, poses=read_written_poses(poses), sensors=sensors, config=config, refined=True)
