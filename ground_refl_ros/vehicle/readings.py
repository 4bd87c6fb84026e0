"""The ways in which a source's poses may be meant, and what each makes of them."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ground_refl_ros.config import Poses
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import clocks, rigid
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import RADIANS, Angles, Convention, Coordinates, PoseConverter
from ground_refl_ros.vehicle.motion_source import PoseDefect, find_lack
from ground_refl_ros.vehicle.probe import PoseSource

_EARTH_RADII = (6.35e6, 6.39e6)  # metres
_MOST_HOURS = 48  # of a file, in which a recording is looked for


def _turn(roll: float, pitch: float, yaw: float) -> tuple[float, ...]:
    return tuple(rigid.from_euler(*np.radians([roll, pitch, yaw])).tolist())


def _axes(roll: float, pitch: float, yaw: float) -> dict[str, Any]:
    """For a world that has the axes of the body at the start."""
    x, y, z, w = world = _turn(roll, pitch, yaw)
    return {"world": world, "body": (-x, -y, -z, w)}


# Changes to a convention, by what they say.
_OF_ANY = {
    "a body whose x axis points right": {"body": _turn(0, 0, 90)},
    "a body whose x axis points left": {"body": _turn(0, 0, -90)},
    "a body whose x axis points backwards": {"body": _turn(0, 0, 180)},
    "a forward-right-down body": {"body": _turn(180, 0, 0)},
}
_OF_METRES = {
    "positions in feet": {"length_unit": 0.3048},
    "positions in centimetres": {"length_unit": 0.01},
    "positions in millimetres": {"length_unit": 0.001},
    "a camera's axes (right, down, forward)": _axes(-90, 0, -90),
    "LOAM's axes (left, up, forward)": _axes(90, 0, 90),
    "the world's poses in the body": {"inverted": True},
}


@dataclass(frozen=True, eq=False)
class Reading:
    source: PoseSource
    settings: Poses
    convention: Convention
    mount_turn: int = 0  # degrees about the body's z axis, by which the main sensor faces otherwise than is given
    says: tuple[str, ...] = ()  # how it departs from what was given

    @classmethod
    def as_given(cls, source: PoseSource, settings: Poses) -> "Reading":
        return cls(source, replace(settings, max_gap=max(settings.max_gap, 1.01 * source.tied)), source.convention)

    @property
    def meaning(self) -> tuple[object, ...]:
        """Equal for readings that make the same of the same rows."""
        return self.source.name, self.settings, self.convention, self.mount_turn

    @property
    def way(self) -> tuple[object, ...]:
        """Equal for readings that have the sensor go as far at the same times."""
        convention = self.convention
        return (
            self.source,
            self.settings.time_offset,
            convention.places,
            convention.length_unit,
            convention.origin,
            self.mount_turn,
        )

    def changed(self, says: str, **convention: Any) -> "Reading":
        return replace(self, convention=replace(self.convention, **convention), says=(*self.says, says))

    def with_settings(self, says: str, **settings: Any) -> "Reading":
        return replace(self, settings=replace(self.settings, **settings), says=(*self.says, says))

    def raw(self, spare: float = 0.0) -> list[Array]:
        return self.source.stretches(spare, self.settings.time_offset)

    @functools.cached_property
    def fix(self) -> Array | None:
        """The first latitude, longitude and height, if the poses are geodetic."""
        if not self.convention.geodetic:
            return None
        places = self.convention.on_the_globe(np.vstack([np.zeros((0, 8)), *self.raw()])[:50])
        return next((one for one in places if np.isfinite(one).all() and abs(one[0]) < 90), np.zeros(3))

    @functools.cached_property
    def converter(self) -> PoseConverter:
        """To a frame of its own, if it is geodetic."""
        origin = () if self.fix is None else tuple(self.fix.tolist())
        return PoseConverter(self.settings, self.convention, Georeference(origin))

    @functools.cached_property
    def defect(self) -> PoseDefect | None:
        stretches = self.stretches()
        return find_lack(np.concatenate(self.raw()), stretches, self.converter) if stretches else None

    def stretches(self, spare: float = 0.0) -> list[Array]:
        """Rows in the map's conventions."""
        return [rows for rows in map(self.converter, self.raw(spare)) if len(rows)]


def other_conventions(given: Reading) -> Iterator[Reading]:
    convention, settings = given.convention, given.settings
    for reading in [given, *_other_places(given)]:
        if reading is not given:
            yield reading
        yield from _other_angles(reading)
    changes = _OF_ANY if convention.geodetic else _OF_ANY | _OF_METRES
    yield from (given.changed(says, **change) for says, change in changes.items())
    if not convention.geodetic:
        world, body = ("ned", "frd") if settings.world == "enu" else ("enu", "flu")
        yield given.with_settings(f"poses.world {world} and poses.body {body}", world=world, body=body)
        other = given.with_settings(f"poses.world {world}", world=world)
        yield other
        yield other.changed("a forward-right-down body", body=_turn(180, 0, 0))


