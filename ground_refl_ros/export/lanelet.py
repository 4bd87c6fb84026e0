"""A road as a Lanelet2 map, in OSM's XML. What is doubtful stays out."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import BORDER, CROSSWALK, DASHED, SOLID, STOP, SURE, VIRTUAL
from ground_refl_ros.roads.lanelets import Bound, loose_parts
from ground_refl_ros.roads.reading import RoadFeatures
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.store import files

_TAGS = {
    SOLID: {"type": "line_thin", "subtype": "solid"},
    DASHED: {"type": "line_thin", "subtype": "dashed"},
    STOP: {"type": "stop_line"},
    BORDER: {"type": "road_border"},
    CROSSWALK: {"type": "pedestrian_marking"},
    VIRTUAL: {"type": "virtual"},
}
_LANE = {"subtype": "road", "location": "urban", "one_way": "yes"}
_CROSSWALK = {"subtype": "crosswalk", "location": "urban", "one_way": "no", "participant:pedestrian": "yes"}
_NOWHERE = Georeference((0.0, 0.0, 0.0))  # OSM needs a latitude and a longitude


def write_osm(road: RoadFeatures, georeference: Georeference, path: Path, *, ellipsoidal: bool = True) -> None:
    """`ele` is above the ellipsoid, or else the map's own z."""
    document, lanelets = _Document(), [one for one in road.lanelets if one.confidence >= SURE]
    for feature in loose_parts([one for one in road.seen if one.sure], lanelets):
        if feature.kind == CROSSWALK:
            first, second = feature.points[:2], feature.points[[3, 2]]
            sides = (first, second) if curves.cross(first[1] - first[0], second[0] - first[0]) < 0 else (second, first)
            left, right = (document.line(CROSSWALK, one) for one in sides)
            document.lanelet(left, right, _CROSSWALK, feature.confidence)
        elif feature.kind in _TAGS:
            document.line(feature.kind, feature.points)
    for lanelet in lanelets:
        document.lanelet(document.bound(lanelet.left), document.bound(lanelet.right), _LANE, lanelet.confidence)
    lines = document.text(georeference or _NOWHERE, ellipsoidal=ellipsoidal)
    files.write_bytes(path, (f"{one}\n".encode() for one in lines))


class _Document:
    """Lanelets are neighbours if they share a way, and follow each other if they share their end nodes."""

    def __init__(self) -> None:
        self._ids = itertools.count(1)
        self._nodes: dict[int, Array] = {}
        self._shared: dict[Hashable, int] = {}
        self._ways: list[str] = []
        self._relations: list[str] = []

    def line(self, kind: str, points: Array) -> int:
        return self._way(kind, [self._node(one) for one in curves.simplified(points)])

    def bound(self, bound: Bound) -> int:
        key = frozenset(bound.posts)
        if key not in self._shared:
            points, ends = curves.simplified(bound.points), (bound.posts[0], bound.posts[-1])
            for post in ends:
                if post not in self._shared:
                    self._shared[post] = self._node(post.place)
            nodes = [self._shared[ends[0]], *map(self._node, points[1:-1]), self._shared[ends[1]]]
            self._shared[key] = self._way(bound.kind, nodes)
        return self._shared[key]

    def lanelet(self, left: int, right: int, tags: Mapping[str, str], confidence: float) -> None:
        members = f'<member type="way" ref="{left}" role="left"/><member type="way" ref="{right}" role="right"/>'
        tagged = _tags({"type": "lanelet", **tags, "confidence": f"{confidence:.2f}"})
        self._relations.append(f'<relation id="{next(self._ids)}" version="1">{members}{tagged}</relation>')

    def text(self, georeference: Georeference, *, ellipsoidal: bool) -> Iterator[str]:
        yield '<?xml version="1.0" encoding="UTF-8"?>\n<osm version="0.6" generator="ground_refl_ros">'
        yield '<MetaInfo format_version="1.0.0" map_version="1"/>'
        places = np.array([*self._nodes.values()]).reshape(-1, 3)
        heights = georeference.ellipsoidal(places[:, 2]) if ellipsoidal else places[:, 2]
        rows = np.column_stack([places[:, :2], heights, georeference.longitude_latitude(places)])
        for number, (x, y, height, longitude, latitude) in zip(self._nodes, rows, strict=True):
            tags = _tags({"ele": f"{height:.3f}", "local_x": f"{x:.3f}", "local_y": f"{y:.3f}"})
            yield f'<node id="{number}" version="1" lat="{latitude:.10f}" lon="{longitude:.10f}">{tags}</node>'
        yield from [*self._ways, *self._relations, "</osm>"]

    def _node(self, place: Array) -> int:
        number = next(self._ids)
        self._nodes[number] = place
        return number

    def _way(self, kind: str, nodes: Sequence[int]) -> int:
        number, members = next(self._ids), "".join(f'<nd ref="{one}"/>' for one in nodes)
        self._ways.append(f'<way id="{number}" version="1">{members}{_tags(_TAGS[kind])}</way>')
        return number


def _tags(tags: Mapping[str, str]) -> str:
    return "".join(f'<tag k="{name}" v="{value}"/>' for name, value in tags.items())
