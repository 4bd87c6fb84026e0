"""A calibration as a ROS 2 parameter file, which the commands read too."""

import json
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ground_refl_ros.config import MOUNTS, changed_settings
from ground_refl_ros.findings import AXES
from ground_refl_ros.kernels import Array
from ground_refl_ros.printing import encodable
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement.observability import Certainty
from ground_refl_ros.refinement.refine import Refinement
from ground_refl_ros.sensing.mounts import in_body_axes
from ground_refl_ros.store import files

_NOT_SHOWN = "not shown by this drive"


def write_calibration(drive: Drive, refinement: Refinement, path: Path) -> None:
    """The settings with which the drive was read are kept, so the file replaces the one that they came from."""
    calibration = refinement.estimate.calibration
    certainty = refinement.certainty or Certainty(0 * calibration.vector, np.zeros(len(calibration.vector), bool))
    mounts, settings = refinement.survey.mounted(calibration).matrix, changed_settings(drive.config)
    found = {"poses.time_offset", *(f"{MOUNTS}.{sensor.frame}" for sensor in drive.sensors.values())}
    lines = [f"{_text(name)}: {_text(value)}" for name, value in settings.items() if name not in found]

    doubt = f"+- {1e3 * certainty.sigmas[-1]:.1f} ms" if certainty.shown[-1] else _NOT_SHOWN
    lines.append(f"poses.time_offset: {drive.config.poses.time_offset + calibration.clock:.4f}  # {doubt}")
    for sensor in drive.sensors.values():
        own = np.s_[6 * sensor.slot : 6 * sensor.slot + 6]
        mount = in_body_axes(mounts[sensor.slot], drive.config.poses)
        lines += [f"{_text(f'{MOUNTS}.{sensor.frame}')}:", *_mount(mount, certainty.sigmas[own], certainty.shown[own])]
    head = [
        f"# Calibrated from {_text(drive.bag.path.name)}. Each +- is one standard deviation, along or about the",
        "# vehicle's axis. What is not shown is as given, but for the differences between the sensors.",
        "/**:",
        "  ros__parameters:",
    ]
    files.write_bytes(path, [f"{line}\n".encode() for line in head + [f"    {line}" for line in lines]])


def _mount(mount: Array, sigmas: Array, shown: Array) -> list[str]:
    values = [*mount[:3, 3], *Rotation.from_matrix(mount[:3, :3]).as_euler("xyz", degrees=True)]
    doubts = [f"+- {one:.4f} m" for one in sigmas[:3]] + [f"+- {one:.3f} degrees" for one in np.degrees(sigmas[3:])]
    return [
        f"  - {value:.4f}  # {axis}: {doubt if seen else _NOT_SHOWN}"
        for axis, value, doubt, seen in zip(AXES, values, doubts, shown, strict=True)
    ]


def _text(value: object) -> str:
    """JSON is YAML, but for a float such as 1e-05."""
    if isinstance(value, float):
        return np.format_float_positional(value, trim="0")
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    plain = isinstance(value, str) and "." in value and value.replace(".", "_").isidentifier()
    return str(value) if plain else _quoted(value)


def _quoted(value: object) -> str:
    """On one line. YAML ends a line at more characters than JSON escapes, and has no surrogate pairs."""
    text = json.dumps(encodable(value), ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in text)
