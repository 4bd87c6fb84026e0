"""The localizer's inner loops, each against plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from ground_refl_ros.localization import evidence, local_map, matching, responses, revolutions, search
from ground_refl_ros.sensing.rigid import turn

F = np.float32
RANDOM = np.random.default_rng(0)
IMAGE = ndimage.gaussian_filter(RANDOM.normal(0, 5, (200, 200)), 1.5).astype(F)
XY = RANDOM.uniform(-7, 7, (1500, 2)).astype(F)
WEIGHT = RANDOM.uniform(0.2, 1, 1500).astype(F)
PLACEMENT = np.array([[10, 0, 0, 100], [0, 10, 0, 100]], F)


def under(image, shift=(0, 0)):
    return ndimage.map_coordinates(image, (XY * 10 + 100 + shift).T[::-1], order=1)


def spread(values):
    return 1.5 * abs(values - values.mean()).mean()


VALUE = (under(IMAGE) + RANDOM.normal(0, 0.5, 1500)).astype(F)
SAMPLES = np.zeros(1500, revolutions.SAMPLE)
SAMPLES["x"], SAMPLES["y"], SAMPLES["perspective"] = *XY.T, np.arange(1500) % 2
SAMPLES["reading"] = 30 + VALUE * (2 + SAMPLES["perspective"])


def test_returns_are_averaged_along_each_lasers_arc():
    step, laser = np.arange(60) // 2, (np.arange(60) % 2).astype(np.uint16)
    time, velocity, pose = (step / -300).astype(F), np.array([9.0, 1.0]), np.array([5e5, 4e6, 0, 0, 0, 0, 1])
    arms = np.column_stack([step * 0.03, 5.0 + laser])
    xyz = np.column_stack([pose[:2] + arms + np.outer(time, velocity), step])
    found = revolutions._thin(xyz, (step * 2).astype(F), laser, time, pose, velocity)
    expected = np.column_stack([arms, time, step * 2, laser]).reshape(10, 3, 2, 5).mean(axis=1).reshape(20, 5)
    assert np.allclose([found[name] for name in ("x", "y", "time", "reading", "perspective")], expected.T, atol=1e-4)
    assert (found["count"] == 3).all()


def test_a_laser_is_standardized_and_then_regressed_on_the_map():
    own, pairs, tally = np.zeros((2, 3)), np.zeros((2, 6)), np.zeros((2, 2, 256))
    responses._add_own(SAMPLES, own)
    readings = SAMPLES[::3]["reading"][1::2]
    assert responses._lines(own, pairs)[1] == pytest.approx([-readings.mean() / readings.std(), 1 / readings.std(), 1])
    responses._add_pairs(SAMPLES, PLACEMENT, IMAGE, np.ones_like(IMAGE), pairs, tally)
    x, y = under(IMAGE)[1::2], SAMPLES["reading"][1::2]
    gain, offset = np.polyfit(x, y, 1)
    expected = -offset / gain, 1 / gain, gain**2 / np.var(y - gain * x)
    assert responses._lines(own, pairs)[1] == pytest.approx(expected, rel=1e-3)
    assert np.allclose(tally[1, 0], np.bincount(np.rint(y).astype(int), x, 256), atol=1e-2)


def test_the_agreement_of_one_revolution():
    lines, shifts, sums = np.array([[-15, 0.5, 1], [-10, 1 / 3, 2]], F), np.eye(2, dtype=F) * 3, np.zeros((2, 4))
    responses._add_products(SAMPLES, PLACEMENT, lines, IMAGE + 4, IMAGE, shifts, sums)
    a, w = VALUE - 4, lines[SAMPLES["perspective"], 2]
    for found, shift in zip(sums, shifts, strict=True):
        b = under(IMAGE) - (under(IMAGE, shift) + under(IMAGE, -shift)) / 2
        assert found == pytest.approx([w @ (a * b), w @ a**2, w @ b**2, ((w * a * b) ** 2).sum()], rel=1e-3)


def test_the_blur_is_summed_on_a_coarse_grid_and_taken_off():
    low = np.full(2, -64, F)
    grid = local_map._coarse_sums(XY, VALUE, WEIGHT, low)
    expected = np.zeros_like(grid)
    np.add.at(expected, tuple(np.rint((XY - low) / 0.4).astype(int).T[::-1]), np.column_stack([WEIGHT * VALUE, WEIGHT]))
    assert np.allclose(grid, expected, atol=1e-4)
    blur = np.ascontiguousarray(grid[..., 0])
    taken = ndimage.map_coordinates(blur, ((XY - low) / 0.4).T[::-1], order=1)
    assert np.allclose(local_map._subtract(XY, VALUE, blur, low), VALUE - taken, atol=1e-3)


def test_cells_are_drawn_in_proportion_to_their_merit():
    worth = abs(IMAGE)
    column, row = np.rint(XY * 10 + 100).astype(int).T
    merit = worth[row, column] * WEIGHT * np.sqrt(1 + (XY.astype(float) ** 2).sum(axis=1) / 25)
    chosen = np.diff(np.floor(np.cumsum(merit) * 99.999 / merit.sum()), prepend=0) > 0
    _, values = matching._informative(XY, VALUE, WEIGHT, worth, np.array([100.0, 100, 10, 0]), 100)
    assert np.isin(VALUE[chosen], values).mean() > 0.95
    assert len(values) <= 100


def test_the_search_draws_the_turned_local_map():
    expected = np.zeros((200, 200))
    cells = np.rint(XY @ turn(0.3).T / search.CELL + 96).astype(int)
    np.add.at(expected, tuple(cells.T[::-1]), WEIGHT * VALUE / (abs(VALUE) + spread(VALUE)))
    assert np.allclose(search._draw(XY, VALUE, WEIGHT, np.cos(0.3), np.sin(0.3), 200), expected, atol=1e-4)


def test_each_blocks_loss_and_the_fit():
    shifts = np.array([[0, 0], [4, 0], [3, 3], [0, 4], [-4, 0], [-3, -3], [0, -4]])
    maps = np.array([under(IMAGE, shift) for shift in shifts])
    maps, a = maps / (abs(maps) + 2 * spread(maps[0])), VALUE / (abs(VALUE) + 2 * spread(VALUE))
    column, row = np.floor(XY / 2).astype(int).T % 64

    def blocks(values):
        return np.bincount(row * 64 + column, values, 64 * 64)

    terms = WEIGHT * a * (2 * maps[0] - maps[1:4] - maps[4:])
    used = blocks(WEIGHT**2) > 0
    sums, scatter = np.array([blocks(one) for one in terms]), np.sqrt([blocks(one**2) + 1e-12 for one in terms])
    moves = np.column_stack([shifts + 100.0, np.tile([10.0, 0.0], (7, 1))])
    losses, liking, weights, fit = evidence._block_losses(XY, VALUE, WEIGHT, IMAGE, moves)
    assert np.allclose(losses.T, (sums / scatter)[:, used], atol=1e-3)
    assert np.allclose(liking.T, (0.4 * blocks(WEIGHT * a * maps[0]) / scatter)[:, used], atol=1e-3)
    assert np.allclose(weights**2, blocks(WEIGHT**2)[used])
    assert fit == pytest.approx(WEIGHT @ (a * maps[0]) / np.sqrt((WEIGHT @ a**2) * (WEIGHT @ maps[0] ** 2)), rel=1e-4)
