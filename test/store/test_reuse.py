"""A recording is decoded once, and its stored returns then serve for any poses."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import forms
from ground_refl_ros import Config
from ground_refl_ros.jobs import in_turn
from ground_refl_ros.progress import silent
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.refinement.refine import with_poses
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.intake import NO_POSE
from ground_refl_ros.sensing.sensor import ground_points
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.files import write_poses
from ground_refl_ros.store.reuse import reused
from ground_refl_ros.workflows import checking
from ground_refl_ros.workflows.accumulation import accumulate


def first_pass(bag, folder):
    trial = checking.as_given(open_drive(bag, Config()), Workspace(folder, in_turn, silent), Description())
    accumulate([trial], in_turn, silent)
    return trial.drive


def corrected(drive, rows, path, change=(0, 0, 0, 0, 0, 0)):
    write_poses(rows, path)
    return with_poses(drive, path, np.array([rigid.transform(change) @ one.mount for one in drive.sensors.values()]))


def test_they_lie_where_a_fresh_reading_puts_them(tmp_path, short, short_bag):
    rows = short[0].truth + np.array([0, 3.0, -2.0, 0.5, 0, 0, 0, 0])
    drive = corrected(first_pass(short_bag, tmp_path), rows, tmp_path / "a.tum", (0.2, 0.1, 0, 0, 0, 0))
    stored, facts = reused(drive, 0)
    assert not facts.dropped
    for packed, fresh in zip(stored, drive.ground_of_piece(0), strict=True):
        assert abs(ground_points(packed.unpacked()).xyz - fresh.xyz).max() < 0.005


def test_those_that_the_new_poses_miss_are_counted(tmp_path, short, short_bag):
    drive, truth = first_pass(short_bag, tmp_path), short[0].truth
    stored, facts = reused(corrected(drive, truth[: len(truth) // 2], tmp_path / "a.tum"), 0)
    assert 0 < len(stored) < short[0].revolutions
    assert facts.dropped == {NO_POSE: short[0].revolutions - len(stored)}


@pytest.mark.parametrize(("pitch", "serve"), [(1.0, True), (4.0, False)])
def test_a_mount_that_tilts_far_selects_the_ground_anew(tmp_path, short, short_bag, pitch, serve):
    drive = corrected(first_pass(short_bag, tmp_path), short[0].truth, tmp_path / "a.tum", (0, 0, 0, 0, pitch, 30))
    assert (reused(drive, 0) is not None) == serve


def test_sweeps_that_had_no_poses_at_first_are_not_lost(tmp_path, short):
    late = short[0].truth[-1, 0] - 0.5
    write_bag(tmp_path / "bag", [one for one in short[1] if "odom" not in one[1] or forms.row_of(one[2])[0] < late])
    drive = corrected(first_pass(tmp_path / "bag", tmp_path), short[0].truth, tmp_path / "a.tum")
    assert reused(drive, 0) is None


def test_a_drive_with_no_poses_is_decoded_once(tmp_path, street):
    write_bag(tmp_path / "bag", [one for one in street.messages[:600] if "odom" not in one[1]])
    drive = replace(open_drive(tmp_path / "bag", Config()).placed_on(None), framed=True)
    with mock.patch.object(Bag, "sweep", autospec=True, side_effect=Bag.sweep) as decoding:
        checked = checking.check(drive, Workspace(tmp_path / "work", in_turn, silent), Description())
    assert decoding.call_count == sum(piece.facts.sweeps for piece in checked.trial.pieces) > 10
