"""A few sweeps from here and there in a recording, on which it is judged before it is read."""

import itertools
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoReflectivityError
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.drive import SECOND
from ground_refl_ros.sensing import topics
from ground_refl_ros.sensing.clouds import Sweep, intensity_max
from ground_refl_ros.sensing.messages import seconds
from ground_refl_ros.sensing.packets import decode_sweep
from ground_refl_ros.sensing.quirks import check_reflectivity
from ground_refl_ros.sensing.sensor import time_span

PLACES = 5  # in a recording, at which clouds and poses are sampled
_PROBE_SWEEPS, _PROBE_TRIES = 3, 50
_PAIR_GAP = SECOND // 2


@dataclass(frozen=True)
class Probe:
    """A sensor topic's first good sweeps."""

    sweeps: list[Sweep]
    received: int  # of the first
    lead: float  # the last point's time less the receive time, in seconds

    @property
    def period(self) -> float:
        """Seconds between messages; 0 if there is only one."""
        return float(np.median(np.diff([one.stamp for one in self.sweeps]))) if len(self.sweeps) > 1 else 0.0


def probe_sensor(bag: Bag, topic: str, config: Config, start: int = 0, count: int = _PROBE_SWEEPS) -> Probe:
    found, blank, fault = [], [], InputError(f"{topic}: its clouds are empty")
    for record in itertools.islice(bag.records([topic], start), _PROBE_TRIES):
        try:
            sweep = decode_sweep(bag.message(record), bag.topics[topic], topic, config.sensors)
        except InputError as error:
            fault = error
            continue
        if intensity_max(sweep):
            found.append((sweep, record.received))
        elif np.isfinite(sweep.x).any():
            blank = [(sweep, record.received)]
        if len(found) == count:
            break
    if not (found := found or blank):
        raise fault
    lead = float(np.median([sweep.stamp + time_span(sweep)[1] - received / SECOND for sweep, received in found]))
    return Probe([sweep for sweep, _ in found], found[0][1], lead)


def probe_sensors(bag: Bag, config: Config) -> tuple[dict[str, Probe], list[str]]:
    """Those that will be used, and a note for each other cloud that holds no reflectivity, such as a camera's."""
    probes, faults = {}, []
    for name in topics.choose_sensors(bag.topics, config.sensors.topics):
        try:
            probe = probe_sensor(bag, name, config)
            check_reflectivity(max(probe.sweeps, key=lambda one: len(one.x)), config.sensors)
            probes[name] = probe
        except NoReflectivityError as error:
            faults.append(error)
    if faults and (config.sensors.topics or not probes):
        raise faults[0]
    if not config.sensors.topics:
        topics.check_distinct({name: probe.sweeps[0].frame for name, probe in probes.items()})
    return probes, [f"left out {fault}" for fault in faults]


def sweep_pairs(bag: Bag, topic: str, config: Config, gaps: tuple[int, ...] = (0, _PAIR_GAP)) -> list[list[Sweep]]:
    """Two sweeps a moment apart, from each of several places in the recording."""
    pairs = []
    for k in range(PLACES):
        start = bag.start + (bag.end - bag.start) * k // PLACES
        with suppress(InputError):
            pairs.append([probe_sensor(bag, topic, config, start + gap, 1).sweeps[0] for gap in gaps])
    return pairs


def scattered_sweeps(bag: Bag, topic: str, config: Config) -> list[Sweep]:
    """One from each of those places."""
    return [one for (one,) in sweep_pairs(bag, topic, config, (0,))]


def last_stamp(bag: Bag, probes: dict[str, Probe]) -> float:
    """Read, not reckoned from receive times: a bag may have been recorded from a replay at another rate."""
    for low, high in sorted(bag.busy(), reverse=True):
        for end in range(high + 1, low, -SECOND // 2):
            read = []
            for record in bag.records(probes, end - SECOND // 2, end):
                with suppress(InputError):
                    read.append(seconds(bag.message(record).header.stamp))
            if read:
                return max(read)
    return max(probe.sweeps[-1].stamp for probe in probes.values())
