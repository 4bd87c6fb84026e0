"""Calibration-free LiDAR ground-reflectivity mapping and localization.

The names below are the whole public Python API. Every submodule is internal and may change.
"""

from ground_refl_ros.api import Pose, Reflectivity, build_map, localize, read_map
from ground_refl_ros.config import Config, load_config
from ground_refl_ros.errors import ConfigError, GroundReflError, InputError, MapError

__all__ = [
    "Config", "ConfigError", "GroundReflError", "InputError", "MapError", "Pose", "Reflectivity",
    "build_map", "load_config", "localize", "read_map",
]  # fmt: skip
