"""Loops of this package's own, against the libraries' that they stand for."""

import numpy as np
import pytest
from scipy.signal import savgol_filter

from ground_refl_ros.odometry.planes import principal_axes
from ground_refl_ros.refinement.navigation import _local_cubics
from ground_refl_ros.sensing.thinning import one_a_voxel


@pytest.mark.parametrize("spread", [(1, 1, 1), (1, 0.5, 1e-3), (1, 1, 0), (1, 0, 0), (0, 0, 0)])
def test_principal_axes_are_those_of_eigh(spread):
    random = np.random.default_rng(0)
    turns = np.linalg.qr(random.normal(size=(300, 3, 3)))[0]
    groups = random.normal(size=(300, 8, 3)) * spread @ turns + random.uniform(-900, 900, (300, 1, 3))
    centres, spreads, axes = principal_axes(groups.reshape(-1, 3), np.arange(2400).reshape(300, 8))
    covariances = np.array([np.cov(one.T, bias=True) for one in groups])
    assert np.allclose(centres, groups.mean(axis=1))
    assert np.allclose(spreads, np.linalg.eigvalsh(covariances), atol=1e-8)
    assert np.allclose(covariances @ axes, axes * spreads[:, None], atol=1e-6)
    assert np.allclose(axes.transpose(0, 2, 1) @ axes, np.eye(3))


@pytest.mark.parametrize("count", [0, 1, 4096])
@pytest.mark.parametrize("place", [0.0, -6e6])
def test_the_first_point_of_each_voxel_is_kept(count, place):
    xyz = np.random.default_rng(count).uniform(-4, 4, (count, 3)) + np.array([place, place, 0])
    expected = np.unique(np.floor(xyz / 0.5), axis=0, return_index=True)[1]
    assert one_a_voxel(xyz, 0.5).tolist() == expected.tolist()


@pytest.mark.parametrize(("length", "window"), [(5, 5), (40, 7), (40, 15)])
def test_local_cubics_are_savitzky_and_golays(length, window):
    values = np.random.default_rng(0).normal(size=(length, 2))
    assert np.allclose(_local_cubics(values, window), savgol_filter(values, window, 3, axis=0))
