"""GeoJSON: longitude and latitude if the map is georeferenced, else its own metres."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.features import shapes

from ground_refl_ros.export.geotiff import box_transform
from ground_refl_ros.export.layer import Box, Layer
from ground_refl_ros.kernels import Array
from ground_refl_ros.roads.features import Feature
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.store import files


def write_areas(layer: Layer, path: Path, kinds: Sequence[str] = ()) -> None:
    """Polygons round the cells that are above 0. An area is cut at a tile's edge. `kinds` name the values from 1 up."""
    _write(_polygons(layer, kinds), path)


def write_lines(lines: Iterable[Feature], georeference: Georeference, path: Path) -> None:
    def feature(line: Feature) -> dict[str, Any]:
        places = _placed(line.points, georeference)
        return _feature("LineString", places, kind=line.kind, confidence=round(line.confidence, 2))

    _write(map(feature, lines), path)


def _write(features: Iterable[dict[str, Any]], path: Path) -> None:
    def document() -> Iterator[bytes]:
        yield b'{"type": "FeatureCollection", "features": ['
        for index, feature in enumerate(features):
            yield b",\n"[not index :] + json.dumps(feature).encode()
        yield b"\n]}\n"

    files.write_bytes(path, document())


def _feature(shape: str, coordinates: Any, **properties: Any) -> dict[str, Any]:
    return {"type": "Feature", "properties": properties, "geometry": {"type": shape, "coordinates": coordinates}}


def _placed(points: Array, georeference: Georeference) -> Any:
    """From x and y, and perhaps z."""
    if not georeference:
        return points.round(3).tolist()
    heights = georeference.ellipsoidal(points[:, 2:]).round(3)
    return np.column_stack([georeference.longitude_latitude(points).round(9), heights]).tolist()


def _polygons(layer: Layer, kinds: Sequence[str]) -> Iterator[dict[str, Any]]:
    whole, georeference = layer.box, layer.folder.description.georeference
    for key in filter(whole.touches, layer.keys):
        tile = Box.of_tiles([key])
        box = Box(
            max(tile.left, whole.left),
            max(tile.bottom, whole.bottom),
            min(tile.right, whole.right),
            min(tile.top, whole.top),
        )
        cells = np.ascontiguousarray(np.nan_to_num(layer.part(box, [key]).values[::-1]), np.uint8)
        for geometry, value in shapes(cells, cells > 0, transform=box_transform(box, layer.folder.resolution)):
            rings, area = [], 0.0
            for index, ring in enumerate(map(np.array, geometry["coordinates"])):
                x, y = (ring - ring[0]).T
                signed = (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
                area += abs(signed) * (-1 if index else 1)
                wound = ring if (signed > 0) == (index == 0) else ring[::-1]  # anticlockwise outside, clockwise holes
                rings.append(_placed(wound, georeference))
            yield _feature("Polygon", rings, area=round(area, 4), **({"kind": kinds[int(value) - 1]} if kinds else {}))
