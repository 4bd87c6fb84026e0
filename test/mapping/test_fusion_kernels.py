"""The inner loops of the default method, each against plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from ground_refl_ros.mapping import denoising, edges, fusion, levelling, sample
from ground_refl_ros.mapping.perspectives import CELLS, SIDE, blend_heights
from helpers import perspectives

F = np.float32


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def one(random):
    images = random.uniform(-10, 80, (3, SIDE, SIDE)).clip(0)
    return perspectives(dict(enumerate(np.where(random.random(images.shape) < 0.5, images, np.nan))), counts=2)


def summed(cell, *columns):
    return np.column_stack([np.bincount(cell, column, CELLS) for column in columns])


def test_thinning_keeps_whole_cells(one):
    drawn = sample.draw([one], 4_500_000)
    kept = one.cell % 5 == 0
    assert (drawn.cell == one.cell[kept] // 5).all()
    assert (drawn.image == one.image[kept]).all()
    assert (drawn.mean == one.mean[kept]).all()


def test_heights_are_blended_by_their_returns(random):
    weights = random.integers(0, 3, (2, CELLS)).astype(F)
    heights = np.where(weights > 0, random.normal(0, 1, weights.shape), np.nan).astype(F)
    seen = weights.any(axis=0)
    expected = np.nansum(heights * weights, axis=0)[seen] / weights.sum(axis=0)[seen]
    found = blend_heights(heights[0], weights[0], heights[1], weights[1])
    assert np.allclose(found[seen], expected, atol=1e-5)
    assert np.isnan(found[~seen]).all()


def test_consensus_and_each_lasers_regression_on_the_others(random, one):
    knots, level = np.array([20, 45], F), random.uniform(0, 70, CELLS).astype(F)
    segment, table = levelling.segments(level, knots), random.uniform(0.5, 1.5, (3, 3, 3)).astype(F)
    assert (segment == np.searchsorted(knots, level)).all()
    offset, slope, precision = table[one.image, segment[one.cell]].T.astype(float)
    weight, value = one.count * slope**2 * precision, (one.mean - offset) / slope
    entries = levelling._Readings(one.image.astype(np.uint16), one.cell, one.mean, one.count), table, segment
    sums = levelling._consensus(*entries)
    assert np.allclose(sums, summed(one.cell, weight * value, weight), atol=1e-3)

    others = sums[one.cell, 1] - weight
    used = others > 0.02 * weight
    x, y = (sums[one.cell, 0] - weight * value)[used] / others[used], one.mean[used]
    w = (one.count * others / (others + weight))[used]
    expected = np.zeros((3, 3, 7))
    terms = np.column_stack([w, w * x, w * x * x, w * y, w * x * y, w * y * y, np.ones_like(w)])
    np.add.at(expected, (one.image[used], np.searchsorted(knots, x)), terms)
    assert np.allclose(levelling._moments(*entries, sums, knots), expected, rtol=1e-3)


def test_levels_and_weights(random, one):
    table, segment = random.uniform(0.5, 1.5, (3, 2, 3)).astype(F), random.integers(0, 2, CELLS).astype(np.uint8)
    within, sums = random.uniform(0, 1, CELLS).astype(F), np.zeros((CELLS, 2), F)
    value, weight = np.empty_like(one.mean), np.empty_like(one.mean)
    out = one.entries._replace(value=value, weight=weight)
    fusion._level(one.entries, table, fusion._Pilot(segment, within), fusion._Weighing(F(4), F(7), True), out, sums)
    offset, slope, precision = table[one.image, segment[one.cell]].T
    assert np.allclose(value, np.where(one.mean > 0, (one.mean - offset) / slope, 7), atol=1e-4)
    assert np.allclose(weight, 1 / (1 / (precision * slope**2 * 8 / 5) + within[one.cell]), rtol=1e-4)
    assert np.allclose(sums, summed(one.cell, weight * value, weight), atol=1e-3)


def test_local_offsets(random, one):
    weight, consensus = random.uniform(0.5, 2, len(one.cell)).astype(F), random.uniform(20, 40, CELLS).astype(F)
    where = one.image, one.cell // SIDE // 8, one.cell % SIDE // 8
    blocks = np.zeros((3, SIDE // 8, SIDE // 8, 3))
    np.add.at(blocks, where, np.column_stack([weight * (one.mean - consensus[one.cell]), weight, 0 * weight + 1]))
    tent = np.outer([1, 2, 1], [1, 2, 1])[None, ..., None] / 4
    error, total, entries = ndimage.correlate(blocks, tent, mode="constant")[where].T
    expected = one.mean - error / total * entries / (entries + 6)

    value, sums, residuals = one.mean.copy(), np.zeros((CELLS, 2), F), np.zeros((CELLS, 2), F)
    fusion._remove_local_offsets(
        one.entries._replace(value=value, weight=weight), consensus, fusion._CORNER, sums, residuals
    )
    assert np.allclose(value, expected, atol=1e-3)
    assert np.allclose(sums, summed(one.cell, weight * expected, weight), atol=1e-2)
    squares = weight * (expected - consensus[one.cell]) ** 2
    assert np.allclose(residuals, summed(one.cell, squares, 0 * weight + 1), rtol=1e-3, atol=1e-2)


def test_shrinking(random):
    weight, mean = random.uniform(0.01, 1, (2, 500)), random.normal(30, 10, (2, 500))
    sums, near = (np.column_stack([w * m, w]).astype(F) for w, m in zip(weight, mean, strict=True))
    around = (weight[1] * mean[1] + 0.001 * 25) / (weight[1] + 0.001)
    pull = 1 / (10 + 3 * np.maximum((mean[0] - around) ** 2 - 6 / weight[0], 0))
    expected = (weight[0] * mean[0] + pull * around) / (weight[0] + pull), pull
    assert np.allclose(denoising._shrink(sums.ravel(), near.ravel(), F(25), F(0.1)), expected, rtol=1e-3)


def test_the_gradient_prior(random):
    image, confidence = random.normal(0, 2, 200).astype(F), random.integers(0, 4, 200).astype(F)
    both = np.minimum(confidence[:-7], confidence[7:]) > 0
    weight = confidence[:-7] * confidence[7:] / np.maximum(confidence[:-7] + confidence[7:], 1)
    squares, stiffness = denoising._squared_steps(image, confidence, 7), np.zeros(200, F)
    assert np.allclose(squares[:-7].T, [weight * (image[7:] - image[:-7]) ** 2, weight], atol=1e-5)
    denoising._stiffen(stiffness, squares.ravel(), confidence, 7)
    assert np.allclose(stiffness[:-7], both * 0.6 * weight / (squares[:-7, 0] + 0.3), atol=1e-5)


def test_only_poorly_seen_ground_loses_its_broad_level():
    rows, columns = np.indices((SIDE, SIDE)).reshape(2, -1)
    image, confidence = (60 + 5 * (columns % 2)).astype(F), np.where(rows < 200, 100, 0.004).astype(F)
    tempered = denoising.temper(image, confidence, np.array([40.0, 10.0]))
    assert np.allclose(tempered[rows < 150], image[rows < 150], atol=0.01)
    assert np.allclose(tempered[rows > 250], image[rows > 250] - 22.5 / 2, atol=0.01)


def test_averaging_along_an_edge_that_follows_the_rows(random):
    image, sharp = random.normal(0, 4, (2, 15, 15)).astype(F)
    ones, k = np.ones_like(image), np.arange(-7, 8)
    weight = np.exp(-((k / 4) ** 2) / 2) / (1 + ((image[7] - image[7, 7]) ** 2 / 2 / 30) ** 2)
    found = edges._average_along(image, sharp, ones, 0 * ones, 0 * ones, 9 * ones)
    assert found[7, 7] == pytest.approx(np.average(sharp[7], weights=weight), abs=1e-4)
    assert (edges._average_along(image, sharp, ones, 9 * ones, 0 * ones, 9 * ones) == image).all()
