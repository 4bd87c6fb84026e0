"""The poses of a recording: from one of its topics, from its tf tree, or from a file."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.parts import Record
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.messages import GSOF, TF, frame_name, seconds
from ground_refl_ros.sensing.mounts import FrameTree, base_frame
from ground_refl_ros.sensing.poses import frames_of, raw_pose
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
        body = base_frame(config, tree, sensor_frame)
        above = tree.ancestors(body)[1:]
        world = frame_name(config.odom_frame_id) or ("odom" if "odom" in above else above[-1] if above else "")
        if world not in above:
            raise InputError(
                f"no poses: {topic} does not place '{body}' in {f'the frame {world}' if world else 'any frame'}; "
                "set base_frame_id and odom_frame_id, or give a pose file with --poses"
            )
        return cls(topic, kind, world, body, tree)

    @property
    def geodetic(self) -> bool:
        return self.kind in GSOF

    def fresh(self) -> "TopicPoses":
        """A copy for one pass over the bag, because following tf changes the tree."""
        return copy.deepcopy(self)

    def rows(self, bag: Bag, record: Record) -> Iterator[list[float]]:
        try:
            message = bag.message(record)
        except InputError:
            return
        if self.kind != TF:
            if row := raw_pose(message, self.kind):
                yield row
            return
        chain = self.tree.ancestors(self.body)
        self.tree.add(message.transforms)
        # The link out of the world frame's child is the vehicle's motion; the others are read as they stand.
        moving = chain[: chain.index(self.world)] if self.world in chain else []
        lead = "odom" if "odom" in moving else self.world
        for one in message.transforms:
            if frame_name(one.header.frame_id) == lead and frame_name(one.child_frame_id) in moving:
                yield [seconds(one.header.stamp), *rigid.compose([self.tree.links[frame][1] for frame in moving])]
