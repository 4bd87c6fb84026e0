"""Whatever a vehicle has beside its LiDAR, as the odometry asks for it."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.inertia import GRAVITY, Inertia
from ground_refl_ros.odometry.motion import Travel
from ground_refl_ros.odometry.pose_prior import PosePrior

_ASTRAY = math.cos(math.radians(30))  # between an IMU's usual force and the body's up, on any road


@dataclass(frozen=True)
class Aids:
    poses: PosePrior = field(default_factory=PosePrior)  # an INS's that do not serve as they are, or fixes
    wheels: PosePrior = field(default_factory=PosePrior)
    inertia: Inertia | None = None
    imu_axes: Array = field(default_factory=lambda: np.eye(3))  # the body's from the IMU's

    def past(self, time: float, seconds: float, epoch: float) -> "Aids":
        """Only so many seconds before a time. Its own times count from the epoch, and the result's from 0."""

        def some(times: Array) -> slice:
            return slice(*np.searchsorted(times, [time - epoch - seconds, time - epoch], "right"))

        def of(one: PosePrior) -> PosePrior:
            return PosePrior(one.rows[some(one.times)] + epoch * np.eye(8)[0], oriented=one.oriented)

        inertia, imu = None, self.inertia
        if imu and len(times := imu.times[kept := some(imu.times)]) > 1:
            forces, rates = (None if one is None else one[kept] for one in (imu.forces, imu.rates))
            inertia = Inertia(times + epoch, forces, rates, None)
        return Aids(of(self.poses), of(self.wheels), inertia, self.imu_axes)

    def travel(self, time: float) -> Travel | None:
        """Wheels know the speed better than differences of fixes do."""
        return self.wheels.travel(time) or self.poses.travel(time)

    def felt(self, start: float, end: float) -> Array | None:
        """As `Inertia.felt`, in the body's axes."""
        if self.inertia is None or self._astray:
            return None
        felt: Array = self.inertia.felt(start, end) @ self.imu_axes.T
        return felt if np.isfinite(felt).any() else None

    @functools.cached_property
    def _astray(self) -> bool:
        """Some drivers take gravity out, and then it cannot be told."""
        if self.inertia is None or self.inertia.forces is None:
            return False
        usual = self.imu_axes @ np.median(self.inertia.forces, axis=0)
        return bool(np.linalg.norm(usual) > GRAVITY / 2 and usual[2] < _ASTRAY * np.linalg.norm(usual))
