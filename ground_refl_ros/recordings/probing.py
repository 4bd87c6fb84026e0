"""A few sweeps from here and there in a recording, on which it is judged before it is read."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoReflectivityError
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.sensing.clouds import Sweep, intensity_max
from ground_refl_ros.sensing.layouts import IMU
from ground_refl_ros.sensing.messages import frame_name, seconds
from ground_refl_ros.sensing.sensor import time_span
from ground_refl_ros.vehicle import topics
from ground_refl_ros.vehicle.probe import PAIR_SECONDS, PAIRS, ImuProbe, SensorProbe

_FIRST_SWEEPS, _TRIES = 3, 50


def _good_sweeps(bag: Bag, topic: str, config: Config, start: int, count: int) -> list[Sweep]:
    """The next so many that have intensities, or else one that has none."""
    found, blank, fault = [], [], None
    for record in itertools.islice(bag.records([topic], start), _TRIES + count):
        try:
            sweep = replace(bag.sweep(record, config.sensors), received=record.received / SECOND)
        except InputError as error:
            fault = error
            continue
        if intensity_max(sweep):
            found.append(sweep)
        elif np.isfinite(sweep.x).any():
            blank = [sweep]
        if len(found) == count:
            break
    if not (found or blank):
        raise fault or InputError(bag.fault or f"{topic}: its clouds are empty")
    return found or blank


def probe_sensor(bag: Bag, topic: str, config: Config) -> SensorProbe:
    """With its first sweeps alone."""
    first = _good_sweeps(bag, topic, config, 0, _FIRST_SWEEPS)
    return SensorProbe(first, float(np.median([one.stamp + time_span(one)[1] - one.received for one in first])))


def probe_sensors(bag: Bag, config: Config) -> tuple[dict[str, SensorProbe], list[str]]:
    """And a note for each cloud that has no intensity field, such as a camera's."""
    probes, faults = {}, []
    for topic in topics.choose_sensors(bag.topics, config.sensors.topics):
        try:
            probes[topic] = probe_sensor(bag, topic, config)
        except NoReflectivityError as error:
            faults.append(error)
    if faults and (config.sensors.topics or not probes):
        raise faults[0]
    for topic, probe in probes.items():
        probe.pairs = list(_pairs(bag, topic, config, probe))
    return probes, [f"left out {fault}" for fault in faults]


def _pairs(bag: Bag, topic: str, config: Config, probe: SensorProbe) -> Iterator[tuple[list[Sweep], list[Sweep]]]:
    reached, room = 0, max(bag.end - bag.start - int(2 * PAIR_SECONDS * SECOND), 0)
    for place in range(PAIRS):
        with suppress(InputError):
            start = max(bag.start + room * place // (PAIRS - 1), reached)
            first = _good_sweeps(bag, topic, config, start, probe.messages_a_turn)
            reached = int((first[-1].received + probe.period / 2) * SECOND) + 1000
            later = max(int((first[0].received + PAIR_SECONDS) * SECOND), reached)
            yield first, _good_sweeps(bag, topic, config, later, probe.messages_a_turn)


def probe_imus(bag: Bag) -> dict[str, ImuProbe]:
    found = {}
    for topic in (name for name, kind in bag.topics.items() if kind == IMU):
        for received, message in itertools.islice(bag.messages(topic, bag.start), 1):
            found[topic] = ImuProbe(
                frame_name(message.header.frame_id), seconds(message.header.stamp) - received / SECOND
            )
    return found


def last_stamp(bag: Bag, probes: dict[str, SensorProbe]) -> float:
    """Read, not reckoned from receive times: a bag may have been recorded from a replay at another rate."""
    for low, high in sorted(bag.busy(), reverse=True):
        for end in range(high + 1, low, -SECOND // 2):
            read = []
            for record in bag.records(probes, end - SECOND // 2, end):
                with suppress(InputError):
                    read.append(record.received / SECOND if bag.clouds else seconds(bag.message(record).header.stamp))
            if read:
                return max(read)
    return max(probe.first[-1].stamp for probe in probes.values())
