import shutil

import numpy as np
import pytest
from scipy import ndimage, stats

from ground_refl_ros.localization import marks, nmi, search
from ground_refl_ros.localization.correction import SIZE, Correction
from ground_refl_ros.localization.filter import Filter, Measurement
from ground_refl_ros.localization.local_map import LocalMap, LocalMapper
from ground_refl_ros.localization.matching import Features, Match, refine
from ground_refl_ros.localization.prior import Patch, PriorMap
from ground_refl_ros.localization.revolutions import SAMPLE, Gatherer, InsState, ThinnedSweep
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.sensing.rigid import turn
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.tile_cache import TileCache

IMAGE = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 1, (500, 500)), 1.5).astype(np.float32)
PATCH = Patch(np.zeros(2), 0.1, {"detail": IMAGE, "trust": IMAGE * 0 + 1, "merit": IMAGE * 0 + 1}.get)
MIDDLE = np.array([25.0, 25.0])


def seen(offset):
    """Through a curved response with noise, from a pose that is `offset` from the middle."""
    random = np.random.default_rng(1)
    xy = random.uniform(-12, 12, (20_000, 2))
    cells = (xy @ turn(offset[2]).T + MIDDLE + offset[:2]) * 10 - 0.5
    value = np.sinh(4 * ndimage.map_coordinates(IMAGE, cells.T[::-1], order=1)) + random.normal(0, 0.2, len(xy))
    return LocalMap(xy.astype(np.float32), value.astype(np.float32), np.ones(len(xy), np.float32))


def test_nmi_agrees_with_plain_histograms():
    local, under = seen(np.zeros(3)), np.empty(20_000, np.float32)
    move = np.array([249.8, 249.1, 10.0, 0.02])
    nmi.read_map(IMAGE, local.xy, move, under)
    cells = local.xy @ np.array([[10, 0.02], [-0.02, 10]]) + move[:2]
    assert np.allclose(under, ndimage.map_coordinates(IMAGE, cells.T[::-1], order=1), atol=1e-4)
    a, b = (
        (one - one.mean()) / (abs(one - one.mean()) + 1.5 * abs(one - one.mean()).mean()) + 1
        for one in (local.value, under)
    )
    joint = np.eye(nmi.BINS)[(a * 0.4999 * nmi.BINS).astype(int)].T @ np.maximum(
        1 - abs(b[:, None] * 0.4999 * (nmi.BINS - 1) - np.arange(nmi.BINS)), 0
    )
    expected = (stats.entropy(joint.sum(axis=0)) + stats.entropy(joint.sum(axis=1))) / stats.entropy(joint.ravel())
    assert nmi.normalized_mutual_information(IMAGE, local.xy, local.value, move[None])[0, 0] == pytest.approx(
        expected, abs=1e-4
    )
    gaussian = 1 - np.log(1 - np.corrcoef(local.value, under)[0, 1] ** 2) / 2
    assert nmi.gaussian_likelihood(IMAGE, local.xy, local.value, move[None])[0, 0] == pytest.approx(gaussian, abs=1e-4)


@pytest.mark.parametrize("share", np.linspace(0, 1, 6))
def test_the_peak_has_no_pull_towards_the_lattice(share):
    offset = np.array([0.1 * share, -0.1 * share**2, 0.004 * share])
    match = refine(Features(seen(offset), IMAGE), PATCH, MIDDLE, np.zeros(3))
    assert (abs(match.offset - offset) < [0.003, 0.003, 4e-4]).all()


def test_the_wide_search_finds_shift_and_heading():
    offset = np.array([2.73, -1.9, -0.23])
    found = search.candidates(Features(seen(offset), IMAGE), PATCH, MIDDLE, 4.0, 0.3, 3)
    assert (abs(found[0][1] - offset) < [0.1, 0.1, 0.01]).all()
    assert found[1][0] < 0.6 * found[0][0]


