"""A live drive's way, as it grows by stretches that are each mended alone. What is before a seam stays where it is."""

from dataclasses import replace

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.fitting import level_fit
from ground_refl_ros.refinement import site_graph
from ground_refl_ros.refinement.ways import NODE, Way
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.site import Link

HELD = 2 * NODE  # seconds past a seam that keep their placement, so that the piece before it is not made again
_COMPARED = np.linspace(-2.0, 1.0, 31)  # seconds about a seam, over which both sides say where the vehicle was


def joined(old: Way, new: Way, seam: float) -> Way:
    """The new stretch, placed to go on from the old one's own poses, and then to ease back onto its own."""
    first, last = max(old.rows[0, 0], new.rows[0, 0]), min(old.rows[-1, 0], new.rows[-1, 0])
    times = (seam + _COMPARED).clip(min(first, last), last)
    theirs = old.own(times)
    new = replace(new, rows=_from(new.rows, seam - NODE)) if first > last else new
    if not len(new.accuracy):
        ours = new.own(times)
        frame = level_fit(ours.position, theirs.position, np.ones(len(times)), theirs.heading() - ours.heading())
        new = replace(new, placement=Placement(frame))
    elif first > last or new.reframed(times, theirs) is not new:  # Its poses say where it is, and nothing else does.
        return new
    offset = new.unbent(times).offset_to(theirs).mean(axis=0)
    new = replace(new, rows=_from(new.rows, seam - NODE))
    start = replace(new, placement=replace(new.placement, bends=np.append(seam, offset)[None]))
    return site_graph.lay_on(start, None, held=True).settled(new)


def extended(old: Way, new: Way, seam: float) -> Way:
    """The whole drive, with the new stretch's poses as it is placed for its own."""
    rows = new.rows[new.rows[:, 0] >= seam]
    rows = np.column_stack([rows[:, 0], new.placed(rows[:, 0]).columns()])
    accuracy = np.vstack([old.accuracy[old.accuracy[:, 0] < seam], new.accuracy[new.accuracy[:, 0] >= seam]])
    placement = replace(old.placement, bends=old.placement.bends[old.placement.bends[:, 0] < seam + HELD])
    return Way(
        np.vstack([old.rows[old.rows[:, 0] < seam], rows]), placement, accuracy if len(old.accuracy) else old.accuracy
    )


def laid(way: Way, since: float, link: Link | None = None) -> Way:
    """Bent from that time on, through the matches on the map if there are any. From -inf, its start may move too."""
    tail = replace(way, rows=_from(way.rows, since))
    first, bends = tail.rows[0, 0], way.placement.bends
    if link and (link := replace(link, rows=link.rows[link.times[0] > first])).rows.size:
        found = Pose(np.concatenate([tail.poses.matrix[:1], site_graph.found_poses(link, {}).matrix]))
        start = tail.bent_through(np.append(first, link.times[0]), found)
        solved = site_graph.lay_on(start, link, held=since > -np.inf)
    elif way.placement.offsets(tail.nodes).any():
        solved = site_graph.lay_on(tail, None, held=True)
    else:
        return way
    later = solved.settled(tail).placement.bends
    bends = np.vstack([bends[bends[:, 0] < first], later[later[:, 0] >= first]])
    return replace(way, placement=replace(way.placement, bends=bends))


def _from(rows: Array, time: float) -> Array:
    """At least two."""
    return rows[min(np.searchsorted(rows[:, 0], time), len(rows) - 2) :]
