"""Where each sensor sits on the vehicle."""

import glob
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.config import Config, Poses
from ground_refl_ros.errors import ConfigError, InputError, NoMountError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.messages import frame_name
from ground_refl_ros.textfiles import read_yaml

Lookup = Callable[[str, str], Array | None]  # (target frame, source frame) -> target from source
NOTABLE = np.array([0.01] * 3 + [np.radians(0.03)] * 3)  # metres and radians of a correction that is worth naming
NOTABLE_CLOCK = 0.002  # seconds
_USUAL_BASES = ("base_link", "body", "base_footprint")


class FrameTree:
    """The latest transform from each frame to its parent."""

    def __init__(self) -> None:
        self.links: dict[str, tuple[str, list[float]]] = {}

    def add(self, transforms: Iterable[Any]) -> None:
        """Take TransformStamped messages."""
        for one in transforms:
            pose = rigid.components(one.transform.translation, one.transform.rotation)
            self.links[frame_name(one.child_frame_id)] = frame_name(one.header.frame_id), pose

    def add_files(self, patterns: Iterable[str], beside: Path | None = None) -> None:
        """Take YAML files of one TransformStamped each, from the working folder or else from `beside`."""
        for pattern in patterns:
            folders = [Path(), *([beside] if beside else [])]
            found = (
                sorted(glob.glob(str(Path(glob.escape(str(folder))) / pattern), recursive=True)) for folder in folders
            )
            for path in next(filter(None, found), []):
                one = read_yaml(Path(path))
                try:
                    shift, turn = one["transform"]["translation"], one["transform"]["rotation"]
                    pose = [float(shift[axis]) for axis in "xyz"] + [float(turn[axis]) for axis in "xyzw"]
                    self.links[frame_name(one["child_frame_id"])] = frame_name(one["header"]["frame_id"]), pose
                except (KeyError, TypeError, ValueError, AttributeError) as error:
                    raise ConfigError(f"{path} in sensors.mount_files is not a TransformStamped in YAML") from error

    def knows(self, frame: str) -> bool:
        return frame in self.links or any(parent == frame for parent, _ in self.links.values())

    def ancestors(self, frame: str) -> list[str]:
        """The frame, its parent, and so on to the root."""
        chain = [frame]
        while chain[-1] in self.links and self.links[chain[-1]][0] not in chain:
            chain.append(self.links[chain[-1]][0])
        return chain

    def lookup(self, target: str, source: str) -> Array | None:
        up, down = self.ancestors(source), self.ancestors(target)
        common = next((frame for frame in up if frame in down), None)
        if common is None:
            return None
        from_source, from_target = np.eye(4), np.eye(4)
        for frame in up[: up.index(common)]:
            from_source = rigid.transform(self.links[frame][1]) @ from_source
        for frame in down[: down.index(common)]:
            from_target = rigid.transform(self.links[frame][1]) @ from_target
        return np.linalg.inv(from_target) @ from_source


def base_frame(config: Config, lookup: Lookup, sensor_frame: str) -> str:
    """The body frame, where the poses name none: as set, else a usual name that the sensor is joined to."""
    joined = (frame for frame in _USUAL_BASES if lookup(frame, sensor_frame) is not None)
    return frame_name(config.base_frame_id) or next(joined, _USUAL_BASES[0])


def find_mount(frame: str, base: str, config: Config, lookup: Lookup) -> Array:
    """The forward-left-up body from the sensor: from the settings, else from tf."""
    if frame in config.mounts:
        mount = rigid.transform(config.mounts[frame])
    else:
        found = np.eye(4) if frame == base else lookup(base, frame)
        if found is None:
            files = ", nor does any file that sensors.mount_files matches" if config.sensors.mount_files else ""
            raise NoMountError(
                f"no mount: tf does not join the sensor frame '{frame}' to '{base}'{files}; provide /tf_static, or set "
                f"mounts.{frame} to [x, y, z, roll, pitch, yaw], sensors.mount_files or base_frame_id"
            )
        mount = found
    if not np.isfinite(mount).all() or abs(mount[:3, 3]).max() > 50:
        raise InputError(f"the mount of '{frame}' is not a pose within 50 m of '{base}'; set mounts.{frame}, in metres")
    return in_body_axes(mount, config.poses)


def in_body_axes(mount: Array, settings: Poses) -> Array:
    """From the user's body axes to forward-left-up, or back."""
    return np.diag([1.0, -1.0, -1.0, 1.0]) @ mount if settings.body == "frd" else mount
