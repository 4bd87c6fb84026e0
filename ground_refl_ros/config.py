"""One typed configuration. Its dotted names are the keys of a YAML file and the nodes' parameters."""

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

from ground_refl_ros.errors import ConfigError
from ground_refl_ros.textfiles import read_yaml

_T = TypeVar("_T")

METHODS = ("fused", "paper", "calibrated", "mean")
FEATURES = ("reflectivity", "gradient", "calibrated")
MOUNTS = "mounts"
# A parameter file may hold these for the nodes; they mean nothing offline.
NODE_ONLY = ("map", "bag", "rate", "loop", "wait_for", "use_sim_time", "start_type_description_service")


def _setting(default: _T, description: str, **rules: Any) -> _T:
    """Rules: `range` (low, high), `choices`, and `length` for a list of numbers."""
    return field(default=default, metadata={"description": description, **rules})


@dataclass(frozen=True)
class Sensors:
    topics: tuple[str, ...] = _setting((), "PointCloud2, Livox or packet topics. Empty: find them.")
    mount_files: tuple[str, ...] = _setting((), "YAML files of one TransformStamped each. Wildcards work.")
    max_range: float = _setting(30.0, "Farthest ground return used, in metres.", range=(5.0, 60.0))
    intensity_max: float = _setting(0.0, "Intensity at full scale. 0: tell it from the first cloud.", range=(0.0, 1e9))
    point_time: str = _setting(
        "field",
        "Each point's time: its time field, its azimuth (a clockwise turn that ends at the stamp), or none.",
        choices=("field", "azimuth", "none"),
    )
    seam: float = _setting(
        180.0,
        "For times by azimuth: degrees from the x axis, anticlockwise, at which a turn ends.",
        range=(-360.0, 360.0),
    )
    model: str = _setting("", "Velodyne model of raw packets, such as HDL32E. Empty: read it from the packets.")
    calibration: str = _setting("", "A Velodyne's calibration file, in ROS's YAML. An HDL-64E's packets need one.")
    reliability: str = _setting(
        "auto",
        "QoS of the input subscriptions. auto follows the publisher.",
        choices=("auto", "reliable", "best_effort"),
    )


@dataclass(frozen=True)
class Poses:
    topic: str = _setting("", "The pose topic, /tf, or none for LiDAR odometry alone. Empty: find it.")
    world: str = _setting("enu", "Axes of the poses' world: z up (enu) or z down (ned).", choices=("enu", "ned"))
    body: str = _setting(
        "flu", "Axes of the body that poses and mounts refer to: forward-left-up or forward-right-down.",
        choices=("flu", "frd"),
    )  # fmt: skip
    time_offset: float = _setting(0.0, "Seconds added to pose stamps to reach the clouds' clock.", range=(-1e10, 1e10))
    max_gap: float = _setting(0.6, "Longest time between poses that is bridged, in seconds.", range=(0.001, 5.0))
    origin: tuple[float, ...] = _setting(
        (), "Latitude, longitude (degrees) and height (m) of the map's origin. Empty: the first fix.", length=3
    )
    crs: str = _setting("", "Projected CRS of the poses and the map, such as EPSG:32617.")
    accuracy: float = _setting(
        0.5, "Standard deviation of the poses' place, in metres, where they state none.", range=(0.001, 1000.0)
    )
    check_heading: bool = _setting(True, "Hold the poses against the LiDAR: read them as they fit, or stop.")
    check_clock: bool = _setting(True, "Compare the clocks of clouds and poses: correct a known offset, or stop.")


@dataclass(frozen=True)
class MapSettings:
    resolution: float = _setting(0.0, "Cell size in metres. 0: the map's own, or 0.1 for a new map.", range=(0.0, 1.0))
    method: str = _setting("auto", "How tiles are made. auto: the map's own, or fused.", choices=("auto", *METHODS))
    refine: str = _setting(
        "auto",
        "Whether mounts, clock and poses are corrected from the drive. auto: where its sharpness is poor.",
        choices=("auto", "always", "never"),
    )


