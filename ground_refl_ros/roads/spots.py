"""A tile as spots along whatever may be paint or a kerb. They are all that is kept of it, so maps of any size fit."""

from collections.abc import Callable

import cv2
import numpy as np

from ground_refl_ros.config import Markings
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.markings.ground import Ground
from ground_refl_ros.roads.curves import left_of, pairs_within
from ground_refl_ros.store.mosaic import BORDER, bordered
from ground_refl_ros.store.tiles import Tile

SPOT = np.dtype(
    [
        ("place", "f8", 3),
        ("angle", "f4"),  # radians along it. A kerb has its high side on the left.
        ("kerb", "?"),
        ("step", "f4"),  # metres: a kerb's height, or the step under paint
        ("gutter", "f4"),  # metres by which paint lies in a hollow
        ("width", "f4"),  # metres, at half its rise
        ("contrast", "f4"),  # its rise over its brighter side, as a share of that, up to 3
        ("clarity", "f4"),  # the same in the scatter of the ridges around
        ("room", "f4"),  # the share of a lane's width beside it that has been seen, on its better side
        ("mass", "f4"),  # metres of full brightness across it, which an arrow's head has more of
    ]
)
SPACING = 0.3  # metres
_LEAST_CLARITY, _LEAST_CONTRAST, _LEAST_COVER = 2.0, 0.02, 0.6
# Metres at which a mark needs all of `markings.contrast`. A thinner one shares its cells with the road.
_PLAIN_WIDTH = 0.7
_AROUND = 3.0  # metres over which the road's own level and slope are taken
_FINE = 0.05  # metres between the samples of a profile
_ACROSS, _UNDER = np.arange(-16, 17) * _FINE, np.linspace(-0.45, 0.45, 10)
# What the heights under a spot are fitted with: a level, a slope, a step and a gutter.
_SHAPES = np.array([_UNDER**0, _UNDER, np.clip(_UNDER / 0.3, -0.5, 0.5), abs(_UNDER) / 0.15])
_STEP_AND_GUTTER = np.linalg.pinv(_SHAPES)[:, 2:]
_ROOM = np.linspace(-2.5, 2.5, 20)  # metres across
_KERB_BLUR, _KERB_SLOPE, _KERB_ASIDE = 0.2, 0.035, 0.4  # metres, the least slope at that blur, and metres


def spot_finder(load: Callable[[Key], Tile | None], resolution: float, settings: Markings) -> Callable[[Key], Array]:
    """From a loader of tiles, one of SPOT arrays, for every level."""

    def spots(key: Key) -> Array:
        found, corner = [np.zeros(0, SPOT)], (np.array(key) * TILE - BORDER + 0.5) * resolution
        for depth in range(1 + len(tile.below) if (tile := load(key)) else 0):
            reflectivity, height = (bordered(load, key, layer, depth) for layer in ("reflectivity", "height"))
            some = find_spots(reflectivity, height, resolution, settings)
            some["place"][:, :2] += corner
            found.append(some[(np.floor(some["place"][:, :2] / (TILE * resolution)) == key).all(axis=1)])
        return _thinned(np.concatenate(found))

    return spots


def find_spots(reflectivity: Array, height: Array, resolution: float, settings: Markings) -> Array:
    """Places count from the centre of the first cell."""
    ground = _Ground.of(reflectivity, height, resolution)
    return _thinned(np.concatenate([_paint(ground, settings.contrast), _kerbs(ground)]))


def _thinned(spots: Array) -> Array:
    """Of those that crowd, the earlier stay."""
    kept = np.ones(len(spots), bool)
    pairs = pairs_within(np.column_stack([spots["place"], spots["kerb"]]), 0.7 * SPACING)
    for first, second in pairs[np.argsort(pairs[:, 0], kind="stable")].tolist():
        if kept[first]:
            kept[second] = False
    return spots[kept]


class _Ground(Ground):
    """The unknown is filled in from the nearest cell, so that a rim makes no edge."""

    @classmethod
    def of(cls, reflectivity: Array, height: Array, resolution: float) -> "_Ground":
        from scipy.ndimage import distance_transform_edt

        known = np.isfinite(reflectivity + height)
        nearest = tuple(distance_transform_edt(~known, return_distances=False, return_indices=True))
        image, level = (np.nan_to_num(one[nearest]).astype(np.float32) for one in (reflectivity, height))
        return cls(image, known.astype(np.float32), level, resolution)

    def median(self, image: Array, low: float, high: float) -> Array:
        """Of what is around. Over so large a window OpenCV takes only bytes, which span that range."""
        levels = np.clip(np.rint((image - low) * (255 / (high - low))), 0, 255).astype(np.uint8)
        usual: Array = cv2.medianBlur(levels, min(self.cells(_AROUND), 255)) * np.float32((high - low) / 255) + low
        return usual

    def read(self, image: Array, places: Array) -> Array:
        """At (..., 2) places in metres."""
        from scipy.ndimage import map_coordinates

        cells = np.moveaxis(places[..., ::-1], -1, 0) / self.resolution
        values: Array = map_coordinates(image, cells, order=1, mode="nearest")
        return values

    def crests(self, strength: Array, angle: Array, where: Array) -> tuple[tuple[Array, Array], Array, Array]:
        """The cells, strongest first, that top a ridge along `angle`. Also their places and directions."""
        covered = cv2.blur(self.known, (self.cells(0.5),) * 2) > _LEAST_COVER
        rows, columns = np.nonzero(where & covered)
        places, own = np.column_stack([columns, rows]) * self.resolution, strength[rows, columns]
        ahead = np.column_stack([np.cos(angle[rows, columns]), np.sin(angle[rows, columns])])
        sides = self.read(strength, _beside(places, left_of(ahead), np.array([-1, 1]) * self.resolution))
        order = np.argsort(-own)
        order = order[(own >= sides.max(axis=1))[order]]
        blocks = np.floor(places[order] / (2 * SPACING / 3)) @ [1, 2**20]
        order = order[np.sort(np.unique(blocks, return_index=True)[1])]
        return (rows[order], columns[order]), places[order], ahead[order]


