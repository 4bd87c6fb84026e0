"""A little of each kind of message, from which a vehicle is set up. Recordings fill it by seeking, nodes by waiting."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.mounts import Lookup
from ground_refl_ros.sensing.poses import Convention
from ground_refl_ros.sensing.thinning import REVOLUTION
from ground_refl_ros.vehicle.ground_mount import find_ground_mount
from ground_refl_ros.vehicle.witnesses import Witness, witness

PAIRS, PAIR_SECONDS = 6, 0.48  # of revolutions that are kept of a sensor, and the least time between the two

Revolution = Sequence[Sweep]


@dataclass
class SensorProbe:
    """A *lead* is a stamp less the time of receipt, in seconds. A cloud's is that of its last point."""

    first: list[Sweep]  # a few in a row
    lead: float
    pairs: list[tuple[Revolution, Revolution]] = field(default_factory=list)
    _ground_mount: Array | None = None
    _witnesses: dict[float, Witness | None] = field(default_factory=dict)  # by stamp

    @property
    def frame(self) -> str:
        return self.first[0].frame

    @property
    def period(self) -> float:
        """Seconds between messages; 0 if there is only one."""
        return float(np.median(np.diff([one.stamp for one in self.first]))) if len(self.first) > 1 else 0.0

    @property
    def messages_a_turn(self) -> int:
        return math.ceil(REVOLUTION / self.period) if self.period > 1e-4 else 1

    @property
    def scattered(self) -> list[Sweep]:
        """The first, and one from each later place."""
        return [self.first[0], *(second[0] for _, second in self.pairs[1:])]

    @property
    def ground_mount(self) -> Array | None:
        """(4, 4): the sensor over level ground, whatever its mount says."""
        if self._ground_mount is None:
            self._ground_mount = find_ground_mount(self.scattered)
        return self._ground_mount

    def witnesses(self) -> list[Witness]:
        known, ground_mount = self._witnesses, self.ground_mount
        if ground_mount is None:
            return []
        self._witnesses = {
            first[0].stamp: known[first[0].stamp] if first[0].stamp in known else witness(first, second, ground_mount)
            for first, second in self.pairs
        }
        return [one for one in self._witnesses.values() if one]


@dataclass(frozen=True, eq=False)
class PoseSource:
    """A topic or a file. Sources of one name are rival ways to pair a file's rows with the clouds."""

    name: str
    # Raw rows about each pair of sweeps: with so many seconds to spare, if that offset is added to their times.
    stretches: Callable[[float, float], list[Array]]
    convention: Convention
    kind: str = ""  # a topic's type
    lead: float | None = None  # None for a file
    span: tuple[float, float] = (0.0, 0.0)  # of a file's times
    world: str = ""  # the frames that the poses name. A fix's body is its antenna.
    body: str = ""
    mount: Array | None = None  # of the clouds, if it came with the poses
    tied: float = 0.0  # if there is a row for each cloud, the longest time between two
    says: str = ""  # what the user is told if it is used
    optional: bool = False  # whether the drive is mapped without it if it does not fit, as nobody asked for it


@dataclass(frozen=True)
class ImuProbe:
    frame: str
    lead: float


@dataclass(frozen=True)
class Probe:
    sensors: Mapping[str, SensorProbe]  # by topic
    sources: Sequence[PoseSource]  # in order of preference
    lookup: Lookup
    imus: Mapping[str, ImuProbe] = field(default_factory=dict)
    span: tuple[float, float] = (0.0, 0.0)  # the first stamp and the last, so far
    nameless: bool = False  # whether the clouds come from files, which name no frame
    may_foot: bool = True  # False while a mount may yet come
