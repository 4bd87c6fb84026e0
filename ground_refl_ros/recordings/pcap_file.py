"""Packet captures of Velodyne sensors, presented as VelodyneScan topics, one for each sender."""

import re
import struct
from collections.abc import Iterator, Set
from pathlib import Path
from typing import IO, Any

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.recordings.parts import Part, Record
from ground_refl_ros.sensing.messages import PACKETS, typestore

MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x0a\x0d\x0d\x0a")
_PAYLOAD, _IP_HEADER = 1206, 20
_START = re.compile(rb"\x04\xbe..\xff[\xee\xdd\xcc\xbb]", re.DOTALL)  # UDP length and checksum, then a block's flag
_PACKETS_PER_SCAN = 3000  # ends a scan when the head has stopped turning


class PcapFile(Part):
    """A revolution ends where the azimuth wraps, which is where VeloView cuts its frames."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._scans: list[tuple[int, bytes, int, int]] = []  # last stamp, sender, file offset, packets
        open_scans: dict[bytes, tuple[int, int, int, int]] = {}  # sender -> offset, packets, azimuth, stamp
        with path.open("rb") as file:
            for offset, stamp, sender, payload in self._packets(file):
                azimuth = struct.unpack_from("<H", payload, 2)[0]
                first, count, before, last = open_scans.get(sender, (offset, 0, 0, stamp))
                if azimuth < before - 18000 or count >= _PACKETS_PER_SCAN:
                    self._scans.append((last, sender, first, count))
                    first, count = offset, 0
                open_scans[sender] = first, count + 1, azimuth, stamp
        self._scans += [(stamp, sender, first, count) for sender, (first, count, _, stamp) in open_scans.items()]
        if not self._scans:
            raise InputError(f"{path} holds no Velodyne packets of {_PAYLOAD} bytes")
        self._scans.sort()
        self.start, self.end = self._scans[0][0], self._scans[-1][0]
        self._frames = {sender: _frame(sender) if len(open_scans) > 1 else "velodyne" for sender in open_scans}
        self.topics = {f"/{frame}_packets": PACKETS for frame in self._frames.values()}

    def _packets(self, file: IO[bytes], offset: int = 0) -> Iterator[tuple[int, int, bytes, bytes]]:
        """File offset, nanoseconds, sender's address and port, and payload."""
        import dpkt

        try:
            file.seek(0)
            reader = dpkt.pcap.UniversalReader(file)
            offset = file.seek(offset) if offset else file.tell()
            for stamp, frame in reader:
                # The payload is found by the UDP length, 1214, so that any link layer will do.
                start = found.end() - 2 if (found := _START.search(frame, _IP_HEADER + 4, 128)) else 0
                if start and len(frame) >= start + _PAYLOAD:
                    sender = frame[start - 16 : start - 12] + frame[start - 6 : start - 4]
                    yield offset, round(float(stamp) * 1e6) * 1000, sender, frame[start : start + _PAYLOAD]
                elif start:
                    self.damaged = True
                offset = file.tell()
        except (dpkt.Error, ValueError, struct.error, MemoryError):
            self.damaged = True

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        store = typestore()
        types: dict[str, Any] = store.types

        def time(nanoseconds: int) -> Any:
            return types["builtin_interfaces/msg/Time"](*divmod(nanoseconds, 10**9))

        with self.path.open("rb") as file:
            for last, sender, offset, count in self._scans:
                frame = self._frames[sender]
                if start <= last < stop and f"/{frame}_packets" in topics:
                    own = (one for one in self._packets(file, offset) if one[2] == sender)
                    packets = [
                        types["velodyne_msgs/msg/VelodynePacket"](time(stamp), np.frombuffer(payload, np.uint8))
                        for _, (_, stamp, _, payload) in zip(range(count), own, strict=False)
                    ]
                    scan = types[PACKETS](types["std_msgs/msg/Header"](time(last), frame), packets)
                    yield Record(last, f"/{frame}_packets", store.serialize_cdr(scan, PACKETS))


def _frame(sender: bytes) -> str:
    return f"velodyne_{sender[3]}_{int.from_bytes(sender[4:], 'big')}"