@pytest.mark.parametrize(("period", "found", "alone"), [(0, False, None), (3, True, False), (19, True, True)])
def test_the_ends_of_dashes_give_the_place_unless_they_repeat(period, found, alone):
    def road(x, y):
        dashes = (abs(y % 3 - 1.5) < 0.15) & ((x % period < 1.2) if period else True)
        return (dashes + random.normal(0, 0.1, x.shape)).astype(np.float32)

    random = np.random.default_rng(0)
    image, xy = road(*(np.indices((500, 500))[::-1] / 10 + 0.05)), random.uniform(-9, 9, (30_000, 2))
    patch = Patch(np.zeros(2), 0.1, {"detail": image, "plain": PATCH.trust}.get)
    local = LocalMap(xy.astype(np.float32), road(*(xy + MIDDLE + [0.17, 0]).T), np.ones(len(xy), np.float32))
    slid = marks.slide(local, patch, MIDDLE, Match(np.zeros(3), 1.0, np.eye(3), np.ones(3)))
    assert (slid is not None) == found
    if found:
        assert slid.offset == pytest.approx([0.17, 0, 0], abs=0.02)
        assert marks.alone(local, patch, MIDDLE, slid, (-4.5, 4.5)) == alone


def test_the_local_map_holds_weighted_centroids_with_heading_and_track_turned_apart():
    samples = np.array([(3.02, 1.03, -0.05, 10, 1, 0), (3.03, 1.04, -0.05, 20, 1, 1), (-5, 0, 0, 7, 1, 0)], SAMPLE)
    sweep = ThinnedSweep(0, InsState(9.5, 96.0, 50.0), Pose.shifted(96, 50), np.array([8.0, 0]), samples)
    correction = Correction(InsState(10.0, 100.0, 50.0), np.array([0, 0, 0.1, 0.02, 0.1, 0, 0, 0, 0, 0, 0]))
    local = LocalMapper().reflectivity([sweep], correction, np.array([[0, 1, 1], [1, 2, 3]], np.float32))
    arms, time = np.column_stack([samples["x"], samples["y"]]), samples["time"][:, None]
    places = arms @ turn(0.1).T + ([-4, 0] + time * [8, 0]) @ turn(0.02).T + (time - 0.5) * [0.1, 0]
    assert np.allclose(local.xy, [np.average(places[:2], axis=0, weights=[1, 3]), places[2]], atol=1e-4)
    assert np.allclose(local.value, [(10 + 3 * 41) / 4, 7])


def test_overlapping_windows_are_not_counted_as_independent_and_outliers_are_gated():
    now, noise = InsState(0.0, 0.0, 0.0), np.diag([1e-4, 1e-4, 1e-6])
    own = Filter(Correction(now, np.zeros(SIZE)), 10.0, 1.0)
    for _ in range(8):
        assert own.update(Measurement(np.zeros(3), noise, [now], 8))
    assert own.covariance[0, 0] == pytest.approx(1e-4, rel=0.03)
    assert not own.update(Measurement(np.array([0.3, 0, 0]), noise, [now]))
    assert not own.correction.state.any()
    assert own.update(Measurement(np.array([0.01, 0, 0]), noise, [now]))


@pytest.mark.parametrize("seed", range(5))
def test_the_sensitivity_is_the_derivative_of_carrying(seed):
    random = np.random.default_rng(seed)
    here, there = (InsState(*random.normal(size=4), tuple(random.normal(size=3))) for _ in range(2))
    state = np.concatenate([random.normal(size=4), np.zeros(SIZE - 4)])
    carried = [Correction(here, state + step).carried_to(there).state[:3] for step in (0, *np.eye(SIZE) * 1e-6)]
    slopes = (np.array(carried[1:]) - carried[0]).T / 1e-6
    assert np.allclose(slopes, np.eye(3, SIZE) + Correction(here, state).sensitivity(there), atol=1e-4)