@dataclass(frozen=True)
class Paper:
    perspectives: int = _setting(0, "Perspectives that the selection keeps on a tile. 0: all.", range=(0, 4096))
    denoise: bool = _setting(False, "Soft-threshold each perspective's gradients.")
    solver: str = _setting("fast", "Poisson solver.", choices=("fast", "nesterov"))


@dataclass(frozen=True)
class Localization:
    features: str = _setting(
        "reflectivity",
        "What is matched: levelled reflectivity, the paper's gradient magnitudes, or the calibrated baseline.",
        choices=FEATURES,
    )
    window: int = _setting(8, "Revolutions in the local map.", range=(1, 32))
    initial_pose: tuple[float, ...] = _setting(
        (), "x, y (m) and heading (degrees) in the map at the first revolution. Empty: start from the INS.", length=3
    )


@dataclass(frozen=True)
class Markings:
    contrast: float = _setting(
        0.2, "Paint is at least this much brighter than the road around it, as a fraction.", range=(0.0, 10.0)
    )


@dataclass(frozen=True)
class Config:
    """Every setting. Make one with `load_config`, which checks the values."""

    sensors: Sensors = Sensors()
    poses: Poses = Poses()
    mapping: MapSettings = MapSettings()
    paper: Paper = Paper()
    localization: Localization = Localization()
    markings: Markings = Markings()
    base_frame_id: str = _setting("", "The frame whose pose is given, if the poses name none. Empty: base_link.")
    odom_frame_id: str = _setting("", "The world frame of the INS. Empty: the poses' frame.")
    global_frame_id: str = _setting("map", "The frame in which the nodes publish the map.")
    tf_broadcast: bool = _setting(True, "Publish the transform from the map to the INS's world frame.")
    transform_tolerance: float = _setting(
        0.2, "How far ahead that transform is stamped, in seconds.", range=(0.0, 10.0)
    )
    # Sensor frame -> x y z (m), then roll pitch yaw (degrees) or a quaternion x y z w, in the base frame.
    mounts: Mapping[str, tuple[float, ...]] = field(default_factory=dict)


def settings(group: Any = None, prefix: str = "") -> Iterator[tuple[str, Field[Any], Any]]:
    """The dotted name, declaration and value of each setting but the mounts."""
    group = Config() if group is None else group
    for item in fields(group):
        value = getattr(group, item.name)
        if is_dataclass(value):
            yield from settings(value, f"{prefix}{item.name}.")
        elif item.metadata:
            yield prefix + item.name, item, value


def as_dict(config: Config) -> dict[str, Any]:
    """Dotted names and plain values, which `load_config` reads back."""
    values = {name: value for name, _, value in settings(config)}
    values |= {f"{MOUNTS}.{frame}": mount for frame, mount in config.mounts.items()}
    return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}


def changed_settings(config: Config) -> dict[str, Any]:
    """`as_dict`, less the defaults."""
    defaults = as_dict(Config())
    return {name: value for name, value in as_dict(config).items() if value != defaults.get(name)}


