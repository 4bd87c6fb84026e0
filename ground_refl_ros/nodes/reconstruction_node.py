"""Solves the tiles that are out of date, and publishes the map.

The folder is the truth and the announcements are only hints, so a late start or a restart needs no other care.
"""

import json
import time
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
from ground_refl_ros.store.folder import SOLVER, WRITER, MapFolder, locked
from ground_refl_ros.store.tiles import Tile
from ground_refl_ros.workflows.reconstruction import Reconstructor
from ground_refl_ros.workflows.warm_up import warm_up_reconstruction

_MAPPER_SILENCE = 5.0  # seconds after which the mapper is taken for gone, and its open tiles are solved too
_MAPPER_EXIT = 8.0  # seconds that a mapper which was stopped with this node gets to save
_TILES_A_TURN = 12


@dataclass(frozen=True)
class _Announcement:
    heard: float = -1e9
    drive: str = ""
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

        self._reconstructor: Reconstructor | None = None
        self._latest, self._saves = _Announcement(), 0
        self._previews: dict[Key, tuple[str, Tile]] = {}
        self._solved, self._behind, self._seconds = 0, 0, 0.0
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
            self._latest = _Announcement(heard, str(said["drive"]), active, position, int(said["saves"]))
            self._worker.wake()

    def _open(self) -> Reconstructor | None:
        folder = MapFolder.find(self._path)
        if folder and (self._reconstructor is None or folder.description != self._reconstructor.folder.description):
            self._reconstructor = Reconstructor(folder)
        return self._reconstructor

    def _step(self) -> None:
        latest = self._latest
        if (reconstructor := self._open()) is None:
            return
        if latest.saves != self._saves:
            self._saves = latest.saves
            self._save()
        recording, catalog = time.monotonic() - latest.heard < _MAPPER_SILENCE, reconstructor.catalog
        active = latest.active if recording else frozenset()
        try:
            catalog.refresh(growing=latest.drive if recording else "")
            stale = catalog.stale()
            due = [plan for plan in stale if plan.key not in active]
            self._behind = len(due)
            self._solve(reconstructor, due[:_TILES_A_TURN])
            if len(due) > _TILES_A_TURN:
                self._worker.wake()
            shown = [plan for plan in stale if plan.key in active and self._views.watched]
            made = {(key, source): tile for key, (source, tile) in self._previews.items()}
            self._previews = {
                plan.key: (plan.source, made.get((plan.key, plan.source)) or reconstructor.preview(plan))
                for plan in shown
            }
        finally:  # What is stored is shown even when nothing can be solved.
            if self._views.watched:
                versions = reconstructor.folder.versions() | {
                    key: source for key, (source, _) in self._previews.items()
                }
                previews = {key: tile for key, (_, tile) in self._previews.items()}
                self._views.update(reconstructor.folder, versions, latest.position, previews)

    def _solve(self, reconstructor: Reconstructor, plans: list[Plan]) -> None:
        began = time.monotonic()
        for _ in reconstructor.save(plans):
            self._solved, self._behind = self._solved + 1, max(self._behind - 1, 0)
            self._seconds, began = time.monotonic() - began, time.monotonic()

    def _save(self) -> str:
        if (reconstructor := self._open()) is None:
            raise MapError(f"there is no map in {self._path} yet")
        reconstructor.catalog.refresh()
        self._solve(reconstructor, reconstructor.catalog.stale())
        return f"{len(reconstructor.catalog.plans)} tiles are saved in {self._path}"

    def _status(self) -> runtime.Status:
        values = {"tiles solved": self._solved, "tiles waiting": self._behind, "seconds a tile": self._seconds}
        if self._worker.fault:
            return runtime.ERROR, self._worker.fault, values
        if self._reconstructor is None:
            return runtime.WARN, f"waiting for a mapper to write to {self._path}", values
        if self._behind > _TILES_A_TURN:
            return runtime.WARN, "catching up", values
        return runtime.OK, "up to date", values

    def close(self) -> None:
        with self._lock:
            self._worker.stop()
            with suppress(MapError), locked(self._path, WRITER, wait=_MAPPER_EXIT):
                pass
            if self._open():
                log.info("%s", self._save())


def main() -> None:
    runtime.run("reconstruction_node", lambda node, _: Reconstruction(node))


if __name__ == "__main__":
    main()