def test_a_revolution_waits_for_every_sensor_but_not_for_a_dead_one():
    gatherer, none = Gatherer(2), np.zeros(0, np.float32)
    sizes = []
    for k in range(30):
        for slot in (1, 0) if k < 10 else (0,):
            points = GroundPoints(
                slot,
                k / 10 - 0.02 * slot,
                IDENTITY,
                np.zeros(2),
                np.zeros((0, 3)),
                none,
                none.astype(np.uint16),
                none,
            )
            sizes += [len(revolution.sweeps)] if (revolution := gatherer.add(points)) else []
    assert sizes[:10] == [2] * 10
    assert sizes[-10:] == [1] * 10


def test_the_tile_cache_is_bounded(tmp_path, survey_map, monkeypatch):
    monkeypatch.setattr("ground_refl_ros.store.folder.TILES", cache := TileCache())
    folder = MapFolder.open(shutil.copytree(survey_map, tmp_path / "map"))
    for x in range(10, 50):
        shutil.copy(folder.tile_path((0, 0)), folder.tile_path((x, 0)))
    prior = PriorMap(folder)
    for x in range(0, 2000, 40):
        prior.patch(np.array([x, 0.0]))
    assert len(cache) == 20
    assert np.isfinite(prior.patch(np.zeros(2)).detail).any()


def test_matches_twice_a_second_that_err_alike_are_not_taken_for_a_drift():
    """A match holds to the newest or the oldest revolution for a while, so a wrong drift can feed itself."""
    random, places = np.random.default_rng(0), []
    own = Filter(Correction(InsState(0.0, 0.0, 0.0), np.zeros(SIZE)), 0.02, 0.001)
    errors = ndimage.gaussian_filter1d(random.normal(0, 0.06, (400, 2)), 1.5, axis=0)
    for step, error in enumerate(errors, 1):
        own.predict(InsState(step / 2, 0.0, 0.0))
        window = [InsState((step - back) / 2, 0.0, 0.0) for back in range(5)]
        held_to = own.correction.position_at(window[-1].stamp, np.zeros(2))
        own.update(Measurement(np.append(error - held_to, 0.0), np.diag([1e-4, 1e-4, 1e-6]), window, shared=5))
        places.append(own.correction.position)
    assert np.sqrt(np.mean(np.square(places))) < 2 * errors.std()


def test_wander_across_the_road_is_expected_along_it_where_only_lines_are_seen():
    def sigma_along(swing):
        own = Filter(Correction(InsState(0.0, 0.0, 0.0), np.zeros(SIZE)), 0.02, 0.001)
        for step in range(1, 21):
            own.predict(now := InsState(step / 10, 0.0, 0.0))
            offset = np.array([0, swing * np.sin(step / 5) - own.correction.position[1], 0])
            own.update(Measurement(offset, np.diag([0, 1e-4, 1e-6]), [now], 8, blind=np.eye(3)[0]))
        return own.sigma(np.eye(3)[0])

    assert sigma_along(0.1) > 2 * sigma_along(0.0)


@pytest.mark.parametrize("age", [2, 4, 6])
def test_while_the_drift_is_in_doubt_a_standing_vehicle_stays_where_it_is(age):
    """A window's middle is four revolutions old, but its older or its newer half may decide the match."""
    random, places = np.random.default_rng(0), []
    own = Filter(Correction(InsState(0.0, 0.0, 0.0), np.zeros(SIZE)), 0.02, 0.001)
    for step in range(1, 200):
        own._slip = np.eye(2)  # as when matches along the road have scattered
        own.predict(InsState(step / 10, 0.0, 0.0))
        window = [InsState((step - back) / 10, 0.0, 0.0) for back in range(8)]
        middle = own.correction.position_at((step - age) / 10, np.zeros(2))
        offset = np.append(random.normal(0, 0.01, 2) - middle, 0.0)
        own.update(Measurement(offset, np.diag([1e-4, 1e-4, 1e-6]), window, shared=8))
        places.append(own.correction.position)
    assert np.sqrt(np.mean(np.square(places))) < 0.04
