"""Ten ways in which a real drive's input goes wrong."""

from dataclasses import dataclass, replace

import numpy as np

from field_drives import FieldDrive
from ground_refl_ros.sensing.pose import Pose


@dataclass(frozen=True)
class Case:
    drive: FieldDrive  # its clouds
    stamps: np.ndarray  # of the poses
    body: Pose | None  # None for the clouds alone
    mount: np.ndarray

    def sensor_poses(self):
        """As given, and the sweeps that they belong to."""
        return self.body.compose(Pose(self.mount)), np.ones(len(self.stamps), bool)


def unspoilt(drive, posed):
    return Case(drive, drive.stamps, drive.body if posed else None, np.eye(4) if drive.mount is None else drive.mount)


def cases(drive, other):
    posed, body, count = unspoilt(drive, True), drive.body, len(drive.files)
    order, mirror = np.arange(count), Pose(np.diag([1.0, -1, 1, 1]))
    shuffled = np.random.default_rng(0).permutation(count)
    pause = (drive.stamps > drive.stamps[count // 3]) & (drive.stamps < drive.stamps[count // 3] + 2)

    def restamped(chosen):
        return unspoilt(replace(drive[chosen], stamps=drive.stamps), False)

    yield "Poses scaled by 1.1", replace(posed, body=Pose.of(1.1 * body.position, body.rotation))
    yield "Poses frozen half way", replace(posed, body=body[np.minimum(order, count // 2)])
    yield "Poses 0.5 s late", replace(posed, stamps=drive.stamps + 0.5)
    yield "Poses in reverse order", replace(posed, body=body[order[::-1]])
    yield "Poses mirrored", replace(posed, body=mirror.compose(body).compose(mirror))
    foreign = other.body[: min(count, len(other.files))]
    stamps = np.linspace(drive.stamps[0], drive.stamps[-1], len(foreign.matrix))
    yield "Poses of another drive", replace(posed, stamps=stamps, body=foreign)
    yield "Mount turned by 90 degrees", replace(posed, mount=posed.mount @ Pose.turned(np.pi / 2).matrix)
    yield "Sweeps shuffled", restamped(shuffled)
    yield "Every tenth sweep repeated", restamped(order - (order % 10 == 9))
    yield "Sweeps missing for 2 s", unspoilt(drive[~pause], False)
