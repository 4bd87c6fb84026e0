"""Pose messages to rows of t x y z qx qy qz qw: seconds on the clouds' clock, world z up, body forward-left-up."""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.config import Poses
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.clocks import unix_from_gps
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.layouts import FIXES, GEODETIC, SEPTENTRIO_INS
from ground_refl_ros.sensing.messages import frame_name, seconds
from ground_refl_ros.sensing.receivers import geodetic_pose

RADIANS = 180 / np.pi  # in degrees
_UNTURNED, _CONJUGATE = (0.0, 0.0, 0.0, 1.0), np.array([-1.0, -1.0, -1.0, 1.0])


def gps_stamp(message: Any) -> float:
    """A GSOF 49 message's own time, as Unix time."""
    return unix_from_gps(int(message.gps_time.week), message.gps_time.time / 1e3)


def raw_pose(message: Any, kind: str, *, by_gps_time: bool = False, ned: bool = False) -> list[float] | None:
    """A row as the message gives it. A geodetic one is t, the six values of `geodetic_pose`, and 0."""
    stamp = gps_stamp(message) if by_gps_time else seconds(message.header.stamp)
    if kind in GEODETIC:
        found = geodetic_pose(message, kind, ned=ned)
        return found and [stamp, *found, 0.0]
    pose = getattr(message.pose, "pose", message.pose)
    return [stamp, *rigid.components(pose.position, pose.orientation)]


def frames_of(message: Any, kind: str) -> tuple[str, str]:
    """The world and body frames that a pose message names; empty where it names none.

    A fix's body is its antenna. NovAtel's INS names its antenna too, but reports the IMU's centre.
    """
    if kind in GEODETIC:
        return "", frame_name(message.header.frame_id) if kind in (*FIXES, SEPTENTRIO_INS) else ""
    return frame_name(message.header.frame_id), frame_name(getattr(message, "child_frame_id", ""))


@dataclass(frozen=True)
class Levelling:
    """Turns that level the poses of a tilted sensor. Both are quaternions."""

    body: Array  # the sensor from the level body
    world: Array  # the level world from the given one

    def mount(self, on_sensor: Array) -> Array:
        """(4, 4) on the level body."""
        mount: Array = rigid.transform([0, 0, 0, *self.body]).T @ on_sensor
        return mount

    def __call__(self, rows: Array) -> Array:
        turns = rigid.multiply(self.world, rigid.multiply(rows[:, 4:], self.body))
        return np.column_stack([rows[:, 0], rows[:, 1:4] @ rigid.transform([0, 0, 0, *self.world])[:3, :3].T, turns])


class Coordinates(Enum):
    """What the second to fourth columns of a raw row are."""

    METRES = "x, y and z"
    DEGREES = "latitude, longitude and height"
    SWAPPED_DEGREES = "longitude, latitude and height"
    RADIANS = "latitude and longitude in radians"
    EARTH = "earth-centred"


class Angles(Enum):
    """What the last four are."""

    XYZW = "a quaternion with w last"
    WXYZ = "a quaternion with w first"
    EULER = "roll, pitch and yaw"
    EARTH = "a quaternion in the earth-centred frame"
    NONE = "no orientation"


