"""Stores every sweep in the map folder, has the drive mended behind the vehicle, and says what has come of it."""

import json
import signal
import threading
import time
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from std_msgs.msg import String
from std_srvs.srv import SetBool

from ground_refl_ros.errors import GroundReflError, InputError, MapError, log
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.nodes import runtime
from ground_refl_ros.nodes.arguments import FINISH
from ground_refl_ros.nodes.conversions import Display
from ground_refl_ros.nodes.inputs import Inputs
from ground_refl_ros.nodes.map_status import map_status, verdict_of
from ground_refl_ros.nodes.parameters import read_config, required_path
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.nodes.vehicle_views import VehicleViews
from ground_refl_ros.nodes.views import resting_place
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.catalog import has_its_tiles
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.locks import SOLVER, WRITER, is_locked, locked
from ground_refl_ros.store.mosaic import tile_of
from ground_refl_ros.store.records import ASIDE
from ground_refl_ros.workflows.live_map import LiveMap
from ground_refl_ros.workflows.warm_up import warm_up_accumulation

_STOPPED = 3.0  # seconds without a sweep, after which the mending is finished
_LAST_SWEEPS = 1.0  # seconds that are allowed for those which were on their way when a recording ended
_CLOSING = 1.5  # seconds after which the sweeps that still wait are only stored, and not placed


@dataclass
class _Save:
    failures: int  # of the mending, when it was asked for
    answer: Future[str] = field(default_factory=Future)


