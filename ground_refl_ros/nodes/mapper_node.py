"""Accumulates perspectives into the map folder, and announces the tiles that the vehicle has finished with."""

import json
import time
from contextlib import ExitStack
from typing import Any

from std_msgs.msg import String

from ground_refl_ros.errors import ConfigError, InputError, MapError, log
from ground_refl_ros.kernels import Array
from ground_refl_ros.nodes import runtime
from ground_refl_ros.nodes.conversions import Display
from ground_refl_ros.nodes.inputs import Inputs
from ground_refl_ros.nodes.parameters import read_config, required_path
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.nodes.vehicle_views import VehicleViews
from ground_refl_ros.nodes.views import resting_place
from ground_refl_ros.sensing.geodesy import Georeference, choose_georeference
from ground_refl_ros.store.catalog import Catalog
from ground_refl_ros.store.folder import WRITER, MapFolder, locked
from ground_refl_ros.vehicle.topics import NO_POSES
from ground_refl_ros.workflows.recorder import Recorder
from ground_refl_ros.workflows.sharpness import Sharpness
from ground_refl_ros.workflows.upkeep import Upkeep
from ground_refl_ros.workflows.warm_up import warm_up_accumulation


class Mapper:
    def __init__(self, node: Any) -> None:
        self._config = config = read_config(node)
        self._path = required_path(node, "map", "The map folder: made, or added to.")
        MapFolder.find(self._path)
        self._lock = ExitStack()
        self._lock.enter_context(locked(self._path, WRITER, wait=2.0))
        if found := MapFolder.find(self._path):
            found.finish_change()
        self._found = MapFolder.find(self._path)
        if self._found and self._found.drives() and config.poses.topic == NO_POSES:
            raise ConfigError(
                f"with no poses, nothing says where this drive lies in {self._path}; use a new folder, or record the "
                "drive and add it with 'ground-refl map'"
            )
        if self._found:
            folder = MapFolder.for_writing(self._path, self._found, config, self._found.description.georeference)
            Upkeep(folder).update_pieces()
            Catalog(folder).index()  # A map that cannot be added to is refused before the drive, not after it.
        log.info("loading the kernels")
        warm_up_accumulation()

        self._georeference, self._saves, self._announced, self._latency = Georeference(), 0, 0.0, 0.0
        self._recorder: Recorder | None = None
        self._worker, transforms = runtime.Worker(self._step, idle=0.25), Transforms(node)
        self._announcer = runtime.publisher(node, String, runtime.PREFIX + "tiles", runtime.LATCHED)
        self._views = VehicleViews(node, transforms)
        if self._found and self._found.keys():
            display = Display(config.global_frame_id, self._found.description.display_origin)
            self._views.followed.park(display, resting_place(self._found))
        self._restarts = 0
        self._inputs = Inputs(node, config, transforms, self._place, self._worker.wake)
        runtime.serve(node, "~/save", self._worker, self._save)
        runtime.Diagnostics(node, {"inputs": self._inputs.status, "map": self._status})
        self._worker.start()

    def _place(self, fix: Array | None) -> Georeference:
        stored = self._found.description.georeference if self._found else None
        self._georeference = choose_georeference(stored, self._config.poses, fix)
        return self._georeference

    def _step(self) -> None:
        feed = self._inputs.feed
        for points in self._inputs.ground():
            self._take_back()
            if self._recorder is None:
                first = feed.intake.trajectory.rows[-1:]
                folder = MapFolder.for_writing(self._path, self._found, self._config, self._georeference, first)
                self._recorder = Recorder(folder, self._config)
            self._recorder.add(points)
            display = Display(self._config.global_frame_id, self._recorder.folder.description.display_origin)
            self._views.show_pose(display, points.stamp, points.pose, points.pose)
            if self._views.ground_watched:
                self._views.show_ground(display, points.stamp, points.xyz, points.intensity)
            self._latency = time.monotonic() - points.received
            self._keep_up()
        self._take_back()
        self._keep_up()

    def _take_back(self) -> None:
        """All that was mapped, if the vehicle has had to be set up otherwise."""
        if self._recorder and self._restarts != self._inputs.feed.restarts:
            if self._recorder.pieces:
                self._recorder.folder.forget(self._recorder.drive)
            self._recorder = None
        self._restarts = self._inputs.feed.restarts

    def _keep_up(self) -> None:
        if self._recorder is None:
            return
        if self._recorder.due:
            self._flush()
        if time.monotonic() - self._announced > 1:
            self._announce()

    def _flush(self) -> None:
        if self._recorder is not None:
            self._recorder.flush(list(self._inputs.feed.sensors.values()))
            self._announce()

    def _announce(self, recording: bool = True) -> None:
        if self._recorder is not None:
            finished, active = self._recorder.sort_tiles()
            content = {"drive": self._recorder.drive, "recording": recording, "position": self._recorder.position}
            content |= {
                "finished": finished + active * (not recording),
                "active": active * recording,
                "saves": self._saves,
                "height": self._recorder.height,
            }
            self._announcer.publish(String(data=json.dumps(content)))
            self._announced = time.monotonic()

    def _save(self) -> str:
        self._saves += 1
        self._flush()
        if self._recorder is None:
            raise InputError(f"nothing was mapped: {self._inputs.status()[1]}")
        if self._recorder.fault:
            raise MapError(self._recorder.fault)
        self._recorder.save_poses()
        return f"{self._recorder.sweeps} sweeps are saved in {self._path}"

    def _status(self) -> runtime.Status:
        recorder = self._recorder
        sharpness = recorder.sharpness if recorder else Sharpness([])
        values = {
            "sweeps saved": recorder.sweeps if recorder else 0,
            "sweeps lost to the disk": recorder.lost if recorder else 0,
            "latency (ms)": 1e3 * self._latency,
            "sharpness": str(sharpness),
        }
        if fault := self._worker.fault or (recorder.fault if recorder else ""):
            return runtime.ERROR, fault, values
        if sharpness.blurred:
            return runtime.WARN, "the map is blurred; record a drive, and run 'ground-refl calibrate' on it", values
        return runtime.OK, "mapping" if recorder else "no ground points yet", values

    def close(self) -> None:
        with self._lock:
            self._worker.stop()
            if self._recorder or self._inputs.feed.streams:
                log.info("%s", self._save())
                self._announce(recording=False)


def main() -> None:
    runtime.run("mapper_node", lambda node, _: Mapper(node))


if __name__ == "__main__":
    main()
