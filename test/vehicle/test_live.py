"""Live messages in the orders that a network can give them."""

import time

import numpy as np
import pytest

import forms
from ground_refl_ros.config import Config
from ground_refl_ros.sensing.intake import POSES_LATE, TOO_SLOW
from ground_refl_ros.sensing.layouts import CLOUD
from ground_refl_ros.sensing.rigid import multiply, transform, yaw_of
from ground_refl_ros.simulation.scenes import Scene
from ground_refl_ros.vehicle.buffering import Topic
from ground_refl_ros.vehicle.live import LiveFeed
from helpers import simulation

DRIVE = simulation("cruise", seconds=9)


def feed_of(mapping=True):
    return LiveFeed(Config(), lambda base, frame: transform(DRIVE.mounts[frame]), mapping=mapping)


def poses(feed, start, stop, shift=0.0, epoch=DRIVE.epoch):
    """`epoch` is that of the clock by which they are received."""
    rows = DRIVE.truth[(DRIVE.truth[:, 0] >= DRIVE.epoch + start) & (DRIVE.truth[:, 0] < DRIVE.epoch + stop)]
    feed.add_rows(Topic("/poses"), rows + np.eye(8)[0] * shift, rows[:, 0] - DRIVE.epoch + epoch)
    return rows[-1, 0]


def sweeps(feed, revolutions, received, shift=0.0):
    found = []
    for revolution in revolutions:
        stamp, points = DRIVE.sweep(0, revolution)
        data = forms.serialized(forms.cloud_message(stamp + shift, "velodyne_0", points[::4]))
        feed.add_message("/a", CLOUD, data, received)
        found += [round(10 * (one.stamp - DRIVE.epoch)) - 1 for one in feed.ready()]
    return found


def test_clouds_that_are_only_late_are_all_used_in_order():
    feed = feed_of()
    now = poses(feed, -1, 2.5)
    assert sweeps(feed, range(5), now) == []
    assert "poses.time_offset" in feed.fault
    assert sweeps(feed, range(5, 15), now) == list(range(15))
    assert not feed.fault
    assert not feed.dropped


def test_an_offset_is_named():
    feed = feed_of()
    now = poses(feed, -1, 0.1, shift=18)
    assert sweeps(feed, [0], now) == []
    assert "poses.time_offset to -18," in feed.fault


@pytest.mark.parametrize("wrong", ["clouds", "poses"])
def test_what_came_before_a_clock_was_set_right_is_not_used(wrong):
    feed, shifts = feed_of(), {"clouds": (3.0, 0.0), "poses": (0.0, -3.0)}[wrong]
    now = poses(feed, -1, 4, shift=shifts[1])
    assert sweeps(feed, range(35, 38), now, shift=shifts[0]) == []
    used = sweeps(feed, [41, 42], poses(feed, 4, 4.5))
    now = poses(feed, 4.5, 9)
    assert used + sweeps(feed, [80], now) == [41, 42, 80]
    assert feed.dropped.total() == 3


def arrive(feed, revolutions, sent):
    for revolution in revolutions:
        stamp, points = DRIVE.sweep(0, revolution)
        data = forms.serialized(forms.cloud_message(stamp, "velodyne_0", points[::4]))
        feed.add_message("/a", CLOUD, data, sent + revolution / 9)


@pytest.mark.parametrize(("mapping", "used"), [(True, 8), (False, 1)])
def test_a_localizer_skips_a_backlog_and_a_mapper_works_it_off(mapping, used):
    feed = feed_of(mapping)
    poses(feed, -1, 1, epoch=(sent := time.monotonic() - 60))
    arrive(feed, range(8), sent)
    stamps = [one.stamp for one in feed.ready()]
    assert (len(stamps), stamps[-1]) == (used, pytest.approx(DRIVE.epoch + 0.8, abs=1e-3))
    assert feed.dropped == ({} if mapping else {TOO_SLOW: 7})


def test_sweeps_that_waited_for_their_poses_are_not_blamed_on_the_node():
    feed = feed_of(mapping=False)
    poses(feed, -1, 0, epoch=(sent := time.monotonic() - 60))
    arrive(feed, range(8), sent)
    assert not list(feed.ready())
    poses(feed, 0, 1, epoch=sent)
    assert len(list(feed.ready())) == 1
    assert feed.dropped == {POSES_LATE: 7}


@pytest.mark.parametrize("speed", [2.0, 9.0])
@pytest.mark.parametrize("turned", [False, True])
def test_reversing_is_told_from_a_heading_that_is_half_a_turn_off(speed, turned):
    drive, feed = simulation(Scene(manoeuvre="cruise" if turned else "reverse", speed=speed), seconds=12), feed_of()
    rows = drive.truth.copy()
    if turned:
        rows[:, 4:] = multiply(rows[:, 4:], np.array([0, 0, 1.0, 0]))
    used, count, fed = {}, max(round(50 / speed), 15), -np.inf
    for revolution in range(count):
        stamp, points = drive.sweep(0, revolution)
        new, fed = rows[(rows[:, 0] > fed) & (rows[:, 0] <= stamp + 0.01)], stamp + 0.01
        feed.add_rows(Topic("/poses"), new, new[:, 0])
        feed.add_message("/a", CLOUD, forms.serialized(forms.cloud_message(stamp, "velodyne_0", points)), stamp)
        used |= {one.stamp: (feed.restarts, one.pose.heading()) for one in feed.ready()}
    assert feed.vehicle.reading.says == ("a body whose x axis points backwards",) * turned
    assert [restarts for restarts, _ in used.values()] == [turned] * count
    true = np.interp(list(used), rows[:, 0], yaw_of(drive.truth[:, 4:]))
    assert [heading for _, heading in used.values()] == pytest.approx(true, abs=1e-3)


@pytest.mark.parametrize(("waited", "taken_over"), [(2.0, False), (0.0, True)])
def test_sweeps_that_outrun_their_poses_after_a_stall_show_no_silence(monkeypatch, waited, taken_over):
    feed, now = feed_of(mapping=False), 1000.0
    monkeypatch.setattr(time, "monotonic", lambda: now)
    poses(feed, -1, 2.0, epoch=now - 2.0)
    assert sweeps(feed, range(15, 19), now)
    now += 2.0
    sweeps(feed, range(19, 24), now - waited)
    assert (feed.navigator is not None) == taken_over
    if not taken_over:
        sweeps(feed, range(37, 40), now)
        poses(feed, 2.0, 4.2, epoch=now - 4.2)
        assert [round(10 * (one.stamp - DRIVE.epoch)) - 1 for one in feed.ready()] == [37, 38, 39]
        assert set(feed.dropped) == {POSES_LATE}
