"""Each algorithm and kernel against an answer reached another way."""

from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

from ground_refl_ros.config import Paper
from ground_refl_ros.mapping import baselines, fusion, paper, sample
from ground_refl_ros.mapping.accumulator import Accumulator
from ground_refl_ros.mapping.edges import straighten
from ground_refl_ros.mapping.fista import fista, soft_threshold
from ground_refl_ros.mapping.levelling import fit_levels
from ground_refl_ros.mapping.perspectives import CELLS, CORE, MARGIN, SIDE, TILE, merge
from ground_refl_ros.mapping.poisson import Field, solve
from ground_refl_ros.mapping.selection import lasso, select
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import GroundPoints
from helpers import perspectives

seeds = st.integers(0, 10**6)


def cloud(random, centre):
    xyz = np.cumsum(random.normal(0, 0.06, (600, 3)), axis=0) + np.r_[centre, 0]
    lasers, values = random.choice([0, 8, 17], 600).astype(np.uint16), random.uniform(0, 255, 600).astype(np.float32)
    return GroundPoints(0, 0.0, Pose.shifted(*centre), np.zeros(2), xyz, values, lasers, values)


def entries(one):
    return {
        (one.ids[p], cell): (mean, count)
        for p, cell, mean, count in zip(one.image, one.cell, one.mean, one.count, strict=True)
    }


