"""The message types that are understood, and the wire layouts of those that belong to drivers.

Many bags carry no definitions. A layout here ends at the last field that is used, because drivers append fields.
"""

CLOUD = "sensor_msgs/msg/PointCloud2"
PACKETS = "velodyne_msgs/msg/VelodyneScan"
LIVOX = tuple(f"{package}/msg/CustomMsg" for package in ("livox_ros_driver2", "livox_ros_driver", "livox_interfaces"))
SWEEPS = (CLOUD, *LIVOX, PACKETS)

TF = "tf2_msgs/msg/TFMessage"
IMU = "sensor_msgs/msg/Imu"
GSOF = (
    "applanix_msgs/msg/NavigationSolutionGsof49",
    "gsof_msgs/msg/NavigationSolution49",
    "trimble_gsof_msgs/msg/NavigationSolution49",
)
INSPVA, INSPVAX = "novatel_oem7_msgs/msg/INSPVA", "novatel_oem7_msgs/msg/INSPVAX"
SEPTENTRIO_INS, SEPTENTRIO_FIX = "septentrio_gnss_driver/msg/INSNavGeod", "septentrio_gnss_driver/msg/PVTGeodetic"
SBG_FIX, FIX = "sbg_driver/msg/SbgEkfNav", "sensor_msgs/msg/NavSatFix"
PLAIN_POSES = ("nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PoseWithCovarianceStamped")
FIXES = (SBG_FIX, FIX, SEPTENTRIO_FIX)  # places with no orientation
RECEIVERS = (INSPVA, INSPVAX, SEPTENTRIO_INS, *FIXES)  # in order of preference, where there is nothing else
GEODETIC = (*GSOF, *RECEIVERS)
POSES = (*PLAIN_POSES, *GEODETIC)

OUSTER_PACKETS = ("ouster_sensor_msgs/msg/PacketMsg", "ouster_ros/msg/PacketMsg", "ouster_msgs/msg/PacketMsg")
TEXT = "std_msgs/msg/String"

_HEADER = "std_msgs/Header header;"
_PLACE = "float64 latitude;float64 longitude;float64 height;"
_NOVATEL = f"{_HEADER}ground_refl/Oem7 nov_header;"
_NOVATEL_MOTION = "float64[3] velocity;float64 roll;float64 pitch;float64 azimuth"
_SEPTENTRIO = f"{_HEADER}ground_refl/Sbf block_header;uint8 mode;uint8 error;"
_LIVOX = f"{_HEADER}uint64 timebase;uint32 point_num;uint8 lidar_id;uint8[3] rsvd;uint32 count"
LAYOUTS = {
    "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp;uint8[1206] data",
    PACKETS: f"{_HEADER}VelodynePacket[] packets",
    TF: "geometry_msgs/TransformStamped[] transforms",
    "ground_refl/msg/GpsTime": "uint16 week;uint32 time",
    "ground_refl/msg/Status": "uint8 imu_alignment;uint8 gnss",
    "ground_refl/msg/Lla": "float64 latitude;float64 longitude;float64 altitude",
    **dict.fromkeys(
        GSOF,
        f"{_HEADER}ground_refl/GpsTime gps_time;ground_refl/Status status;ground_refl/Lla lla;"
        "float32[3] velocity;float32 total_speed;float64 roll;float64 pitch;float64 heading;float64 track_angle;"
        "float32[3] angular_rate;float32[3] acceleration",
    ),
    "ground_refl/msg/Oem7": "string name;uint16 id;uint8 kind;uint32 sequence;uint8 time_status;uint16 week;uint32 ms",
    "ground_refl/msg/InsStatus": "uint32 status",
    INSPVA: f"{_NOVATEL}{_PLACE}{_NOVATEL_MOTION};ground_refl/InsStatus status",
    INSPVAX: f"{_NOVATEL}ground_refl/InsStatus ins_status;uint32 kind;{_PLACE}float32 undulation;{_NOVATEL_MOTION}",
    "ground_refl/msg/Sbf": "uint8[2] sync;uint16 crc;uint16 id;uint8 revision;uint16 length;uint32 tow;uint16 wnc",
    SEPTENTRIO_INS: f"{_SEPTENTRIO}uint16 info;uint16 age;{_PLACE}float32 undulation;uint16 accuracy;uint16 latency;"
    "uint8 datum;uint16 sb_list;float32[6] covariance;float32 heading;float32 pitch;float32 roll",
    SEPTENTRIO_FIX: f"{_SEPTENTRIO}{_PLACE}float32 undulation",
    "ground_refl/msg/SbgStatus": "uint8 solution_mode;bool attitude_valid;bool heading_valid;bool velocity_valid;"
    "bool position_valid",
    SBG_FIX: f"{_HEADER}uint32 time_stamp;float64[6] velocity;float64 latitude;float64 longitude;float64 altitude;"
    "float32 undulation;geometry_msgs/Vector3 position_accuracy;ground_refl/SbgStatus status",
    **dict.fromkeys(LIVOX, _LIVOX),
    **dict.fromkeys(OUSTER_PACKETS, "uint8[] buf"),
}
OPEN_ENDED = frozenset({INSPVA, INSPVAX, SEPTENTRIO_INS, SEPTENTRIO_FIX, SBG_FIX})


def type_name(name: str) -> str:
    """As ROS 2 spells it."""
    name = name if "/msg/" in name else name.replace("/", "/msg/")
    return TF if name == "tf/msg/tfMessage" else name
