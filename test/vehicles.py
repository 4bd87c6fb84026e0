"""The street's drive as other vehicles would record it, and where a recording's poses put its sensor."""

from dataclasses import replace

import numpy as np
import pyproj
import receivers
from scipy.spatial.transform import Rotation
from street import in_order, posed, without

import forms
from ground_refl_ros.sensing import layouts
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.simulation.drive import header, odometry_message
from ground_refl_ros.simulation.receiver import fixes_and_imu, on_the_globe, raw_imu

CAMERA = Rotation.from_matrix([[0, -1, 0], [0, 0, -1], [1, 0, 0]])  # its axes from a vehicle's


def misplacement(street, drive):
    """The most, in metres, by which a point 10 m ahead of the sensor is off."""
    drive = drive.placed_on(Georeference(forms.ORIGIN) if drive.fix is not None else None)
    times, ahead = street.simulation.epoch + np.linspace(0.2, 2.9, 10), np.array([10.0, 0, 0])
    ours = Trajectory(1.0, drive.all_poses()).at(times).compose(Pose(next(iter(drive.sensors.values())).mount))
    places, turns = street.pose_at(times)
    return abs(ours.apply(ahead) - Pose.of(places, turns.as_matrix()).compose(Pose(street.mount)).apply(ahead)).max()


def row_with(row, place=None, turn=None):
    return np.r_[row[0], row[1:4] if place is None else place, row[4:] if turn is None else turn.as_quat()]


def turn_of(row):
    return Rotation.from_quat(row[4:])


def on_topic(messages, topic, make):
    """A message for each pose."""
    return [(at, topic, make(forms.row_of(one))) for at, name, one in messages if name == "/ins/odom"]


def earth_centred(row, oriented=True):
    latitude, longitude, height = on_the_globe(row[None, 1:4])[0]
    level = Rotation.from_euler("xz", [90 - latitude, 90 + longitude], degrees=True)
    place = pyproj.Transformer.from_crs(4979, 4978).transform(latitude, longitude, height)
    # VectorNav's driver turns by the latitude and the longitude, but not into the earth-centred frame.
    askew = Rotation.from_euler("yz", [latitude, longitude], degrees=True)
    return row_with(row, place, (level if oriented else askew) * turn_of(row))


def flat(row):
    heading = Rotation.from_euler("z", turn_of(row).as_euler("xyz")[2])
    return row_with(row, [*1.015 * row[1:3], 0], heading)


# What is done to each pose, and the words for the reading that undoes it.
MISREAD = {
    "w first": (lambda row: row[[0, 1, 2, 3, 7, 4, 5, 6]], "w first"),
    "feet": (lambda row: row_with(row, row[1:4] / 0.3048), "in feet"),
    "millimetres": (lambda row: row_with(row, row[1:4] * 1000), "in millimetres"),
    "a compass attitude": (lambda row: np.r_[row[:4], forms.to_ned(row)[4:]], "compass heading"),
    "north-east-down": (forms.to_ned, "poses.world ned"),
    "right-forward-up": (
        lambda row: row_with(row, turn=turn_of(row) * Rotation.from_euler("z", -90, degrees=True)),
        "x axis points right",
    ),
    "a camera's axes": (
        lambda row: row_with(row, CAMERA.apply(row[1:4]), CAMERA * turn_of(row) * CAMERA.inv()),
        "camera",
    ),
    "inverted": (lambda row: np.r_[row[0], Pose.from_columns(row[1:]).inverse().columns()], "the world's poses"),
    "Xsens": (lambda row: row_with(row, on_the_globe(row[None, 1:4])[0]), "latitude, longitude and height"),
    "Septentrio": (lambda row: row_with(row, on_the_globe(row[None, 1:4])[0, [1, 0, 2]]), "longitude, latitude and"),
    "earth-centred": (earth_centred, "earth-centred and a quaternion in the earth-centred"),
}


def misread(street, name):
    return posed(street.messages, MISREAD[name][0])


def fixes(street):
    """With the mounts of the receiver and the IMU."""
    return without(fixes_and_imu(street.simulation, 0.01), "imu")


def wheels_and_fixes(street):
    return in_order(fixes(street), without(posed(street.messages, flat), "tf"))


def fixes_and_raw_imu(street, late=0.0):
    """The receiver's clock and the IMU's are both that late."""
    own = in_order(fixes(street), raw_imu(street.simulation))
    stamped = [own[0]] + [
        (at, topic, replace(one, header=header(at / 1e9 - 0.004 + late, one.header.frame_id)))
        for at, topic, one in own[1:]
    ]
    return in_order(stamped if late else own, without(street.messages, "odom", "tf"))


def frozen_beside_good(street):
    stuck = on_topic(street.messages, "/a/stuck", lambda row: odometry_message(np.r_[row[0], street.truth[0, 1:]]))
    return in_order(street.messages, stuck)


def novatel(street):
    """Its odometry has a UTM position, and a heading from true north."""
    grid = pyproj.Transformer.from_crs(4326, 32617)

    def on_the_grid(row):
        latitude, longitude, height = on_the_globe(row[None, 1:4])[0]
        return row_with(row, [*grid.transform(latitude, longitude), height])

    ins = on_topic(street.messages, "/inspva", lambda row: receivers.receiver_message(layouts.INSPVA, row))
    return in_order(posed(street.messages, on_the_grid), ins[::4])
