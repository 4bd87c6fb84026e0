"""Lasers from the order of the points, on a sensor whose elevations mix them, as an HDL-64E's do."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ground_refl_ros.sensing.lasers import ByElevation, find_lasers

LASERS, FIRINGS = 48, 900
ELEVATIONS = np.radians(np.linspace(-20, 2, LASERS))
TIPS = np.where(np.arange(LASERS) < LASERS // 2, 0.12, 0.2)  # metres above the frame's origin


def sweep(random, seam, *, speed=0.0, sky=0):
    """(firings, lasers, 3) in a street of uneven walls. With a speed, it is corrected for motion."""
    azimuth = seam + 2 * np.pi * (np.arange(FIRINGS)[:, None] + 0.5) / FIRINGS
    walls = np.repeat(random.uniform(6, 30, FIRINGS // 45), 45)[:, None]
    reach = np.minimum(walls, np.where(ELEVATIONS < 0, (1.7 + TIPS) / -np.tan(ELEVATIONS), np.inf))
    reach = reach + random.normal(0, 0.01, reach.shape)
    moved = speed * 0.1 * (((azimuth - seam) / (2 * np.pi) + 0.5) % 1 - 0.5)
    xyz = np.stack([reach * np.cos(azimuth) + moved, reach * np.sin(azimuth), TIPS + reach * np.tan(ELEVATIONS)], -1)
    xyz[random.random(reach.shape) < 0.01] = np.nan
    xyz[:, LASERS - sky :] = np.nan
    return xyz


def listed(xyz, order):
    """The real returns in that order of (firing, laser), and their lasers."""
    order = order[np.isfinite(xyz.reshape(-1, 3)[order, 0])]
    return np.ascontiguousarray(xyz.reshape(-1, 3)[order].T, np.float32), order % LASERS


@settings(max_examples=15)
@example(3, False, True, 0.0)  # The edge of a wall at the seam undoes the step from one laser to the next.
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([0.0, 8.0]))
def test_laser_by_laser(seed, top_first, clockwise, speed):
    random = np.random.default_rng(seed)
    seam, order = random.uniform(-np.pi, np.pi), np.arange(FIRINGS * LASERS).reshape(FIRINGS, LASERS).T
    order = order[:: -1 if top_first else 1, :: -1 if clockwise else 1].ravel()
    lasers = find_lasers(*listed(sweep(random, seam, speed=speed), order)[0])
    xyz, true = listed(sweep(random, seam, speed=speed, sky=3), order)
    assert "laser by laser" in lasers.told_by
    assert (lasers.rings(*xyz) == true).mean() > 0.99


@settings(max_examples=8)
@example(5, False)  # Two lasers that see little but the ground have cones whose slopes cross.
@given(st.integers(0, 10**6), st.booleans())
def test_firing_by_firing(seed, interleaved):
    random = np.random.default_rng(seed)
    firing = np.arange(LASERS).reshape(2, -1).T.ravel() if interleaved else np.arange(LASERS)
    order = (np.arange(FIRINGS)[:, None] * LASERS + firing).ravel()
    lasers = find_lasers(*listed(sweep(random, 0.0), order)[0])
    xyz, true = listed(sweep(random, 1.0, sky=3), order)
    assert "firing by firing" in lasers.told_by
    assert (lasers.rings(*xyz) == true).mean() > 0.99


def test_elevation_would_mix_these_lasers():
    xyz, true = listed(sweep(np.random.default_rng(0), 1.0, sky=3), np.arange(FIRINGS * LASERS))
    mixed = np.zeros((256, LASERS))
    np.add.at(mixed, (ByElevation().rings(*xyz), true), 1)
    assert mixed.max(axis=1).sum() / len(true) < 0.95


def test_a_shuffled_cloud_keeps_elevation():
    random = np.random.default_rng(0)
    assert find_lasers(*listed(sweep(random, 0.0), random.permutation(FIRINGS * LASERS))[0]) == ByElevation()


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("fill", [np.nan, 0.0, np.inf])
def test_a_later_sweep_may_be_empty_or_hold_no_returns(interleaved, fill):
    order = np.arange(FIRINGS * LASERS).reshape(FIRINGS, LASERS)
    lasers = find_lasers(*listed(sweep(np.random.default_rng(0), 0.0), (order if interleaved else order.T).ravel())[0])
    for size in (0, 5000):
        assert lasers.rings(*np.full((3, size), fill, np.float32)).shape == (size,)


def test_two_sensors_in_one_cloud_each_have_their_order():
    def merged(random):
        order = np.arange(FIRINGS * LASERS).reshape(FIRINGS, LASERS)
        (first, upper), (second, lower) = (listed(sweep(random, 0.0), one.ravel()) for one in (order, order[:, ::-1]))
        return np.hstack([first, second - np.float32([[0], [0], [0.2]])]), np.append(upper, lower + LASERS)

    random, pairs = np.random.default_rng(0), np.zeros((256, 2 * LASERS))
    lasers, (xyz, true) = find_lasers(*merged(random)[0]), merged(random)
    np.add.at(pairs, (lasers.rings(*xyz), true), 1)
    assert min(pairs.max(axis=0).sum(), pairs.max(axis=1).sum()) > 0.99 * len(true)
