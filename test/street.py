"""Three seconds of one sensor into a corner of a town, and the ways in which users' recordings of it would differ."""

import functools
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

import forms
from corner import SCENE
from ground_refl_ros.sensing.rigid import transform
from ground_refl_ros.simulation.drive import cloud_message, odometry_message, write_bag
from helpers import judged, ok, simulation

TILT = Rotation.from_euler("y", 25, degrees=True)
UTM = np.array([0, 456_000, 5_428_000, 0, 0, 0, 0, 0])


def without(messages, *words):
    return [one for one in messages if not any(word in one[1] for word in words)]


def posed(messages, change):
    return forms.with_poses(messages, lambda row: odometry_message(change(row)))


def in_order(*lists):
    return sorted((one for messages in lists for one in messages), key=lambda one: one[0])


def with_xyz(points, xyz, *fields):
    out = np.empty(points.shape, [(name, points.dtype[name]) for name in ("x", "y", "z", *fields)])
    for name in out.dtype.names:
        out[name] = xyz[:, "xyz".index(name)].reshape(points.shape) if name in "xyz" else points[name]
    return out


def xyz_of(points):
    return np.column_stack([points[axis].ravel() for axis in "xyz"]).astype(float)


class Street:
    def __init__(self, folder):
        self.simulation, self._folder = simulation(SCENE, seconds=3.0), folder
        self.messages, self.truth = list(self.simulation.messages()), self.simulation.truth
        self.mount = transform(self.simulation.mounts["velodyne_0"])
        self._turns = Slerp(self.truth[:, 0], Rotation.from_quat(self.truth[:, 4:]))

    @functools.cached_property
    def map(self):
        write_bag(self._folder / "bag", self.messages)
        assert not ok("map", self._folder / "bag", "--out", self._folder / "map").err
        return self._folder / "map"

    @functools.cached_property
    def decibels(self):
        return judged(self.map, self.simulation).decibels

    def assert_good(self, path, loss=1.0, displacement=None):
        found = judged(path, self.simulation)
        assert found.decibels > self.decibels - loss, (found, self.decibels)
        assert found.shape < 0.04, found
        assert displacement is None or found.displacement < displacement, found

    def pose_at(self, times):
        return np.transpose([np.interp(times, self.truth[:, 0], one) for one in self.truth.T[1:4]]), self._turns(times)

    @property
    def sensor_track(self):
        places, turns = self.pose_at(self.truth[:, 0])
        return np.column_stack([self.truth[:, 0], places + turns.apply(self.mount[:3, 3])])

    def _in_world(self, stamp, points):
        places, turns = self.pose_at(stamp + points["time"][:, 16].astype(float))
        body = (xyz_of(points) @ self.mount[:3, :3].T + self.mount[:3, 3]).reshape(*points.shape, 3)
        return (body @ turns.as_matrix().transpose(0, 2, 1) + places[:, None]).reshape(-1, 3)

    def _in_body(self, stamp, points):
        place, turn = self.pose_at(stamp)
        return (self._in_world(stamp, points) - place) @ turn.as_matrix()

    def _clouds(self, frame, change):
        return forms.with_clouds(
            self.messages, lambda stamp, points: cloud_message(stamp, frame, change(stamp, points))
        )

    def world_frame(self):
        return self._clouds("odom", lambda t, p: with_xyz(p, self._in_world(t, p), "intensity", "ring"))

    def corrected_already(self):
        def corrected(stamp, points):
            own = (self._in_body(stamp, points) - self.mount[:3, 3]) @ self.mount[:3, :3]
            return with_xyz(points, own, "intensity", "ring", "time")

        return self._clouds("velodyne_0", corrected)

    def body_frame_no_ring(self):
        return self._clouds("base_link", lambda t, p: forms.dense(with_xyz(p, self._in_body(t, p), "intensity").T))[1:]

    def merged(self):
        def merge(stamp, points):
            points["ring"] //= 2
            return with_xyz(points, self._in_body(stamp, points), "intensity", "ring")

        return self._clouds("base_link", merge)[1:]

    def no_orientation(self):
        return posed(self.messages, lambda row: np.r_[row[:4], 0, 0, 0, 1])

    def step(self, x=0.4, y=0.6):
        return posed(self.messages, lambda row: row + (row[0] > self.truth[0, 0] + 2.2) * np.r_[0, x, y, np.zeros(5)])

    def long_step(self):
        return self.step(1.0, 0.5)

    def float32_utm(self):
        return posed(self.messages, lambda row: np.r_[row[0], np.float32((row + UTM)[1:4]), row[4:]])

    def held_position(self):
        start = self.truth[0, 0]
        return posed(
            self.messages, lambda row: np.r_[row[0], self.truth[round((row[0] - start) * 200) // 40 * 40, 1:4], row[4:]]
        )

    def slow_poses(self):
        poses = [one for one in self.messages if "odom" in one[1]]
        return in_order(without(self.messages, "odom"), poses[20::200])

    def tilted_poses(self, world=None):
        """Of the sensor, pitched on its mount. SLAM would tilt the world too."""
        world, own = Rotation.identity() if world is None else world, Rotation.from_matrix(self.mount[:3, :3])
        turns = Rotation.from_quat(self.truth[:, 4:])
        places = world.apply(self.truth[:, 1:4] + turns.apply(self.mount[:3, 3]))
        rows = iter(np.column_stack([self.truth[:, 0], places, (world * turns * own * TILT).as_quat()]))
        tilted = self._clouds(
            "velodyne_0", lambda _, p: with_xyz(p, xyz_of(p) @ TILT.as_matrix(), "intensity", "ring", "time")
        )
        return forms.with_poses(
            tilted[1:], lambda _: replace(odometry_message(next(rows)), child_frame_id="velodyne_0")
        )

    def depth_camera(self):
        seen = np.ones((1, 3000), [(name, "<f4") for name in ("x", "y", "z", "rgb")])
        return in_order(
            self.messages,
            [(at, "/camera/depth", cloud_message(at / 1e9, "camera", seen)) for at, _, _ in self.messages[::40]],
        )
