"""Solves the tiles that are out of date, and publishes the map.

The folder is the truth and the announcements are only hints, so a late start or a restart needs no other care. While
neither changes, nothing is read.
"""

import json
import math
import time
from collections.abc import Container, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from std_msgs.msg import String

from ground_refl_ros.errors import MapError, log
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.nodes import runtime
from ground_refl_ros.nodes.parameters import read_config, required_path
from ground_refl_ros.nodes.views import MapViews
from ground_refl_ros.store.catalog import Plan
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.locks import SOLVER, WRITER, locked
from ground_refl_ros.store.mosaic import tile_of
from ground_refl_ros.store.tiles import Tile
from ground_refl_ros.workflows.upkeep import Upkeep
from ground_refl_ros.workflows.warm_up import warm_up_reconstruction

_MAPPER_SILENCE = 5.0  # seconds after which the mapper is taken for gone, and its open tiles are solved too
_MAPPER_EXIT = 8.0  # seconds that a mapper which was stopped with this node gets to save
_TILES_A_TURN = 6
_CATCHING_UP = 30.0  # seconds for which tiles have been waiting
_TICK = 0.02  # seconds within which a file system may give two changes the same time


@dataclass(frozen=True)
class _Announcement:
    heard: float = -1e9
    active: frozenset[Key] = frozenset()
    position: tuple[float, float, float] | None = None
    saves: int = 0


class Reconstruction:
    def __init__(self, node: Any) -> None:
        config = read_config(node)
        self._path = required_path(node, "map", "The map folder.")
        found = MapFolder.find(self._path)
        self._lock = ExitStack()
        self._lock.enter_context(locked(self._path, SOLVER, wait=2.0))
        log.info("loading the kernels")
        warm_up_reconstruction(found.description if found else Description())

        self._upkeep: Upkeep | None = None
        self._stamp: object = None  # of the folder, when its tiles were last planned
        self._stale: dict[Key, Plan] = {}
        self._versions: dict[Key, object] = {}  # of the stored tiles
        self._shown: dict[Key, object] | None = None  # the same with the previews, unless either has changed
        self._summarized = True
        self._latest, self._saves = _Announcement(), 0
        self._previews: dict[Key, tuple[str, Tile]] = {}
        self._solved, self._behind, self._seconds = 0, 0, 0.0
        self._caught_up_at = time.monotonic()
        self._views, self._worker = MapViews(node, config), runtime.Worker(self._step, idle=0.5)
        node.create_subscription(String, runtime.PREFIX + "tiles", self._heard, runtime.LATCHED)
        runtime.serve(node, "~/save", self._worker, self._save)
        runtime.Diagnostics(node, {"tiles": self._status})
        self._worker.start()

    def _heard(self, message: Any) -> None:
        with suppress(ValueError, TypeError, KeyError):
            said = json.loads(message.data)
            active, (x, y) = frozenset((int(x), int(y)) for x, y in said["active"]), said["position"]
            heard = time.monotonic() if said["recording"] else -1e9
            position = float(x), float(y), float(said.get("height", "inf"))
            self._latest = _Announcement(heard, active, position, int(said["saves"]))
            self._worker.wake()

    def _open(self) -> Upkeep | None:
        """With the plans for its stale tiles."""
        if self._upkeep and self._upkeep.folder.stamp() == self._stamp:
            return self._upkeep
        if (folder := MapFolder.find(self._path)) is None:
            self._upkeep = None
            return None
        if self._upkeep is None or folder.description != self._upkeep.folder.description:
            self._upkeep, self._versions, self._shown = Upkeep(folder), folder.versions(), None
        upkeep, stamp = self._upkeep, folder.stamp()
        time.sleep(_TICK)
        self._stale, self._summarized = {plan.key: plan for plan in upkeep.plan_tiles()}, False
        for key in upkeep.drop_tiles(self._versions):
            del self._versions[key]
            self._shown = None
        self._stamp = stamp
        return upkeep

    def _step(self) -> None:
        latest, before = self._latest, self._upkeep and self._upkeep.folder.stamp()
        active = latest.active if time.monotonic() - latest.heard < _MAPPER_SILENCE else frozenset()
        try:
            if upkeep := self._open():
                self._solve(upkeep, frozenset() if latest.saves != self._saves else active, latest.position)
                self._saves = self._saves if self._behind else latest.saves
                self._preview(upkeep, active)
        except (MapError, OSError):
            self._stamp = None
            time.sleep(10 * _TICK)
            if not (self._upkeep and before and before != self._upkeep.folder.stamp()):  # Else a piece was replaced.
                raise
        finally:  # What is stored is shown even when nothing can be solved.
            self._show(latest.position)

    def _solve(self, upkeep: Upkeep, spared: Container[Key], position: Sequence[float] | None) -> None:
        """A turn's worth, the nearest first."""
        here = tile_of(position[0], position[1], upkeep.folder.resolution) if position else (0, 0)
        due = sorted((key for key in self._stale if key not in spared), key=lambda key: math.dist(key, here))
        began = time.monotonic()
        if not self._behind:
            self._caught_up_at = began
        self._behind = len(due)
        for key in upkeep.reconstructor.save([self._stale[key] for key in due[:_TILES_A_TURN]]) if due else ():
            self._versions[key], self._shown = self._stale.pop(key).source, None
            self._solved, self._behind = self._solved + 1, self._behind - 1
            self._seconds, began = time.monotonic() - began, time.monotonic()
        if self._behind:
            self._worker.wake()
        elif not (self._stale or self._summarized):
            upkeep.save_summaries()
            self._summarized = True

    def _preview(self, upkeep: Upkeep, active: Iterable[Key]) -> None:
        plans = [self._stale[key] for key in active if key in self._stale and self._views.watched]
        made = {(key, source): tile for key, (source, tile) in self._previews.items()}
        if made.keys() != {(plan.key, plan.source) for plan in plans}:
            preview = upkeep.reconstructor.preview
            self._previews = {one.key: (one.source, made.get((one.key, one.source)) or preview(one)) for one in plans}
            self._shown = None

    def _show(self, position: Sequence[float] | None) -> None:
        if self._upkeep and self._views.watched:
            self._shown = self._shown or self._versions | {key: one for key, (one, _) in self._previews.items()}
            previews = {key: tile for key, (_, tile) in self._previews.items()}
            self._views.update(self._upkeep.folder, self._shown, position, previews)

    def _save(self) -> str:
        self._stamp = None
        if (upkeep := self._open()) is None:
            raise MapError(f"there is no map in {self._path} yet")
        while self._stale or not self._summarized:
            self._solve(upkeep, (), None)
        return f"{len(self._versions)} tiles are saved in {self._path}"

    def _status(self) -> runtime.Status:
        values = {"tiles solved": self._solved, "tiles waiting": self._behind, "seconds a tile": self._seconds}
        if self._worker.fault:
            return runtime.ERROR, self._worker.fault, values
        if self._upkeep is None:
            return runtime.WARN, f"waiting for a mapper to write to {self._path}", values
        if self._behind and time.monotonic() - self._caught_up_at > _CATCHING_UP:
            return runtime.WARN, "catching up", values
        return runtime.OK, "up to date", values

    def close(self) -> None:
        with self._lock:
            self._worker.stop()
            self._views.close()
            with suppress(MapError), locked(self._path, WRITER, wait=_MAPPER_EXIT):
                pass
            if MapFolder.find(self._path):
                log.info("%s", self._save())


def main() -> None:
    runtime.run("reconstruction_node", lambda node, _: Reconstruction(node))


if __name__ == "__main__":
    main()
