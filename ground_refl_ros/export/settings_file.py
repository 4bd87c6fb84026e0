"""A calibration as a ROS 2 parameter file, which the commands read too."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ground_refl_ros.config import MOUNTS, Config, changed_settings
from ground_refl_ros.findings import AXES
from ground_refl_ros.kernels import Array
from ground_refl_ros.printing import encodable
from ground_refl_ros.sensing.mounts import in_body_axes
from ground_refl_ros.store import files

if TYPE_CHECKING:  # `map` writes such a file, and does not import what mends unless it has to.
    from ground_refl_ros.recordings.drive import Drive
    from ground_refl_ros.refinement.refine import Refinement

_NOT_SHOWN = "not shown by this drive"


def write_calibration(drive: "Drive", refinement: "Refinement", path: Path) -> None:
    calibration, certainty = refinement.estimate.calibration, refinement.certainty
    doubts = [_NOT_SHOWN] * len(calibration.vector)
    for k in np.flatnonzero(certainty.shown) if certainty else ():
        assert certainty is not None
        doubts[k] = _doubt(certainty.sigmas[k], "clock" if k == len(doubts) - 1 else AXES[k % 6])
    found = refinement.survey.mounted(calibration).matrix
    head = [
        f"# Calibrated from {_text(drive.bag.path.name)}. Each +- is one standard deviation, along or about the",
        "# vehicle's axis. What is not shown is as given, but for the differences between the sensors.",
    ]
    mounts = {sensor.frame: found[sensor.slot] for sensor in drive.sensors.values()}
    _write(path, head, _lines(drive.config, mounts, calibration.clock, doubts))


def write_learnt(config: Config, mounts: Mapping[str, Array], clock: float, drive: str, path: Path) -> None:
    head = [f"# As mending {_text(drive)} left them. What it did not show is as given."]
    _write(path, head, _lines(config, mounts, clock, [""] * (6 * len(mounts) + 1)))


def _lines(config: Config, mounts: Mapping[str, Array], clock: float, doubts: Sequence[str]) -> list[str]:
    """The other settings are kept, so the file replaces the one that they came from. The clock's doubt is the last."""
    found = {"poses.time_offset", *(f"{MOUNTS}.{frame}" for frame in mounts)}
    lines = [f"{_text(name)}: {_text(value)}" for name, value in changed_settings(config).items() if name not in found]
    lines.append(f"poses.time_offset: {config.poses.time_offset + clock:.4f}" + f"  # {doubts[-1]}" * bool(doubts[-1]))
    for k, (frame, mount) in enumerate(mounts.items()):
        lines += [f"{_text(f'{MOUNTS}.{frame}')}:", *_mount(in_body_axes(mount, config.poses), doubts[6 * k :][:6])]
    return lines


def _write(path: Path, head: Sequence[str], lines: Sequence[str]) -> None:
    whole = [*head, "/**:", "  ros__parameters:", *(f"    {line}" for line in lines)]
    files.write_bytes(path, [f"{line}\n".encode() for line in whole])


def _doubt(sigma: float, name: str) -> str:
    if name == "clock":
        return f"+- {1e3 * sigma:.1f} ms"
    return f"+- {sigma:.4f} m" if name in AXES[:3] else f"+- {np.degrees(sigma):.3f} degrees"


def _mount(mount: Array, doubts: Sequence[str]) -> list[str]:
    from scipy.spatial.transform import Rotation

    values = [*mount[:3, 3], *Rotation.from_matrix(mount[:3, :3]).as_euler("xyz", degrees=True)]
    return [
        f"  - {value:.4f}  # {axis}" + f": {doubt}" * bool(doubt)
        for axis, value, doubt in zip(AXES, values, doubts, strict=True)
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
