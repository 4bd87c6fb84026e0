"""Messages from and to bytes. Bags and live topics both come through here."""

import functools
import struct
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.layouts import CLOUD, LAYOUTS, LIVOX, OPEN_ENDED, PLAIN_POSES

FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
# The frame names that come before the pose, and the doubles from there to the end.
_POSE_SHAPES = dict(zip(PLAIN_POSES, [(2, 7 + 36 + 6 + 36), (1, 7), (1, 7 + 36)], strict=True))
_LIVOX_POINT = np.dtype(
    [("offset_time", "<u4"), *((axis, "<f4") for axis in "xyz"), ("reflectivity", "u1"), ("tag", "u1"), ("line", "u1")]
)


@functools.cache
def _standard_types(ros1: bool) -> Typestore:
    """Enough for most recordings, which so start without parsing the drivers' layouts."""
    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)


@functools.lru_cache(maxsize=16)
def typestore(ros1: bool = False, kind: str = "", definition: str = "") -> Typestore:
    """With the layouts that are kept here, or else with that one type as its bag defines it."""
    store = _standard_types.__wrapped__(ros1)  # A fresh one, because types are added to it.
    texts = {kind: definition} if definition else {name: one.replace(";", "\n") for name, one in LAYOUTS.items()}
    types = {name: one for own, text in texts.items() for name, one in get_types_from_msg(text, own).items()}
    store.register({name: one for name, one in types.items() if name not in store.types})
    return store


def deserialize(data: bytes | memoryview, kind: str, *, ros1: bool = False, definition: str = "") -> Any:
    """A Livox message comes as the PointCloud2 that it stands for."""
    if len(data) > limits.MESSAGE_BYTES:
        raise InputError(f"a message of {len(data)} bytes is over the limit of {limits.MESSAGE_BYTES}")
    try:
        if kind in LIVOX:
            return _livox_cloud(data, kind, ros1)
        if kind in OPEN_ENDED:
            return _front(data, kind, ros1, typestore(ros1, kind, definition) if definition else typestore(ros1))[0]
        store = _standard_types(ros1) if kind in _standard_types(ros1).types else typestore(ros1)
        return store.deserialize_ros1(data, kind) if ros1 else store.deserialize_cdr(data, kind)
    except Exception as error:  # Damaged bytes fail anywhere in the generated code.
        raise InputError(f"a damaged {kind} message cannot be deserialized") from error


def _front(data: bytes | memoryview, kind: str, ros1: bool, store: Typestore) -> tuple[Any, memoryview]:
    """As much of a message as its layout describes, and the bytes after that."""
    layout, body = store.get_msgdef(kind), memoryview(data)[0 if ros1 else 4 :]
    read: Any = layout.deserialize_ros1 if ros1 else layout.deserialize_cdr_le if data[1] else layout.deserialize_cdr_be
    message, end = read(body, 0, layout.cls, store)
    return message, body[end:]


def _livox_cloud(data: bytes | memoryview, kind: str, ros1: bool) -> Any:
    """Its points are read as one array: an object for each would take longer than the sweep."""
    front, rest = _front(data, kind, ros1, typestore(ros1))
    points = np.ndarray(front.count, _LIVOX_POINT, rest, strides=_LIVOX_POINT.itemsize + (not ros1))
    return cloud_of(front.header, points)


def header_of(nanoseconds: int, frame: str) -> Any:
    types: dict[str, Any] = typestore().types
    return types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](*divmod(nanoseconds, 10**9)), frame)


def cloud_of(header: Any, points: Array) -> Any:
    """A PointCloud2 from a structured array, of one row or of several."""
    types: dict[str, Any] = typestore().types
    numbers, (height, width) = {name: number for number, name in FIELD_TYPES.items()}, np.atleast_2d(points).shape
    fields = [
        types["sensor_msgs/msg/PointField"](name, offset, numbers[kind.str[1:]], 1)
        for name, (kind, offset, *_) in (points.dtype.fields or {}).items()
    ]
    data, size = np.frombuffer(points.tobytes(), np.uint8), points.itemsize
    return types[CLOUD](header, height, width, fields, False, size, size * width, data, False)


def seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)


def header_stamp(data: bytes | memoryview) -> float:
    """Of a serialized ROS 2 message that begins with a header, without reading the rest."""
    if len(data) < 12:
        raise InputError("a message is too short for a header")
    whole, nanoseconds = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
    return float(whole + nanoseconds * 1e-9)


def plain_pose(data: bytes | memoryview, kind: str) -> list[float] | None:
    """t x y z qx qy qz qw of a serialized ROS 2 message, without building its dozen objects.

    None unless it is a whole, little-endian message of one of the PLAIN_POSES. Then `deserialize` must say why.
    """
    if kind not in _POSE_SHAPES or data[:2] != b"\0\1":
        return None
    (names, doubles), at = _POSE_SHAPES[kind], 12
    try:
        for _ in range(names):
            at += 4 + struct.unpack_from("<I", data, at)[0]
            at += -at % 4
        at += (4 - at) % 8  # Alignment counts from after the first four bytes.
        pose = struct.unpack_from("<7d", data, at)
    except struct.error:
        return None
    return [header_stamp(data), *pose] if len(data) == at + 8 * doubles else None


def frame_name(frame_id: str) -> str:
    return frame_id.lstrip("/")
