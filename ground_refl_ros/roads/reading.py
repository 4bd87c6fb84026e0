"""All the spots of a map, read as a road. What is plainest is taken out first, and lane lines are what remains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves, lines, marks
from ground_refl_ros.roads.features import KINDS, WORTH_SHOWING, Feature
from ground_refl_ros.roads.lanelets import Lanelet, lanelets_of
from ground_refl_ros.roads.lanes import add_lanes
from ground_refl_ros.roads.network import Network
from ground_refl_ros.roads.passages import add_passages
from ground_refl_ros.roads.sections import Bounds
from ground_refl_ros.roads.spots import SPOT
from ground_refl_ros.roads.strokes import strokes_of
from ground_refl_ros.roads.surface import Surface

_MARKED = 6.0  # the clarity of a stroke that is more than grain


@dataclass(frozen=True)
class RoadFeatures:
    seen: list[Feature]  # paint and kerbs
    lanelets: list[Lanelet]

    @cached_property
    def features(self) -> list[Feature]:
        """With the lanes' middles, and with only the vertices that each needs."""
        every = [*self.seen, *(one.lane for one in self.lanelets)]
        return [replace(one, points=curves.simplified(one.points)) for one in every]

    def to_json(self) -> dict[str, dict[str, float]]:
        """For each kind that is there: how many are sure, their metres, and how many are not."""
        kinds = {kind: [one for one in self.features if one.kind == kind] for kind in KINDS}
        return {kind: _counted(some) for kind, some in kinds.items() if some}


def _counted(features: Sequence[Feature]) -> dict[str, float]:
    sure = [one.length for one in features if one.sure]
    return {"count": len(sure), "metres": round(sum(sure), 1), "doubtful": len(features) - len(sure)}


def read_road(tiles: Sequence[Array], ways: Sequence[Array]) -> RoadFeatures:
    """From each tile's spots, and the ways that were driven, on the ground."""
    seen = [one for one in _seen(np.concatenate([np.zeros(0, SPOT), *tiles]), ways) if one.confidence >= WORTH_SHOWING]
    network, bounds = Network(), Bounds(seen)
    sections = [bounds.sections(way) for way in ways]
    add_lanes(network, sections, seen)
    for along_a_way in sections:
        add_passages(network, along_a_way)
    return RoadFeatures(seen, list(lanelets_of(network)))


def _seen(spots: Array, ways: Sequence[Array]) -> list[Feature]:
    surface, ridges = Surface(spots, ways), strokes_of(spots[~spots["kerb"]])
    zebras, strokes = marks.stripes([one for one in ridges if one.usual("clarity") > _MARKED])
    crosswalks = marks.Crosswalks(zebras)
    strokes = [one for one in strokes if surface.drivable(one.points).mean() > 0.5 and not crosswalks.holds(one)]

    kerbs = [one.points for one in surface.kerbs]
    across, along = marks.athwart(strokes, ridges, [*kerbs, *ways], crosswalks)
    along = lines.unrivalled([one for one in along if lines.paintlike(one) > WORTH_SHOWING])
    edged = marks.edged_crosswalks([one for one in across if not crosswalks.edged_by(one)])
    bounds = [*(one.points for one in along), *kerbs]
    stops = marks.stop_lines(across, bounds, marks.Crosswalks([*zebras, *edged]), surface.ways)

    arrows, along = marks.arrows(along)
    traced = lines.lane_lines(along, [one.points for one in (*zebras, *edged, *stops) if one.sure])
    return [*traced, *stops, *zebras, *edged, *arrows, *surface.kerbs]
