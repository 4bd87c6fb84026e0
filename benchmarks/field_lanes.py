"""What goes into the .osm file of four real drives, against their labels: `field_lanes.py FOLDER [DRIVE...]`.

Each is mapped as it was published, with no settings. The reports go into benchmarks/out/field.
"""

import json
import sys
from pathlib import Path

import numpy as np

import common
from field import command, mapped
from field_drives import find_drives
from labelled import Score, read_labels
from routing import Planner, points

DRIVES = ("avenue", "town", "ramp", "pittsburgh")


def row(name, recording):
    path, osm = mapped(recording).path, common.SCRATCH / f"{name}.osm"
    command("lanes", path, "--out", osm).check_returncode()
    command("report", path, "--out", common.OUT / "field" / f"{name}.html").check_returncode()
    planner, poses = (
        Planner(osm, json.loads((path / "map.json").read_text())["origin"]),
        np.loadtxt(next(path.glob("poses/*"))),
    )
    crosswalks = [
        np.vstack([points(one.leftBound), points(one.rightBound)[::-1]]) for one in planner.lanelets("crosswalk")
    ]
    score = Score.of(read_labels(name, poses), planner.lines("line_thin"), planner.lines("stop_line"), crosswalks)
    inside = [np.hypot(*(poses[:, 1:3] - poses[end, 1:3]).T) > 2 for end in (0, -1)]
    route = planner.route(*poses[inside[0] & inside[1]][[0, -1], 1:3])
    counts = ("{} of {}, and {} false".format(*one) for one in (score.stops, score.crosswalks))
    lines = f"{score.labelled:.0f}", f"{score.precision:.0%}", f"{score.recall:.0%}"
    return [f"`{name}`", *lines, *counts, f"{len(route)} lanelets" if route else "none"]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    names = sys.argv[2:] or DRIVES
    recordings = {one.name: one.folder for one in find_drives(Path(sys.argv[1]), names)}
    recordings |= {"town": common.real_bag("town")} if common.REAL and "town" in names else {}
    header = ["Drive", "Labelled, m", "Precision", "Recall", "Stop lines", "Crosswalks", "Route from end to end"]
    common.table("Real", header, [row(name, recordings[name]) for name in names if name in recordings])
