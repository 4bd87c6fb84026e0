"""Paint is what is narrow and clearly brighter than the road on both sides of it."""

from collections.abc import Callable

import cv2
import numpy as np

from ground_refl_ros.config import Markings
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.markings.ground import NOISE_WINDOW, Ground
from ground_refl_ros.markings.ridges import Ridges, profiles
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.mosaic import BORDER, bordered
from ground_refl_ros.store.tiles import HIGHEST, LAYERS, Tile

_WIDEST_LINE, _WIDEST = 0.5, 0.9  # metres: a lane line with its blur; a stop line or a crossing's bar
_LIKELY, _SURE = 1, 3
_SURE_SHARE, _SURE_CELLS = 0.2, 4  # of a mark
_THIN_CONTRAST, _WIDE_CONTRAST = 0.5, 2.0  # of `markings.contrast`. A thin line shares its cells with the road.
_ROAD_WINDOW = 4.0  # metres
_STRONG = 5.5  # times the local scatter of ridges, to begin a mark
_WEAK = 0.65  # of what it takes to begin a mark, to go on with it
_SLIM, _ABOVE_ROAD = 0.6, 0.6  # shares of a strip's rise
_EDGE, _CRISP = 0.2, 0.6  # metres in which a wide mark falls by that share of all its fall
_SIGNIFICANT = 1.3  # in a cell's own error
_KERB, _KERB_ASIDE = 0.05, 0.3  # metres of step, between places that far to either side
_ROUGH, _LEAST_COVER = 0.03, 0.65  # metres of scatter in height, and the share of the cells around that are known
_SHORTEST = 0.55  # metres
_HALF = 0.48  # of the brightest cell beside it, at which paint covers about half of a cell
_FLANK = 0.36  # of the crest, so that grain beside a mark is not taken for its edge
_FILLING = 0.25  # metres from a ridge to which its mark may reach


def extract(
    reflectivity: Array, height: Array, resolution: float, settings: Markings, confidence: Array | None = None
) -> Array:
    """A boolean image of the paint. `confidence` is the reflectivity's inverse variance, where that is known."""
    seen = np.isfinite(reflectivity)
    ground = Ground(np.nan_to_num(reflectivity), seen.astype(np.float32), np.nan_to_num(height), resolution)
    filled = (np.where(seen, one, ground.mean(one, ground.known, _WIDEST)) for one in (ground.image, ground.height))
    ground = Ground(next(filled), ground.known, next(filled), resolution)
    judge = _Judge(ground, settings, confidence)
    thin, wide = judge.thin_crests(), judge.wide_crests()
    marks = _marks(thin | wide, resolution)
    paint: Array = _filled_out(ground, marks & (thin > 0), _WIDEST_LINE) | _filled_out(
        ground, marks & (wide > 0), _WIDEST
    )
    return paint


class _Judge:
    """Finds the middles of marks: LIKELY, or SURE. Each cell is judged alone, so a kerb spoils only a line's end."""

    def __init__(self, ground: Ground, settings: Markings, confidence: Array | None) -> None:
        self._ground, self._road, self._usable = ground, _road_level(ground), _is_road(ground)
        self._thin, self._wide = ground.ridges()
        self._contrast, self._noise = (
            settings.contrast * self._road,
            _STRONG * ground.scatter(self._thin.rise, ground.disc(0.7)),
        )
        if confidence is not None:
            sure = np.maximum(ground.mean(np.nan_to_num(confidence), ground.known, _FILLING), 1e-9)
            self._noise = np.maximum(self._noise, _SIGNIFICANT / np.sqrt(sure))

    def thin_crests(self) -> Array:
        return self._crests(self._thin, _THIN_CONTRAST, self._thin.rise > _SLIM * self._wide.rise)

    def wide_crests(self) -> Array:
        """The band between two wheel tracks is as wide and as bright, but it fades slowly on either side."""
        wide, ground = self._wide, self._ground
        crests = self._crests(wide, _WIDE_CONTRAST, self._thin.rise < wide.rise)
        steps, where = np.arange(0, _WIDEST, _EDGE / 2) / ground.resolution, crests > 0
        sides = [profiles(ground.image, wide, where, side * steps) for side in (1, -1)]
        for side in sides:
            crests[where] *= (side[:, :-2] - side[:, 2:]).max(axis=1) > _CRISP * np.ptp(side, axis=1)
        return crests

    def _crests(self, ridges: Ridges, contrast: float, shaped: Array) -> Array:
        ground, rise, needed = self._ground, ridges.rise, np.maximum(contrast * self._contrast, self._noise)
        # A strip that merely crosses a bright mark rises too, but less than those along it.
        along = (rise > 0.5 * cv2.dilate(rise, ground.disc(_WIDEST_LINE))) & (ground.image > ridges.level - 0.6 * rise)
        likely = self._usable & shaped & along & (rise > _WEAK * needed)
        sides = profiles(
            cv2.blur(ground.height, (3, 3)), ridges, likely, np.array([1, -1]) * _KERB_ASIDE / ground.resolution
        )
        bold = (rise > _WIDE_CONTRAST * self._contrast)[likely]  # Kerbstones are seldom as bright as new paint.
        likely[likely] = abs(sides[:, 0] - sides[:, 1]) < _KERB * (1 + bold)
        # Plain road between two dark things, rails say, rises too, but not above the road at large.
        sure = (rise > needed) & (ridges.level - self._road > _ABOVE_ROAD * rise)
        return likely * np.where(sure, np.uint8(_SURE), np.uint8(_LIKELY))


