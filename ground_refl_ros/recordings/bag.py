"""A recording in any container, as one stream of messages."""

import functools
import heapq
import math
import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterator, Set
from contextlib import suppress
from pathlib import Path
from typing import Any

from ground_refl_ros.config import Sensors
from ground_refl_ros.errors import ConfigError, InputError, one_line
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings import cloud_folder, mcap_file, ouster_packets, pcap_file, ros1_file, sqlite_file
from ground_refl_ros.recordings.compression import ZSTD_MAGIC, blocks, decompress
from ground_refl_ros.recordings.parts import NEVER, Part, Record, check_size
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.sensing.clouds import Sweep, decode_points
from ground_refl_ros.sensing.layouts import CLOUD, OUSTER_PACKETS, SWEEPS, TEXT
from ground_refl_ros.sensing.messages import cloud_of, deserialize, header_of
from ground_refl_ros.sensing.packets import decode_sweep
from ground_refl_ros.textfiles import read_text

_SUFFIXES = (".mcap", ".db3", ".bag", ".active", ".pcap", ".pcapng", ".zstd")
_HOUR = 3600 * 10**9
_EXPECTED = (
    "expected a ROS 2 bag folder, an .mcap, .db3, .bag or .pcap file, "
    "or a folder of .pcd, .ply, .las, .laz or .bin files"
)

Span = tuple[float, float | None]  # its start and its end, in seconds from a recording's first message
WHOLE: Span = (0.0, None)


def is_recording(path: Path) -> bool:
    return path.is_dir() or path.suffix in _SUFFIXES or path.name == "metadata.yaml"


