"""Packet captures of Velodyne sensors, presented as VelodyneScan topics, one for each sender."""

import calendar
import re
import struct
from collections.abc import Iterator, Set
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.recordings.parts import Part, Record
from ground_refl_ros.sensing.layouts import PACKETS
from ground_refl_ros.sensing.messages import header_of, typestore

MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x0a\x0d\x0d\x0a")
_PAYLOAD, _IP_HEADER = 1206, 20
_START = re.compile(rb"\x04\xbe..\xff[\xee\xdd\xcc\xbb]", re.DOTALL)  # UDP length and checksum, then a block's flag
_POSITION, _SENTENCE_AT = 512, 206  # bytes of a position packet, and of those before its NMEA sentence
_VALID_FIX = re.compile(rb"\$G.RMC,(\d\d)(\d\d)(\d\d)[.\d]*,A,(?:[^,]*,){6}(\d\d)(\d\d)(\d\d)")
_SECOND, _HOUR = 10**9, 3600 * 10**9
_SENTENCE_AGE = 2.5 * _SECOND  # A sensor whose own time is farther from its receiver's is not synchronized.
_PACKETS_PER_SCAN = 3000  # ends a scan when the head has stopped turning
_WRAP = 1000  # hundredths of a degree by which the azimuth falls, however narrow the field of view


class _Packet(NamedTuple):
    offset: int  # in the file
    captured: int  # nanoseconds
    sender: bytes  # address and port
    payload: bytes


class PcapFile(Part):
    """A revolution ends where the azimuth wraps, which is where VeloView cuts its frames."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._gps_leads: dict[bytes, int] = {}  # by address: roughly, its UTC less the capture's time
        with path.open("rb") as file:
            scans = list(self._cut(file))
        if not scans:
            raise InputError(f"{path} holds no Velodyne packets of {_PAYLOAD} bytes")
        self._scans = sorted((self._stamp(last), last.sender, first, count) for last, first, count in scans)
        self.start, self.end = self._scans[0][0], self._scans[-1][0]
        senders = {scan[1] for scan in self._scans}
        self._frames = {sender: _frame(sender) if len(senders) > 1 else "velodyne" for sender in senders}
        self.topics = {f"/{frame}_packets": PACKETS for frame in sorted(self._frames.values())}
        if abs(lead := (scans[-1][0].captured - self._stamp(scans[-1][0])) / _SECOND) > 0.05:
            self.notes.append(f"{path.name} is timed by the sensor's GPS; the capture's clock is {lead:+.2f} s off")

    def _cut(self, file: IO[bytes]) -> Iterator[tuple[_Packet, int, int]]:
        """Of each scan: the end of its last packet, its offset in the file, and how many packets it has."""
        scans: dict[bytes, tuple[_Packet, int, int]] = {}
        azimuths: dict[bytes, int] = {}
        for packet in self._packets(file):
            sender, azimuth = packet.sender, struct.unpack_from("<H", packet.payload, 2)[0]
            if sender in scans and (azimuth < azimuths[sender] - _WRAP or scans[sender][2] >= _PACKETS_PER_SCAN):
                yield scans.pop(sender)
            _, first, count = scans.get(sender, (None, packet.offset, 0))
            scans[sender], azimuths[sender] = (packet._replace(payload=packet.payload[-6:]), first, count + 1), azimuth
        yield from scans.values()

    def _stamp(self, packet: _Packet) -> int:
        """A packet has microseconds past the hour. Its receiver's sentences tell which hour."""
        if packet.sender[:4] not in self._gps_leads:
            return packet.captured
        rough = packet.captured + self._gps_leads[packet.sender[:4]]
        past_hour = 1000 * int.from_bytes(packet.payload[-6:-2], "little")
        exact = past_hour + _HOUR * round((rough - past_hour) / _HOUR)
        return exact if abs(exact - rough) < _SENTENCE_AGE else packet.captured

    def _packets(self, file: IO[bytes], offset: int = 0) -> Iterator[_Packet]:
        import dpkt

        try:
            file.seek(0)
            reader = dpkt.pcap.UniversalReader(file)
            offset = file.seek(offset) if offset else file.tell()
            for stamp, frame in reader:
                captured = round(float(stamp) * 1e6) * 1000
                # The payload is found by the UDP length, 1214, so that any link layer will do.
                start = found.end() - 2 if (found := _START.search(frame, _IP_HEADER + 4, 128)) else 0
                if start and len(frame) >= start + _PAYLOAD:
                    sender = frame[start - 16 : start - 12] + frame[start - 6 : start - 4]
                    yield _Packet(offset, captured, sender, frame[start : start + _PAYLOAD])
                elif start:
                    self.damaged = True
                elif len(frame) > _POSITION + _IP_HEADER and (fix := _VALID_FIX.search(frame, _SENTENCE_AT)):
                    self._note_fix(frame[fix.start() - _SENTENCE_AT - 16 :][:4], captured, fix)
                offset = file.tell()
        except (dpkt.Error, ValueError, struct.error, MemoryError):
            self.damaged = True

    def _note_fix(self, address: bytes, captured: int, fix: re.Match[bytes]) -> None:
        hour, minute, second, day, month, year = map(int, fix.groups())
        with suppress(ValueError):
            utc = calendar.timegm((2000 + year, month, day, hour, minute, second))
            self._gps_leads.setdefault(address, utc * _SECOND - captured)

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        store = typestore()
        types: dict[str, Any] = store.types
        with self.path.open("rb") as file:
            for last, sender, offset, count in self._scans:
                frame = self._frames[sender]
                if start <= last < stop and f"/{frame}_packets" in topics:
                    own = (one for one in self._packets(file, offset) if one.sender == sender)
                    packets = [
                        types["velodyne_msgs/msg/VelodynePacket"](
                            header_of(self._stamp(one), "").stamp, np.frombuffer(one.payload, np.uint8)
                        )
                        for _, one in zip(range(count), own, strict=False)
                    ]
                    scan = types[PACKETS](header_of(last, frame), packets)
                    yield Record(last, f"/{frame}_packets", store.serialize_cdr(scan, PACKETS))


def _frame(sender: bytes) -> str:
    return f"velodyne_{sender[3]}_{int.from_bytes(sender[4:], 'big')}"
