"""One graph of drives. Each keeps its shape. Its poses say roughly where it is, and links and pins exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.pose_graph import PoseGraph
from ground_refl_ros.refinement.ways import Way
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.store.site import Link

Ways = Mapping[str, Way]

# Standard deviations, in metres and radians.
_SHAPE = np.array([0.009] * 3 + [2.2e-4] * 3)  # of a drive's motion over one second
_ADRIFT = 3.0  # times that, and times the tilt's squared, where no poses held the odometry
_TILT, _HEADING = 0.002, 0.01  # of its own poses
_LINK_HEIGHT, _LINK_TILT = 0.02, 0.003
_FIRST, _ANYWHERE = np.repeat([1.0, 0.01], 3), np.repeat([100.0, 1.0], 3)  # of a start that nothing else holds
_HELD = np.repeat([1e-4, 1e-5], 3)
_PERSISTENCE = 10.0  # seconds over which the poses' error is one and the same
_FIRM, _LEAST_ACROSS = 0.2, 0.2  # the same across the way of a drive that is being added; and its least sigma
_ROUGH = 0.5  # metres: until the links are vetted, no poses are trusted more
_SIGMAS, _FALSE = 3.0, 8.0  # by which poses may be off; by which a match is false
_SLACK, _MOST_STRAIN = 0.7, 3.0  # sigmas by which a link may be missed; the most that a shape is loosened in one round
_ROUNDS, _SETTLED = 3, 1.2


@dataclass(frozen=True)
class Pin:
    """A point that is fixed to a node of a drive, and belongs at a place."""

    drive: str
    node: int
    lever: Array  # (3,) in the body's axes
    target: Array  # (3,) with NaN for a height that is not known
    sigma: float

    def place(self, ways: Ways) -> Array:
        return ways[self.drive].poses[self.node].apply(self.lever)


@dataclass(frozen=True)
class _Trust:
    """In one drive."""

    sigmas: Array  # (N, 3) of its poses at the nodes: along the way, across it and in height
    shape: float  # times the usual error of a drive's motion
    held: bool = False  # whether its first node stays where it is

    @classmethod
    def stated(cls, way: Way, least: float = 0.0) -> "_Trust":
        if not len(way.accuracy):
            return cls(np.full((len(way.nodes), 3), np.inf), _ADRIFT)
        sigmas = [np.interp(way.nodes, way.accuracy[:, 0], way.accuracy[:, column]) for column in (1, 1, 2)]
        return cls(np.maximum(np.transpose(sigmas), least), 1.0)

    def excess(self, way: Way) -> Array:
        """(3,) times by which its poses are further off than that allows, or 1."""
        x, y, z = way.placement.offsets(way.nodes)[:, :3].T
        off = np.column_stack([np.hypot(x, y), np.hypot(x, y), abs(z)])
        excess: Array = np.maximum((off / self.sigmas).max(axis=0) / _SIGMAS, 1)
        return excess


def found_poses(link: Link, ways: Ways) -> Pose:
    """Where the link puts its drive, as the other now lies."""
    seen = Pose.from_columns(link.rows[:, 2:9])
    return ways[link.other].placed(link.times[1]).compose(seen) if link.other else seen


def vet(ways: Ways, links: Sequence[Link]) -> tuple[dict[str, Way], list[Link], list[Link]]:
    """The drives, roughly placed; the links less their false matches; and the links that are mostly false.

    Shapes are as loose here as links may later make them, so that a poor shape does not pass for a false match.
    """
    placed = dict(ways)
    for drive, way in ways.items():
        if own := [one for one in links if one.drive == drive and one.other != drive]:
            found = Pose(np.concatenate([found_poses(one, placed).matrix for one in own]))
            framed = way.reframed(np.concatenate([one.times[0] for one in own]), found)
            placed[drive] = framed if len(framed.accuracy) == len(way.accuracy) else way  # Only its datum may change.
    stated = {drive: _Trust.stated(way, _ROUGH) for drive, way in placed.items()}
    rough = {drive: replace(one, shape=one.shape * _MOST_STRAIN**2) for drive, one in stated.items()}
    placed, true, false = _solve(placed, rough, links, (), "Cauchy"), [], []
    for link in links:
        fits = np.linalg.norm(_errors(link, placed), axis=1) < _FALSE
        if fits.mean() >= 0.5:
            true.append(replace(link, rows=link.rows[fits]))
        else:
            false.append(link)
    return placed, true, false


def place(ways: Ways, links: Sequence[Link], pins: Sequence[Pin] = ()) -> dict[str, Way]:
    """All links are taken as true. Poses that turn out further off than they state are trusted that much less."""
    return _settle(ways, {drive: _Trust.stated(way) for drive, way in ways.items()}, links, pins, doubting=True)


def lay_on(way: Way, link: Link | None, *, held: bool = False) -> Way:
    """One drive through its matches on a map that stays as it is. Beyond them it eases back onto its own poses.

    For that they are held firmly across the way, as far as they are seen to be off. Held less, a slight turn at a
    short overlap would swing the far end by metres, and each further drive by more.

    If `held`, it starts where it now does.
    """
    offsets = way.placement.offsets(way.nodes[:1])[:, :3]
    if link:
        offsets = found_poses(link, {}).position - way.unbent(link.times[0]).position
    seen, drive = np.median(np.linalg.norm(offsets, axis=1)), link.drive if link else "drive"
    trust = replace(_Trust.stated(way, max(seen, _ROUGH)), held=held)
    if len(way.accuracy):
        trust.sigmas[:, 1] = max(seen, _LEAST_ACROSS) * np.sqrt(_FIRM / _PERSISTENCE)
    return _settle({drive: way}, {drive: trust}, [link] if link else [], (), doubting=False)[drive]


def _settle(
    ways: Ways, trust: Mapping[str, _Trust], links: Sequence[Link], pins: Sequence[Pin], *, doubting: bool
) -> dict[str, Way]:
    """Where links are missed, the drives' shapes differ more than is usual, and are loosened."""
    placed = dict(ways)
    for _ in range(_ROUNDS):
        placed, strains = _solve(placed, trust, links, pins, ""), dict.fromkeys([*ways, ""], 1.0)
        for link in links:
            strain = np.quantile(np.linalg.norm(_errors(link, placed)[:, :3], axis=1), 0.9) / _SLACK
            for drive in (link.drive, link.other):
                strains[drive] = np.clip(strain, strains[drive], _MOST_STRAIN)
        excess = {drive: trust[drive].excess(way) if doubting else np.ones(3) for drive, way in placed.items()}
        if max(*strains.values(), *(one.max() for one in excess.values())) < _SETTLED:
            break
        trust = {
            drive: replace(one, sigmas=one.sigmas * excess[drive], shape=one.shape * strains[drive])
            for drive, one in trust.items()
        }
    return placed