def _beside(places: Array, directions: Array, steps: Array) -> Array:
    """(N, steps, 2)."""
    beside: Array = places[:, None] + steps[..., None] * directions[:, None]
    return beside


def _paint(ground: _Ground, least_contrast: float) -> Array:
    thin, wide = ground.ridges()
    # A wide strip also rises beside a thin line, but not as far as the thin one does on it.
    broad = wide.rise > cv2.dilate(thin.rise, ground.square(0.3))
    rise, level, angle = (
        np.where(broad, getattr(wide, name), getattr(thin, name)) for name in ("rise", "level", "angle")
    )
    clarity = rise / ground.scatter(thin.rise, ground.square(0.5))
    contrast = rise / np.maximum(level - rise, level / 3 + 1e-6)
    # A strip that merely crosses a bright mark rises too, but less than those along it.
    along = rise > 0.5 * cv2.dilate(rise, ground.square(0.5))
    likely = along & (clarity > _LEAST_CLARITY) & (contrast > _LEAST_CONTRAST) & (ground.image > level - 0.7 * rise)
    # Plain road between two dark things, rails say, rises too, but not above the road at large.
    likely &= level > ground.median(ground.image, 0.0, float(ground.image.max()) + 1e-6) + 0.3 * rise
    cells, places, ahead = ground.crests(rise, angle, likely)

    spots, normals = np.zeros(len(places), SPOT), left_of(ahead)
    spots["angle"], spots["contrast"], spots["clarity"] = angle[cells], contrast[cells], clarity[cells]
    shift = _measure_across(ground, places, ahead, spots)
    places = places + shift[:, None] * normals
    level = ground.read(ground.height, _beside(places, normals, _UNDER))
    spots["step"], spots["gutter"] = (level @ _STEP_AND_GUTTER).T
    seen = ground.read(ground.known, _beside(places, normals, _ROOM))
    spots["room"] = np.maximum(*(side.mean(axis=1) for side in np.split(seen, 2, axis=1)))
    spots["place"] = np.column_stack([places, ground.read(cv2.blur(ground.height, (3, 3)), places)])
    bright: Array = spots[spots["contrast"] * _PLAIN_WIDTH > least_contrast * spots["width"]]
    return bright


def _measure_across(ground: _Ground, places: Array, ahead: Array, spots: Array) -> Array:
    """Fills in what a spot's profile says. Returns the metres by which its middle lies to the left."""
    across, middle = _beside(places, left_of(ahead), _ACROSS), len(_ACROSS) // 2
    profile = np.mean([ground.read(ground.image, across + step * ahead[:, None]) for step in (-0.2, 0, 0.2)], axis=0)
    top = profile[:, middle - 1 : middle + 2].max(axis=1)
    falls = [
        np.maximum.accumulate(top[:, None] - side, axis=1) for side in (profile[:, middle:], profile[:, middle::-1])
    ]
    half = np.minimum(falls[0], falls[1])[:, -4:-3] / 2
    reaches = [_FINE * np.clip((half - fall[:, :-1]) / (np.diff(fall) + 1e-9), 0, 1).sum(axis=1) for fall in falls]
    spots["width"] = np.maximum(reaches[0] + reaches[1], ground.resolution)
    spots["mass"] = _FINE * np.maximum(profile - np.quantile(profile, 0.25, axis=1)[:, None], 0).sum(axis=1)
    shift: Array = np.clip((reaches[0] - reaches[1]) / 2, -2 * _FINE, 2 * _FINE)
    return shift


def _kerbs(ground: _Ground) -> Array:
    """Where the ground is steeper than the road at large."""
    height = cv2.GaussianBlur(cv2.medianBlur(ground.height, 5), (0, 0), _KERB_BLUR / ground.resolution)
    north, east = (one - ground.median(one, -0.25, 0.25) for one in np.gradient(height, ground.resolution))
    slope, angle = np.hypot(east, north), np.arctan2(-east, north)
    cells, places, ahead = ground.crests(slope, angle, slope > _KERB_SLOPE)
    beyond, low, high, behind = ground.read(
        height, _beside(places, left_of(ahead), np.array([-2, -1, 1, 2]) * _KERB_ASIDE)
    ).T
    spots = np.zeros(len(places), SPOT)
    spots["place"], spots["angle"], spots["kerb"] = np.column_stack([places, low]), angle[cells], True
    spots["step"], spots["width"] = np.minimum(high - low, behind - beyond), SPACING  # Bright paint is a hump.
    return spots[(spots["step"] > 0.01) & (spots["step"] < 0.5)]
