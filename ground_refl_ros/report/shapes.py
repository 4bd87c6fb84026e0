"""What the page draws as lines and dots, as plain data. Places are x and y in the map."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely

from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.sharpness import Agreement
from ground_refl_ros.roads import drawing
from ground_refl_ros.roads.features import DASHED, Feature
from ground_refl_ros.roads.ways import read_track, track_of, unbroken
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.store.returns import GIVEN, OWN, own_poses

_TOLERANCE = 0.02  # metres
_DOTS_APART = 20.0  # metres
_DEGREE = 3  # of the polynomial that stands in for the projection, which leaves millimetres over a region


def _places(points: Array) -> Any:
    return points[:, :2].round(2).tolist()


def lanes(features: Iterable[Feature]) -> list[dict[str, Any]]:
    """The page dashes a line by itself."""
    return [
        {
            "kind": one.kind,
            "confidence": round(one.confidence, 2),
            "sure": one.sure,
            "lines": [_places(line) for line in ([one.points] if one.kind == DASHED else drawing.polylines(one))],
        }
        for one in features
    ]


def ways(folder: MapFolder, drive: str, record: DriveRecord) -> dict[str, Any]:
    """As placed, and as given where that is in the map's frame."""
    placed = track_of(folder, drive)
    stored = [path for name in (GIVEN, OWN) if (path := folder.returns_path(drive) / name).exists()]
    if stored:
        given = read_track(stored[0])
    elif record.placement:
        given = own_poses(folder, drive)[:, 1:4]
    else:
        given = placed
    return {"placed": _stretches(placed), "given": _stretches(given) if record.framed else []}


def _stretches(track: Array) -> list[Any]:
    lines = (shapely.LineString(one[:, :2]).simplify(_TOLERANCE, preserve_topology=False) for one in unbroken(track))
    return [_places(shapely.get_coordinates(one)) for one in lines]


def sharpness(agreements: Iterable[Agreement]) -> list[list[Any]]:
    """x, y, the sharpness and what was compared: the worst in each square."""
    worst = {}
    for one in sorted((one for one in agreements if one.telling), key=lambda one: -one.sharpness):
        row = [round(one.x, 1), round(one.y, 1), round(min(max(one.sharpness, 0.0), 1.0), 2), one.between]
        worst[one.x // _DOTS_APART, one.y // _DOTS_APART] = row
    return list(worst.values())


def globe(georeference: Georeference, extent: Sequence[float]) -> list[list[float]] | None:
    """Rows of i, j, and the longitude's and the latitude's factor of u**i v**j, where u and v span the extent."""
    if not georeference:
        return None
    u, v = np.indices((9, 9)).reshape(2, -1) / 8
    places = np.column_stack([u, v]) * np.subtract(extent[2:], extent[:2]) + extent[:2]
    degrees = georeference.longitude_latitude(places)
    if not np.isfinite(degrees).all():
        return None
    degrees[:, 0] = degrees[0, 0] + (degrees[:, 0] - degrees[0, 0] + 180) % 360 - 180
    powers = [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
    factors = np.linalg.lstsq(np.column_stack([u**i * v**j for i, j in powers]), degrees, rcond=None)[0]
    return [[*power, *own] for power, own in zip(powers, factors.tolist(), strict=True)]
