"""The nodes' feed, given the recordings that are not what they seem."""

from unittest import mock

import numpy as np
import pytest
from street import UTM, without

import forms
from ground_refl_ros import load_config
from ground_refl_ros.sensing import intake
from ground_refl_ros.sensing.layouts import CLOUD
from ground_refl_ros.vehicle.buffering import Topic
from ground_refl_ros.vehicle.live import LiveFeed
from ground_refl_ros.vehicle.motion_source import PoseDefect


def indexed_ground(street, messages):
    """The feed, the ground of one sweep, and the index of each of its returns in that sweep."""
    with mock.patch.object(intake, "select_returns", wraps=intake.select_returns) as selecting:
        feed, found = last_ground(street, messages)
    returns = found[27].source
    sweep = next(call.args[0] for call in selecting.call_args_list if call.args[0].stamp == returns.stamp)
    index = {place: k for k, place in enumerate(zip(sweep.x.tolist(), sweep.y.tolist(), strict=True))}
    return (
        feed,
        found[27],
        [index[place] for place in zip(returns.ground.x.tolist(), returns.ground.y.tolist(), strict=True)],
    )


def last_ground(street, messages, mounted=True, **settings):
    def lookup(base, frame):
        return street.mount if mounted else None

    feed, found = LiveFeed(load_config(overrides={"poses": settings}), lookup, mapping=True), []
    for at, topic, message in without(messages, "tf"):
        if "odom" in topic:
            feed.add_rows(
                Topic("/poses", world="odom", body=message.child_frame_id),
                forms.row_of(message)[None],
                np.array([at / 1e9]),
            )
        else:
            feed.add_message(topic, CLOUD, forms.serialized(message), at / 1e9)
        found += feed.ready()
    assert not feed.fault
    return feed, {round(10 * (one.stamp - street.simulation.epoch)): one for one in found}


@pytest.fixture(scope="module")
def true(street):
    return indexed_ground(street, street.messages)[1:]


@pytest.mark.parametrize(
    ("case", "defect", "error"),
    [
        ("world_frame", None, 0.01),
        ("corrected_already", None, 0.01),
        ("depth_camera", None, 1e-6),
        ("held_position", None, 0.03),
        ("tilted_poses", None, 0.01),
        ("no_orientation", PoseDefect.ORIENTATION, 0.15),
        ("slow_poses", PoseDefect.RATE, 0.15),
        ("float32_utm", PoseDefect.PRECISION, 0.3),
    ],
)
def test_the_ground_ends_up_in_its_place(street, true, case, defect, error):
    feed, ours, indices = indexed_ground(street, getattr(street, case)())
    (true, true_indices), shift = true, UTM[1:3] * (case == "float32_utm")
    _, own, theirs = np.intersect1d(indices, true_indices, return_indices=True)
    assert feed.vehicle.motion.defect is defect
    assert len(own) > 0.85 * len(true.xyz)
    assert np.quantile(np.hypot(*(ours.xyz[own, :2] - shift - true.xyz[theirs, :2]).T), 0.9) < error


def test_with_no_poses_and_no_mount(street):
    _, found = last_ground(street, without(street.messages, "odom"), mounted=False, topic="none")
    assert len(found) > 26
    places, turns = street.pose_at([found[2].stamp, found[28].stamp])
    way = np.linalg.norm(np.diff(places + turns.apply(street.mount[:3, 3]), axis=0))
    assert np.linalg.norm(found[28].pose.position - found[2].pose.position) == pytest.approx(way, abs=0.1)
