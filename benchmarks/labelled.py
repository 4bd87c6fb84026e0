"""Traced features against the model-labelled ones in `labels`.

The labels were read off pictures of the maps, and each `line` was then moved by up to 20 cm onto the brightest ridge.
`town`'s crosswalks were added later. A dashed line is labelled through its gaps.
What is `unsure` may be paint or a kerb, and counts neither way.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

NEAR, NEAR_UNSURE, NEAR_A_BAR, STEP = 0.2, 0.5, 0.6, 0.05  # metres


def read_labels(name, poses):
    """By kind. They move with the drive's `poses`, since a map from the clouds alone need not lie where it did."""
    stored = json.loads((Path(__file__).with_name("labels") / f"{name}.geojson").read_text())
    stamps, then = np.array(stored["way"])[:, 0], np.array(stored["way"])[:, 1:] @ [1, 1j]
    now = np.interp(stamps, poses[:, 0], poses[:, 1:3] @ [1, 1j])
    labels = {kind: [] for kind in ("line", "unsure", "stop", "crosswalk")}
    for feature in stored["features"]:
        points = np.array(feature["geometry"]["coordinates"]) @ [1, 1j]
        leg = abs(points[:, None] - (then[1:] + then[:-1]) / 2).argmin(axis=1)
        moved = now[leg] + (points - then[leg]) * (np.diff(now) / np.diff(then))[leg]
        labels[feature["properties"]["label"]].append(np.column_stack([moved.real, moved.imag]))
    return labels


def _along(lines):
    lines = [shapely.LineString(one[:, :2]) for one in lines]
    return np.concatenate([[], *(shapely.line_interpolate_point(one, np.arange(0, one.length, STEP)) for one in lines)])


def _near(points, lines, metres):
    return shapely.distance(points, shapely.MultiLineString([one[:, :2] for one in lines])) <= metres


@dataclass(frozen=True)
class Score:
    labelled: float  # metres of lane line
    precision: float
    recall: float
    stops: tuple  # found, labelled, false
    crosswalks: tuple

    @classmethod
    def of(cls, labels, lines, stops, crosswalks):
        """Each is a list of arrays of points. A crosswalk's are its outline."""
        ours, true = _along(lines), _along(labels["line"])
        right = _near(ours, labels["line"], NEAR)
        counted = right | ~_near(ours, labels["unsure"], NEAR_UNSURE)
        bars = [[_near(_along([one]), [label], NEAR_A_BAR).mean() > 0.5 for label in labels["stop"]] for one in stops]
        zebras = [
            [shapely.Polygon(one).intersects(shapely.LineString(label)) for label in labels["crosswalk"]]
            for one in crosswalks
        ]
        counts = [_counts(hits, len(labels[kind])) for hits, kind in ((bars, "stop"), (zebras, "crosswalk"))]
        return cls(len(true) * STEP, right.sum() / max(counted.sum(), 1), _near(true, lines, NEAR).mean(), *counts)


def _counts(hits, labelled):
    hits = np.array(hits, bool).reshape(len(hits), labelled)
    return int(hits.any(axis=0).sum()), labelled, int((~hits.any(axis=1)).sum())
