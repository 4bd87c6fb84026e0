"""MCAP files of either ROS profile, whole or cut short."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from ground_refl_ros.recordings.compression import decompress
from ground_refl_ros.recordings.parts import Chunk, ChunkedPart, check_size

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX = 2, 3, 4, 5, 6, 7
_HEAD = struct.Struct("<BQ")
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")
_CHUNK_HEAD = struct.Struct("<QQQI")
_LOOSE_BYTES = 2**22  # Messages outside any chunk are read in runs of this size.


class McapFile(ChunkedPart):
    def __init__(self, path: Path) -> None:
        self._schemas = {0: ("", "")}  # type and definition; 0 stands for none
        self._schema_of: dict[int, int] = {}  # by channel
        super().__init__(path)

    def _survey(self, file: int) -> None:
        offset, loose, self.damaged = len(MAGIC), None, True
        while len(head := os.pread(file, 32, offset)) == 32 or head[:1] == bytes([_FOOTER]):
            if head[0] in (_FOOTER, 0):
                self.damaged = head[0] == 0
                break
            code, length = _HEAD.unpack_from(head)
            size = _HEAD.size + length
            if code == _CHUNK:
                # A writer may fill in the length only when it closes the chunk.
                size = size if length else self.size - offset
                self.chunks.append(Chunk(offset, size, *struct.unpack_from("<QQ", head, _HEAD.size)))
                loose = None
            elif code == _MESSAGE_INDEX and self.chunks and length > 6:
                self.chunks[-1].channels.add(struct.unpack_from("<H", head, _HEAD.size)[0])
            elif code == _MESSAGE:
                if loose is None or loose.size > _LOOSE_BYTES:
                    self.chunks.append(loose := Chunk(offset, 0))
                loose.size = offset + size - loose.offset
            elif code in (_SCHEMA, _CHANNEL):
                self._index(file, Chunk(offset, size))
            offset += size
            if offset >= self.size:
                break
        self._learn_channels(file)

    def _learn_channels(self, file: int) -> None:
        """With the summary lost, a channel or its schema may be in any chunk up to its first message."""
        unread = list[Chunk]()
        for chunk in self.chunks:
            if not chunk.channels or (self.damaged and chunk is self.chunks[-1]):
                self._index(file, chunk)
            unread.append(chunk)
            while unread and not self._knows(chunk.channels):
                self._index(file, unread.pop())
        for channel, topic in self.channels.items():
            self.declare(topic, *self._schemas.get(self._schema_of[channel], self._schemas[0]))

    def _knows(self, channels: set[int]) -> bool:
        return all(self._schema_of.get(channel) in self._schemas for channel in channels)

    def _unpack(self, data: memoryview, nested: bool = False) -> Iterator[tuple[int, int, memoryview]]:
        offset, end = 0, len(data)
        try:
            while offset + _HEAD.size <= end:
                code, length = _HEAD.unpack_from(data, offset)
                offset += _HEAD.size
                if code == _CHUNK and not nested:
                    yield from self._unpack(self._contents(data[offset:], whole=offset + length == end), True)
                    return
                if offset + length > end:
                    self.damaged = True
                    return
                if code == _MESSAGE:
                    channel, received = _MESSAGE_HEAD.unpack_from(data, offset)
                    yield received, channel, data[offset + _MESSAGE_HEAD.size : offset + length]
                elif code == _SCHEMA:
                    self._register_schema(data[offset : offset + length])
                elif code == _CHANNEL:
                    self._register(data[offset : offset + length])
                offset += length
        except struct.error:
            self.damaged = True

    def _contents(self, body: memoryview, whole: bool) -> memoryview:
        _, _, size, checksum = _CHUNK_HEAD.unpack_from(body)
        if whole:
            check_size(size, self.path)
        compression, offset = _string(body, _CHUNK_HEAD.size)
        contents = decompress(body[offset + 8 :], compression, self.path)
        if whole and (len(contents) != size or (checksum and zlib.crc32(contents) != checksum)):
            self.damaged = True
            return memoryview(b"")
        return contents

    def _register(self, body: memoryview) -> None:
        channel, schema = struct.unpack_from("<HH", body)
        if channel in self.channels:
            return
        topic, offset = _string(body, 4)
        self.ros1 |= _string(body, offset)[0] == "ros1"
        self._schema_of[channel], self.channels[channel] = schema, topic

    def _register_schema(self, body: memoryview) -> None:
        kind, offset = _string(body, 2)
        encoding, offset = _string(body, offset)
        text = _string(body, offset)[0] if encoding in ("ros1msg", "ros2msg") else ""
        self._schemas[struct.unpack_from("<H", body)[0]] = kind, text


def _string(data: memoryview, offset: int) -> tuple[str, int]:
    end = offset + 4 + struct.unpack_from("<I", data, offset)[0]
    if end > len(data):
        raise struct.error("the text is cut short")
    return str(data[offset + 4 : end], "utf-8", "replace"), end
