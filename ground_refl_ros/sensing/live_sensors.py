"""The sensors of a running system, each set up and checked when its first good sweep comes."""

from collections.abc import Callable
from dataclasses import replace

from ground_refl_ros.config import Config
from ground_refl_ros.errors import log
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import checks, topics
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.quirks import check_reflectivity, find_quirks, with_time_quirks
from ground_refl_ros.sensing.sensor import Sensor, make_sensor

_REVIEW_EVERY, _REVIEWS = 5, 3  # sweeps; how many of those must be taken at speed before the point times are trusted
_AT_SPEED = 3.0  # m/s


class LiveSensors:
    def __init__(self, config: Config) -> None:
        self._settings = config.sensors
        self.known: dict[str, Sensor] = {}
        self._reviews: dict[str, int] = {}

    def set_up(self, sweep: Sweep, mount_of: Callable[[Sweep], Array]) -> None:
        settings = self._settings
        check_reflectivity(sweep, settings)
        if not settings.topics:
            topics.check_distinct({**{name: one.frame for name, one in self.known.items()}, sweep.topic: sweep.frame})
        mount = mount_of(sweep)
        notes = checks.check_ground_somewhere([sweep], mount, settings.max_range)
        quirks = find_quirks([sweep], mount, settings.point_time, 0.0)
        self.known[sweep.topic] = make_sensor(len(self.known), sweep, mount, settings, quirks)
        for note in (*sweep.notes, *quirks.notes, *notes):
            log.warning("%s %s", sweep.topic, note)

    def review(self, sweep: Sweep, count: int, rate: float, speed: float) -> None:
        """What was done to the point times shows only in motion, and their rate only from the second sweep on."""
        sensor, reviews = self.known[sweep.topic], self._reviews.get(sweep.topic, 0)
        if reviews < _REVIEWS and count % _REVIEW_EVERY == 2 and rate:
            self._reviews[sweep.topic] = reviews + (speed > _AT_SPEED)
            quirks = with_time_quirks(sensor.quirks, [sweep], sensor.mount, self._settings.point_time, 1 / rate)
            self.known[sweep.topic] = replace(sensor, quirks=quirks)
            for note in quirks.notes[len(sensor.quirks.notes) :]:
                log.warning("%s %s", sweep.topic, note)
