"""An INS that falls silent, a receiver on a parked vehicle, an IMU alone, and no poses at all."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from street import in_order, without

from corner import SCENE
from ground_refl_ros import load_config
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.inertia import Inertia
from ground_refl_ros.odometry.reckoning import Reckoner
from ground_refl_ros.odometry.streaming import LiveNavigator
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.receivers import imu_row
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.receiver import IMU_MOUNT, ORIGIN, fixes_and_imu, raw_imu
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.localization import follow
from helpers import simulation
from visits import Outcome, sweeps


def followed(path, messages, map_path, poses=None):
    write_bag(path, messages)
    return [one for one, _, _ in follow(open_drive(path, load_config(), poses), MapFolder.open(map_path))]


@pytest.mark.parametrize("source", ["a topic", "a topic that starts anew", "a file"])
def test_the_lidar_carries_on_through_a_corner_and_takes_the_ins_back_without_a_jump(tmp_path, corner, source):
    drive = simulation(SCENE, vehicle=2, seconds=6.5)
    time = drive.ins[:, 0] - drive.epoch
    drive.ins[time > 3, 1:3] += [0.9, -0.6] if source != "a topic that starts anew" else -drive.ins[1000, 1:3]
    drive.ins, poses = drive.ins[(time < 1.5) | (time > 5)], tmp_path / "poses.tum" if source == "a file" else None
    np.savetxt(tmp_path / "poses.tum", drive.ins, fmt="%.6f")
    estimates = followed(tmp_path / "bag", without(list(drive.messages()), *["odom"] * bool(poses)), corner.map, poses)
    outcome = Outcome(estimates, drive.truth)
    assert len(estimates) == drive.revolutions
    assert (outcome.states[3:] == "tracking").all()
    assert outcome.off[10:].max() < 0.05
    assert estimates[-1].given.xy == pytest.approx(drive.ins[-41, 1:3], abs=1e-3)


def test_a_parked_vehicle_with_only_a_receiver_is_found_without_moving(tmp_path, corner):
    path = shutil.copytree(corner.map, tmp_path / "map")
    (path / "map.json").write_text((path / "map.json").read_text().replace('"origin": []', f'"origin": {list(ORIGIN)}'))
    drive = simulation(replace(SCENE, manoeuvre="cruise", speed=0.0, start=6.0), vehicle=2, seconds=2.5)
    messages = in_order(without(fixes_and_imu(drive, 1.5), "imu"), list(drive.clouds()))
    outcome = Outcome(followed(tmp_path / "bag", messages, path), drive.truth)
    assert (outcome.states[-8:] == "tracking").all()
    assert outcome.worst_tracking < 0.05
    assert not outcome.wrong.any()


def test_with_no_poses_what_comes_later_changes_no_earlier_estimate(tmp_path, corner):
    messages = without(list(simulation(SCENE, vehicle=2, seconds=3.5).messages()), "odom")
    whole, cut = (
        followed(tmp_path / name, some, corner.map) for name, some in [("a", messages), ("b", messages[:-12])]
    )
    assert cut[-2].state == "tracking"
    for early, late in zip(cut[:-1], whole, strict=False):
        assert early.pose.matrix == pytest.approx(late.pose.matrix, abs=1e-4)


def test_an_imu_carries_the_lidars_fix_on_while_the_vehicle_brakes_into_a_corner():
    drive = simulation(SCENE, seconds=4.0)
    readings, axes = np.array([imu_row(one) for _, _, one in raw_imu(drive)]), rigid.transform(IMU_MOUNT)[:3, :3]
    navigator, reckoner = LiveNavigator(rigid.transform(drive.mounts["velodyne_0"]), None), Reckoner(axes, 0.0)
    truth, errors = Trajectory(1.0, drive.truth), []
    for sweep in sweeps(drive):
        navigator.add(sweep, Aids(inertia=Inertia.of(readings[readings[:, 0] <= sweep.stamp]), imu_axes=axes))
        for reading in readings[(readings[:, 0] > sweep.stamp + 0.05) & (readings[:, 0] <= sweep.stamp + 0.15)]:
            if (row := reckoner.add(reading[None], navigator.fix)) is not None:
                true = truth.at(np.array([navigator.fix.time, row[0]]))
                errors.append(
                    navigator.fix.pose.between(Pose.from_columns(row[1:])).offset_to(true[0].between(true[1]))
                )
    assert len(errors) > 140
    assert (np.sqrt(np.mean(np.square(errors), axis=0)) < np.repeat([0.015, 2e-3], 3)).all()