@dataclass(frozen=True)
class Convention:
    """How raw rows are meant, beside what the settings say of their axes."""

    places: Coordinates = Coordinates.METRES
    angles: Angles = Angles.XYZW
    compass: bool = False  # whether the angles are a forward-right-down body's in north-east-down, whatever the places
    angle_unit: float = 1.0  # degrees
    length_unit: float = 1.0  # metres
    inverted: bool = False  # whether they are the world's poses in the body
    world: tuple[float, ...] = _UNTURNED  # quaternions: the map's axes from the world's, and the body's from ours
    body: tuple[float, ...] = _UNTURNED
    origin: tuple[float, ...] = ()  # of our body in theirs, if they are the poses of something that is mounted on it

    @property
    def geodetic(self) -> bool:
        return self.places is not Coordinates.METRES

    def on_the_globe(self, raw: Array) -> Array:
        """(N, 3) latitude, longitude and height of geodetic rows."""
        if self.places is Coordinates.EARTH:
            import pyproj

            return np.column_stack(pyproj.Transformer.from_crs(4978, 4979).transform(*raw[:, 1:4].T.tolist()))
        places: Array = raw[:, [2, 1, 3] if self.places is Coordinates.SWAPPED_DEGREES else [1, 2, 3]]
        return places * [RADIANS, RADIANS, 1] if self.places is Coordinates.RADIANS else places

    def quaternions(self, raw: Array) -> Array:
        """(N, 4), in the local level frame."""
        if self.angles is Angles.EULER:
            return rigid.from_euler(*np.radians(self.angle_unit * raw[:, 4:7].T))
        turns: Array = np.roll(raw[:, 4:], -1, axis=1) if self.angles is Angles.WXYZ else raw[:, 4:].copy()
        turns[~turns.any(axis=1) | (self.angles is Angles.NONE)] = _UNTURNED  # An orientation was never filled in.
        if self.angles is Angles.EARTH:
            latitude, longitude, _ = self.on_the_globe(raw).T
            level = rigid.from_euler(np.radians(90 - latitude), 0.0, np.radians(90 + longitude))
            turns = rigid.multiply(level * _CONJUGATE, turns)
        return turns


GEODETIC_ROWS = Convention(Coordinates.DEGREES, Angles.EULER, compass=True)  # as `raw_pose` gives a receiver's


@dataclass(frozen=True)
class PoseConverter:
    """Takes raw rows to the map's conventions."""

    settings: Poses
    convention: Convention = Convention()
    georeference: Georeference = field(default_factory=Georeference)  # the map's
    levelling: Levelling | None = None

    def __call__(self, raw: Array | list[list[float]]) -> Array:
        """(N, 8) rows, less those that cannot be poses."""
        rows = self.all_rows(raw)
        usable: Array = rows[np.isfinite(rows[:, 0])]
        return usable

    def all_rows(self, raw: Array | list[list[float]]) -> Array:
        """Those that cannot be poses are NaN."""
        rows: Array = np.array(raw, np.float64).reshape(-1, 8)
        with np.errstate(all="ignore"):
            places, turns = self._places_and_turns(rows)
            length = np.linalg.norm(turns, axis=1)
            rows = np.column_stack([rows[:, 0] + self.settings.time_offset, places, turns / length[:, None]])
            rows = self.levelling(rows) if self.levelling else rows
        usable = (abs(length - 1) < 0.1) & (abs(places).max(axis=1) <= limits.COORDINATE_METRES)
        rows[~(usable & np.isfinite(rows).all(axis=1))] = np.nan
        return rows

    def _places_and_turns(self, raw: Array) -> tuple[Array, Array]:
        convention, settings = self.convention, self.settings
        places, turns = raw[:, 1:4] * convention.length_unit, convention.quaternions(raw)
        if convention.inverted:
            turns = turns * _CONJUGATE
            places = -rigid.rotate(turns, places)
        if convention.compass or settings.world == "ned":
            turns = rigid.multiply(rigid.ENU_FROM_NED, turns)
        if convention.compass or settings.body == "frd":
            turns = rigid.multiply(turns, rigid.FLU_FROM_FRD)
        if convention.geodetic:
            places, north = self.georeference.project(*convention.on_the_globe(raw).T)
            turns = rigid.multiply(rigid.from_euler(0.0, 0.0, north), turns)
        elif settings.world == "ned":
            places = places[:, [1, 0, 2]] * [1, 1, -1]
        if convention.origin:
            places = places + rigid.rotate(turns, np.array(convention.origin))
        if not convention.world == convention.body == _UNTURNED:
            world, body = np.array(convention.world), np.array(convention.body)
            places, turns = rigid.rotate(world, places), rigid.multiply(world, rigid.multiply(turns, body))
        if self._source and self.georeference and self._source != self.georeference and not convention.geodetic:
            places, turn = self.georeference.converted(places, self._source)
            turns = rigid.multiply(rigid.from_euler(0.0, 0.0, turn), turns)
        return places, turns

    @cached_property
    def _source(self) -> Georeference:
        return Georeference(self.settings.origin, self.settings.crs)


UNUSABLE = (
    "no fix, an unaligned INS, a quaternion that is not of unit length, or a coordinate past the limit of "
    f"{limits.COORDINATE_METRES:.0f} m"
)
