"""The map's place on the Earth."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import ConfigError, MapError, one_line
from ground_refl_ros.kernels import Array

_EARTH_RADIUS = 6_378_137.0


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

    def ellipsoidal(self, z: Array) -> Array:
        """Heights in the map, as they were given."""
        return z + (self.origin[2] if self.origin else 0.0)

    def longitude_latitude(self, xy: Array) -> Array:
        return np.column_stack(self._transformer.transform(xy[:, 0], xy[:, 1], direction="INVERSE"))


def choose_georeference(stored: Georeference | None, poses: Poses, fix: Array | None) -> Georeference:
    """Reconcile an existing map's georeference with the settings and the first geodetic fix, if poses are such."""
    if poses.origin and poses.crs:
        raise ConfigError("set poses.origin or poses.crs, not both")
    asked = Georeference(poses.origin, poses.crs)
    if asked.projected:
        _ = asked._transformer
    if stored is None:
        return asked if asked or fix is None else Georeference(tuple(float(value) for value in fix))
    if asked and asked != stored:
        raise MapError(
            f"the map has {stored}, but the settings ask for {asked}; "
            "change poses.origin or poses.crs to the map's, or use a new map folder"
        )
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
    return stored
