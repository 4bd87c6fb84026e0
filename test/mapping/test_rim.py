"""The sparse rim of a map, which only lasers see that hardly tell bright ground from dark."""

import numpy as np

from ground_refl_ros.export.layer import display_range
from ground_refl_ros.mapping import fusion
from ground_refl_ros.mapping.levelling import Levels, unlevelled
from ground_refl_ros.mapping.perspectives import SIDE
from helpers import perspectives


def test_a_blind_lasers_bright_echoes_make_no_specks():
    random, near, far = np.random.default_rng(0), *np.full((2, SIDE, SIDE), np.nan)
    near[:, :200] = random.normal(10, 3, (SIDE, 200))
    far[:, 200:] = random.normal(10, 1, (SIDE, SIDE - 200)) + 15 * (random.random((SIDE, SIDE - 200)) < 0.01)
    lines = np.array([[0, 1, 1], [9.9, 0.01, 1], [0, 1, 1]], np.float32)
    levels = Levels(np.array([0, 8]), np.zeros(0, np.float32), lines[:, None].repeat(2, axis=1), (10.0, 3.0))
    image = fusion.reconstruct([(perspectives({0: near, 8: far}), levels)])[0].reshape(SIDE, SIDE)
    assert abs(image[:, 205:] - 10).max() < 6
    assert image[:, :195].std() > 2


def test_a_lasers_noise_that_comes_again_on_a_second_pass_is_not_taken_for_agreement():
    levels = unlevelled(variance=25.0)
    leg = perspectives({0: np.random.default_rng(0).normal(50, 5, (SIDE, SIDE))}), levels
    once, twice = (np.median(fusion.reconstruct([leg] * passes)[1]) for passes in (1, 2))
    assert twice < 2.05 * once


def test_a_few_bright_cells_do_not_darken_a_picture():
    values = np.random.default_rng(0).normal(20, 3, 100_000).astype(np.float32)
    values[:2000] = 255
    low, high = display_range(values)
    assert 0.15 < (20 - low) / (high - low) < 0.5
