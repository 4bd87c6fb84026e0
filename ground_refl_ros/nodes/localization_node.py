"""Matches each revolution to the map, and publishes the corrected pose at the rate of the INS."""

import time
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from std_srvs.srv import SetBool

from ground_refl_ros import limits
from ground_refl_ros.errors import log
from ground_refl_ros.export.layer import display_range, occupancy
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.correction import HEADING
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.localization.states import INITIALIZING
from ground_refl_ros.nodes import conversions, runtime
from ground_refl_ros.nodes.inputs import ENDED, Inputs
from ground_refl_ros.nodes.map_watch import MapWatch
from ground_refl_ros.nodes.parameters import read_config, required_path
from ground_refl_ros.nodes.pose_output import LEVELS, PAUSED, PoseOutput
from ground_refl_ros.nodes.state_views import StateViews
from ground_refl_ros.nodes.transforms import Transforms
from ground_refl_ros.nodes.vehicle_views import CorrectedPathView, VehicleViews
from ground_refl_ros.nodes.views import MapViews, resting_place
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.geodesy import Georeference, choose_georeference, shares_frame
from ground_refl_ros.sensing.messages import frame_name
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import Raster
from ground_refl_ros.workflows.warm_up import warm_up_localization


class LocalizationNode:
    def __init__(self, node: Any) -> None:
        self._config = config = read_config(node)
        self._folder = MapFolder.open(required_path(node, "map", "The map folder. It is only read."))
        self._localizer = Localizer(self._folder, config.localization, live=True)
        if lacks := self._folder.lacks():
            log.warning("%s", lacks)
        log.info("loading the kernels")
        warm_up_localization(config)

        self._learned: list[str] = []
        self._framed = True  # whether the poses may be in the map's frame
        self._latencies: deque[float] = deque(maxlen=100)
        self._display = conversions.Display(config.global_frame_id, self._folder.description.display_origin)
        transforms, self._worker = Transforms(node), runtime.Worker(self._step, idle=0.25)
        self._local_out = runtime.publisher(node, OccupancyGrid, runtime.PREFIX + "local_map", 1)
        self._path, self._views = CorrectedPathView(node), VehicleViews(node, transforms)
        self._state_views = StateViews(node, self._display)
        self._map_views, self._versions = MapViews(node, config), self._folder.versions()
        self._watch = MapWatch(self._folder)
        self._painter = runtime.Worker(self._paint, idle=0.5)  # Drawing the map must never delay a match.
        self._inputs = Inputs(
            node, config, transforms, self._place, self._worker.wake, lambda poses: self._output.publish(poses)
        )
        self._output: PoseOutput = PoseOutput(node, config, transforms, self._inputs, self._state_views.show)
        node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._initial_pose, 5)
        runtime.serve(node, "~/relocalize", self._worker, self._relocalize)
        runtime.serve(node, "~/pause", self._worker, self._pause, SetBool)
        runtime.Diagnostics(node, {"inputs": self._inputs.status, "localization": self._status})
        self._resting = resting_place(self._folder, config.localization.initial_pose)
        self._views.followed.park(self._display, self._resting)
        self._state_views.show_waiting(self._resting)
        self._worker.start()
        self._painter.start()

    def _place(self, fix: Array | None) -> Georeference:
        stored, poses = self._folder.description.georeference, self._config.poses
        self._framed = shares_frame(stored, poses, fix)
        return choose_georeference(stored if self._framed else None, poses, fix)

    def _step(self) -> None:
        for points in self._inputs.ground():
            if self._output.paused:
                continue
            relay = self._inputs.feed.relay
            if estimate := self._localizer.add(points, relay.world if relay and self._framed else None):
                self._latencies.append(time.monotonic() - points.received)
                self._output.add_revolution(estimate)
                self._show(estimate)
                self._learned = self._localizer.findings(
                    {one.slot: one.frame for one in self._inputs.feed.sensors.values()}
                )
            if self._views.ground_watched and self._output.matched:
                self._show_ground(points, self._output.matched)

    def _show(self, estimate: Estimate) -> None:
        display, stamp = self._display, estimate.stamp
        self._path.add(display, estimate)
        self._views.show_pose(display, stamp, estimate.given, estimate.pose, estimate.covariance)
        self._state_views.show(self._output.as_told(estimate))
        if self._local_out.get_subscription_count():
            image = self._localizer.window.detail(estimate.correction).image(estimate.pose.xy)
            shaded = Raster(occupancy(image.values, display_range(image.values)), image.corner, image.resolution)
            self._local_out.publish(display.grid(stamp, shaded, estimate.pose.height + 0.1))

    def _show_ground(self, points: GroundPoints, estimate: Estimate) -> None:
        correction = estimate.correction
        arms = (points.xyz[:, :2] - points.pose.xy) @ rigid.turn(correction.state[HEADING]).T
        xy = correction.position_at(points.stamp, points.pose.xy) + arms
        heights = points.xyz[:, 2] + correction.stance[0] - arms @ correction.lean
        self._views.show_ground(self._display, points.stamp, np.column_stack([xy, heights]), points.intensity)

    def _paint(self) -> None:
        if folder := self._watch.changed():
            self._versions = folder.versions()
            self._worker.call(lambda: self._take_up(folder))
        matched = self._output.matched
        place = np.append(matched.pose.xy, self._localizer.ground_height) if matched else self._resting
        self._map_views.update(self._folder, self._versions, place, {})

    def _take_up(self, folder: MapFolder) -> None:
        self._folder, self._display = folder, replace(self._display, origin=folder.description.display_origin)
        self._state_views.display = self._display
        self._localizer.take_up(folder)
        log.info("the map has changed, and is used as it is now")

    def _pause(self, paused: bool) -> str:
        self._output.paused = paused
        log.info("%s", said := PAUSED if paused else "matching again")
        return said

    def _initial_pose(self, message: Any) -> None:
        frame, pose = (
            frame_name(message.header.frame_id),
            np.array(rigid.components(message.pose.pose.position, message.pose.pose.orientation)),
        )
        frames = {
            "": (0.0, 0.0),
            self._display.map_frame: (0.0, 0.0),
            self._display.shifted_frame: self._display.origin,
        }
        if frame not in frames or not abs(pose).max() <= limits.COORDINATE_METRES:
            log.warning("initialpose is ignored: it must be a finite pose in the frame '%s'", self._display.map_frame)
            return
        guess = pose[0] + frames[frame][0], pose[1] + frames[frame][1], float(rigid.yaw_of(pose[3:]))
        log.info("starting again from x %.2f, y %.2f, heading %.3f", *guess)
        self._worker.call(lambda: self._localizer.restart(guess))

    def _relocalize(self) -> str:
        self._localizer.search_again()
        return "searching again, around the present pose"

    def _status(self) -> runtime.Status:
        now, latencies = self._output.current or self._output.matched, list(self._latencies.copy())
        if self._worker.fault:
            return runtime.ERROR, self._worker.fault, {}
        if now is None:
            return runtime.WARN, f"{INITIALIZING}: waiting for the first revolution", {"state": INITIALIZING}
        sigma = np.sqrt(np.linalg.eigvalsh(now.covariance[:2, :2]))
        values = {
            "state": now.state,
            "reason": now.reason,
            "score": now.score,
            "correction (m)": now.shift,
        }
        values |= {"least sigma (m)": float(sigma[0]), "greatest sigma (m)": float(sigma[1])}
        values |= {"latency (ms)": 1e3 * float(np.median(latencies)), "greatest latency (ms)": 1e3 * max(latencies)}
        values["mounts and clock"] = "; ".join(self._learned) or "as given"
        level = {ENDED: runtime.OK, PAUSED: runtime.WARN}.get(now.reason, LEVELS[now.state])
        return level, f"{now.state}: {now.reason}", values

    def close(self) -> None:
        self._worker.stop()
        self._localizer.stop_seeking()
        self._painter.stop()
        self._map_views.close()


def main() -> None:
    runtime.run("localization_node", lambda node, _: LocalizationNode(node))


if __name__ == "__main__":
    main()
