"""A running system's probe, filled by keeping a little of what comes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import NoPosesError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.layouts import GEODETIC, IMU, PLAIN_POSES
from ground_refl_ros.sensing.mounts import Lookup
from ground_refl_ros.sensing.poses import GEODETIC_ROWS, Convention
from ground_refl_ros.sensing.sensor import time_span
from ground_refl_ros.sensing.thinning import REVOLUTION
from ground_refl_ros.vehicle import topics
from ground_refl_ros.vehicle.probe import PAIR_SECONDS, PAIRS, ImuProbe, PoseSource, Probe, SensorProbe

_ROWS, _FIRST_SWEEPS = 4000, 3  # that are kept
_AWAITED = 12  # sweeps for which a mount on tf is waited for, and the first message of a better source of poses


@dataclass(frozen=True)
class Topic:
    """Of poses or of an IMU, with the frames that its messages name."""

    name: str
    kind: str = PLAIN_POSES[0]
    world: str = ""
    body: str = ""


@dataclass
class _Rows:
    """The latest raw rows of a topic."""

    topic: Topic
    rows: Array
    received: Array  # seconds, on the same clock as the sweeps'

    def extend(self, rows: Array, received: Array) -> None:
        """If time has gone back, what lay ahead is forgotten."""
        earlier = self.rows[:, 0] < rows[:, 0].min()
        self.rows = np.vstack([self.rows[earlier], rows])[-_ROWS:]
        self.received = np.append(self.received[earlier], received)[-_ROWS:]

    def lead(self, sweep: Sweep) -> float:
        """When that sweep came: a bag may be played at any rate."""
        nearest = np.argmin(abs(self.received - sweep.received))
        return float(self.rows[nearest, 0] - self.received[nearest])

    def source(self, lead: float) -> PoseSource:
        topic, rows = self.topic, self.rows
        convention = GEODETIC_ROWS if topic.kind in GEODETIC else Convention()
        return PoseSource(
            topic.name, lambda spare, offset: [rows], convention, topic.kind, lead, world=topic.world, body=topic.body
        )


@dataclass
class _Sweeps:
    """The latest sweeps of a sensor, and a revolution from every so often."""

    probe: SensorProbe
    count: int = 0
    _before: list[Sweep] = field(default_factory=list)
    _turn: list[Sweep] = field(default_factory=list)

    def add(self, sweep: Sweep) -> bool:
        """Whether a pair has become complete. That is one sweep late, by when its poses have come."""
        probe, self.count = self.probe, self.count + 1
        probe.first = [*probe.first, sweep][-_FIRST_SWEEPS:]
        since = sweep.stamp - (self._turn or self._before or [sweep])[0].stamp
        if self._turn and not 0 <= since < REVOLUTION:
            pair, self._before, self._turn = (self._before, self._turn), self._turn, []
            if pair[0] and 0 < pair[1][0].stamp - pair[0][0].stamp < 4 * PAIR_SECONDS:
                probe.pairs = [*probe.pairs, pair][-PAIRS:]
                return True
        elif self._turn or not (self._before and math.floor(since / PAIR_SECONDS) == 0):
            self._turn.append(sweep)
        return False


class Buffers:
    """Once they are `frozen`, the poses and the pairs in the probe stay as they are. Only new sensors are added."""

    def __init__(self, config: Config, lookup: Lookup) -> None:
        self._config, self._lookup = config, lookup
        self.frozen = False
        self.expected: Mapping[str, str] = {}  # the types of the pose topics that are subscribed to
        self._sweeps: dict[str, _Sweeps] = {}
        self._rows: dict[str, _Rows] = {}
        self._sources: list[PoseSource] = []
        self._leads: dict[str, float] = {}

    def rows(self, topic: str) -> Array:
        return self._rows[topic].rows if topic in self._rows else np.zeros((0, 8))

    def add_rows(self, topic: Topic, rows: Array, received: Array) -> None:
        self._rows.setdefault(topic.name, _Rows(topic, rows[:0], received[:0])).extend(rows, received)

    def add_sweep(self, sweep: Sweep) -> bool:
        """Whether there is more for the LiDAR to judge by."""
        buffer = self._sweeps.setdefault(sweep.topic, _Sweeps(SensorProbe([], 0.0)))
        if self.frozen:
            buffer.probe.first = [*buffer.probe.first, sweep][-_FIRST_SWEEPS:]
            return False
        return buffer.add(sweep) and buffer is next(iter(self._sweeps.values()))

    def probe(self, *, fresh: bool) -> Probe:
        """Leads count from the first sensor's. Unless `fresh`, those that were measured before are kept."""
        first = next(iter(self._sweeps.values()))
        newest, patient = first.probe.first[-1], first.count < _AWAITED
        leads = {topic: _lead(one.probe.first[-1]) for topic, one in self._sweeps.items()}
        leads |= {topic: one.lead(newest) for topic, one in self._rows.items()}
        self._leads = {topic: lead - _lead(newest) for topic, lead in leads.items()} | ({} if fresh else self._leads)
        for topic, one in self._sweeps.items():
            one.probe.lead = self._leads[topic]
        if not self.frozen:
            self._sources = [self._rows[topic].source(self._leads[topic]) for topic in self._heard(patient and fresh)]
        imus = {
            name: ImuProbe(one.topic.body, self._leads[name])
            for name, one in self._rows.items()
            if one.topic.kind == IMU
        }
        sensors = {topic: one.probe for topic, one in self._sweeps.items()}
        return Probe(sensors, self._sources, self._lookup, imus, (newest.stamp, newest.stamp), may_foot=not patient)

    def _heard(self, patient: bool) -> list[str]:
        """The topics of poses, in order of preference."""
        if self._config.poses.topic == topics.NO_POSES:
            return []
        kinds = {name: one.topic.kind for name, one in self._rows.items()}
        if not (heard := topics.rank_poses(kinds, "")):
            raise NoPosesError("no poses have come yet")
        for name, kind in self.expected.items():
            if patient and name not in kinds and topics.rank(kind) <= topics.rank(kinds[heard[0]]):
                raise NoPosesError(f"no poses have come on {name} yet")
        return heard


def _lead(sweep: Sweep) -> float:
    return sweep.stamp + time_span(sweep)[1] - sweep.received
