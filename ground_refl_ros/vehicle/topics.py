"""Which topics to use, in a bag or on a running system. `available` maps names to types."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain

from ground_refl_ros.errors import InputError
from ground_refl_ros.sensing.layouts import OUSTER_PACKETS, POSES, RECEIVERS, SWEEPS, TF

NO_POSES = "none"  # as poses.topic
_OTHER_PACKETS = re.compile(r"(Packets?|PacketMsg|(?<!Laser)(?<!LaserEcho)Scan|UdpFrame)$")


def choose_sensors(available: Mapping[str, str], wanted: Sequence[str]) -> list[str]:
    """The wanted topics; else every cloud topic; else every topic of a driver's own type."""
    kinds = [[name for name in sorted(available) if available[name] == kind] for kind in SWEEPS]
    if wanted:
        return [_named(name, [*chain(*kinds)], "sensors.topics") for name in dict.fromkeys(wanted)]
    if chosen := next(filter(None, kinds), None):
        return chosen
    if raw := [name for name in sorted(available) if _OTHER_PACKETS.search(available[name])]:
        other = (
            "install this package with its 'ouster' extra and record the metadata topic too, or "
            if available[raw[0]] in OUSTER_PACKETS
            else ""
        )
        raise InputError(
            f"no clouds: the packets on {_listed(raw)} ({available[raw[0]]}) cannot be decoded here; {other}"
            "play the bag through the maker's driver, and record the PointCloud2 that it publishes"
        )
    raise InputError(f"no clouds: there is no PointCloud2 or VelodyneScan topic among: {_listed(sorted(available))}")


def rank_poses(available: Mapping[str, str], wanted: str) -> list[str]:
    """The wanted topic; else pose topics, then /tf, then receivers by their kind."""
    usable = [name for name in sorted(available) if not is_request(name) and not is_static(name)]
    ranked = sorted(
        (name for name in usable if available[name] in (TF, *POSES)), key=lambda name: rank(available[name])
    )
    return [] if wanted == NO_POSES else [_named(wanted, ranked, "poses.topic")] if wanted else ranked


def rank(kind: str) -> int:
    """Lower is better."""
    return (TF, *RECEIVERS).index(kind) + 1 if kind in (TF, *RECEIVERS) else 0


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
