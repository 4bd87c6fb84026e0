"""Where things sit on the body whose poses are given. If its LiDAR does the navigating, nothing need be known of it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoMountError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.layouts import FIXES
from ground_refl_ros.sensing.mounts import base_frame, find_mount
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.vehicle.motion_source import PoseDefect
from ground_refl_ros.vehicle.probe import Probe, SensorProbe
from ground_refl_ros.vehicle.readings import Reading


@dataclass
class Extrinsics:
    """Mounts as given. If the main sensor has none and may do without, the rest hangs from it."""

    probe: Probe
    config: Config
    reading: Reading | None
    main: SensorProbe
    estimated_mount: tuple[str, Array] | None = None  # that sensor's frame, and its mount over the ground

    @property
    def base(self) -> str:
        """The poses are of the frame that they name, whatever base_frame_id says. An INS's must be on tf."""
        usual, frame = base_frame(self.config, self.probe.lookup, self.main.frame), self.main.frame
        if self.reading is None or (source := self.reading.source).kind in FIXES or not source.body:
            return usual
        on_tf = frame not in self.config.mounts and self.probe.lookup(source.body, frame) is not None
        return source.body if on_tf or not source.convention.geodetic else usual

    def settle_main(self) -> str:
        """Find the main sensor a mount, if it has none. It returns what that assumes."""
        frame = self.main.frame
        try:
            self._given(frame)
        except NoMountError:
            if self.reading and self.reading.defect is not PoseDefect.ORIENTATION:
                if not self.probe.nameless:
                    raise
                return (
                    f"has no mount, so the poses are taken to be the sensor's own; if they are not, set mounts.{frame}"
                )
            if not self.probe.may_foot:
                raise
        else:
            return ""
        if self.main.ground_mount is None:
            raise InputError(f"no ground is in sight of '{frame}', so its tilt is unknown; set mounts.{frame}")
        self.estimated_mount = self.estimated_mount or (frame, self.main.ground_mount)
        return "has no mount, so its height and tilt are taken from the ground"

    def mount(self, frame: str) -> Array:
        """After `settle_main`."""
        main = self.main.frame
        if self.estimated_mount:
            if (joint := np.eye(4) if frame == main else self.probe.lookup(main, frame)) is None:
                raise NoMountError(
                    f"no mount: nothing joins the sensor frames '{main}' and '{frame}'; set mounts.{main} and "
                    f"mounts.{frame} to [x, y, z, roll, pitch, yaw], or choose one sensor with sensors.topics"
                )
            hung: Array = self.estimated_mount[1] @ joint
            return hung
        return self.main_in_body() if frame == main else self._given(frame)

    def mount_if_known(self, frame: str) -> Array | None:
        with suppress(InputError):
            return self.mount(frame)
        return None

    def main_in_body(self) -> Array:
        """The identity where nothing says."""
        mount = Pose(np.eye(4))
        with suppress(NoMountError):
            mount = Pose(self._given(self.main.frame))
        turn = Pose.turned(np.radians(self.reading.mount_turn if self.reading else 0))
        return Pose.of(mount.position, turn.compose(mount).rotation).matrix

    def _given(self, frame: str) -> Array:
        config = replace(self.config, poses=self.reading.settings) if self.reading else self.config
        of_files = self.probe.nameless and frame == self.main.frame != self.base
        if of_files and len(config.mounts) == 1:
            frame = next(iter(config.mounts))
        try:
            return find_mount(frame, self.base, config, self.probe.lookup)
        except NoMountError:
            if not (of_files and self.reading and self.reading.source.mount is not None):
                raise
            return self.reading.source.mount
