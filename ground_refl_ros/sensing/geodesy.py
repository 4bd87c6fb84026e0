"""The map's place on the Earth."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import ConfigError, MapError, log, one_line
from ground_refl_ros.kernels import Array

_EARTH_RADIUS = 6_378_137.0
_MOST_DISTORTION = 0.005  # 10 cm at a range of 20 m. UTM zones and most national grids stay within it.
_MOST_TYPICAL_DISTORTION = 0.05  # over a CRS's whole area. Those of continents, which serve in parts, stay within it.


@dataclass(frozen=True)
class Georeference:
    """An origin (latitude and longitude in degrees, ellipsoidal height in metres), a projected CRS, or neither.

    An origin stands for a transverse Mercator projection centred there and scaled to its height. Near the origin
    that is east-north-up; unlike a tangent plane it stays level across a region, and GIS tools know it.
    """

    origin: tuple[float, ...] = ()
    projected: str = ""

    def __bool__(self) -> bool:
        return bool(self.origin or self.projected)

    def __str__(self) -> str:
        return f"the origin {list(self.origin)}" if self.origin else self.projected or "no georeference"

    @property
    def crs(self) -> str:
        if not self.origin:
            return self.projected
        latitude, longitude, height = self.origin
        scale = 1 + height / _EARTH_RADIUS
        return f"+proj=tmerc +lat_0={latitude!r} +lon_0={longitude!r} +k={scale!r} +datum=WGS84 +units=m +no_defs"

    @cached_property
    def _transformer(self) -> Any:
        import pyproj

        try:
            crs = pyproj.CRS(self.crs)
        except pyproj.exceptions.CRSError as error:
            raise ConfigError(f"poses.crs '{self.crs}' is not a CRS: {one_line(error)}") from error
        if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
            raise ConfigError(f"poses.crs '{self.crs}' must be a projected CRS in metres")
        return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)

    def project(self, latitude: Array, longitude: Array, height: Array) -> tuple[Array, Array]:
        """Positions (N, 3) in the map, and the angle (N,) from the map's y axis to true north, anticlockwise."""
        x, y = self._transformer.transform(longitude.tolist(), latitude.tolist())
        ahead_x, ahead_y = self._transformer.transform(longitude.tolist(), (latitude + 1e-4).tolist())
        with np.errstate(invalid="ignore"):
            north = np.arctan2(np.subtract(x, ahead_x), np.subtract(ahead_y, y))
        return np.column_stack([x, y, height - (self.origin[2] if self.origin else 0.0)]), north

    def converted(self, places: Array, source: "Georeference") -> tuple[Array, Array]:
        """(N, 3) positions from another's frame, and the angle (N,) by which headings turn, anticlockwise."""
        longitude, latitude = source.longitude_latitude(places).T
        ours, north = self.project(latitude, longitude, source.ellipsoidal(places[:, 2]))
        return ours, north - source.project(latitude, longitude, places[:, 2])[1]

    def ellipsoidal(self, z: Array) -> Array:
        """Heights in the map, as they were given."""
        return z + (self.origin[2] if self.origin else 0.0)

    def longitude_latitude(self, xy: Array) -> Array:
        return np.column_stack(self._transformer.transform(xy[:, 0].tolist(), xy[:, 1].tolist(), direction="INVERSE"))

    def _distortion(self, longitude: Array, latitude: Array) -> Array:
        """The share by which a length in the map differs from that on the ground, in the worst direction."""
        import pyproj

        earth, metre = pyproj.Geod(ellps="WGS84"), np.ones(len(longitude))
        ends = [earth.fwd(longitude, latitude, azimuth * metre, metre)[:2] for azimuth in (0, 90, 180, 270)]
        here, *there = (self._transformer.transform(x.tolist(), y.tolist()) for x, y in [(longitude, latitude), *ends])
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(np.subtract(there, here).T, posinf=0, neginf=0)
        # One of the two pairs of steps may cross a seam, where the datum's shift changes.
        scales = np.linalg.svd([steps[..., :2], steps[..., 2:]], compute_uv=False)
        worst: Array = abs(scales - 1).max(axis=2).min(axis=0)
        return worst

    def _misfit_at(self, longitude: float, latitude: float) -> str:
        """Why the CRS cannot serve there, and the cure. Empty if it can."""
        (distortion,) = self._distortion(np.array([longitude]), np.array([latitude]))
        if distortion <= _MOST_DISTORTION:
            return ""
        if not math.isfinite(longitude + latitude):
            return f"the poses lie outside poses.crs '{self.projected}'; name the CRS that they are in"
        zone = (32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)
        return (
            f"poses.crs '{self.projected}' distorts lengths by {distortion:.1%} where the drive is, so poses and "
            f"clouds disagree; make a new map with poses.crs EPSG:{zone}, the UTM zone there, or with poses.origin, "
            "and give poses in that frame or in latitude and longitude"
        )

    def _misfit_all_over(self) -> str:
        """The same for an unknown place, judged coarsely over the area that the CRS is meant for."""
        import pyproj

        if (area := pyproj.CRS(self.crs).area_of_use) is None:
            return ""
        east = area.east + 360 * (area.east < area.west)
        places = np.meshgrid(np.linspace(area.west, east, 20), np.linspace(area.south, area.north, 20))
        if (typical := np.median(self._distortion(places[0].ravel(), places[1].ravel()))) <= _MOST_TYPICAL_DISTORTION:
            return ""
        return (
            f"poses.crs '{self.projected}' distorts lengths by {typical:.0%} or more in half of its area, so poses "
            "and clouds disagree; make a new map from poses in the drive's UTM zone, with poses.crs set to it, "
            "or from poses in latitude and longitude, with poses.origin"
        )

    def check_scale(self, xy: Array) -> None:
        """Refuse a CRS whose metres are not the ground's at this point of the map."""
        if self.projected and (misfit := self._misfit_at(*self._transformer.transform(*xy, direction="INVERSE"))):
            raise ConfigError(misfit)

    def misfit(self, fix: Array | None) -> str:
        """Why the CRS's scale cannot serve a drive with this geodetic fix, or with none. Empty if it can."""
        if not self.projected:
            return ""
        return self._misfit_all_over() if fix is None else self._misfit_at(fix[1], fix[0])


