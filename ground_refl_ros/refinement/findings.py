"""What a refinement found."""

from collections.abc import Iterator

import numpy as np

from ground_refl_ros.findings import AXES, Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.fitting import level_fit
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.refine import Refinement
from ground_refl_ros.sensing.mounts import NOTABLE, NOTABLE_CLOCK
from ground_refl_ros.sensing.sensor import Sensor

_ROUGH_MOUNT = 0.3  # metres
_SIGMAS = 2.0  # by which a value must differ from the given one to be named
_STEPS_NAMED = 5
_WANDER, _DRIFT = 0.5, 0.015  # RMS by which working poses may depart from the true way: metres, and a share of it


def describe(drive: Drive, refinement: Refinement) -> list[Finding]:
    return [*of_calibration(drive, refinement), *of_steps(refinement), *_of_poses(refinement)]


def unshown(refinement: Refinement) -> list[str]:
    """The names of what the drive could not show. Of the mounts, that is where they all are together."""
    if refinement.certainty is None:
        return [*AXES, "the clock"]
    shown = refinement.certainty.shown
    axes = [name for k, name in enumerate(AXES) if not shown[k:-1:6].all()]
    return axes if shown[-1] else [*axes, "the clock"]


def owner_of_the_poses(drive: Drive, refinement: Refinement) -> Sensor | None:
    """A sensor that calibration has moved most of the way to the body's origin, which is far from its mount."""
    survey = refinement.survey
    given, found = (np.hypot(*one.xy.T) for one in (survey.mounts, survey.mounted(refinement.estimate.calibration)))
    owners = (one for one in drive.sensors.values() if 2 * max(found[one.slot], _ROUGH_MOUNT) < given[one.slot])
    return min(owners, key=lambda one: found[one.slot], default=None) if drive.config.poses.check_heading else None


def of_calibration(drive: Drive, refinement: Refinement) -> Iterator[Finding]:
    if refinement.certainty is None:
        return
    found, sigmas = refinement.estimate.calibration, refinement.certainty.sigmas
    for sensor in drive.sensors.values():
        offset, sigma = found.mounts[sensor.slot], sigmas[6 * sensor.slot :][:6]
        if len(notable := np.flatnonzero(abs(offset) > np.maximum(NOTABLE, _SIGMAS * sigma))):
            sizes = [*offset[:3], *np.degrees(offset[3:])]
            yield Finding.of(Kind.MOUNT, frame=sensor.frame, offsets={AXES[k]: sizes[k] for k in notable})
    if abs(found.clock) > max(NOTABLE_CLOCK, _SIGMAS * sigmas[-1]):
        yield Finding.of(Kind.CLOCK, lead=-found.clock, time_offset=drive.config.poses.time_offset + found.clock)
    if names := unshown(refinement):
        yield Finding.of(Kind.NOT_SHOWN, names=names)


def of_steps(refinement: Refinement) -> Iterator[Finding]:
    steps = refinement.survey.steps
    sizes = np.linalg.norm(steps.moves, axis=1)
    for index in np.sort(np.argsort(-sizes)[:_STEPS_NAMED]):
        place = refinement.survey.given(steps.times[index : index + 1], 0.0).xy[0]
        yield Finding.of(Kind.STEP, steps.times[[index, index]], place, metres=sizes[index])
    if len(sizes) > _STEPS_NAMED:
        yield Finding.of(Kind.MORE_STEPS, count=len(sizes) - _STEPS_NAMED)


def of_shape(given: Array, found: Array, noise: float = 0.0) -> Iterator[Finding]:
    """Whether (N, 3) given positions depart from the LiDAR's way by more than their noise, wander and drift."""
    gaps = level_fit(found, given, np.ones(len(given)), None).apply(found) - given
    metres = np.sqrt(np.mean(gaps[:, 0] ** 2 + gaps[:, 1] ** 2))
    if metres > _WANDER + 2 * noise + _DRIFT * np.linalg.norm(np.diff(found, axis=0), axis=1).sum():
        yield Finding.of(Kind.RESHAPED, metres=metres)


def _of_poses(refinement: Refinement) -> Iterator[Finding]:
    survey, estimate = refinement.survey, refinement.estimate
    moves = np.linalg.norm(estimate.corrections[:, :3], axis=1)
    if moves.max() > 2 * NOTABLE[0]:
        at = max(survey.knots[moves.argmax()], 0)
        yield Finding.of(Kind.POSES_MOVED, (at, at), rms=np.sqrt(np.mean(moves**2)), most=moves.max())
    given = survey.given(survey.knots, estimate.calibration.clock)
    yield from of_shape(given.position, survey.body(survey.knots, estimate).position)
