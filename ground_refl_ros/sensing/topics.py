"""Which topics to use, in a bag or on a running system. `available` maps names to types."""

from collections.abc import Mapping, Sequence

from ground_refl_ros.errors import InputError, NoPosesError
from ground_refl_ros.sensing.messages import CLOUD, PACKETS, POSES, TF


def choose_sensors(available: Mapping[str, str], wanted: Sequence[str]) -> list[str]:
    """The wanted topics; else every cloud topic; else every packet topic."""
    clouds, packets = ([name for name in sorted(available) if available[name] == kind] for kind in (CLOUD, PACKETS))
    if wanted:
        return [_named(name, clouds + packets, "sensors.topics") for name in dict.fromkeys(wanted)]
    if not clouds and not packets:
        raise InputError(
            f"no clouds: there is no PointCloud2 or VelodyneScan topic among: {_listed(sorted(available))}"
        )
    return clouds or packets


def choose_poses(available: Mapping[str, str], wanted: str) -> str:
    """The wanted topic; else the only pose topic; else /tf."""
    poses = [name for name in sorted(available) if available[name] in POSES and not is_request(name)]
    tf = [name for name in sorted(available) if available[name] == TF and not is_static(name)]
    if wanted:
        return _named(wanted, poses + tf, "poses.topic")
    if not poses and not tf:
        raise NoPosesError(
            "no poses: there is no Odometry, PoseStamped, PoseWithCovarianceStamped, GSOF 49 or /tf topic; "
            "record one, or give a pose file with --poses"
        )
    if len(poses or tf) > 1:
        raise InputError(f"there are several pose topics; set poses.topic to one of: {_listed(poses or tf)}")
    return (poses or tf)[0]


def is_static(name: str) -> bool:
    return name.endswith("tf_static")


def check_distinct(frames: Mapping[str, str]) -> None:
    """Two topics in one frame are usually a sensor and a filtered copy of it, which would count twice."""
    for frame in set(frames.values()):
        if len(same := [topic for topic in frames if frames[topic] == frame]) > 1:
            raise InputError(
                f"several cloud topics share the frame '{frame}'; set sensors.topics to some of: {_listed(same)}"
            )


def is_request(name: str) -> bool:
    """What RViz sends is never the vehicle's pose."""
    return name.endswith(("initialpose", "goal_pose", "move_base_simple/goal"))


def _named(name: str, candidates: list[str], setting: str) -> str:
    """A relative name also finds the one topic that ends with it, as it would in that namespace."""
    found = [other for other in candidates if other.lstrip("/") == name.lstrip("/")]
    found = found or [other for other in candidates if other.endswith(f"/{name}")]
    if len(found) != 1:
        raise InputError(f"{setting} names '{name}', which is not among the usable topics: {_listed(candidates)}")
    return found[0]


def _listed(names: list[str]) -> str:
    return ", ".join(names) or "(none)"
