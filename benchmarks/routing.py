"""An .osm file as the Lanelet2 library reads it."""

import lanelet2
import numpy as np
from lanelet2.core import BasicPoint2d
from scipy.spatial import KDTree

from ground_refl_ros.simulation.road import LANE, lap_length, to_world


def points(line):
    return np.array([(one.x, one.y, one.z) for one in line])


class Planner:
    def __init__(self, path, origin=()):
        projector = lanelet2.projection.LocalCartesianProjector(lanelet2.io.Origin(*(origin or (0.0, 0.0, 0.0))))
        self.map, errors = lanelet2.io.loadRobust(str(path), projector)
        rules = lanelet2.traffic_rules
        self.graph = lanelet2.routing.RoutingGraph(
            self.map, rules.create(rules.Locations.Germany, rules.Participants.Vehicle)
        )
        if errors := [*errors, *self.graph.checkValidity(False)]:
            raise ValueError(errors)

    def lanelets(self, subtype="road"):
        return [one for one in self.map.laneletLayer if one.attributes["subtype"] == subtype]

    def lines(self, kind):
        return [points(one) for one in self.map.lineStringLayer if one.attributes["type"] == kind]

    def at(self, x, y):
        """None if no lane is there."""
        return next((one for one in self.lanelets() if lanelet2.geometry.inside(one, BasicPoint2d(x, y))), None)

    def route(self, start, end):
        """The lanelets from one place to another. Empty if there is no way."""
        first, last = self.at(*start), self.at(*end)
        return list((first and last and self.graph.shortestPath(first, last)) or ())


def round_the_block(path, road):
    """The metres of the route from the survey's lane back to itself, and their RMS from that lane's middle."""
    planner, along = Planner(path), np.arange(0, lap_length(road), 0.01)
    middle = np.transpose(to_world(road, along, np.full_like(along, -LANE / 2))[:2])
    first = planner.at(*middle[500])
    (second,) = planner.graph.following(first)
    lap = list(planner.graph.shortestPath(second, first, 0, False))
    centre = np.vstack([points(one.centerline)[:, :2] for one in lap])
    steps = np.append(0, np.cumsum(np.hypot(*np.diff(centre, axis=0).T)))
    even = np.column_stack([np.interp(np.arange(0, steps[-1], 0.1), steps, column) for column in centre.T])
    return steps[-1], np.sqrt(np.mean(KDTree(middle).query(even)[0] ** 2))
