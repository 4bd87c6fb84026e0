"""The paint and the lane lines of the window that is shown. They are slow, so they have a thread of their own."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from nav_msgs.msg import OccupancyGrid
from visualization_msgs.msg import MarkerArray

from ground_refl_ros.config import Config
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE, Key
from ground_refl_ros.markings.extraction import tile_extractor
from ground_refl_ros.nodes.conversions import Display
from ground_refl_ros.nodes.runtime import LATCHED, PREFIX, Worker, publisher, warn_once
from ground_refl_ros.roads.reading import read_road
from ground_refl_ros.roads.spots import spot_finder
from ground_refl_ros.roads.ways import driven_ways, parts_on, track_of
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import bounds, stitch
from ground_refl_ros.store.tiles import Tile

_PAINT = 98  # red in RViz's costmap scheme, where 0 is clear
_LIFT = 0.05  # metres above the map
_Name = TypeVar("_Name")
_Found = TypeVar("_Found")


@dataclass(frozen=True)
class TileWindow:
    tile: Callable[[Key], Tile | None]  # on the vehicle's level
    versions: dict[Key, object]  # of those that are shown
    level: Callable[[], float]  # the height at which it is drawn
    folder: MapFolder
    display: Display


class PaintViews:
    def __init__(self, node: Any, config: Config) -> None:
        self._node, self._settings = node, config.markings
        self._markings = publisher(node, OccupancyGrid, PREFIX + "markings", LATCHED)
        self._lanes = publisher(node, MarkerArray, PREFIX + "lanes", LATCHED)
        self.publishers = self._markings, self._lanes
        self._window: TileWindow | None = None
        self._shown: dict[Any, object] = {}  # by publisher
        self._paint: dict[Key, tuple[object, Array | None]] = {}
        self._spots: dict[Key, tuple[object, Array]] = {}
        self._tracks: dict[str, tuple[object, Array]] = {}
        self._worker = Worker(self._step, idle=1.0)
        self._worker.start()

    def show(self, window: TileWindow) -> None:
        """It returns at once. A window that is replaced before its turn is never drawn."""
        self._window = window
        self._worker.wake()
        if self._worker.fault:
            warn_once(f"the paint cannot be shown: {self._worker.fault}")

    def close(self) -> None:
        self._window = None
        self._worker.stop()

    def _step(self) -> None:
        for out, draw in ((self._markings, self._draw_markings), (self._lanes, self._draw_lanes)):
            if (window := self._window) and out.get_subscription_count() and self._shown.get(out) != window.versions:
                message = draw(window)
                if self._window:
                    out.publish(message)
                self._shown[out] = window.versions

    def _renewed(
        self,
        known: dict[_Name, tuple[object, _Found]],
        versions: Mapping[_Name, object],
        find: Callable[[_Name], _Found],
    ) -> dict[_Name, tuple[object, _Found]]:
        """It is cut short when the node closes."""
        return {
            key: known[key] if key in known and known[key][0] == version else (version, find(key))
            for key, version in versions.items()
            if self._window
        }

    def _draw_markings(self, window: TileWindow) -> Any:
        extract = tile_extractor(window.tile, window.folder.description, self._settings)
        self._paint = paint = self._renewed(self._paint, window.versions, extract)
        raster = stitch(lambda key: paint.get(key, (0, None))[1], *bounds(window.versions), window.folder.resolution)
        raster = replace(raster, values=(raster.values > 0).astype(np.int8) * np.int8(_PAINT))
        return window.display.grid(self._now(), raster, window.level() + _LIFT)

    def _draw_lanes(self, window: TileWindow) -> Any:
        folder = window.folder
        self._spots = self._renewed(
            self._spots, window.versions, spot_finder(window.tile, folder.resolution, self._settings)
        )
        if not self._window:
            return MarkerArray()
        ways = driven_ways(self._tracks_in(window), folder.tile, folder.resolution)
        shown = [part for way in ways for part in parts_on(way, window.tile, folder.resolution)]
        road = read_road([spots for _, spots in self._spots.values()], shown)
        return window.display.lines(self._now(), road.features)

    def _tracks_in(self, window: TileWindow) -> Iterator[Array]:
        """A drive's poses are read again only when they have changed."""
        folder = window.folder
        versions = {drive: (one.version, one.placement) for drive, one in folder.merged().items()}
        self._tracks = self._renewed(self._tracks, versions, lambda drive: track_of(folder, drive))
        low, high = np.add(bounds(window.versions), [[0], [1]]) * TILE * folder.resolution
        for _, track in self._tracks.values():
            yield track[((low <= track[:, :2]) & (track[:, :2] < high)).all(axis=1)]

    def _now(self) -> float:
        return float(self._node.get_clock().now().nanoseconds / 1e9)
