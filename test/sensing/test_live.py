"""Live messages in the orders that a network can give them."""

import numpy as np
import pytest

import forms
from ground_refl_ros.config import Config
from ground_refl_ros.sensing.live import LiveFeed
from ground_refl_ros.sensing.messages import CLOUD
from ground_refl_ros.sensing.rigid import transform
from helpers import simulation

DRIVE = simulation("cruise", seconds=9)


def feed_of():
    return LiveFeed(Config(), lambda frame: transform(DRIVE.mounts[frame]), check_heading=False)


def poses(feed, start, stop, shift=0.0):
    rows = DRIVE.truth[(DRIVE.truth[:, 0] >= DRIVE.epoch + start) & (DRIVE.truth[:, 0] < DRIVE.epoch + stop)]
    feed.add_poses(rows + np.eye(8)[0] * shift)


def sweeps(feed, revolutions, shift=0.0):
    found = []
    for revolution in revolutions:
        stamp, points = DRIVE.sweep(0, revolution)
        data = forms.serialized(forms.cloud_message(stamp + shift, "velodyne_0", points[::4]))
        feed.add_message("/a", CLOUD, data, 0.0, feed.intake.trajectory.end)
        found += [round(10 * (one.stamp - DRIVE.epoch)) - 1 for one in feed.ready()]
    return found


def test_clouds_that_are_only_late_are_all_used_in_order():
    feed = feed_of()
    poses(feed, -1, 2.5)
    assert sweeps(feed, range(5)) == []
    assert "poses.time_offset" in feed.fault
    assert sweeps(feed, range(5, 15)) == list(range(15))
    assert not feed.fault
    assert not feed.dropped


def test_an_offset_is_named():
    feed = feed_of()
    poses(feed, -1, 0.1, shift=18)
    assert sweeps(feed, [0]) == []
    assert "poses.time_offset to -18," in feed.fault


@pytest.mark.parametrize("wrong", ["clouds", "poses"])
def test_what_came_before_a_clock_was_set_right_is_not_used(wrong):
    feed, shifts = feed_of(), {"clouds": (3.0, 0.0), "poses": (0.0, -3.0)}[wrong]
    poses(feed, -1, 4, shift=shifts[1])
    assert sweeps(feed, range(35, 38), shift=shifts[0]) == []
    poses(feed, 4, 4.5)
    used = sweeps(feed, [41, 42])
    poses(feed, 4.5, 9)
    assert used + sweeps(feed, [80]) == [41, 42, 80]
    assert feed.dropped.total() == 3
