"""What the localizer puts on tf: the map to odom, and odom to the vehicle where nobody else sends that."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.filter import jump_of
from ground_refl_ros.odometry.motion import move_along, twist_of
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.messages import frame_name
from ground_refl_ros.sensing.pose import IDENTITY, Pose
from ground_refl_ros.vehicle.setup import VehicleSetup

RATE = 25  # a second, if the poses come as often
_BASELINE = 0.045  # seconds over which a twist is taken, at the least
_SILENCE = 1.0  # seconds after which another's odom is taken to have ended


class TfLink(NamedTuple):
    stamp: float
    parent: str
    child: str
    pose: Pose


class Tree(Protocol):
    """What others have put on tf."""

    def row(self, target: str, source: str, stamp: float = 0.0) -> list[float] | None:
        """t x y z qx qy qz qw of `source` in `target`, at a stamp or else the latest."""

    def carrier(self, frame: str) -> str:
        """The topmost frame that this one is fixed to, or itself."""

    def moves(self, frame: str) -> int:
        """How often another node has placed it."""


class Odom:
    """Poses with their jumps taken out, and the twist in the body's axes."""

    def __init__(self) -> None:
        self.pose, self.twist = IDENTITY, np.zeros(6)
        self._shift, self._jumped = IDENTITY, True  # The first step has none before it to be judged by.
        self._recent = deque[tuple[float, Pose]]()

    def add(self, stamp: float, given: Pose) -> None:
        pose = self._shift.compose(given)
        if self._recent and stamp < self._recent[-1][0]:
            self._recent.clear()
            self._shift, pose = self.pose.compose(given.inverse()), self.pose
        elif self._recent:
            seconds, velocity = stamp - self._recent[-1][0], self.pose.rotation @ self.twist[:3]
            # Two in a row are no jumps: then it is the twist that is out of date.
            self._jumped = not self._jumped and bool(jump_of(pose.position - self.pose.position, velocity, seconds))
            if self._jumped:
                pose = self.pose.compose(move_along(self.twist, seconds))
                self._shift = pose.compose(given.inverse())
        self.pose = pose
        self._recent.append((stamp, pose))
        while len(self._recent) > 2 and stamp - self._recent[1][0] >= _BASELINE:
            self._recent.popleft()
        if (seconds := stamp - self._recent[0][0]) > 0:
            self.twist = _twist(self._recent[0][1].between(pose), seconds)


def _twist(move: Pose, seconds: float) -> Array:
    """`twist_of` for a small move, which is asked for at the INS's rate."""
    if move.rotation.trace() < 2.99:
        return twist_of(move, seconds)
    skew = (move.rotation - move.rotation.T) / 2
    twist: Array = np.append(move.position - skew @ move.position / 2, [skew[2, 1], skew[0, 2], skew[1, 0]]) / seconds
    return twist


class Frames:
    def __init__(self, config: Config, tree: Tree) -> None:
        self._config, self._tree = config, tree
        self._tick, self._heard, self._heard_at = math.nan, 0, -math.inf
        self._origin = IDENTITY  # of an `Odom`, in the odom that it goes on from

    def links(
        self, matched: Estimate, now: Estimate, smooth: Pose, vehicle: VehicleSetup, to_header: float
    ) -> list[TfLink]:
        """For one pose of the INS, or none if it is too soon after the last. It raises if nothing can be sent.

        `now` is the latest match carried to that pose, and `smooth` is its `Odom`'s. They are stamped on the clock that
        odom is on in tf: the clouds', or `to_header` later, the poses' own.
        """
        if (tick := math.floor(now.stamp * RATE)) == self._tick:
            return []
        self._tick, reading, base = tick, vehicle.reading, vehicle.base
        config = replace(self._config, poses=reading.settings) if reading else self._config
        world, ours = reading.source.world if reading else "", self._is_ours(base, now.stamp)
        # Only then is the vehicle's pose in the poses' frame known without asking tf.
        as_sent = reading and reading.convention == reading.source.convention and not vehicle.motion.by_lidar
        usual = world if not ours or (as_sent and world != config.global_frame_id) else ""
        if (odom := frame_name(config.odom_frame_id) or usual or "odom") == config.global_frame_id:
            raise InputError(f"the poses' frame is '{odom}' too, so no correction is put on tf; change global_frame_id")

        latest = self._tree.row(odom, base) if to_header and self._heard else None
        shift = 0.0 if latest and abs(latest[0] - now.stamp) < abs(latest[0] - now.stamp - to_header) else to_header
        body_from_base, best = _body_from_base(config, vehicle), now.pose
        if odom == world and as_sent:
            body = _as_sent(now.given, config, vehicle)
        elif ours:
            body = self._origin.compose(smooth)
        elif row := self._tree.row(odom, base, matched.stamp + shift):
            best, body = matched.pose, Pose.from_columns(row[1:]).compose(body_from_base.inverse())
            self._origin = body.compose(matched.pose.between(now.pose)).compose(smooth.inverse())
        else:
            raise InputError(
                f"tf does not place '{base}' in '{odom}' yet, so no correction is put on it; see odom_frame_id"
            )

        stamp, correction = now.stamp + shift, best.compose(body.inverse())
        links = [TfLink(stamp + config.transform_tolerance, config.global_frame_id, odom, correction)]
        if ours:
            links += self._vehicle_links(stamp, odom, body.compose(body_from_base), vehicle)
        return links

    def _is_ours(self, base: str, stamp: float) -> bool:
        """Whether nobody else places the vehicle."""
        if (heard := self._tree.moves(self._tree.carrier(base))) != self._heard:
            self._heard, self._heard_at = heard, stamp
        return abs(stamp - self._heard_at) > _SILENCE

    def _vehicle_links(self, stamp: float, odom: str, base: Pose, vehicle: VehicleSetup) -> list[TfLink]:
        """A mount that came from the ground is on nobody's tf either."""
        carrier = self._tree.carrier(vehicle.base)
        if carrier != vehicle.base and (row := self._tree.row(vehicle.base, carrier)):
            base = base.compose(Pose.from_columns(row[1:]))
        links = [TfLink(stamp, odom, carrier, base)] if carrier not in (odom, self._config.global_frame_id) else []
        estimated_mount = vehicle.motion.estimated_mount
        return (
            [*links, TfLink(stamp, vehicle.base, estimated_mount[0], Pose(estimated_mount[1]))]
            if estimated_mount
            else links
        )


def _as_sent(body: Pose, config: Config, vehicle: VehicleSetup) -> Pose:
    """In the poses' own world, which may be NED, or tilted as the sensor was."""
    if config.poses.world == "ned":
        body = Pose.rotated(rigid.ENU_FROM_NED).between(body)
    return Pose.rotated(vehicle.levelling.world).between(body) if vehicle.levelling else body


def _body_from_base(config: Config, vehicle: VehicleSetup) -> Pose:
    """The body has x forward and z up, whatever the base frame has."""
    base = (
        Pose.rotated(rigid.FLU_FROM_FRD)
        if config.poses.body == "frd" and not vehicle.motion.estimated_mount
        else IDENTITY
    )
    return Pose(vehicle.levelling.mount(base.matrix)) if vehicle.levelling else base
