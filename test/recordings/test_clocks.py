"""The clocks that the Applanix drivers stamp with, the offset that is advised, and driving backwards."""

import re

import numpy as np
import pytest

import forms
from ground_refl_ros.sensing.clocks import unix_from_gps
from ground_refl_ros.sensing.layouts import GSOF
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.scenes import Scene
from helpers import ROOT, assert_same_map, cli, ok, simulation

ORIGIN = "--set", f"poses.origin={list(forms.ORIGIN)}"
HEADERS = {
    "time of week": lambda stamp: forms.gps_seconds(stamp) % 604_800,
    "since 1980": forms.gps_seconds,
    "Unix epoch without leap seconds": lambda stamp: stamp + 18,
    "arrival": lambda stamp: stamp + 0.05 + 0.002 * np.sin(stamp * 1e3),
}


def test_gps_time_becomes_utc():
    assert unix_from_gps(1930, 18.0) == 1_483_228_800  # 2017-01-01, the first second after a leap
    assert unix_from_gps(1930, 16.0) == 1_483_228_799


@pytest.mark.parametrize("name", HEADERS)
@pytest.mark.parametrize("driver", ["/applanix/lvx_client", "/gsof_client"])
def test_a_stock_applanix_needs_no_offset(tmp_path, short, short_map, name, driver):
    messages = forms.with_gsof(short[1], GSOF[0], stamped=HEADERS[name])
    topic = f"{driver}/gsof/ins_solution_49"
    write_bag(tmp_path / "bag", [(at, old.replace("/ins/odom", topic), one) for at, old, one in messages])
    ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--config", ROOT / "config" / "applanix.yaml", *ORIGIN)
    assert_same_map(tmp_path / "map", short_map)


@pytest.mark.parametrize(("clouds", "header", "offset"), [(0.4, 0.4, 0), (18, 18, 0), (0, 18, -18)])
def test_the_header_is_kept_where_it_is_the_one_on_the_clouds_clock(tmp_path, short, short_map, clouds, header, offset):
    messages = forms.with_gsof(forms.shifted(short[1], clouds, 0), GSOF[2], stamped=lambda stamp: stamp + header)
    write_bag(tmp_path / "bag", messages)
    ok("map", tmp_path / "bag", "--out", tmp_path / "map", "--set", f"poses.time_offset={offset}", *ORIGIN)
    assert_same_map(tmp_path / "map", short_map)


@pytest.mark.parametrize("shift", [5.0, HEADERS["time of week"](1_750_010_000) - 1_750_010_000, -7200.0])
def test_the_advised_offset_is_right_for_clouds_stamped_at_their_start(tmp_path, short, shift):
    write_bag(tmp_path / "bag", forms.shifted(forms.stamped_at_start(short[1]), 0, shift))
    said = cli("map", tmp_path / "bag", "--out", tmp_path / "map")
    assert said.code == (shift == 5)  # Well-known offsets are applied.
    advised = re.search(r"time_offset (?:to )?([-\d.]+)", said.err)[1]
    assert float(advised) == pytest.approx(-shift, abs=0.006)


@pytest.mark.parametrize("speed", [-2.5, -9.0])
def test_a_drive_in_reverse_is_mapped(tmp_path, speed):
    drive = simulation(Scene(manoeuvre="reverse", speed=-speed), seconds=12)
    drive.revolutions = 25
    write_bag(tmp_path / "bag", [one for one in drive.messages() if one[0] < (drive.epoch + 2.6) * 1e9])
    assert "25 used" in ok("map", tmp_path / "bag", "--out", tmp_path / "map").out
