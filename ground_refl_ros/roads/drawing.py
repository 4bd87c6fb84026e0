"""How features are shown, in RViz and in the report alike."""

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import ARROW, BORDER, CROSSWALK, DASHED, LANE, SOLID, STOP, Feature

COLOURS = {
    SOLID: "#ffe14d",
    DASHED: "#3fe0ff",
    STOP: "#ff4d4d",
    CROSSWALK: "#5cf07a",
    ARROW: "#ff9f40",
    BORDER: "#f070ff",
    LANE: "#6f9bff",
}
_DASH, _CHEVRONS_APART, _CHEVRON = 1.5, 12.0, 0.7  # metres


def polylines(feature: Feature) -> list[Array]:
    """A dashed line is cut into dashes, and what has a direction gets chevrons."""
    points, length = feature.points, feature.length
    if feature.kind == DASHED:
        return [curves.between(points, start, min(start + _DASH, length)) for start in np.arange(0, length, 2 * _DASH)]
    if feature.kind == ARROW:
        return [points, _chevron(points, length)]
    if feature.kind == LANE:
        return [points, *(_chevron(points, at) for at in np.arange(_CHEVRONS_APART / 3, length, _CHEVRONS_APART))]
    return [points]


def _chevron(points: Array, metres: float) -> Array:
    back, tip = curves.at(points, np.array([metres - _CHEVRON, metres]))
    aside = np.append(curves.left_of(curves.unit(tip - back)), 0) * 0.6 * _CHEVRON
    return np.array([back + aside, tip, back - aside])
