"""A map's control points: those of a file or the stored ones, and what becomes of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.recordings.control_file import ControlRow
from ground_refl_ros.refinement.control import pin_to, tie_down
from ground_refl_ros.refinement.site_graph import Ways
from ground_refl_ros.refinement.ways import Way
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import tile_of
from ground_refl_ros.store.site import ControlPoint, Link, read_site

_REACH = 60.0  # metres from the way, past which no ground is mapped
_NEAR = 0.5  # metres around a point, in which the ground gives its height
_SIGMAS = 5.0


@dataclass(frozen=True)
class Control:
    points: list[ControlPoint]
    resolution: float
    georeference: Georeference  # a map that has none gets it from points in latitude and longitude
    georeferencing: bool = False  # whether that is so

    @classmethod
    def of(cls, folder: MapFolder, rows: Sequence[ControlRow] | None) -> "Control":
        """A file replaces the stored points. One that is stored has moved with the map since it was picked."""
        stored, georeference = read_site(folder).control, folder.description.georeference
        if rows is None:
            return cls(stored, folder.resolution, georeference)
        if rows and rows[0].geodetic and not georeference:
            if len(rows) < 2 or not all(record.movable for record in folder.merged().values()):
                raise InputError(
                    "the map has no georeference; to get one from latitudes and longitudes, it needs two control "
                    "points or more, and drives that can all move"
                )
            georeference = Georeference((*rows[0].target, 0.0)[:3])
        places, points = {one.picked[:2]: one.place for one in stored}, []
        for row in rows:
            target, place = _in_the_map(row, georeference), places.get(row.picked[:2], row.picked)
            if len(target) > len(place):
                place = _on_the_ground(folder, place)
            points.append(ControlPoint(row.name, row.picked, target[: len(place)], row.sigma, place))
        return cls(points, folder.resolution, georeference, georeference != folder.description.georeference)

    @property
    def inputs(self) -> list[object]:
        return [(one.name, one.picked, one.target, one.sigma) for one in self.points]

    def check_unwanted(self) -> None:
        if self.points:
            raise InputError(
                "no drive of this map can move, so it cannot be tied to control points; map its recordings anew"
            )

    def tie(
        self, before: Ways, ways: Ways, links: Sequence[Link], *, free: bool
    ) -> tuple[dict[str, Way], list[ControlPoint], list[Finding]]:
        """The points lie on the drives as they were `before`. Returns the drives and the points as they end up."""
        pins = {}
        for k, one in enumerate(self.points):
            place, target = (np.array([*values, np.nan][:3]) for values in (one.place, one.target))
            if pin := pin_to(before, place, target, self._sigma(one), _REACH):
                pins[k] = pin
        placed, held = tie_down(ways, links, list(pins.values()), free=free) if pins else (dict(ways), np.zeros(0))
        placed = {drive: way.settled(before[drive]) for drive, way in placed.items()}
        used, points = dict(zip(pins, held, strict=True)), []
        for k, one in enumerate(self.points):
            now = tuple(pins[k].place(placed).round(4).tolist())[: len(one.place)] if k in pins else one.place
            points.append(replace(one, place=now, used=bool(used.get(k))))
        if self.georeferencing and sum(used.values()) < 2:
            raise InputError("no two control points agree, or lie on the map; check map_x and map_y")
        found = (self._finding(one, on_the_map=k in pins) for k, one in enumerate(points))
        return placed, points, [one for one in found if one]

    def _sigma(self, point: ControlPoint) -> float:
        """A point is picked to within a cell."""
        return float(np.hypot(point.sigma, self.resolution / np.sqrt(12)))

    def _finding(self, point: ControlPoint, *, on_the_map: bool) -> Finding | None:
        metres = np.linalg.norm(point.residual)
        if point.used and metres < _SIGMAS * self._sigma(point):
            return None
        kind = Kind.CONTROL_MISSED if point.used else Kind.CONTROL_LEFT_OUT if on_the_map else Kind.CONTROL_ASTRAY
        return Finding.of(kind, None, point.place[:2], name=point.name, metres=metres)


def _in_the_map(row: ControlRow, georeference: Georeference) -> tuple[float, ...]:
    if not row.geodetic:
        return row.target
    place = georeference.project(*np.array([[*row.target, 0.0][:3]]).T)[0][0]
    if not np.isfinite(place).all():
        raise InputError(f"the control point '{row.name}' lies outside {georeference}")
    return tuple(place.round(4).tolist())[: len(row.target)]


def _on_the_ground(folder: MapFolder, place: tuple[float, ...]) -> tuple[float, ...]:
    """With the map's height there, if it has one."""
    if (tile := folder.tile(tile_of(place[0], place[1], folder.resolution))) is None:
        return place
    column, row = np.floor(np.divide(place, folder.resolution)).astype(int) % TILE
    for reach in (1, round(_NEAR / folder.resolution)):
        heights = tile.height[max(row - reach, 0) : row + reach + 1, max(column - reach, 0) : column + reach + 1]
        if np.isfinite(heights).any():
            return *place, round(float(np.nanmedian(heights)), 4)
    return place
