"""What an IMU with biases and no orientation gains where the LiDAR alone is unsure. A bad one harms nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from corner import SCENE
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.inertia import Inertia
from ground_refl_ros.odometry.scans import ScanGatherer
from ground_refl_ros.odometry.tracker import Odometry
from ground_refl_ros.sensing.clouds import decode_cloud
from ground_refl_ros.sensing.receivers import imu_row
from ground_refl_ros.sensing.rigid import transform, yaw_of
from ground_refl_ros.simulation.drive import cloud_message, imu_message
from ground_refl_ros.simulation.receiver import IMU_MOUNT, raw_imu
from ground_refl_ros.simulation.road import BARE, Road
from ground_refl_ros.simulation.scenes import Scene
from helpers import simulation

SMOOTH = Road(paint=BARE, texture=0.0, lanes=10, seed=8)


def aids_of(drive, axes=None):
    inertia = Inertia.of([imu_row(message) for _, _, message in raw_imu(drive)], -drive.epoch)
    return Aids(inertia=inertia, imu_axes=transform(IMU_MOUNT)[:3, :3] if axes is None else axes)


def followed(drive, aids, blind=range(0)):
    """The turns placed in the first run, and the errors of the last. In some revolutions only near ground is seen."""
    gatherer, odometry, fixes = (
        ScanGatherer(transform(drive.mounts["velodyne_0"]), drive.epoch),
        Odometry(lambda: aids),
        [],
    )
    for revolution in range(drive.revolutions):
        stamp, points = drive.sweep(0, revolution)
        if revolution in blind:
            points = points[:, :12].copy()
            points["intensity"] = 20
        fixes += [fix for _, fix in odometry.add(gatherer.add(decode_cloud(cloud_message(stamp, "", points), "")))]
    fixes = [one for one in fixes if one.run == 1]
    first, last = (
        drive.truth[abs(drive.truth[:, 0] - drive.epoch - one.time).argmin()] for one in (fixes[0], fixes[-1])
    )
    true = Rotation.from_quat(first[4:]).inv().apply(last[1:4] - first[1:4])
    turned = yaw_of(last[4:]) - yaw_of(first[4:]) - fixes[-1].pose.heading()
    return len(fixes), np.linalg.norm(fixes[-1].pose.position - true), abs(np.angle(np.exp(1j * turned), deg=True))


@pytest.mark.parametrize(
    ("scene", "blind"),
    [
        (SCENE, range(20, 45)),
        (SCENE, range(30, 55)),
        (Scene(SMOOTH, "stop", speed=6.0, surroundings="town"), range(45, 70)),
    ],
    ids=["into a turn", "through a turn", "through a stop"],
)
def test_it_carries_the_odometry_while_nothing_is_in_sight(scene, blind):
    drive = simulation(scene, seconds=8.0)
    assert followed(drive, Aids(), blind)[0] < 60
    placed, metres, degrees = followed(drive, aids_of(drive), blind)
    assert placed == 80
    assert metres < 0.1
    assert degrees < 0.2


def test_one_that_faces_another_way_than_its_mount_says_harms_nothing(street):
    turned = Rotation.from_euler("z", 120, degrees=True).as_matrix() @ transform(IMU_MOUNT)[:3, :3]
    for axes in (turned, np.eye(3)):
        placed, metres, _ = followed(street.simulation, aids_of(street.simulation, axes))
        assert placed == 30
        assert metres < followed(street.simulation, Aids())[1] + 0.02


def test_what_a_driver_leaves_at_zero_is_not_there():
    force, rates = np.array([0.0, 0.0, 1.0]), np.array([0.0, 0.0, 0.1])
    rows = [imu_row(imu_message(time, "imu", None, force)) for time in np.arange(10) / 50]
    inertia = Inertia.of(rows)
    assert (inertia.rates, inertia.turns) == (None, None)
    assert inertia.felt(0.05, 0.15)[0] == pytest.approx([0, 0, 9.81])
    assert np.isnan(inertia.felt(0.05, 0.15)[1]).all()
    assert np.isnan(inertia.felt(1.0, 1.1)).all()
    unknown = replace(imu_message(0, "imu", None, force, rates), angular_velocity_covariance=-np.ones(9))
    assert imu_row(unknown)[4:7] == [0, 0, 0]
