"""The poses of a recording: from one of its topics, from its tf tree, or from a file."""

import copy
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoPosesError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.parts import NEVER, Record
from ground_refl_ros.sensing.layouts import GEODETIC, TF
from ground_refl_ros.sensing.messages import frame_name, plain_pose, seconds
from ground_refl_ros.sensing.mounts import FrameTree, base_frame
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import GEODETIC_ROWS, Convention, frames_of, raw_pose
from ground_refl_ros.sensing.receivers import stated_errors
from ground_refl_ros.vehicle.topics import is_static

_TF_SURVEY = 3 * 10**9
_WORLD = re.compile(r"odom|map|world|origin|start|fixed|_init")  # in the name of a frame that hangs from the vehicle


def frame_tree(bag: Bag) -> FrameTree:
    """All static transforms, and the first of the moving ones: ROS 1 often sends mounts on /tf."""
    tree = FrameTree()
    topics = [name for name, kind in bag.topics.items() if kind == TF]
    moving = bag.records([name for name in topics if not is_static(name)])
    if first := next(moving, None):
        moving = itertools.takewhile(
            lambda one: one.received < first.received + _TF_SURVEY, itertools.chain([first], moving)
        )
    for record in itertools.chain(moving, bag.records([name for name in topics if is_static(name)])):
        try:
            tree.add(bag.message(record).transforms)
        except InputError:
            continue
    return tree


@dataclass
class TopicPoses:
    """Turns one topic's messages into raw rows."""

    topic: str
    kind: str
    world: str = ""
    body: str = ""
    tree: FrameTree = field(default_factory=FrameTree)
    mover: str = ""  # on tf, the frame whose link to its parent is the vehicle's motion
    by_gps_time: bool = False  # GSOF 49 alone has a time beside its header's
    ned: bool = False  # Septentrio's driver alone may use either kind of axes

    @classmethod
    def find(cls, bag: Bag, topic: str, config: Config, tree: FrameTree, sensor_frame: str) -> "TopicPoses":
        kind = bag.topics[topic]
        if kind != TF:
            for record in bag.records([topic]):
                try:
                    return cls(topic, kind, *frames_of(bag.message(record), kind), ned=config.poses.world == "ned")
                except InputError:
                    continue
            raise NoPosesError(f"no poses: no message on {topic} is readable")
        body = base_frame(config, tree.lookup, sensor_frame)
        return cls._on_tf(bag, topic, config, tree, body, sensor_frame)

    @classmethod
    def _on_tf(cls, bag: Bag, topic: str, config: Config, tree: FrameTree, body: str, sensor: str) -> "TopicPoses":
        """The motion is a link that is sent on the topic: the one to an odom frame, or else the highest.

        Some systems hang the world from the vehicle, and some know no frame of it but the sensor's.
        """
        moving: set[str] = set()
        asked, until = frame_name(config.odom_frame_id), NEVER

        def candidates() -> list[tuple[str, str]]:
            """Each moving frame, with the world that its link leads to."""
            chain = tree.ancestors(body if tree.knows(body) or config.base_frame_id else sensor)
            above = [(frame, tree.links[frame][0]) for frame in chain if frame in moving]
            if asked in chain:
                above = [(frame, asked) for frame, _ in above if chain.index(frame) < chain.index(asked)]
            below = [
                (frame, frame) for frame in sorted(moving - set(chain)) if tree.lookup(frame, chain[0]) is not None
            ]
            found = [*(one for one in below if asked or _WORLD.search(one[0])), *reversed(above)]
            return [one for one in found if one[1] == asked or not asked]

        for record in bag.records([topic]):
            if record.received > until:
                break
            with suppress(InputError):
                transforms = bag.message(record).transforms
                tree.add(transforms)
                moving.update(frame_name(one.child_frame_id) for one in transforms)
            if until == NEVER and candidates():
                until = record.received + _TF_SURVEY
        if not (found := candidates()):
            raise NoPosesError(
                f"no poses: {topic} does not place '{body}' in {f'the frame {asked}' if asked else 'any frame'}; "
                "set base_frame_id and odom_frame_id, give a pose file with --poses, or set poses.topic to none"
            )
        to_odom = (one for one in reversed(found) if "odom" in (one[0] if one[0] == one[1] else tree.links[one[0]][0]))
        mover, world = next(to_odom, found[0])
        if not tree.knows(body):
            body = tree.links[mover][0] if mover == world else mover
        return cls(topic, TF, world, body, tree, mover)

    @property
    def convention(self) -> Convention:
        return GEODETIC_ROWS if self.kind in GEODETIC else Convention()

    def fresh(self) -> "TopicPoses":
        """A copy for one pass over the bag, because following tf changes the tree."""
        return copy.deepcopy(self)

    def all_rows(self, bag: Bag) -> Array:
        reader = self.fresh()
        values = (value for record in bag.records([self.topic]) for row in reader.rows(bag, record) for value in row)
        return np.fromiter(values, np.float64).reshape(-1, 8)

    def stated_errors(self, bag: Bag) -> Array:
        """Rows of t, and a receiver's standard deviations sideways and in height."""
        rows = []
        for record in bag.records([self.topic] if self.kind in GEODETIC else []):
            with suppress(InputError):
                message = bag.message(record)
                rows.append([seconds(message.header.stamp), *stated_errors(message, self.kind)])
        return np.array(rows).reshape(-1, 3)

    def rows(self, bag: Bag, record: Record) -> Iterator[list[float]]:
        if not bag.ros1 and (row := plain_pose(record.data, self.kind)):
            yield row
            return
        try:
            message = bag.message(record)
        except InputError:
            return
        if self.kind != TF:
            if row := raw_pose(message, self.kind, by_gps_time=self.by_gps_time, ned=self.ned):
                yield row
            return
        self.tree.add(message.transforms)
        for one in message.transforms:  # The other links are read as they stand.
            if frame_name(one.child_frame_id) == self.mover:
                with suppress(np.linalg.LinAlgError):
                    if (pose := self.tree.lookup(self.world, self.body)) is not None:
                        yield [seconds(one.header.stamp), *Pose(pose).columns()]