def other_mounts(given: Reading, mount: Array) -> Iterator[Reading]:
    """Makers differ in which side of a sensor is its front, and a SLAM system's poses are the sensor's own."""
    for degrees in (90, -90, 180):
        yield replace(given, mount_turn=degrees, says=(*given.says, f"the LiDAR's mount turned by {degrees} degrees"))
    body = Pose(mount).inverse().columns().tolist()
    yield given.changed("the LiDAR's own poses", origin=tuple(body[:3]), body=tuple(body[3:]))


def positions_alone(given: Reading) -> Iterator[Reading]:
    """A receiver's places may come with an orientation that means nothing."""
    if given.settings.check_heading:
        yield from (one.changed(Angles.NONE.value, angles=Angles.NONE) for one in _other_places(given))


def _other_places(given: Reading) -> Iterator[Reading]:
    """Those that the numbers' sizes allow."""
    x, y, z = np.nanmedian(np.vstack([np.zeros((1, 8)), *given.raw()]), axis=0)[1:4]
    possible = {
        Coordinates.DEGREES: abs(x) < 89 and abs(y) <= 180,
        Coordinates.SWAPPED_DEGREES: abs(y) < 89 and abs(x) <= 180,
        Coordinates.RADIANS: given.convention.geodetic and abs(x) < math.pi / 2 and abs(y) <= math.pi,
        Coordinates.EARTH: _EARTH_RADII[0] < math.hypot(x, y, z) < _EARTH_RADII[1],
    }
    for places in Coordinates:
        if possible.get(places) and places is not given.convention.places:
            yield given.changed(f"positions that are {places.value}", places=places)


def _other_angles(given: Reading) -> Iterator[Reading]:
    convention = given.convention
    compass = "a yaw from east, anticlockwise" if convention.compass else "a compass heading"
    readings = [given, given.changed(compass, compass=not convention.compass)]
    yield readings[1]
    if convention.angles is Angles.EULER:
        says, unit = ("angles in radians", RADIANS) if convention.angle_unit == 1 else ("angles in degrees", 1.0)
        yield from (one.changed(says, angle_unit=unit) for one in readings)
    elif convention.places is Coordinates.EARTH:
        earth = given.changed(Angles.EARTH.value, angles=Angles.EARTH)
        yield from (earth, earth.changed("a forward-right-down body", body=_turn(180, 0, 0)))
    else:
        yield given.changed(Angles.WXYZ.value, angles=Angles.WXYZ)


def other_clocks(given: Reading, cloud_lead: float, span: tuple[float, float]) -> tuple[list[Reading], float | None]:
    """The well-known ones that the poses may be on, and the offset that they seem to need, if it is not the given one.

    A topic's receive times tell. A file has only its span.
    """
    offset, now = given.settings.time_offset, span[0]
    if given.source.lead is None:
        offsets, needed = _clocks_by_span(given.source.span, span, offset)
    elif abs((needed := cloud_lead - given.source.lead) - offset) < clocks.SLACK:
        offsets, needed = [], None
    else:
        offsets = [] if (exact := clocks.exact_offset(needed, now)) is None else [exact]
    if not given.settings.check_clock:
        return [], None
    names = (f"poses.time_offset {one:.0f} ({clocks.name_of_offset(one, now) or 'one clock'})" for one in offsets)
    return [given.with_settings(says, time_offset=one) for one, says in zip(offsets, names, strict=True)], needed


def _clocks_by_span(
    poses: tuple[float, float], clouds: tuple[float, float], given: float
) -> tuple[list[float], float | None]:
    (begin, end), (first, last) = poses, clouds

    def uncovered(offset: float) -> float:
        return min(max(begin + offset - first, 0) + max(last - end - offset, 0), last - first + 1)

    apart = uncovered(given) > last - first
    low, high = (round(seconds / clocks.HOUR) for seconds in ((first - end, last - begin) if apart else (given, given)))
    hours = (hour * clocks.HOUR for hour in range(low, high + 1)[:_MOST_HOURS])
    usual = [hour + more for hour in hours for more in (0.0, *clocks.usual_offsets(first))]
    usual = [one for one in usual if one != given and (not one or clocks.name_of_offset(one, first))]
    least = min([*map(uncovered, usual), uncovered(given), (last - first + 1) / 2])
    offsets = sorted((one for one in usual if uncovered(one) < least + 2 * clocks.LATENCY), key=uncovered)
    if apart:
        return offsets, offsets[0] if offsets else first - begin
    # A file may end early. If it fits snugly when moved, that is unlikely to be why.
    snug = (one for one in offsets if end - begin < last - first + 2 * abs(one - given))
    return offsets, next((one for one in snug if uncovered(one) < 2 * clocks.LATENCY and uncovered(given) > 1), None)
