"""Calibration-free LiDAR ground-reflectivity mapping and localization.

The names below are the whole public Python API. Every submodule is internal and may change.
"""

from ground_refl_ros.api import (
    Line,
    Pose,
    Problem,
    Reflectivity,
    Verdict,
    build_map,
    check_map,
    export_autoware,
    export_map,
    find_lanes,
    localize,
    optimize_map,
    read_map,
    write_report,
)
from ground_refl_ros.config import Config, load_config
from ground_refl_ros.errors import ConfigError, GroundReflError, InputError, MapError

__all__ = [
    "Config", "ConfigError", "GroundReflError", "InputError", "Line", "MapError", "Pose", "Problem", "Reflectivity",
    "Verdict", "build_map", "check_map", "export_autoware", "export_map", "find_lanes", "load_config", "localize",
    "optimize_map", "read_map", "write_report",
]  # fmt: skip
