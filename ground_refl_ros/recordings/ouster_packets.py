"""An Ouster's raw packets in a bag, presented as a cloud topic. ouster-sdk does the decoding."""

import importlib
import itertools
import re
from collections.abc import Callable, Iterator, Set
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.errors import InputError, one_line
from ground_refl_ros.recordings.parts import NEVER, Part, Record
from ground_refl_ros.sensing.layouts import CLOUD
from ground_refl_ros.sensing.messages import cloud_of, header_of, typestore

Messages = Callable[[str, int, int], Iterator[tuple[int, Any]]]  # a topic's, with their receive times, in a span
_POINT = np.dtype([*((axis, "<f4") for axis in "xyz"), ("reflectivity", "<u2"), ("ring", "<u2"), ("t", "<u4")])
_LONGEST_FRAME, _SAME_CLOCK = 250_000_000, 60 * 10**9  # nanoseconds
_LAYOUT = re.compile(r'"(udp_profile_lidar|header_type)"\s*:\s*"(?!STANDARD")(\w+)"')
_ENUMS = {"udp_profile_lidar": "UDPProfileLidar", "header_type": "HeaderType"}
_IMU_PROFILE = re.compile(r'("udp_profile_imu"\s*:\s*)"\w+"')


def sdk() -> Any:
    """Its releases keep the same classes in one of two modules. None if it is not installed."""
    for name in ("core", "client"):
        with suppress(ImportError):
            return importlib.import_module(f"ouster.sdk.{name}")
    return None


def _sensor_info(library: Any, packets: str, metadata: str) -> Any:
    """Some releases take a layout that they do not know for the oldest, in silence, so it is looked up first."""
    for key, name in _LAYOUT.findall(metadata):
        known = getattr(library, _ENUMS[key], None)
        if not hasattr(known, name) and not hasattr(known, f"PROFILE_LIDAR_{name}"):
            raise InputError(
                f"the packets on {packets} have the {key} {name}, which the installed ouster-sdk does not know; "
                "run 'pip install --upgrade --no-deps ouster-sdk' (with its dependencies it would break rosbags), "
                "or play the bag through the maker's driver, and record the PointCloud2 that it publishes"
            )
    library.init_logger("off")  # It writes to standard output, where --json does.
    return library.SensorInfo(_IMU_PROFILE.sub(r'\1"LEGACY"', metadata))  # The IMU's packets are not read.


class OusterClouds(Part):
    def __init__(self, path: Path, packets: str, frame: str, metadata: str, messages: Messages) -> None:
        super().__init__(path)
        self._packets, self._frame, self._messages, self._sdk = packets, frame, messages, sdk()
        try:
            self._info = _sensor_info(self._sdk, packets, metadata)
            self._format, self._places = self._sdk.PacketFormat.from_info(self._info), self._sdk.XYZLut(self._info)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"the metadata of {packets} cannot be read: {one_line(error)}") from error
        self.topics = {f"{packets}/points": CLOUD}

    def records(self, topics: Set[str], start: int, stop: int) -> Iterator[Record]:
        around = self._messages(self._packets, max(start - _LONGEST_FRAME, 0), min(stop + _LONGEST_FRAME, NEVER))
        whole = ((at, np.array(one.buf)) for at, one in around if len(one.buf) >= self._format.lidar_packet_size)
        for _, group in itertools.groupby(whole, lambda packet: self._format.frame_id(packet[1])):
            times, packets = zip(*group, strict=True)
            if start <= times[-1] < stop and (cloud := self._cloud(packets, times[-1])):
                data = typestore().serialize_cdr(cloud, CLOUD)
                yield Record(
                    times[-1], next(iter(self.topics)), typestore().cdr_to_ros1(data, CLOUD) if self.ros1 else data
                )

    def _cloud(self, packets: tuple[Any, ...], received: int) -> Any:
        """It is stamped by the sensor's clock where that is set, and else by the recorder's."""
        heads, layout = self._sdk.ColHeader, self._info.format
        columns, times, status = (
            np.concatenate([self._format.packet_header(head, one) for one in packets]).astype(np.int64)
            for head in (heads.MEASUREMENT_ID, heads.TIMESTAMP, heads.STATUS)
        )
        valid = (status & 1 == 1) & (columns < layout.columns_per_frame)
        if not valid.any():
            return None
        ranges, shades = (
            np.hstack([self._format.packet_field(name, one) for one in packets])[:, valid] for name in self._fields()
        )
        image = np.zeros((layout.pixels_per_column, layout.columns_per_frame), np.uint32)
        columns, times = columns[valid], times[valid]
        image[:, columns] = ranges
        points = np.empty(ranges.shape, _POINT)
        points["x"], points["y"], points["z"] = np.where(
            ranges > 0, np.moveaxis(self._places(image)[:, columns], 2, 0), np.nan
        )
        points["reflectivity"], points["ring"], points["t"] = (
            shades,
            np.arange(len(ranges))[:, None],
            times - times.min(),
        )
        stamp = times.min() + (0 if abs(times.max() - received) < _SAME_CLOCK else received - times.max())
        return cloud_of(header_of(int(stamp), self._frame), points)

    def _fields(self) -> tuple[Any, Any]:
        return self._sdk.ChanField.RANGE, self._sdk.ChanField.REFLECTIVITY