def load_config(file: str | Path | None = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a plain YAML file or a ROS 2 parameter file, then apply `overrides`, which have dotted names."""
    config = Config()
    if file is not None:
        try:
            config = updated(config, _file_values(read_yaml(Path(file))))
        except ConfigError as error:
            raise ConfigError(str(error) if str(file) in str(error) else f"{file}: {error}") from None
    return updated(config, overrides or {})


def updated(config: Config, values: Mapping[str, Any]) -> Config:
    """A copy with the named settings checked and replaced."""
    known = {name: item for name, item, _ in settings()}
    for key, value in _flatten(values):
        name = key.lower()
        if name.startswith(f"{MOUNTS}."):
            mount = _numbers(key, value, (6, 7), "x y z roll pitch yaw, or x y z qx qy qz qw")
            config = replace(config, mounts={**config.mounts, key[len(MOUNTS) + 1 :].lstrip("/"): mount})
        elif name in known and value is not None:
            group, _, last = name.rpartition(".")
            change = {last: _checked(name, known[name], value)}
            config = replace(config, **({group: replace(getattr(config, group), **change)} if group else change))
        elif value is not None or name not in {*known, *(item.name for item in fields(Config))}:
            raise ConfigError(f"unknown setting '{key}'; the nearest is '{_nearest(name, [*known, 'mounts.FRAME'])}'")
    if 0 < config.mapping.resolution < 0.02:
        raise ConfigError("mapping.resolution must be at least 0.02 m")
    if config.poses.origin and (abs(config.poses.origin[0]) > 89 or abs(config.poses.origin[1]) > 180):
        raise ConfigError("poses.origin must be a latitude within 89 degrees, a longitude within 180, and a height")
    return config


def _nearest(name: str, known: list[str]) -> str:
    def likeness(other: str) -> float:
        pairs = [(name, other), (name.rpartition(".")[2], other.rpartition(".")[2])]
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return max(known, key=likeness)


def _file_values(document: Any) -> dict[str, Any]:
    if not isinstance(document or {}, dict):
        raise ConfigError("expected lines of 'name: value'")
    values = {name.rpartition("ros__parameters.")[2]: value for name, value in _flatten(document or {})}
    return {name: value for name, value in values.items() if name not in NODE_ONLY}


def _flatten(values: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    if prefix.count(".") > 8:
        raise ConfigError(f"'{prefix}' is nested too deeply to be a setting")
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{str(key).strip()}.")
        else:
            yield prefix + str(key).strip(), value


def _checked(name: str, item: Field[Any], value: Any) -> Any:
    rules, default = item.metadata, item.default
    if isinstance(default, bool):
        if str(value).strip().lower() not in ("true", "false"):
            raise ConfigError(f"{name} must be true or false, not '{value}'")
        return str(value).strip().lower() == "true"
    if isinstance(default, int | float):
        number, (low, high) = _number(name, value), rules["range"]
        if not low <= number <= high or (isinstance(default, int) and not number.is_integer()):
            kind = "a whole number" if isinstance(default, int) else "a number"
            raise ConfigError(f"{name} must be {kind} from {low:g} to {high:g}, not {value}")
        return type(default)(number)
    if "length" in rules:
        return _numbers(name, value, (0, rules["length"]), f"{rules['length']} numbers")
    if isinstance(default, tuple):
        return tuple(
            filter(None, (_text(name, one) for one in (value if isinstance(value, list | tuple) else [value])))
        )
    if "choices" in rules and _text(name, value).lower() not in rules["choices"]:
        raise ConfigError(f"{name} must be one of {', '.join(rules['choices'])}, not '{value}'")
    return _text(name, value).lower() if "choices" in rules else _text(name, value)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str | int | float | Path):
        raise ConfigError(f"{name} must be text, not a {type(value).__name__}")
    return str(value).strip()


def _number(name: str, value: Any) -> float:
    try:
        number = float(_text(name, value).replace(",", ".").replace("\u2212", "-"))
    except (ValueError, ConfigError):
        number = math.nan
    if not math.isfinite(number):
        raise ConfigError(
            f"{name} must be a number, not '{value if isinstance(value, str | float) else type(value).__name__}'"
        )
    return number


def _numbers(name: str, value: Any, lengths: tuple[int, ...], meaning: str) -> tuple[float, ...]:
    if isinstance(value, str):
        value = [word.rstrip(",") for word in value.replace(";", " ").split()]
        if len(value) == 1:
            value = cast(str, value[0]).split(",")
    if not isinstance(value, list | tuple) or len(value) not in lengths:
        raise ConfigError(f"{name} must be a list of {meaning}; inside brackets, write decimals with a point")
    return tuple(_number(name, one) for one in value)
