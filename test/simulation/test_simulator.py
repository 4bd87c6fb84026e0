import numpy as np

from ground_refl_ros.simulation import lasers
from helpers import simulation


def test_it_fires_as_an_hdl32e_does():
    _, points = simulation("cruise").sweep(0, 3)
    elevation = np.degrees(np.arctan2(points["z"], np.hypot(points["x"], points["y"])))
    assert points.size == 69_440
    assert np.allclose(np.nanmedian(elevation, axis=0), -30.67 + np.arange(32) * 4 / 3, atol=1e-3)
    assert np.allclose(np.diff(points["time"][:, 0]), 46.08e-6, atol=1e-7)
    assert (np.diff(np.unwrap(np.arctan2(points["y"][:, 0], points["x"][:, 0]))) < 0).all()  # clockwise


def test_the_lasers_spread_as_widely_as_paint_stands_out_and_some_are_blind():
    random = np.random.default_rng(0)
    responses, far = lasers.TrueResponses.draw(random, curved=True), np.full((500, 32), 8.0)
    asphalt, paint = (responses.read(far * 0 + value, far, np.zeros(500), random).mean(axis=0) for value in (20, 62))
    assert np.ptp(asphalt) >= np.mean(paint - asphalt)
    assert ((paint - asphalt) < 7).sum() == 3


def test_a_second_vehicle_drifts_in_another_lane_and_drives_repeat():
    survey, visit = simulation("cruise"), simulation("cruise", vehicle=2)
    assert (survey.ins == survey.truth).all()
    assert 0.5 < np.hypot(*(visit.ins - visit.truth)[:, 1:3].T).mean() < 0.9
    assert np.hypot(*(visit.truth - survey.truth)[0, 1:3]) > 3
    assert survey.sweep(0, 1)[1].tobytes() == simulation("cruise").sweep(0, 1)[1].tobytes()


def test_a_stop_and_a_u_turn():
    stop, turn = simulation("stop", seconds=16).truth, simulation("uturn", seconds=16).truth
    assert (np.hypot(*np.diff(stop[:, 1:3], axis=0).T) == 0).sum() * 0.005 > 5
    assert abs(turn[0, 4:] @ turn[-1, 4:]) < 0.05