class Bag:
    """Files are told apart by their first bytes, so metadata.yaml is never needed.

    Only the clouds within `span` are read. Poses and mounts from outside it still serve them.
    """

    def __init__(self, path: Path, span: Span = WHOLE, pose_times: tuple[int, ...] = ()) -> None:
        self.path = path.parent if path.name == "metadata.yaml" else path
        self._span, self._pose_times = span, pose_times
        self._scratch: Path | None = None
        self._unreadable: list[str] = []
        try:
            self._parts = sorted(filter(lambda part: part.topics, self._open_all()), key=lambda part: part.start)
        except OSError as error:
            raise InputError(f"cannot read {path}: {one_line(error)}") from error
        if not self._parts:
            raise InputError(self._unreadable[0] if self._unreadable else f"{path} holds no readable messages")
        self.topics = {name: kind for part in self._parts for name, kind in part.topics.items()}
        self.notes = [note for part in self._parts for note in part.notes]
        self.clouds = next((part for part in self._parts if isinstance(part, cloud_folder.CloudFolder)), None)
        self.definitions = {kind: text for part in self._parts for kind, text in part.definitions.items()}
        self.start, self.end = self._parts[0].start, max(part.end for part in self._parts)
        self.ros1 = self._parts[0].ros1
        if any(part.ros1 != self.ros1 for part in self._parts):
            raise InputError(f"{path} mixes ROS 1 and ROS 2 files; name the recordings one by one")
        if CLOUD not in self.topics.values():
            self._add_ouster_clouds()
        if span != WHOLE:
            self._cut()

    def _cut(self) -> None:
        (start, end), length = self._span, (self.end - self.start) / SECOND
        end = math.inf if end is None else end
        if not 0 <= start < end:
            raise ConfigError("--start must be 0 or more, and --end must be later")
        if start >= length:
            raise InputError(
                f"--start is {start:g} s, but {self.path} lasts {length:.1f} s; it counts from its beginning"
            )
        self.start, self.end = self.start + round(start * SECOND), self.start + round(min(end, length) * SECOND)

    def timed_by(self, poses: Array) -> "Bag":
        """Clouds that have no times take those of their poses, if there is one for each, but perhaps the last."""
        if not (self.clouds and self.clouds.untimed and 0 <= len(self.clouds.stamps) - len(poses) <= 1):
            return self
        return Bag(self.path, self._span, tuple(round(time * SECOND) for time in poses.tolist()))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the files for itself."""
        return _reopen, (self.path.resolve(), self._span, self._pose_times, self.end)

    def signature(self) -> list[tuple[str, int, int]]:
        """It changes when any of its files does."""
        paths = sorted(self.path.iterdir()) if self.path.is_dir() else [self.path]
        return [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in paths if path.exists()]

    @property
    def warnings(self) -> list[str]:
        cut = [
            f"{part.name} is cut short or damaged{f' ({part.fault})' * bool(part.fault)}; all that is readable is used"
            for part in self._parts
            if part.damaged
        ]
        return cut + [f"left out: {reason}" for reason in self._unreadable]

    @property
    def fault(self) -> str:
        return next((part.fault for part in self._parts if part.fault), "")

    def records(self, topics: Collection[str], start: int = 0, stop: int = NEVER) -> Iterator[Record]:
        """Messages in the order received. Times are nanoseconds."""
        cut = {name for name in topics if self.topics.get(name) in SWEEPS} if self._span != WHOLE else set()
        if not cut:
            return self._records(frozenset(topics), start, stop)
        clouds = self._records(cut, max(start, self.start), min(stop, self.end + 1))
        return heapq.merge(self._records(set(topics) - cut, start, stop), clouds, key=lambda record: record.received)

    def _records(self, wanted: Set[str], start: int, stop: int) -> Iterator[Record]:
        parts = [
            part for part in self._parts if part.start < stop and part.end >= start and wanted & part.topics.keys()
        ]
        try:
            while parts:
                # Only files that overlap in time are open together.
                together = [parts.pop(0)]
                while parts and parts[0].start < max(part.end for part in together):
                    together.append(parts.pop(0))
                streams = (part.records(wanted, start, stop) for part in together)
                yield from heapq.merge(*streams, key=lambda record: record.received)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {one_line(error)}") from error

    def busy(self) -> Iterator[tuple[int, int]]:
        """Spans of receive time, none longer than an hour, that hold every message."""
        for part in self._parts:
            short = part.end - part.start < _HOUR
            seconds = () if short else ((second * SECOND, (second + 1) * SECOND - 1) for second in part.seconds())
            for low, high in [(part.start, part.end)] if short else seconds:
                if low <= self.end and high >= self.start:
                    yield max(low, self.start), min(high, self.end)

    def payload(self, record: Record) -> bytes | memoryview:
        if record.data[:4] == ZSTD_MAGIC and not self.ros1:
            return decompress(record.data, "zstd", self.path)
        return record.data

    def message(self, record: Record) -> Any:
        if record.points is not None:
            return cloud_of(header_of(record.received, cloud_folder.FRAME), record.points)
        kind = self.topics[record.topic]
        return deserialize(self.payload(record), kind, ros1=self.ros1, definition=self.definitions.get(kind, ""))

    def stamp(self, record: Record) -> float | None:
        """A sweep's, if that can be told without decoding it."""
        return None

    def sweep(self, record: Record, settings: Sensors) -> Sweep:
        if record.points is None:
            return decode_sweep(self.message(record), self.topics[record.topic], record.topic, settings)
        stamp = record.received // SECOND + record.received % SECOND * 1e-9
        return decode_points(record.points, record.topic, cloud_folder.FRAME, stamp, settings.point_time, settings.seam)

    def messages(self, topic: str, start: int = 0, stop: int = NEVER) -> Iterator[tuple[int, Any]]:
        for record in self.records([topic], start, stop):
            with suppress(InputError):
                yield record.received, self.message(record)

    def _add_ouster_clouds(self) -> None:
        """For each sensor whose metadata was recorded too, or lies beside the bag."""
        raw = [name for name, kind in sorted(self.topics.items()) if kind in OUSTER_PACKETS and "imu" not in name]
        for packets in raw if raw and ouster_packets.sdk() else []:
            space, beside = packets.rpartition("/")[0], self.path.with_suffix(".json")
            said = self.messages(f"{space}/metadata") if self.topics.get(f"{space}/metadata") == TEXT else iter(())
            if metadata := next((one.data for _, one in said), "") or (read_text(beside) if beside.is_file() else ""):
                frame = f"{space.strip('/')}/os_sensor" if len(raw) > 1 else "os_sensor"
                part = ouster_packets.OusterClouds(self.path, packets, frame, metadata, self.messages)
                part.start, part.end, part.ros1 = self.start, self.end, self.ros1
                self._parts.insert(0, part)
                self.topics |= part.topics

    def _open_all(self) -> Iterator[Part]:
        if not self.path.is_dir():
            yield self._open(self.path)
            return
        files = [file for file in sorted(self.path.iterdir()) if file.suffix in _SUFFIXES and file.is_file()]
        if not files:
            clouds, strays = cloud_folder.find_clouds(self.path)
            if not clouds:
                raise InputError(f"{self.path} is not a bag: {_EXPECTED}")
            yield cloud_folder.CloudFolder(self.path, clouds, strays, self._pose_times)
        for file in files:
            if file.suffix != ".zstd" or file.with_suffix("") not in files:  # A player leaves unpacked copies behind.
                try:
                    yield self._open(file)
                except InputError as error:
                    self._unreadable.append(str(error))

    def _open(self, path: Path) -> Part:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a bag: {_EXPECTED}")
        with path.open("rb") as file:
            head = file.read(16)
        if head.startswith(mcap_file.MAGIC):
            return mcap_file.McapFile(path)
        if head.startswith(ros1_file.MAGIC):
            return ros1_file.Ros1File(path)
        if head.startswith(sqlite_file.MAGIC):
            return sqlite_file.SqliteFile(path, self._scratch_folder)
        if head.startswith(pcap_file.MAGICS):
            return pcap_file.PcapFile(path)
        if head.startswith(ZSTD_MAGIC) and path.parent != self._scratch:
            copy = self._scratch_folder() / path.stem
            with path.open("rb") as source, copy.open("wb") as target:
                target.writelines(blocks(source, "zstd", path))
            part = self._open(copy)
            part.name = path
            return part
        if head.startswith(b"\0\1\0\0") and path.suffix == ".cdr":
            return _OneCloud(path)
        raise InputError(f"{path} is not a bag: {_EXPECTED}")

    def _scratch_folder(self) -> Path:
        if self._scratch is None:
            self._scratch = Path(tempfile.mkdtemp(prefix="ground-refl-"))
            weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        return self._scratch


class _OneCloud(Part):
    """A single serialized PointCloud2, as tools dump one, so that it can be inspected."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        check_size(path.stat().st_size, path)
        self._data = path.read_bytes()
        stamp = deserialize(self._data, CLOUD).header.stamp
        self.start = self.end = stamp.sec * 10**9 + stamp.nanosec
        self.topics = {"/cloud": CLOUD}

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        yield Record(self.start, "/cloud", self._data)


@functools.lru_cache(maxsize=2)
def _reopen(path: Path, span: Span, pose_times: tuple[int, ...], end: int) -> Bag:
    """`end` keeps a recording that has grown from being served from the cache."""
    return Bag(path, span, pose_times)
