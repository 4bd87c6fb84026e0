"""The message types that are understood, and their deserialization. Bags and live topics both come through here."""

import functools
import struct
from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError

CLOUD = "sensor_msgs/msg/PointCloud2"
PACKETS = "velodyne_msgs/msg/VelodyneScan"
TF = "tf2_msgs/msg/TFMessage"
GSOF = (
    "applanix_msgs/msg/NavigationSolutionGsof49",
    "gsof_msgs/msg/NavigationSolution49",
    "trimble_gsof_msgs/msg/NavigationSolution49",
)
POSES = ("nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PoseWithCovarianceStamped", *GSOF)

# Many bags carry no definitions, so the wire layouts of the drivers' own types are kept here.
_NAVIGATION = (
    "std_msgs/Header header;ground_refl/GpsTime gps_time;ground_refl/Status status;ground_refl/Lla lla;"
    "float32[3] velocity;float32 total_speed;float64 roll;float64 pitch;float64 heading;float64 track_angle;"
    "float32[3] angular_rate;float32[3] acceleration"
)
_LAYOUTS = {
    "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp;uint8[1206] data",
    PACKETS: "std_msgs/Header header;VelodynePacket[] packets",
    TF: "geometry_msgs/TransformStamped[] transforms",
    "ground_refl/msg/GpsTime": "uint16 week;uint32 time",
    "ground_refl/msg/Status": "uint8 imu_alignment;uint8 gnss",
    "ground_refl/msg/Lla": "float64 latitude;float64 longitude;float64 altitude",
    **dict.fromkeys(GSOF, _NAVIGATION),
}


@functools.cache
def typestore(ros1: bool = False) -> Typestore:
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    types = {}
    for name, layout in _LAYOUTS.items():
        if name not in store.types:
            types.update(get_types_from_msg(layout.replace(";", "\n"), name))
    store.register(types)
    return store


def deserialize(data: bytes | memoryview, kind: str, *, ros1: bool = False) -> Any:
    if len(data) > limits.MESSAGE_BYTES:
        raise InputError(f"a message of {len(data)} bytes is over the limit of {limits.MESSAGE_BYTES}")
    store = typestore(ros1)
    try:
        return store.deserialize_ros1(data, kind) if ros1 else store.deserialize_cdr(data, kind)
    except Exception as error:  # Damaged bytes fail anywhere in the generated code.
        raise InputError(f"a damaged {kind} message cannot be deserialized") from error


def seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)


def header_stamp(data: bytes) -> float:
    """Of a serialized ROS 2 message that begins with a header, without reading the rest."""
    if len(data) < 12:
        raise InputError("a message is too short for a header")
    whole, nanoseconds = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
    return float(whole + nanoseconds * 1e-9)


def frame_name(frame_id: str) -> str:
    return frame_id.lstrip("/")
