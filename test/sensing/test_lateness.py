import pytest

from ground_refl_ros.sensing.lateness import StampLag, Transit


@pytest.mark.parametrize("skew", [0.0, 7.0, -7.0])
def test_waiting_is_measured_whatever_the_senders_clock(skew):
    transit = Transit()
    assert transit.age(100 + skew, 100.001, 100.001) == pytest.approx(0, abs=1e-9)
    assert transit.age(101 + skew, 101.001, 103.001) == pytest.approx(2)
    assert transit.age(104 + skew, 107.001, 107.001) == pytest.approx(3)  # Even the middleware stood still.


def test_a_senders_clock_that_was_set_back_is_soon_forgotten():
    transit = Transit()
    ages = [transit.age(now - 5 * (now > 110), now, now) for now in range(100, 200)]
    assert (ages[20], ages[-1]) == (5, 0)


def test_a_middleware_without_times():
    assert (Transit().age(0, 0, 50), Transit().age(0, 48, 50), Transit().age(48, 0, 50)) == (0, 2, 0)


def test_stamps_count_only_on_the_nodes_own_clock():
    live, replayed = StampLag(), StampLag()
    assert [live.age(*pair) for pair in [(10, 10.0), (11, 11.75)]] == [0, 0.75]
    assert [replayed.age(*pair) for pair in [(10, 5000.0), (11, 5009.0)]] == [0, 0]
