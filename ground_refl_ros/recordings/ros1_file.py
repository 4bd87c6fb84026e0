"""ROS 1 bags, indexed or cut short."""

import os
import struct
from collections.abc import Iterator

from ground_refl_ros.recordings.compression import decompress
from ground_refl_ros.recordings.parts import Chunk, ChunkedPart

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\2", b"\5", b"\6", b"\7"
_LENGTH = struct.Struct("<I")
_PEEK = 4096
_TYPE_FIELDS = b"type", b"message_definition"


class Ros1File(ChunkedPart):
    def _survey(self, file: int) -> None:
        self.ros1 = True
        offset, chunks, described = len(MAGIC), {}, set()
        try:
            while offset < self.size:
                header, start, length = _record(memoryview(os.pread(file, _PEEK, offset)), 0)
                code, size = header[b"op"], start + length
                if code == _CHUNK:
                    # The recorder fills in the length only when it closes the chunk.
                    size = size if length else self.size - offset
                    chunks[offset] = Chunk(offset, size)
                elif code == _CONNECTION:
                    self._index(file, Chunk(offset, size))
                elif code == _CHUNK_INFO and offset + size <= self.size:
                    chunk = chunks[struct.unpack("<Q", header[b"chunk_pos"])[0]]
                    chunk.start, chunk.end = _time(header[b"start_time"]), _time(header[b"end_time"])
                    chunk.channels = {
                        pair[0] for pair in struct.iter_unpack("<II", os.pread(file, length, offset + start))
                    }
                    described.add(chunk.offset)
                offset += size
        except (struct.error, KeyError):
            self.damaged = True
        self.chunks = list(chunks.values())
        for chunk in self.chunks:
            if chunk.offset not in described:
                self.damaged = True
                self._index(file, chunk)

    def _unpack(self, data: memoryview, nested: bool = False) -> Iterator[tuple[int, int, memoryview]]:
        offset = 0
        try:
            while offset < len(data):
                header, start, length = _record(data, offset)
                code, offset = header[b"op"], start + length
                if code == _CHUNK and not nested:
                    compression = header[b"compression"].decode(errors="replace")
                    yield from self._unpack(decompress(data[start:], compression, self.path), True)
                    return
                if offset > len(data):
                    self.damaged = True
                elif code == _MESSAGE:
                    yield _time(header[b"time"]), _LENGTH.unpack(header[b"conn"])[0], data[start:offset]
                elif code == _CONNECTION:
                    fields, name = _fields(data[start:offset]), header[b"topic"].decode(errors="replace")
                    kind, text = (fields.get(key, b"").decode(errors="replace") for key in _TYPE_FIELDS)
                    self.channels[_LENGTH.unpack(header[b"conn"])[0]] = name
                    self.declare(name, kind, text)
        except (struct.error, KeyError):
            self.damaged = True


def _record(data: memoryview, offset: int) -> tuple[dict[bytes, bytes], int, int]:
    """A record's header fields, and where its data starts and how long that is."""
    end = offset + 4 + _LENGTH.unpack_from(data, offset)[0]
    length = _LENGTH.unpack_from(data, end)[0]
    return _fields(data[offset + 4 : end]), end + 4, length


def _fields(data: memoryview) -> dict[bytes, bytes]:
    fields, offset = {}, 0
    while offset < len(data):
        end = offset + 4 + _LENGTH.unpack_from(data, offset)[0]
        name, _, value = bytes(data[offset + 4 : end]).partition(b"=")
        fields[name], offset = value, end
    return fields


def _time(value: bytes) -> int:
    whole, nanoseconds = struct.unpack("<II", value)
    return int(whole * 10**9 + nanoseconds)