def _marks(crests: Array, resolution: float) -> Array:
    """The crests that are long enough, and sure in part. They are joined across the gaps that wear leaves."""
    likely = crests > 0
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(
        cv2.dilate(likely.view(np.uint8), np.ones((3, 3), np.uint8))
    )
    area, sure = (np.bincount(labels[mask], minlength=count) for mask in (likely, crests == _SURE))
    long = np.hypot(boxes[:, cv2.CC_STAT_WIDTH] - 2, boxes[:, cv2.CC_STAT_HEIGHT] - 2) * resolution >= _SHORTEST
    kept: Array = likely & (long & (sure >= np.maximum(_SURE_SHARE * area, _SURE_CELLS))).take(labels)
    return kept


def _road_level(ground: Ground) -> Array:
    """The median over a few metres."""
    image = np.where(ground.known > 0, ground.image, ground.mean(ground.image, ground.known, _ROAD_WINDOW))
    top = float(image.max()) / 255 + 1e-9
    size = min(ground.cells(_ROAD_WINDOW), 255)
    level: Array = cv2.medianBlur(np.rint(image / top).astype(np.uint8), size) * np.float32(top)
    return level


def _is_road(ground: Ground) -> Array:
    """Not grass, gravel, the rim of a shadow or what is left of a car."""
    bumps = abs(ground.height - cv2.medianBlur(ground.height, 5))
    covered = cv2.blur(ground.known, (ground.cells(_WIDEST),) * 2) > _LEAST_COVER
    road: Array = (ground.known > 0) & covered & (ground.mean(bumps, ground.known, _WIDEST) < _ROUGH)
    return road


def _filled_out(ground: Ground, crests: Array, widest: float) -> Array:
    """A cell is paint when paint covers half of it: when it rises half as far as the brightest beside it."""
    # An opening removes all that is bright and narrow, yet follows the step at a kerb or a patch.
    above = ground.image - cv2.morphologyEx(cv2.medianBlur(ground.image, 3), cv2.MORPH_OPEN, ground.disc(widest))
    near = cv2.dilate(crests.view(np.uint8), ground.disc(2 * _FILLING))
    rise = above - ground.mean(above, ground.known * (1 - near), NOISE_WINDOW)  # It runs along the bottom of the grain.
    peak = cv2.dilate(rise, ground.square(0.3))
    crest = cv2.dilate(rise * crests, ground.disc(2 * _FILLING))
    paint: Array = (near > 0) & (ground.known > 0) & (rise > _HALF * peak) & (rise > _FLANK * crest)
    return paint


def paint_around(
    load: Callable[[Key], Tile | None], key: Key, description: Description, settings: Markings, depth: int = HIGHEST
) -> Array:
    """A tile's paint, with its BORDER. Marks run on across tiles."""
    reflectivity, confidence, height = (bordered(load, key, layer, depth) for layer in LAYERS)
    return extract(
        reflectivity, height, description.resolution, settings, confidence if description.method == "fused" else None
    )


def tile_extractor(
    load: Callable[[Key], Tile | None], description: Description, settings: Markings
) -> Callable[[Key], Array | None]:
    """From a loader of tiles, one of paint: 1, 0, or NaN where unknown."""

    def paint(key: Key) -> Array | None:
        if (own := load(key)) is None:
            return None
        found = paint_around(load, key, description, settings)[BORDER:-BORDER, BORDER:-BORDER]
        return np.where(np.isnan(own.reflectivity), np.float32(np.nan), found)

    return paint