class Mapper:
    def __init__(self, node: Any, stop: threading.Event) -> None:
        self._config, self._stop = (config := read_config(node)), stop
        self._path = required_path(node, "map", "The map folder: made, or added to.")
        MapFolder.find(self._path)
        self._lock = ExitStack()
        self._lock.enter_context(locked(self._path, WRITER, wait=2.0))
        self._map = LiveMap(self._path, config)
        log.info("loading the kernels")
        warm_up_accumulation()

        self._standing, self._final, self._last_call = self._map.standing(), False, False
        self._saves, self._asked, self._announced, self._latency = 0, list[_Save](), 0.0, 0.0
        self._pose: Pose | None = None
        self._open: set[Key] = set()  # tiles that have not been announced as finished
        self._worker, transforms = runtime.Worker(self._step, idle=0.25), Transforms(node)
        self._announcer = runtime.publisher(node, String, runtime.PREFIX + "tiles", runtime.LATCHED)
        self._views = VehicleViews(node, transforms)
        if (folder := self._map.folder) and folder.keys():
            self._views.followed.park(self._display(folder), resting_place(folder))
        self._inputs = Inputs(node, config, transforms, self._map.place, self._worker.wake, keeper=self._map)
        self._map.feed = self._inputs.feed
        runtime.serve(node, "~/save", self._worker, self._save)
        runtime.serve(node, "~/pause", self._worker, self._pause, SetBool)
        runtime.Diagnostics(node, {"inputs": self._inputs.status, "map": self._status})
        signal.signal(FINISH, self._finish_and_end)
        self._worker.start()

    def _display(self, folder: MapFolder) -> Display:
        return Display(self._config.global_frame_id, folder.description.display_origin)

    def _step(self) -> None:
        for points in self._inputs.ground():
            self._map.add_ground(points)
            self._show(points)
            self._latency = time.monotonic() - points.received
        if self._stop.is_set():
            return
        idle = self._inputs.silence > (_LAST_SWEEPS if self._last_call else _STOPPED) or self._map.paused
        self._map.note_losses(self._inputs.losses)
        self._map.step(idle=idle)
        self._standing = self._map.standing()
        if time.monotonic() - self._announced > 1 or self._asked:
            self._announce(recording=not idle or self._standing.behind > 0)
        self._answer(idle=idle)

    def _show(self, points: GroundPoints) -> None:
        """Not before it is known where on the map the vehicle is."""
        if (recorder := self._map.recorder) and recorder.record.state != ASIDE:
            display, self._pose = self._display(recorder.folder), points.pose
            raw = self._inputs.feed.adjustment.move.between(points.pose)
            self._views.show_pose(display, points.stamp, raw, points.pose)
            if self._views.ground_watched:
                self._views.show_ground(display, points.stamp, points.xyz, points.intensity)

    def _announce(self, *, recording: bool) -> None:
        """The tiles that the vehicle has left since the last time, and those that it can still add to."""
        if self._pose is None or (folder := self._map.folder) is None:
            return
        (x, y), reach = self._pose.xy.tolist(), self._config.sensors.max_range + 5
        low, high = (tile_of(x + step, y + step, folder.resolution) for step in (-reach, reach))
        near = {(column, row) for column in range(low[0], high[0] + 1) for row in range(low[1], high[1] + 1)}
        if recorder := self._map.recorder:
            self._open, recorder.tiles = self._open | recorder.tiles, set()
        finished, self._open = (self._open - near, self._open & near) if recording else (self._open | near, set())
        content = {"drive": next(reversed(self._map.drives), ""), "recording": recording, "position": [x, y]}
        content |= {"finished": sorted(finished), "active": sorted(near) if recording else []}
        self._announcer.publish(String(data=json.dumps(content | {"saves": self._saves, "height": self._pose.height})))
        self._announced = time.monotonic()

    def _answer(self, *, idle: bool) -> None:
        standing, failures = self._standing, self._map.failures
        final = idle and bool(self._map.drives) and self._map.finished and not standing.behind
        if final and not self._final and self._tiles_are_made():
            log.info("the map is final: %s; %s", self._saved(), verdict_of(standing))
            self._final = True
        self._final &= final
        for save in list(self._asked):
            if failures > save.failures or self._map.write_fault:
                save.answer.set_exception(MapError(standing.fault))
            elif self._map.finished and (self._final or not idle or not self._map.drives):
                self._saves += 1
                save.answer.set_result(self._saved())
            else:
                continue
            self._asked.remove(save)
        if self._last_call and idle and (self._final or standing.fault or not self._map.drives):
            self._stop.set()

    def _tiles_are_made(self) -> bool:
        """Or else nobody is making them."""
        folder = self._map.folder
        made = folder is None or all(has_its_tiles(folder, drive) for drive in self._map.drives)
        return made or not is_locked(self._path, SOLVER)

    def _saved(self) -> str:
        return f"{self._standing.sweeps} sweeps are saved in {self._path}"

    def _check_mapped(self) -> None:
        self._standing = standing = self._map.standing()
        if self._map.write_fault:
            raise MapError(standing.fault)
        if not (standing.sweeps or self._map.drives):
            raise InputError(f"nothing was mapped: {self._inputs.status()[1]}")

    def _save(self) -> Future[str]:
        self._map.finish()
        self._check_mapped()
        self._asked.append(save := _Save(self._map.failures))
        return save.answer

    def _pause(self, paused: bool) -> str:
        self._map.paused = paused
        if paused:
            self._map.end_drive()
        log.info("%s", said := "paused: no sweeps are kept" if paused else "mapping again")
        return said

    def _finish_and_end(self, *_: object) -> None:
        self._last_call = True

    def _status(self) -> runtime.Status:
        rough = recorder.sharpness if (recorder := self._map.recorder) else None
        level, text, values = map_status(self._standing, rough, paused=self._map.paused, final=self._final)
        values = {**values, "latency (ms)": 1e3 * self._latency}
        return (runtime.ERROR, self._worker.fault, values) if self._worker.fault else (level, text, values)

    def close(self) -> None:
        hurry = threading.Timer(_CLOSING, lambda: setattr(self._inputs.feed, "placing", False))
        with self._lock:
            hurry.start()
            self._worker.stop()
            hurry.cancel()
            self._map.close()
            if self._map.drives or self._inputs.feed.streams:
                self._check_mapped()
                self._announce(recording=False)
                self._say_goodbye()

    def _say_goodbye(self) -> None:
        standing = self._standing
        if self._last_call and standing.fault:
            raise GroundReflError(standing.fault)
        if self._last_call and not MapFolder.find(self._path):
            raise InputError(f"nothing was mapped: {verdict_of(standing)}")
        log.info("%s", self._saved())
        if standing.behind:
            cure = "the next start on this map finishes them, and so does 'ground-refl optimize'"
            log.warning("%.0f s of driving are not mended yet; %s", max(standing.behind, 1), cure)


def main() -> None:
    signal.signal(FINISH, signal.SIG_IGN)
    runtime.run("mapper_node", Mapper)


if __name__ == "__main__":
    main()
