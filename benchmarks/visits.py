"""Simulated drives fed straight to the mapper's and the localizer's own parts. As bags they would be 30 MB a second."""

import time

import numpy as np

from ground_refl_ros import Config
from ground_refl_ros.config import Localization
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clouds import decode_cloud
from ground_refl_ros.sensing.intake import Intake
from ground_refl_ros.sensing.sensor import Sensor
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.workflows.localization import errors_of


def sweeps(simulation, every=1):
    """Decoded. With `every`, only each so manieth revolution."""
    for index, (_, topic, message) in enumerate(simulation.clouds()):
        if index // len(simulation.mounts) % every == 0:
            yield decode_cloud(message, topic)


def ground(simulation, decoded=None):
    """Placed with the mounts and the poses that the drive gives, flaws and all."""
    mounts = enumerate(simulation.given_mounts.items())
    sensors = {frame: Sensor(slot, frame, frame, rigid.transform(mount), 255.0) for slot, (frame, mount) in mounts}
    intake = Intake(Trajectory(0.6, simulation.ins), Config().sensors.max_range)
    for sweep in decoded or sweeps(simulation):
        intake.add_sweep(sweep, sensors[sweep.frame])
        yield from intake.ready()


def localized(points, folder, sensors, **settings):
    localizer = Localizer(folder, Localization(**settings), sensors)
    estimates = [estimate for one in points if (estimate := localizer.add(one))]
    localizer.stop_seeking()
    return estimates, localizer


class TimedLocalizer(Localizer):
    """For one sensor. `searches` has the seconds of work of each search of the whole map."""

    def __init__(self, folder):
        super().__init__(folder, Localization())
        self.searches, search = [], self._seeker._search

        def timed(*arguments):
            began, answer = time.thread_time(), search(*arguments)
            self.searches.append(time.thread_time() - began)
            return answer

        self._seeker._search = timed


class Outcome:
    """Estimates against the truth."""

    def __init__(self, estimates, truth):
        self.errors, self.states = errors_of(estimates, truth), np.array([one.state for one in estimates])
        self.off, tracking = np.hypot(*self.errors.error[:, :2].T), self.states == "tracking"
        self.found = self.errors.time[tracking][0] if tracking.any() else np.inf
        self.worst_tracking = self.off[tracking].max(initial=0)
        trusted = tracking | (self.states == "degraded")
        self.misleading = int((trusted & (self.off > 0.1) & (self.errors.distance > 3)).sum())