@settings(max_examples=15)
@given(seeds, st.sampled_from([(0.0, 0.0), (-41.0, 38.5), (712_000.3, 9_684_001.0)]))
def test_accumulating_and_merging_give_the_plain_means(seed, centre):
    random, whole, expected = np.random.default_rng(seed), Accumulator(0.1), defaultdict(lambda: defaultdict(list))
    parts = [Accumulator(0.1), Accumulator(0.1)]
    for part in parts:
        points = cloud(random, centre)
        whole.add(points)
        part.add(points)
        for (x, y), laser, value in zip(
            np.floor(points.xyz[:, :2] * 10).astype(int), points.perspective, points.intensity, strict=True
        ):
            for key in {((x + dx) // TILE, (y + dy) // TILE) for dx in (-MARGIN, MARGIN) for dy in (-MARGIN, MARGIN)}:
                expected[key][laser, (y - key[1] * TILE + MARGIN) * SIDE + x - key[0] * TILE + MARGIN].append(value)
    found, halves = dict(whole.tiles()), [dict(part.tiles()) for part in parts]
    assert found.keys() == expected.keys()
    for key, tile in found.items():
        wanted = [(np.mean(values), len(values)) for _, values in sorted(expected[key].items())]
        for one in [tile, *([merge(halves[0][key], halves[1][key])] if all(key in half for half in halves) else [])]:
            assert list(entries(one)) == sorted(expected[key])
            assert np.allclose(list(entries(one).values()), wanted, rtol=1e-4)
            assert np.allclose(one.height, tile.height, atol=1e-4, equal_nan=True)


def test_a_long_drive_keeps_every_return_however_its_sweeps_are_joined():
    random, accumulator, expected = np.random.default_rng(0), Accumulator(0.1), defaultdict(int)
    for step, x in enumerate([0.0] * 20 + [3.0 * k for k in range(20)] + [-5000.0]):  # It stands, drives and leaps.
        accumulator.add(points := cloud(random, (x, 20.0)))
        for key in np.floor(points.xyz[:, :2] * 10).astype(int) // TILE:
            expected[tuple(key)] += 1
        if step % 7 == 0:
            list(accumulator.tiles())  # as for a preview
    found = {key: one.returns().reshape(SIDE, SIDE)[CORE].sum() for key, one in accumulator.tiles()}
    assert {key: count for key, count in found.items() if count} == expected


def patchy(random, image, share=0.6):
    return np.where(random.random(image.shape) < share, image, np.nan)


def test_gradients_exist_only_where_one_laser_saw_both_cells():
    random = np.random.default_rng(0)
    images = {laser: patchy(random, random.uniform(0, 99, (SIDE, SIDE))) for laser in range(3)}
    one, edges = perspectives(images), np.zeros((CELLS, 4), np.float32)
    fusion.add_gradients(one.entries._replace(weight=np.ones_like(one.mean)), edges)
    gradients = paper.Gradients.of([one])
    known, fused = paper.fuse(gradients, gradients.difference, np.ones(3))
    for k, axis in enumerate((2, 1)):
        steps = np.diff(list(images.values()), axis=axis, append=np.nan).reshape(3, -1)
        assert np.allclose(edges[:, 2 * k] * 2, np.nansum(steps, axis=0), atol=1e-3)
        assert (edges[:, 2 * k + 1] * 2 == np.isfinite(steps).sum(axis=0)).all()
        assert (known[k] == np.isfinite(steps).any(axis=0)).all()
        assert np.allclose(fused[k, known[k]], np.nanmean(steps[:, known[k]], axis=0), atol=1e-3)


def differences(rows, columns):
    size = rows * columns
    valid = np.array([np.arange(size) % columns < columns - 1, np.arange(size) < size - columns])
    return [(sparse.eye(size, k=step) - sparse.eye(size)).tocsr() for step in (1, columns)], valid


@settings(max_examples=20)
@given(seeds)
def test_conjugate_gradients_agree_with_a_direct_solve(seed):
    random, (operators, valid) = np.random.default_rng(seed), differences(9, 13)
    weight = random.uniform(0.1, 2, (3, 117)) * np.vstack([np.ones(117), valid & (random.random((2, 117)) < 0.8)])
    observed, operators = random.normal(0, 5, (3, 117)), [sparse.eye(117), *operators]
    matrix = sum(one.T @ sparse.diags(w) @ one for one, w in zip(operators, weight, strict=True))
    direct = spsolve(matrix.tocsc(), sum(one.T @ row for one, row in zip(operators, weight * observed, strict=True)))
    field = Field(weight.astype(np.float32), (weight * observed).astype(np.float32), 13)
    assert np.allclose(solve(field, np.zeros(117), tolerance=1e-6), direct, atol=1e-3)


@pytest.mark.parametrize("solver", ["fast", "nesterov"])
def test_poisson_with_equality_constraints_agrees_with_least_squares(solver):
    random, (operators, known) = np.random.default_rng(1), differences(7, 8)
    gradient, pinned, start = random.normal(0, 3, (2, 56)), np.array([3, 4, 20, 41, 55]), random.uniform(90, 110, 56)
    matrix, free = (
        sparse.vstack([one[mask] for one, mask in zip(operators, known, strict=True)]).toarray(),
        ~np.isin(range(56), pinned),
    )
    expected = start.copy()
    expected[free] = np.linalg.lstsq(matrix[:, free], gradient[known] - matrix[:, pinned] @ start[pinned], rcond=None)[
        0
    ]
    assert np.allclose(paper.integrate(known, gradient, start, pinned, 8, solver, steps=6000), expected, atol=0.02)


def test_the_soft_threshold_is_where_algorithm_3_ends():
    values = np.random.default_rng(0).normal(0, 2, 50)
    iterated = fista(lambda x: x - values, lambda x: soft_threshold(x, 0.7 / 4), values, 4.0, steps=300)
    searched = [optimize.minimize_scalar(lambda x, v=v: (x - v) ** 2 / 2 + 0.7 * abs(x)).x for v in values]
    assert np.allclose(soft_threshold(values, 0.7), iterated, atol=1e-6)
    assert np.allclose(iterated, searched, atol=1e-5)


def test_selection_agrees_with_a_bounded_solver_and_keeps_as_many_as_asked():
    random = np.random.default_rng(2)
    magnitudes = abs(random.normal(0, 1, (300, 1)) + random.normal(0, 1, (300, 12))) * np.linspace(0.3, 2, 12)
    gram = magnitudes.T @ magnitudes
    penalty = 0.3 * gram.sum(axis=1).max()

    def cost(w):
        return ((magnitudes @ (1 - w)) ** 2).sum() / 2 + penalty * w.sum(), gram @ (w - 1) + penalty

    expected = optimize.minimize(cost, np.zeros(12), jac=True, bounds=[(0, None)] * 12, tol=1e-14).x
    assert np.allclose(lasso(gram, penalty, steps=5000), expected, atol=1e-3)
    for scale in (1e-6, 1e6):
        assert np.count_nonzero(select(gram * scale, 5)) == 5
    assert select(gram, 3)[-1] > 0 == select(gram, 3)[0]


@pytest.fixture(scope="module")
def scene():
    rows, columns = np.indices((SIDE, SIDE))
    return 30 + 6 * np.sin(rows / 7) * np.cos(columns / 11) + 40.0 * ((columns + rows // 3) % 50 < 4)


@pytest.mark.parametrize("options", [{}, {"perspectives": 2}, {"solver": "nesterov"}, {"denoise": True}], ids=str)
def test_the_paper_cancels_offsets(scene, options):
    random = np.random.default_rng(0)
    one = perspectives({laser: patchy(random, scene + 15 * laser, 0.9) for laser in range(4)})
    plain, image = baselines.reconstruct([(one, None)])[0], paper.reconstruct([one], Paper(**options))[0]
    seen = np.isfinite(plain)
    assert (np.isfinite(image) == seen).all()
    assert np.std((image - scene.ravel())[seen]) < 0.6 * np.std((plain - scene.ravel())[seen])


def curved_lasers(scene):
    random = np.random.default_rng(3)
    shapes = [
        (0, 1.0, 1.0, 2),
        (30, 0.6, 0.7, 2),
        (12, 1.4, 1.4, 2),
        (20, 1.0, 1.0, 8),
        (25, 0.03, 1.0, 3),
        (5, 1.2, 0.9, 2),
    ]
    images = {
        k: patchy(random, a + b * 50 * (scene / 50) ** c + random.normal(0, noise, scene.shape))
        for k, (a, b, c, noise) in enumerate(shapes)
    }
    for image in images.values():
        image[:40] = np.nan
    images[9] = np.where(np.arange(SIDE)[:, None] < 5, scene + 70, np.nan)  # It shares no cell.
    return perspectives(images)


def test_levelling_finds_each_gain_and_noise_and_keeps_a_lone_laser_finite(scene):
    one = curved_lasers(scene)
    levels = fit_levels(sample.draw([one], len(one.cell)))
    gain, noise = levels.table[:6, -1, 1], levels.table[:6, -1, 2] ** -0.5
    assert np.allclose(gain[[3, 4]] / gain[0], [1, 0.03], atol=0.04)
    assert noise[3] == pytest.approx(8, rel=0.1)
    assert np.isfinite(levels.table).all()
    image, _ = fusion.reconstruct([(one, levels)])
    assert (np.isfinite(image) == (one.returns() > 0)).all()
    well = (one.returns() >= 4) & (np.arange(CELLS) > 50 * SIDE)
    assert np.corrcoef(image[well], scene.ravel()[well])[0, 1] > 0.995
    assert np.allclose(fusion.reconstruct([(one, levels.rescaled(2, 5))])[0][well], 2 * image[well] + 5, atol=0.5)


def test_lasers_that_agree_on_nothing_keep_their_contrast(scene):
    """In the cells that they share they saw other ground, as wrong poses would have it. Each has a strip to itself."""
    random, images = np.random.default_rng(0), {}
    for k in range(6):
        images[k] = np.full(scene.shape, np.nan)
        images[k][:60] = random.permutation(scene.ravel()).reshape(scene.shape)[:60] + 5 * k
        images[k][60 + 30 * k : 90 + 30 * k] = scene[60 + 30 * k : 90 + 30 * k] + 5 * k
    one = perspectives(images)
    image = fusion.reconstruct([(one, fit_levels(sample.draw([one], len(one.cell))))])[0].reshape(SIDE, SIDE)
    assert np.corrcoef(image[70:230].ravel(), scene[70:230].ravel())[0, 1] > 0.7
    assert image[70:230].std() > 0.3 * scene[70:230].std()


def test_readings_of_zero_are_dark_and_not_black(scene):
    """A laser loses the echo over a patch that it alone sees."""
    random, patch = np.random.default_rng(0), np.s_[100:160, 100:160]
    images = {k: scene + 20 * k + random.normal(0, 2, scene.shape) for k in range(4)}
    for k, image in images.items():
        image[patch] = 0 if k == 3 else np.nan
    one = perspectives(images)
    image = fusion.reconstruct([(one, fit_levels(sample.draw([one], len(one.cell))))])[0].reshape(SIDE, SIDE)
    assert 0.7 * image[200:].min() < np.median(image[patch]) < np.median(image)


def test_the_calibration_table_is_the_mean_of_the_other_lasers():
    level = np.random.default_rng(0).choice([10.0, 20.0, 40.0], (SIDE, SIDE))
    one = perspectives({0: level, 1: 2 * level, 2: level + 6})
    table = baselines.fit_calibration(sample.draw([one], 1))
    assert np.allclose(table.table[0, [10, 20, 40]], [18, 33, 63], atol=0.01)
    assert np.allclose(baselines.reconstruct([(one, table)])[0], level.ravel() * 4 / 3 + 2, atol=0.01)


def test_edges_are_cleaned_and_not_blurred():
    rows, columns = np.indices((120, 120))
    line = np.clip(1.25 - abs(rows - 0.37 * columns - 30), 0, 1)
    noisy = (30 * line + np.random.default_rng(0).normal(0, 3, line.shape) * (line > 0)).astype(np.float32)
    cleaned, on = straighten(noisy, noisy, np.full_like(noisy, 1 / 9)), (line > 0) & (abs(columns - 60) < 50)
    assert np.std((cleaned - 30 * line)[on]) < 0.7 * np.std((noisy - 30 * line)[on])
    assert cleaned[on & (line == 1)].mean() > 29
