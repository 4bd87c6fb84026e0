"""What lies to the left and the right of a driven way, at each of its stations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from ground_refl_ros.kernels import Array
from ground_refl_ros.roads import curves
from ground_refl_ros.roads.features import BORDER, DASHED, SOLID, Feature
from ground_refl_ros.roads.network import Post

_REACH, _STEP = 20.0, 0.5  # metres
_PARALLEL = 0.87  # a cosine
_WAY_BLUR = 1.5  # stations


@dataclass(frozen=True)
class Crossing:
    """Of a line or a kerb."""

    offset: float  # metres to the left of the way
    post: Post
    faces: int  # 1 for a kerb whose road is to its left, -1 to its right, and 0 for a line


@dataclass(frozen=True)
class Section:
    station: int
    place: Array
    ahead: Array
    crossings: list[Crossing]  # from right to left

    def at(self, offset: float, height: float) -> Array:
        return np.append(self.place[:2] + offset * curves.left_of(self.ahead), height)


class Bounds:
    """All that can bound a lane."""

    def __init__(self, features: Sequence[Feature]) -> None:
        self._features = [one for one in features if one.sure and one.kind in (SOLID, DASHED, BORDER)]
        dense = [curves.resampled(one.points, _STEP) for one in self._features]
        self._pieces = np.vstack([np.zeros((0, 2, 3)), *(np.stack([one[:-1], one[1:]], axis=1) for one in dense)])
        self._owners = np.repeat(np.arange(len(dense)), [len(one) - 1 for one in dense])
        self._along = np.concatenate([[], *(curves.travelled(one)[:-1] for one in dense)])
        self._tree = shapely.STRtree(shapely.linestrings(self._pieces) if dense else [])

    def sections(self, way: Array) -> list[Section]:
        from scipy.ndimage import gaussian_filter1d

        aheads = curves.unit(gaussian_filter1d(curves.tangents(way), _WAY_BLUR, axis=0, mode="nearest"))
        lefts = curves.left_of(aheads)
        rays = shapely.linestrings(way[:, None, :2] + np.array([-_REACH, _REACH])[:, None] * lefts[:, None])
        stations, pieces = self._tree.query(rays, "intersects")
        starts, steps = self._pieces[pieces, 0], np.diff(self._pieces[pieces], axis=1)[:, 0]
        advance = (steps[:, :2] * aheads[stations]).sum(axis=1)
        shares = ((way[stations] - starts)[:, :2] * aheads[stations]).sum(axis=1) / (advance + 1e-12)
        places, lengths = starts + shares[:, None] * steps, np.hypot(*steps[:, :2].T)
        offsets = curves.cross(aheads[stations], places - way[stations])
        fit = (abs(advance) > _PARALLEL * lengths) & (abs(places[:, 2] - way[stations, 2]) < curves.OTHER_LEVEL)

        sections = [Section(index, *own, []) for index, own in enumerate(zip(way, aheads, strict=True))]
        for k in np.flatnonzero(fit)[np.argsort(offsets[fit])]:
            feature = self._features[self._owners[pieces[k]]]
            post = Post(places[k], feature, self._along[pieces[k]] + shares[k] * lengths[k])
            faces = -int(np.sign(advance[k])) if feature.kind == BORDER else 0
            sections[stations[k]].crossings.append(Crossing(offsets[k], post, faces))
        return sections
