"""Simulated drives fed straight to the mapper's and the localizer's own parts. As bags they would be 30 MB a second."""

import time

import numpy as np
from scipy.spatial.transform import Rotation

from ground_refl_ros import Config
from ground_refl_ros.config import Localization
from ground_refl_ros.jobs import in_turn
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.mapping.accumulator import Accumulator
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clouds import decode_cloud
from ground_refl_ros.sensing.intake import Intake
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import Sensor
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.scenes import Vehicle
from ground_refl_ros.store import pieces
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import DriveRecord, PieceFacts
from ground_refl_ros.workflows.localization import errors_of
from ground_refl_ros.workflows.upkeep import Upkeep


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


def survey_stretch(folder, drive, index, scene, sensors):
    accumulator = Accumulator(folder.resolution)
    for points in ground(Simulation(scene, Vehicle(1, sensors))):
        accumulator.add(points)
    pieces.write_piece(folder.piece_path(drive, index), accumulator.tiles(), PieceFacts())


def surveyed(path, drives, sensors, each=map, run=in_turn):
    """The map at that path, made if it is not there. Each drive is a list of scenes, which become its pieces."""
    folder = MapFolder(path, Description())
    if not path.exists():
        folder.save()
        jobs = [
            (folder, str(drive), index, scene, sensors)
            for drive, scenes in enumerate(drives)
            for index, scene in enumerate(scenes)
        ]
        list(each(survey_stretch, *zip(*jobs, strict=True)))
        for drive, scenes in enumerate(drives):
            folder.save_drive(str(drive), DriveRecord(path.name, drive, len(scenes)))
        Upkeep(folder, run).update_tiles()
    return folder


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


def _tilts(poses):
    return Rotation.from_matrix(poses.rotation).as_euler("xyz")[:, :2]


class Outcome:
    """Estimates against the truth."""

    def __init__(self, estimates, truth):
        self.errors, self.states = errors_of(estimates, truth), np.array([one.state for one in estimates])
        self.off, tracking = np.hypot(*self.errors.error[:, :2].T), self.states == "tracking"
        self.found = self.errors.time[tracking][0] if tracking.any() else np.inf
        self.worst_tracking = self.off[tracking].max(initial=0)
        trusted = tracking | (self.states == "degraded")
        self.misleading = int((trusted & (self.off > 0.1) & (self.errors.distance > 3)).sum())
        true = Trajectory(1.0, truth).at(np.array([one.stamp for one in estimates]))
        poses = Pose(np.array([one.pose.matrix for one in estimates]))
        # Height, roll and pitch.
        self.stance = np.column_stack([poses.position[:, 2] - true.position[:, 2], _tilts(poses) - _tilts(true)])
        self.stance_sigma = np.sqrt([one.stance for one in estimates])
        self.wrong = (self.off > 0.1) & (self.errors.distance > 6)  # in any state