def shares_frame(stored: Georeference, poses: Poses, fix: Array | None) -> bool:
    """Whether poses can be put in a map's frame: both are on the Earth, or neither says where it is."""
    return bool(stored) == bool(poses.origin or poses.crs or fix is not None)


def choose_georeference(stored: Georeference | None, poses: Poses, fix: Array | None) -> Georeference:
    """Reconcile an existing map's georeference with the settings and the first geodetic fix, if poses are such."""
    if poses.origin and poses.crs:
        raise ConfigError("set poses.origin or poses.crs, not both")
    asked = Georeference(poses.origin, poses.crs)
    if asked.projected:
        _ = asked._transformer
    if stored is None:
        if misfit := asked.misfit(fix):
            raise ConfigError(misfit)
        return asked if asked or fix is None else Georeference(tuple(float(value) for value in fix))
    if asked and not stored:
        raise MapError(
            f"the map has {stored}, but the settings ask for {asked}; "
            "change poses.origin or poses.crs to the map's, or use a new map folder"
        )
    if asked and asked != stored:
        log.info("the map has %s, so the poses are converted to that, and not kept in %s", stored, asked)
    if fix is not None and not stored:
        raise MapError(
            "the poses are geodetic, but the map has no origin; set poses.topic or --poses to poses in its frame"
        )
    if fix is None and stored and not asked:
        raise MapError(
            f"the map has {stored}, but the poses are not geodetic; "
            "if they are in that very frame, say so with poses.origin or poses.crs"
        )
    if fix is not None and stored.origin:
        east = ((fix[1] - stored.origin[1] + 180) % 360 - 180) * math.cos(math.radians(stored.origin[0]))
        if math.hypot(fix[0] - stored.origin[0], east) > 5:
            raise MapError(f"the poses lie over 500 km from {stored}; use a new map folder, or one made with poses.crs")
    if misfit := stored.misfit(fix):
        log.warning("%s", misfit)
    return stored
