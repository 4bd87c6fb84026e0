"""Paint as GeoJSON polygons."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rasterio.features import shapes

from ground_refl_ros.export.geotiff import tile_transform
from ground_refl_ros.export.layer import Layer
from ground_refl_ros.store import files


def write_geojson(paint: Layer, path: Path) -> None:
    """Longitude and latitude if the map is georeferenced, else its own metres. A mark is cut at a tile's edge."""
    files.write_bytes(path, (text.encode() for text in _document(paint)))


def _document(paint: Layer) -> Iterator[str]:
    georeference, separator = paint.folder.description.georeference, "\n"
    yield '{"type": "FeatureCollection", "features": ['
    for key in paint.keys:
        if (values := paint.load(key)) is None:
            continue
        mask, grid = np.ascontiguousarray(values[::-1] > 0), tile_transform(key, paint.folder.resolution)
        for geometry, _ in shapes(mask.view(np.uint8), mask, transform=grid):
            rings, area = [], 0.0
            for index, ring in enumerate(map(np.array, geometry["coordinates"])):
                x, y = (ring - ring[0]).T
                signed = (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
                area += abs(signed) * (-1 if index else 1)
                wound = ring if (signed > 0) == (index == 0) else ring[::-1]  # anticlockwise outside, clockwise holes
                rings.append(
                    (georeference.longitude_latitude(wound).round(9) if georeference else wound.round(3)).tolist()
                )
            feature = {
                "type": "Feature",
                "properties": {"area": round(area, 4)},
                "geometry": {"type": "Polygon", "coordinates": rings},
            }
            yield separator + json.dumps(feature)
            separator = ",\n"
    yield "\n]}\n"
