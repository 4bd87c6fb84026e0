"""What goes on tf, without tf."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ground_refl_ros import load_config
from ground_refl_ros.errors import InputError
from ground_refl_ros.localization.correction import SIZE, Correction
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.frames import Frames, Odom
from ground_refl_ros.localization.revolutions import InsState
from ground_refl_ros.odometry.motion import move_along
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.vehicle.motion_source import MotionSource, PoseDefect
from ground_refl_ros.vehicle.setup import VehicleSetup

TWIST = np.array([9.0, 0, 0, 0, 0, 0.3])
MAP_FROM_INS = IDENTITY.nudged(np.array([30, -7, 2, 0.01, -0.02, 1.1]))
ODOM_FROM_INS = IDENTITY.nudged(np.array([-3, 5, 0, 0, 0, -0.4]))
NED, FRD = Pose.rotated(rigid.ENU_FROM_NED), Pose.rotated(rigid.FLU_FROM_FRD)


def ins(time):
    return Pose.of(np.array([np.sin(0.3 * time), 1 - np.cos(0.3 * time), 0]) * 30, Pose.turned(0.3 * time).rotation)


class Tree:
    """Another node places the vehicle in odom until some time."""

    def __init__(self, until=-1.0, footprint=False):
        self.now, self._until, self._footprint = 0.0, until, footprint

    def row(self, target, source, stamp=0.0):
        if (target, source) == ("base_link", "base_footprint"):
            return [0.0, 0.0, 0.0, -0.3, 0.0, 0.0, 0.0, 1.0]
        stamp = stamp or min(self.now, self._until)
        return [stamp, *ODOM_FROM_INS.compose(ins(stamp)).columns()] if 0 <= stamp <= self._until else None

    def carrier(self, frame):
        return "base_footprint" if self._footprint else frame

    def moves(self, frame):
        return int(1 + 100 * min(self.now, self._until)) if self._until >= 0 else 0


def run(tree, *, world="odom", defect=None, rate=200, step=0.0, **settings):
    """Each true pose of four seconds, with the links that were sent for it. The INS steps after two."""
    config = load_config(overrides=settings)
    reading = SimpleNamespace(settings=config.poses, convention=0, source=SimpleNamespace(world=world, convention=0))
    vehicle = VehicleSetup(
        {}, MotionSource(defect), None if defect else reading, None, "base_link", frozenset(), {}, (), 0
    )
    frames, odom, sent = Frames(config, tree), Odom(), []
    for time in np.arange(1, 4 * rate + 1) / rate + 1e-4:
        tree.now, given, true = (
            time,
            Pose.shifted(0, step * (time > 2)).compose(ins(time)),
            MAP_FROM_INS.compose(ins(time)),
        )
        now = Estimate(time, true, given, np.eye(3), "tracking", "", 1.0, Correction(InsState(0, 0, 0), np.zeros(SIZE)))
        matched = replace(now, stamp=time - 0.004, pose=MAP_FROM_INS.compose(ins(time - 0.004)))
        odom.add(time, given)
        try:
            links = frames.links(matched, now, odom.pose, vehicle, 0.0)
        except InputError:
            assert tree._until < time < tree._until + 1.1
            continue
        sent += [(time, true, links)] if links else []
    return sent


def assert_same(first, second, tolerance=1e-6):
    assert abs(first.matrix - second.matrix).max() < tolerance


@pytest.mark.parametrize(("rate", "expected"), [(200, 100), (100, 100), (50, 100), (30, 100), (10, 40)])
def test_it_is_sent_25_times_a_second_and_stamped_ahead(rate, expected):
    sent = run(Tree(9.0), rate=rate)
    assert abs(len(sent) - expected) <= 1
    for time, _, (link,) in sent:
        assert link[:3] == (pytest.approx(time + load_config().transform_tolerance), "map", "odom")
        assert_same(link.pose, MAP_FROM_INS)


def test_an_odom_of_anothers_own_is_looked_up():
    for _, _, (link,) in run(Tree(9.0), world="gps", odom_frame_id="odom"):
        assert_same(link.pose.compose(ODOM_FROM_INS), MAP_FROM_INS)


def test_poses_in_ned_keep_their_own_axes_on_tf():
    for time, true, (above, below) in run(Tree(), **{"poses.world": "ned", "poses.body": "frd"}):
        assert_same(below.pose, NED.between(ins(time)).compose(FRD))
        assert_same(above.pose.compose(below.pose), true.compose(FRD))


@pytest.mark.parametrize(
    "source", [{"defect": PoseDefect.POSES}, {"world": ""}, {"world": "map"}, {"odom_frame_id": "smooth"}]
)
def test_where_nobody_sends_odom_it_is_sent_and_never_jumps(source):
    sent = run(Tree(), step=0.7, **source)
    for _, true, (above, below) in sent:
        assert (above.parent, above.child, below.child) == ("map", below.parent, "base_link")
        assert_same(above.pose.compose(below.pose), true)
    for time, _, (_, below) in sent:
        assert_same(below.pose, ins(time), 0.01)


def test_when_anothers_odom_ends_it_goes_on_from_there():
    time, true, (above, below) = run(Tree(1.5), world="gps", odom_frame_id="odom")[-1]
    assert_same(below.pose, ODOM_FROM_INS.compose(ins(time)))
    assert_same(above.pose.compose(below.pose), true)


def test_a_base_that_is_fixed_to_a_footprint_gets_no_second_parent():
    _, true, (above, below) = run(Tree(footprint=True), defect=PoseDefect.POSES)[-1]
    assert below.child == "base_footprint"
    assert_same(above.pose.compose(below.pose).compose(Pose.shifted(0, 0, 0.3)), true)


@pytest.mark.parametrize("rate", [200, 10, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_twist_is_in_the_bodys_axes(rate, seed):
    twist, odom = np.random.default_rng(seed).normal(TWIST, [3, 1, 0.2, 0.05, 0.05, 0.2]), Odom()
    pose = MAP_FROM_INS
    for k in range(rate):
        odom.add(k / rate, pose := pose.compose(move_along(twist, 1 / rate)))
    assert odom.twist == pytest.approx(twist, abs=0.01)
    assert_same(odom.pose, pose)
