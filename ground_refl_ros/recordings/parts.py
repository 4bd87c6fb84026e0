"""What every kind of recording file offers, and the reading that the chunked formats share."""

import heapq
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Set
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.layouts import OPEN_ENDED, type_name

NEVER = 2**63 - 1


class Record(NamedTuple):
    received: int  # nanoseconds
    topic: str
    data: bytes | memoryview
    points: Array | None = None  # structured, in place of a message


class Part(ABC):
    """One file of a recording. Reading never changes it, and several threads may read at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path  # what the user calls it, when `path` is an unpacked copy
        self.topics: dict[str, str] = {}  # name -> type
        self.definitions: dict[str, str] = {}  # type -> its text, where drivers' releases differ
        self.notes: list[str] = []  # what had to be assumed
        self.ros1 = False
        self.start, self.end = NEVER, 0  # first and last receive time
        self.damaged = False
        self.fault = ""  # the first, where damage has a cause to name

    @abstractmethod
    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        """The messages received from `start` up to `stop`, in order."""

    def declare(self, topic: str, kind: str, definition: str = "") -> None:
        self.topics[topic] = kind = type_name(kind)
        if definition and kind in OPEN_ENDED:
            self.definitions[kind] = definition

    def seconds(self) -> set[int]:
        """The whole seconds in which messages may have been received."""
        return {record.received // 10**9 for record in self.records(self.topics.keys(), 0, NEVER)}


@dataclass(slots=True)
class Chunk:
    offset: int
    size: int
    start: int = NEVER
    end: int = 0
    channels: set[int] = field(default_factory=set)


class ChunkedPart(Part):
    """MCAP and ROS 1 bags. Their own indexes come last and are lost with the power, so neither is relied on."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.size = path.stat().st_size
        self.channels: dict[int, str] = {}
        self.chunks: list[Chunk] = []
        with path.open("rb", buffering=0) as file:
            self._survey(file.fileno())
        self.chunks = sorted((chunk for chunk in self.chunks if chunk.channels), key=lambda chunk: chunk.start)
        self.start = min((chunk.start for chunk in self.chunks), default=NEVER)
        self.end = max((chunk.end for chunk in self.chunks), default=0)
        used = {self.channels.get(channel) for chunk in self.chunks for channel in chunk.channels}
        self.topics = {name: kind for name, kind in self.topics.items() if name in used}

    @abstractmethod
    def _survey(self, file: int) -> None:
        """Fill in the topics, the channels and the chunks."""

    @abstractmethod
    def _unpack(self, data: memoryview) -> Iterator[tuple[int, int, memoryview]]:
        """Receive time, channel and payload of each whole message in a chunk's bytes. Registers channels too."""

    def _read(self, file: int, chunk: Chunk) -> Iterator[tuple[int, int, memoryview]]:
        check_size(min(chunk.size, self.size - chunk.offset), self.path)
        return self._unpack(memoryview(os.pread(file, min(chunk.size, self.size - chunk.offset), chunk.offset)))

    def _index(self, file: int, chunk: Chunk) -> None:
        """Learn a chunk's times and channels from its contents."""
        chunk.start, chunk.end = NEVER, 0
        for received, channel, _ in self._read(file, chunk):
            chunk.start, chunk.end = min(chunk.start, received), max(chunk.end, received)
            chunk.channels.add(channel)

    def seconds(self) -> set[int]:
        if any(chunk.end - chunk.start > 3600 * 10**9 for chunk in self.chunks):
            return super().seconds()
        return {second for chunk in self.chunks for second in range(chunk.start // 10**9, chunk.end // 10**9 + 1)}

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        wanted = {channel: topic for channel, topic in self.channels.items() if topic in topics}
        queue: list[tuple[int, int, int, Record]] = []  # Chunks may overlap in time.
        with self.path.open("rb", buffering=0) as file:
            for chunk in self.chunks:
                if chunk.start >= stop:
                    break
                if chunk.end < start or chunk.channels.isdisjoint(wanted):
                    continue
                while queue and queue[0][0] <= chunk.start:
                    yield heapq.heappop(queue)[3]
                for order, (received, channel, data) in enumerate(self._read(file.fileno(), chunk)):
                    if channel in wanted and start <= received < stop:
                        # A small message is copied, so that it does not keep the whole chunk alive.
                        record = Record(received, wanted[channel], data if len(data) > 4096 else bytes(data))
                        heapq.heappush(queue, (received, chunk.offset, order, record))
        while queue:
            yield heapq.heappop(queue)[3]


def check_size(size: int, path: Path) -> None:
    if size > limits.MESSAGE_BYTES:
        raise InputError(f"{path}: a message or chunk of {size} bytes is over the limit of {limits.MESSAGE_BYTES}")
