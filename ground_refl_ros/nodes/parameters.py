"""The configuration as ROS parameters. They are read once, at the start."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.parameter import Parameter

from ground_refl_ros.config import MOUNTS, NODE_ONLY, Config, load_config, settings
from ground_refl_ros.errors import ConfigError


def read_config(node: Any) -> Config:
    """The command line's own checks judge the values, so that both fronts accept the same and say the same."""
    # rclpy offers no public list of overrides that are not declared, and mounts have names that users choose.
    given = {name: one.value for name, one in node._parameter_overrides.items()}
    given = {
        name: value for name, value in given.items() if name not in NODE_ONLY and not name.startswith("qos_overrides.")
    }
    config = load_config(
        overrides={name: list(one) if hasattr(one, "typecode") else one for name, one in given.items()}
    )
    for name, item, value in settings(config):
        _declare(node, name, value, item.metadata)
    for frame, mount in config.mounts.items():
        _declare(
            node, f"{MOUNTS}.{frame}", mount, {"description": "x y z, then roll pitch yaw in degrees or a quaternion."}
        )
    return config


def declare(node: Any, name: str, default: Any, description: str) -> Any:
    """A parameter of one node alone."""
    value = node._parameter_overrides.get(name, Parameter(name, value=default)).value
    if isinstance(default, bool) != isinstance(value, bool) or not isinstance(value, (type(default), int)):
        raise ConfigError(f"the parameter '{name}' must be of the type of {default!r}, not {value!r}")
    _declare(node, name, type(default)(value), {"description": description})
    return type(default)(value)


def required_path(node: Any, name: str, description: str) -> Path:
    if not (value := declare(node, name, "", description)):
        raise ConfigError(f"the parameter '{name}' is not set; add --ros-args -p {name}:=PATH")
    return Path(value).expanduser().absolute()


def _declare(node: Any, name: str, value: Any, rules: Mapping[str, Any]) -> None:
    descriptor = ParameterDescriptor(
        description=rules["description"], read_only=True, dynamic_typing=isinstance(value, tuple)
    )
    if "choices" in rules:
        descriptor.additional_constraints = f"One of: {', '.join(rules['choices'])}"
    elif "range" in rules and isinstance(value, int):
        descriptor.integer_range = [IntegerRange(from_value=rules["range"][0], to_value=rules["range"][1], step=1)]
    elif "range" in rules:
        descriptor.floating_point_range = [FloatingPointRange(from_value=rules["range"][0], to_value=rules["range"][1])]
    node.declare_parameter(name, list(value) if isinstance(value, tuple) else value, descriptor, ignore_override=True)
