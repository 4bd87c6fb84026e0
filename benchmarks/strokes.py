"""Paint against labels: strokes along real paint, and areas that have none."""

import itertools
import json

import numpy as np
from matplotlib.path import Path
from scipy import ndimage


def against_labels(paint, path):
    """The share of the strokes' length with paint within 20 cm, and that of the bare areas that is called paint."""
    distance, hits, bare = ndimage.distance_transform_edt(~(paint.values > 0)) * paint.resolution, [], []
    centres = (np.indices(distance.shape)[::-1].reshape(2, -1).T + 0.5) * paint.resolution + paint.corner
    for feature in json.loads(path.read_text())["features"]:
        corners = np.reshape(feature["geometry"]["coordinates"], (-1, 2))
        if feature["properties"]["label"] == "bare":
            bare.append(paint.values.ravel()[Path(corners).contains_points(centres)])
            continue
        for start, end in itertools.pairwise(corners):
            places = np.linspace(start, end, round(10 * np.hypot(*(end - start))))
            columns, rows = ((places - paint.corner) // paint.resolution).astype(int).T
            hits.append(distance[rows, columns] <= 0.201)
    return np.concatenate(hits).mean(), np.nanmean(np.concatenate(bare))
