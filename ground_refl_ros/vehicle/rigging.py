"""Where things sit on a vehicle. If its LiDAR does the navigating, nothing need be known of it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.errors import InputError, NoMountError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.mounts import Lookup
from ground_refl_ros.vehicle.probe import SensorProbe

FOOTED = "has no mount, so its height and tilt are taken from the ground"


@dataclass
class Rigging:
    """Mounts as given. If the first sensor has none, it is stood on the ground, and the rest hangs from it."""

    given: Callable[[str], Array]  # a frame's mount; it raises if there is none
    lookup: Lookup
    may_foot: bool
    footed: tuple[str, Array] | None = None  # that sensor's frame and mount
    _any_given: bool = False

    def sensor_mount(self, sensor: SensorProbe) -> Array:
        frame = sensor.frame
        try:
            return self.mount(frame)
        except NoMountError:
            if self.footed or self._any_given or not self.may_foot:
                raise
        if (mount := sensor.footing) is None:
            raise InputError(f"no ground is in sight of '{frame}', so its tilt is unknown; set mounts.{frame}")
        self.footed = frame, mount
        return mount

    def mount(self, frame: str) -> Array:
        if self.footed is None:
            mount, self._any_given = self.given(frame), True
            return mount
        first, footing = self.footed
        if (joint := np.eye(4) if frame == first else self.lookup(first, frame)) is None:
            raise NoMountError(
                f"no mount: nothing joins the sensor frames '{first}' and '{frame}'; set mounts.{first} and "
                f"mounts.{frame} to [x, y, z, roll, pitch, yaw], or choose one sensor with sensors.topics"
            )
        hung: Array = footing @ joint
        return hung

    def mount_if_known(self, frame: str) -> Array | None:
        with suppress(InputError):
            return self.mount(frame)
        return None
