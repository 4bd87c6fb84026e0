from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ground_refl_ros import MapError
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import KNOTS, Columns, Returns, ground_points
from ground_refl_ros.store import returns
from ground_refl_ros.store.records import PieceFacts
from helpers import damaged, damages


def made_up(seed, sizes):
    draw = np.random.default_rng(seed)

    def columns(count):
        x, y, z, intensity, time = draw.uniform([-90, -90, -9, 0, -0.7], [90, 90, 9, 255, 0.7], (count, 5)).T.astype(
            np.float32, order="C"
        )
        return Columns(x, y, z, intensity, draw.integers(0, 256, count, np.uint8), time)

    poses = Pose.shifted(5e5, 5e6).compose(Pose.turned(draw.uniform(-3, 3, KNOTS)))
    return Returns(3, Pose.turned(1.0).matrix, 1.7e9, (-0.7, 0.7), poses, *map(columns, sizes))


@given(st.integers(0, 99), st.tuples(st.integers(0, 300), st.integers(0, 30)))
def test_returns_read_back_to_two_millimetres(shelf, seed, sizes):
    given_returns = made_up(seed, sizes)
    packed, as_stored = returns.round_trip(given_returns)
    returns.write_returns(shelf / "a.returns", [packed] * 2, PieceFacts(dropped={"late": 1}))
    _, back = returns.read_returns(shelf / "a.returns")
    assert returns.read_facts(shelf / "a.returns").dropped == {"late": 1}
    assert back.poses.matrix == pytest.approx(given_returns.poses.matrix, abs=1e-9)
    assert np.array_equal(ground_points(back).xyz, ground_points(as_stored).xyz)
    for ours, theirs in [(back.ground, given_returns.ground), (back.standing, given_returns.standing)]:
        for read, true, tolerance in zip(ours, theirs, (2e-3, 2e-3, 2e-3, 2e-3, 0, 1.6e-5), strict=True):
            assert np.allclose(read, true, rtol=0, atol=tolerance)


@given(damage=damages)
def test_damaged_returns_give_the_projects_own_error(shelf, damage):
    packed, as_stored = returns.round_trip(made_up(0, (200, 20)))
    returns.write_returns(path := shelf / "b.returns", [packed], PieceFacts())
    path.write_bytes(damaged(path.read_bytes(), damage))
    with suppress(MapError):
        assert np.array_equal(next(returns.read_returns(path)).ground, as_stored.ground)


def test_a_map_is_a_small_share_of_its_bag(survey, survey_map):
    sizes = [sum(path.stat().st_size for path in one.rglob("*") if path.is_file()) for one in (survey_map, survey)]
    assert sizes[0] < 0.12 * sizes[1]
