"""The poses of a recording: from one of its topics, from its tf tree, or from a file."""

import copy
import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, NoPosesError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.parts import NEVER, Record
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.layouts import GEODETIC, TF
from ground_refl_ros.sensing.messages import frame_name, plain_pose, seconds
from ground_refl_ros.sensing.mounts import FrameTree, base_frame
from ground_refl_ros.sensing.poses import frames_of, raw_pose
from ground_refl_ros.sensing.receivers import stated_errors
from ground_refl_ros.sensing.topics import is_static

_TF_SURVEY = 3 * 10**9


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
                    return cls(topic, kind, *frames_of(bag.message(record), kind))
                except InputError:
                    continue
            raise InputError(f"no poses: no message on {topic} is readable")
        return cls._on_tf(bag, topic, config, tree, base_frame(config, tree, sensor_frame))

    @classmethod
    def _on_tf(cls, bag: Bag, topic: str, config: Config, tree: FrameTree, body: str) -> "TopicPoses":
        """The motion is the link below an odom frame, or else the highest link that is sent on the topic."""
        moving: set[str] = set()
        until = NEVER
        for record in bag.records([topic]):
            if record.received > until:
                break
            with suppress(InputError):
                transforms = bag.message(record).transforms
                tree.add(transforms)
                moving.update(frame_name(one.child_frame_id) for one in transforms)
            if until == NEVER and moving.intersection(tree.ancestors(body)):
                until = record.received + _TF_SURVEY
        chain, asked = tree.ancestors(body), frame_name(config.odom_frame_id)
        below = chain[: chain.index(asked)] if asked in chain else [] if asked else chain
        movers = [frame for frame in below if frame in moving]
        if not movers:
            raise NoPosesError(
                f"no poses: {topic} does not place '{body}' in {f'the frame {asked}' if asked else 'any frame'}; "
                "set base_frame_id and odom_frame_id, give a pose file with --poses, or set poses.topic to none"
            )
        mover = next((frame for frame in movers if "odom" in tree.links[frame][0]), movers[-1])
        return cls(topic, TF, asked or tree.links[mover][0], body, tree, mover)

    @property
    def geodetic(self) -> bool:
        return self.kind in GEODETIC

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
        for record in bag.records([self.topic] if self.geodetic else []):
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
        chain = self.tree.ancestors(self.body)
        for one in message.transforms:  # The other links are read as they stand.
            if frame_name(one.child_frame_id) == self.mover and self.world in chain:
                links = [self.tree.links[frame][1] for frame in chain[: chain.index(self.world)]]
                yield [seconds(one.header.stamp), *rigid.compose(links)]
