"""A recording made into a drive that agrees with itself. What mends it is imported only if it needs mending."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.findings import Finding
from ground_refl_ros.recordings.accuracy import accuracy_of
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing.intake import NO_POSE
from ground_refl_ros.sensing.trajectory import is_flat
from ground_refl_ros.store import files
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.pieces import Piece
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.store.returns import GIVEN, OWN, own_poses
from ground_refl_ros.workflows.accumulation import Trial, accumulate, dropped_sweeps
from ground_refl_ros.workflows.examination import stamps_in_doubt
from ground_refl_ros.workflows.sharpness import Sharpness, measure_drive

_MARGIN = 3.0  # seconds of given poses that are kept on either side of the clouds


@dataclass(frozen=True)
class Checked:
    trial: Trial
    sharpness: Sharpness
    findings: list[Finding] = field(default_factory=list)


def as_given(drive: Drive, space: Workspace, description: Description) -> Trial:
    folder = MapFolder(space.path / "given", description)
    return Trial(replace(drive, first_pass=functools.partial(folder.returns_file, drive.identity)), folder)


def refining_mode(drive: Drive) -> str:
    mode = drive.config.mapping.refine
    return "never" if drive.leaps and mode == "auto" else mode


def check(drive: Drive, space: Workspace, description: Description, foreseen: Sharpness | None = None) -> Checked:
    """A live drive's sharpness as given is `foreseen`. If that is poor, the drive is not accumulated so to learn it."""
    best, mode, gaps, own = as_given(drive, space, description), refining_mode(drive), False, Sharpness([])
    if not drive.motion.by_lidar:
        if foreseen and foreseen.value is not None and _should_refine(mode, foreseen) and not len(drive.gaps()):
            if checked := _refined_at_once(best, foreseen, space, description):
                return checked
            mode = "never"
        accumulate([best], space.run, space.progress)
        written = best.pieces
        gaps = mode != "never" and NO_POSE in dropped_sweeps(written) and len(drive.gaps()) > 0
        own = measure_drive(written, description.resolution, space.run)
        if not (gaps or _should_refine(mode, own) or len(stamps_in_doubt(written, own))):
            _check_adds_something(drive, written)
            return Checked(best, own)

    from ground_refl_ros.workflows.mending import Mender

    mender = Mender(description, space)
    best = mender.first_trial(best.drive)
    best, measured = mender.bridged(best) if gaps else best, best.odometry is not None
    _check_adds_something(drive, best.pieces)
    if best.drive.refined:
        own = measure_drive(best.pieces, description.resolution, space.run)
    if _should_refine("always" if measured and mode == "auto" else mode, own):
        best, own = mender.refined(best, own)
    if not measured:
        mender.judge(best, stamps_in_doubt(best.pieces, own))
    return Checked(best, own, mender.findings)


def _refined_at_once(given: Trial, foreseen: Sharpness, space: Workspace, description: Description) -> Checked | None:
    """None if that is no sharper."""
    from ground_refl_ros.workflows.mending import Mender

    mender = Mender(description, space)
    best, own = mender.refined(given, foreseen)
    if best is given:
        return None
    _check_adds_something(given.drive, best.pieces)
    mender.judge(best, stamps_in_doubt(best.pieces, own))
    return Checked(best, own, mender.findings)


def record_of(drive: Drive) -> DriveRecord:
    """As far as it is known before the recording is read."""
    config = drive.config
    record = DriveRecord.of(drive.bag.path.name, drive.stamp, drive.sensors.values(), config)
    inputs = files.digest(config.poses, config.sensors, record.sensors, drive.pose_digest, config.mapping.refine)
    seconds = (drive.bag.end - drive.start) / SECOND
    return replace(record, inputs=inputs, clouds=drive.cloud_digests, seconds=seconds, framed=drive.framed)


def finish_record(drive: Drive, checked: Checked) -> DriveRecord:
    """Also puts the trajectories of a drive that was mended beside its returns."""
    best, pieces, identity = checked.trial, checked.trial.pieces, drive.identity
    mounts = [sensor.mount.tolist() for sensor in best.drive.sensors.values()] if best.drive.refined else []
    if mounts:
        files.write_poses(best.drive.all_poses(), best.folder.returns_path(identity) / OWN)
        given = drive.all_poses()
        given = given[abs(given[:, 0] - drive.stamp - drive.seconds / 2) < drive.seconds / 2 + _MARGIN]
        if len(given):
            files.write_poses(given, best.folder.returns_path(identity) / GIVEN)
    else:
        given = own_poses(best.folder, identity)
    wheels = is_flat(given) and not drive.georeference and drive.motion.oriented
    accuracy = accuracy_of(drive) if drive.framed and drive.motion.has_frame and not wheels else np.zeros((0, 3))
    return replace(
        record_of(drive),
        pieces=len(pieces),
        sweeps=sum(piece.facts.sweeps for piece in pieces),
        mounts=mounts,
        clock=best.clock,
        findings=checked.findings,
        movable=not drive.leaps,
        accuracy=accuracy.tolist(),
    )


def _should_refine(mode: str, own: Sharpness) -> bool:
    return mode == "always" or (mode == "auto" and own.poor)


def _check_adds_something(drive: Drive, written: Sequence[Piece]) -> None:
    if not any(piece.blocks for piece in written):
        dropped = dropped_sweeps(written)
        cause = f"its sweeps were left out: {dropped.most_common(1)[0][0]}" if dropped else "no ground was found"
        raise InputError(f"{drive.bag.path} adds nothing to the map, because {cause}")
