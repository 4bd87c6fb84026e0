"""What a refinement found, in words."""

from collections.abc import Iterator

import numpy as np

from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.refine import Refinement

AXES = ("x", "y", "z", "roll", "pitch", "yaw")  # of an offset, along and about the body's axes
_NOTABLE = np.array([0.01] * 3 + [np.radians(0.03)] * 3)  # metres and radians
_NOTABLE_CLOCK = 0.002  # seconds
_SIGMAS = 2.0  # by which a value must differ from the given one to be named
_STEPS_NAMED = 5


def describe(drive: Drive, refinement: Refinement) -> list[str]:
    return [*of_calibration(drive, refinement), *of_steps(refinement), *_poses(refinement)]


def unshown(refinement: Refinement) -> list[str]:
    """The names of what the drive could not show. Of the mounts, that is where they all are together."""
    if refinement.certainty is None:
        return [*AXES, "the clock"]
    shown = refinement.certainty.shown
    axes = [name for k, name in enumerate(AXES) if not shown[k:-1:6].all()]
    return axes + ["the clock"] * (not shown[-1])


def of_calibration(drive: Drive, refinement: Refinement) -> Iterator[str]:
    if refinement.certainty is None:
        return
    found, sigmas = refinement.estimate.calibration, refinement.certainty.sigmas
    for sensor in drive.sensors.values():
        offset, sigma = found.mounts[sensor.slot], sigmas[6 * sensor.slot :][:6]
        if len(notable := np.flatnonzero(abs(offset) > np.maximum(_NOTABLE, _SIGMAS * sigma))):
            sizes = [f"{100 * one:+.1f} cm" for one in offset[:3]] + [
                f"{np.degrees(one):+.2f} deg" for one in offset[3:]
            ]
            yield f"the mount of {sensor.frame} is corrected by {', '.join(f'{AXES[k]} {sizes[k]}' for k in notable)}"
    if abs(found.clock) > max(_NOTABLE_CLOCK, _SIGMAS * sigmas[-1]):
        side, offset = "behind" if found.clock > 0 else "ahead of", drive.config.poses.time_offset + found.clock
        yield f"the poses' clock is {1e3 * abs(found.clock):.0f} ms {side} the clouds' (poses.time_offset {offset:.3f})"
    if names := unshown(refinement):
        yield f"this drive cannot show, so it leaves as given: {', '.join(names)}"


def of_steps(refinement: Refinement) -> Iterator[str]:
    steps = refinement.survey.steps
    sizes = np.linalg.norm(steps.moves, axis=1)
    for index in np.sort(np.argsort(-sizes)[:_STEPS_NAMED]):
        x, y, _ = refinement.survey.given(steps.times[index : index + 1], 0.0).position[0]
        yield f"the poses step by {sizes[index]:.2f} m at {steps.times[index]:.1f} s (x {x:.0f}, y {y:.0f})"
    if len(sizes) > _STEPS_NAMED:
        yield f"the poses make {len(sizes) - _STEPS_NAMED} smaller steps"


def _poses(refinement: Refinement) -> Iterator[str]:
    moves = np.linalg.norm(refinement.estimate.corrections[:, :3], axis=1)
    if moves.max() > 2 * _NOTABLE[0]:
        rms, at = np.sqrt(np.mean(moves**2)), max(refinement.survey.knots[moves.argmax()], 0)
        yield f"the poses are moved by {100 * rms:.0f} cm RMS, and by {100 * moves.max():.0f} cm at {at:.0f} s"