def _errors(link: Link, ways: Ways) -> Array:
    """(N, 6) in standard deviations."""
    errors: Array = IDENTITY.offset_to(found_poses(link, ways).between(ways[link.drive].placed(link.times[0])))
    return errors / _link_sigmas(link)


def _link_sigmas(link: Link) -> Array:
    x, y, heading = link.rows[:, 9:].T
    return np.column_stack(np.broadcast_arrays(x, y, _LINK_HEIGHT, _LINK_TILT, _LINK_TILT, heading))


def _solve(
    ways: Ways, trust: Mapping[str, _Trust], links: Sequence[Link], pins: Sequence[Pin], loss: str
) -> dict[str, Way]:
    graph = PoseGraph(Pose(np.concatenate([way.poses.matrix for way in ways.values()])))
    firsts = dict(zip(ways, np.cumsum([0, *(len(way.nodes) for way in ways.values())]).tolist(), strict=False))
    for drive, way in ways.items():
        _add_way(graph, firsts[drive], way, trust[drive])
    for link in links:
        _add_link(graph, firsts, ways, link, loss)
    for pin in pins:
        _add_pin(graph, firsts[pin.drive] + pin.node, ways[pin.drive].poses[pin.node], pin)
    solved = graph.solve()
    return {
        drive: way.bent_through(way.nodes, solved[firsts[drive] :][: len(way.nodes)]) for drive, way in ways.items()
    }


def _add_way(graph: PoseGraph, first: int, way: Way, trust: _Trust) -> None:
    own, seconds, adrift = way.unbent(way.nodes), np.diff(way.nodes), not len(way.accuracy)
    moves = own[:-1].between(own[1:])
    for key, step in enumerate(seconds):
        sigma = _SHAPE * np.sqrt(max(step, 0.01)) * trust.shape
        graph.move((first + key, first + key + 1), moves[key], np.diag(1 / sigma), "")
    turns = [_TILT * _ADRIFT**2] * 2 + [np.inf] if adrift else [_TILT, _TILT, _HEADING]
    shares = np.sqrt(np.minimum(np.append(seconds, 0) / _PERSISTENCE, 1))
    for key, sigmas in enumerate(trust.sigmas):
        # With no say in the place, the prior stands where the node does, so that only its tilt differs.
        pose = _levelled_as(way.poses[key], own[key]) if adrift else own[key]
        weights = shares[key] / np.array([*sigmas, *turns])
        graph.place(first + key, pose, np.diag(weights), "")
    unmoved = np.array_equal(way.placement.frame.matrix, IDENTITY.matrix)
    start = _HELD if trust.held else _FIRST if adrift and unmoved and not first else _ANYWHERE
    graph.place(first, way.poses[0], np.diag(1 / start), "")


def _levelled_as(pose: Pose, other: Pose) -> Pose:
    return pose.levelled().compose(other.levelled().between(other))


def _add_link(graph: PoseGraph, firsts: Mapping[str, int], ways: Ways, link: Link, loss: str) -> None:
    """Each match is carried to the nearest nodes."""
    way, sigmas = ways[link.drive], _link_sigmas(link)
    nodes = way.node_at(link.times[0])
    seen = Pose.from_columns(link.rows[:, 2:9]).compose(way.own(link.times[0]).between(way.own(way.nodes[nodes])))
    keys = (firsts[link.drive] + nodes).tolist()
    if not link.other:
        for k, key in enumerate(keys):
            graph.place(key, seen[k], np.diag(1 / sigmas[k]), loss)
        return
    other = ways[link.other]
    theirs = other.node_at(link.times[1])
    seen = other.own(other.nodes[theirs]).between(other.own(link.times[1])).compose(seen)
    for k, key in enumerate(keys):
        graph.move((firsts[link.other] + int(theirs[k]), key), seen[k], np.diag(1 / sigmas[k]), loss)


def _add_pin(graph: PoseGraph, key: int, pose: Pose, pin: Pin) -> None:
    gap = pin.target - pose.apply(pin.lever)
    slopes = pose.rotation @ np.hstack([np.eye(3), np.cross(np.eye(3), pin.lever).T])
    whitening = np.vstack([slopes * np.isfinite(gap)[:, None] / pin.sigma, np.zeros((3, 6))])
    graph.place(key, Pose.of(pose.position + np.nan_to_num(gap), pose.rotation), whitening, "")
