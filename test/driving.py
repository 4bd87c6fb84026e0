"""A live map fed as the mapper node feeds it, with no ROS, and with a mending that always keeps up."""

import time

import numpy as np

import forms
from ground_refl_ros import load_config
from ground_refl_ros.sensing.layouts import CLOUD, IMU, TF
from ground_refl_ros.sensing.messages import frame_name
from ground_refl_ros.sensing.mounts import FrameTree
from ground_refl_ros.sensing.poses import frames_of, raw_pose
from ground_refl_ros.sensing.receivers import imu_row, stated_errors
from ground_refl_ros.simulation.judgement import MapAlignment, judge
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.vehicle.buffering import Topic
from ground_refl_ros.vehicle.live import LiveFeed
from ground_refl_ros.workflows.live_map import LiveMap
from ground_refl_ros.workflows.upkeep import Upkeep
from helpers import raster


class Driver:
    def __init__(self, path, settings=None):
        config, self.path, self.tree = load_config(overrides=settings), path, FrameTree()
        self.map = LiveMap(path, config)
        self.map.feed = self.feed = LiveFeed(config, self.tree.lookup, self.map.place, mapping=True, keeper=self.map)
        self.poses = []  # as RViz is shown them

    def play(self, messages, mending=True):
        for received, topic, message in messages:
            kind, at = message.__msgtype__, np.array([received / 1e9])
            if kind == TF:
                self.tree.add(message.transforms)
            elif kind == IMU:
                self.feed.add_rows(
                    Topic(topic, kind, "", frame_name(message.header.frame_id)), np.array([imu_row(message)]), at
                )
            elif kind != CLOUD:
                row, errors = np.array([raw_pose(message, kind)]), stated_errors(message, kind)
                self.feed.add_rows(Topic(topic, kind, *frames_of(message, kind)), row, at, errors)
            else:
                self.feed.add_message(topic, kind, forms.serialized(message), at[0])
                self._work(mending)
        self._work(mending)
        return self

    def _work(self, mending):
        for points in self.feed.ready():
            self.map.add_ground(points)
            self.poses.append((points.stamp, points.pose))
        if mending:
            self.map.step(idle=False)
            self._wait(lambda: not self.map.mending, idle=False)

    def _wait(self, condition, idle):
        while not condition():
            assert not self.map.standing().fault
            time.sleep(0.02)
            self.map.step(idle=idle)

    def finish(self):
        """As when the sweeps stop."""
        self.map.finish()
        self._wait(lambda: self.map.finished, idle=True)
        return self.solve()

    def solve(self):
        Upkeep(MapFolder.open(self.path)).update_tiles()
        return self

    def close(self):
        self.map.close()
        return self.solve()

    @property
    def record(self):
        return MapFolder.open(self.path).drive(self.map.drives[-1])


def judged_as_placed(path, simulated):
    """By the first drive, which gives the map its frame."""
    folder = MapFolder.open(path)
    poses = np.loadtxt(folder.poses_path(next(iter(folder.drives()))))
    return judge(raster(path), simulated.scene.road, MapAlignment.of_drive(poses, simulated.truth))
