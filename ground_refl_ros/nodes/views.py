"""The map to look at: a window around the vehicle, and an overview. Made only when watched."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid

from ground_refl_ros.config import Config
from ground_refl_ros.errors import MapError
from ground_refl_ros.export.layer import display_range, occupancy
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.nodes.conversions import Display
from ground_refl_ros.nodes.paint_views import PaintViews, TileWindow
from ground_refl_ros.nodes.runtime import LATCHED, PREFIX, publisher
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import Raster, bounds, stitch, tile_of
from ground_refl_ros.store.tile_cache import TILES
from ground_refl_ros.store.tiles import HIGHEST, Tile

_REACH = 2  # tiles on each side of the vehicle's
_LARGEST = 2048  # cells a side
_THUMBNAIL, _THUMBNAILS_A_TURN = 40, 40


class MapViews:
    """Call it from one thread."""

    def __init__(self, node: Any, config: Config) -> None:
        self._node, self._config = node, config
        self._publishers = {
            name: publisher(node, OccupancyGrid, PREFIX + name, LATCHED) for name in ("reflectivity", "overview")
        }
        self._paint = PaintViews(node, config)
        self._last: tuple[object, ...] = (None,)  # what the views were last brought up to date with
        self._shown: dict[str, object] = {}
        self._thumbnails: dict[Key, tuple[object, Array | None]] = {}
        TILES.resize((2 * _REACH + 2) ** 2)  # those in view, and the next that come into it

    @property
    def watched(self) -> bool:
        return any(self._watchers())

    def _watchers(self) -> list[bool]:
        return [bool(one.get_subscription_count()) for one in (*self._publishers.values(), *self._paint.publishers)]

    def close(self) -> None:
        self._paint.close()

    def update(
        self,
        folder: MapFolder,
        versions: dict[Key, object],
        position: Sequence[float] | Array | None,
        previews: dict[Key, Tile],
    ) -> None:
        """`versions` has a value for each tile that changes when it does, and is itself a new object then.

        Previews stand in for stored tiles. Where roads cross, the one is shown that is nearest to `position`, x y z.
        """
        asked = versions, None if position is None else tuple(position), self._watchers()
        if not (versions and self.watched) or (versions is self._last[0] and asked[1:] == self._last[1:]):
            return
        centre, near = _in_view(versions, position, folder.resolution)

        def whole(key: Key) -> Tile | None:
            return previews.get(key) or _read(folder, key) if key in versions else None

        depths = {key: one.depth_at(position[2]) for key in near if position is not None and (one := whole(key))}
        near = {key: (version, depths.get(key)) for key, version in near.items()}

        def tile(key: Key) -> Tile | None:
            return (one := whole(key)) and one.surface(depths.get(key, HIGHEST))

        def reflectivity(key: Key) -> Array | None:
            return getattr(tile(key), "reflectivity", None)

        display = Display(self._config.global_frame_id, folder.description.display_origin)
        stamp = self._node.get_clock().now().nanoseconds / 1e9

        def due(name: str, state: object) -> bool:
            return bool(self._publishers[name].get_subscription_count()) and self._shown.get(name) != state

        def level() -> float:
            heights = getattr(tile(centre), "height", np.zeros((1, 1)))
            return float(np.nanmedian(heights)) if np.isfinite(heights).any() else 0.0

        def publish(name: str, state: object, make: Callable[[], Raster], lift: float) -> None:
            if due(name, state):
                self._publishers[name].publish(display.grid(stamp, make(), level() + lift))
                self._shown[name] = state

        publish("reflectivity", near, lambda: _shaded(stitch(reflectivity, *bounds(near), folder.resolution)), 0.0)
        self._paint.show(TileWindow(tile, near, level, folder, display))
        self._last = asked
        if self._publishers["overview"].get_subscription_count():
            changed = [key for key in versions if self._thumbnails.get(key, (None,))[0] != versions[key]]
            for key in changed[:_THUMBNAILS_A_TURN]:
                self._thumbnails[key] = versions[key], _shrunk(reflectivity(key), _THUMBNAIL)
            if len(changed) > _THUMBNAILS_A_TURN:
                self._last = (None,)
            self._thumbnails = {key: one for key, one in self._thumbnails.items() if key in versions}
            state = [version for version, _ in self._thumbnails.values()]
            publish("overview", state, lambda: self._overview(centre, folder.resolution), -0.1)

    def _overview(self, centre: Key, resolution: float) -> Raster:
        keys = [
            key for key in self._thumbnails if max(abs(key[0] - centre[0]), abs(key[1] - centre[1])) < _LARGEST // 2
        ]
        low, high = bounds(keys or [centre])
        span = max(high[0] - low[0], high[1] - low[1]) + 1
        side = next(side for side in (_THUMBNAIL, 20, 10, 5, 2, 1) if side * span <= _LARGEST)
        return _shaded(
            stitch(lambda key: _shrunk(self._thumbnails.get(key, (None, None))[1], side), low, high, resolution, side)
        )


def _in_view(
    versions: dict[Key, object], position: Sequence[float] | Array | None, resolution: float
) -> tuple[Key, dict[Key, object]]:
    """The tile that is nearest to a position, or to the map's middle, and those that are shown with it."""
    low, high = bounds(versions)
    middle = (low[0] + high[0]) // 2, (low[1] + high[1]) // 2
    x, y = middle if position is None else tile_of(position[0], position[1], resolution)
    x, y = min(versions, key=lambda key: abs(key[0] - x) + abs(key[1] - y))
    if max(high[0] - low[0], high[1] - low[1]) <= 2 * _REACH:
        return (x, y), versions
    return (x, y), {key: one for key, one in versions.items() if max(abs(key[0] - x), abs(key[1] - y)) <= _REACH}


def resting_place(folder: MapFolder, near: Sequence[float] = ()) -> Array:
    """x y z of mapped ground for a view to show before there is a pose: near a place, or else mid-map."""
    keys, side = np.array(folder.keys()), TILE * folder.resolution
    wanted = np.array(near[:2]) if near else (keys.mean(axis=0) + 0.5) * side
    key = keys[np.hypot(*((keys + 0.5) * side - wanted).T).argmin()]
    tile = _read(folder, (int(key[0]), int(key[1])))
    if tile is None or not np.isfinite(tile.height).any():
        return np.array([*wanted, 0.0])
    rows, columns = np.nonzero(np.isfinite(tile.height))
    middle = key * side + np.median([columns, rows], axis=1) * folder.resolution
    return np.array([*(wanted if near else middle), np.nanmedian(tile.height)])


def _read(folder: MapFolder, key: Key) -> Tile | None:
    """A damaged tile is shown as unknown."""
    try:
        return folder.tile(key)
    except MapError:
        return None


def _shaded(raster: Raster) -> Raster:
    return replace(raster, values=occupancy(raster.values, display_range(raster.values)))


def _shrunk(image: Array | None, side: int) -> Array | None:
    if image is None:
        return None
    blocks = image.reshape(side, len(image) // side, side, -1)
    with np.errstate(invalid="ignore"):
        mean: Array = np.nansum(blocks, axis=(1, 3)) / np.isfinite(blocks).sum(axis=(1, 3), dtype=np.float32)
    return mean
