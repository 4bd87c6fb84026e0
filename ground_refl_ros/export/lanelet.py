"""Lane lines as the line strings of a Lanelet2 map, in OSM's XML."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from ground_refl_ros.markings.lanes import DASHED, SOLID, STOP, Line
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.store import files

_TAGS = {
    SOLID: {"type": "line_thin", "subtype": "solid"},
    DASHED: {"type": "line_thin", "subtype": "dashed"},
    STOP: {"type": "stop_line"},
}
_NOWHERE = Georeference((0.0, 0.0, 0.0))  # OSM needs a latitude and a longitude


def write_osm(lines: Sequence[Line], georeference: Georeference, path: Path) -> None:
    files.write_bytes(path, (f"{text}\n".encode() for text in _document(lines, georeference or _NOWHERE)))


def _document(lines: Sequence[Line], georeference: Georeference) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<osm version="0.6" generator="ground_refl_ros">'
    ids = itertools.count(1)
    for line in lines:
        for (x, y, z), (longitude, latitude) in zip(
            line.points, georeference.longitude_latitude(line.points), strict=True
        ):
            tags = _tags({"ele": f"{georeference.ellipsoidal(z):.3f}", "local_x": f"{x:.3f}", "local_y": f"{y:.3f}"})
            yield f'<node id="{next(ids)}" version="1" lat="{latitude:.10f}" lon="{longitude:.10f}">{tags}</node>'
    nodes = itertools.count(1)
    for line in lines:
        members = "".join(f'<nd ref="{next(nodes)}"/>' for _ in line.points)
        yield f'<way id="{next(ids)}" version="1">{members}{_tags(_TAGS[line.kind])}</way>'
    yield "</osm>"


def _tags(tags: dict[str, str]) -> str:
    return "".join(f'<tag k="{name}" v="{value}"/>' for name, value in tags.items())
