"""Receivers' and Livox's messages, with every field of their drivers' own definitions."""

import numpy as np
from rosbags import rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import forms
from ground_refl_ros.sensing import layouts
from ground_refl_ros.simulation.drive import header


def _fields(kind, names):
    return "".join(f"{kind} {name};" for name in names.split())


_NOVATEL = "std_msgs/Header header;Oem7Header nov_header;"
_MOTION = _fields("float64", "north_velocity east_velocity up_velocity roll pitch azimuth")
_PLACE = _fields("float64", "latitude longitude height")
_BLOCK = "std_msgs/Header header;BlockHeader block_header;"
DEFINITIONS = {
    "novatel_oem7_msgs/msg/Oem7Header": "string message_name;uint16 message_id;uint8 message_type;"
    "uint32 sequence_number;uint8 time_status;uint16 gps_week_number;uint32 gps_week_milliseconds",
    "novatel_oem7_msgs/msg/InertialSolutionStatus": "uint32 status",
    "novatel_oem7_msgs/msg/PositionOrVelocityType": "uint32 type",
    layouts.INSPVA: f"{_NOVATEL}{_PLACE}{_MOTION}InertialSolutionStatus status",
    layouts.INSPVAX: f"{_NOVATEL}InertialSolutionStatus ins_status;PositionOrVelocityType pos_type;{_PLACE}"
    f"float32 undulation;{_MOTION}" + _fields("float32", "latitude_stdev longitude_stdev height_stdev"),
    "septentrio_gnss_driver/msg/BlockHeader": "uint8 sync_1;uint8 sync_2;uint16 crc;uint16 id;uint8 revision;"
    "uint16 length;uint32 tow;uint16 wnc",
    layouts.SEPTENTRIO_INS: f"{_BLOCK}uint8 gnss_mode;uint8 error;uint16 info;uint16 gnss_age;{_PLACE}"
    "float32 undulation;uint16 accuracy;uint16 latency;uint8 datum;uint16 sb_list;"
    + _fields(
        "float32", "latitude_std_dev longitude_std_dev height_std_dev a_cov b_cov c_cov heading pitch roll ve vn"
    ),
    layouts.SEPTENTRIO_FIX: f"{_BLOCK}uint8 mode;uint8 error;{_PLACE}" + _fields("float32", "undulation vn ve vu"),
    "sbg_driver/msg/SbgEkfStatus": "uint8 solution_mode;"
    + _fields("bool", "attitude_valid heading_valid velocity_valid position_valid vert_ref_used"),
    layouts.SBG_FIX: "std_msgs/Header header;uint32 time_stamp;"
    + _fields("geometry_msgs/Vector3", "velocity velocity_accuracy")
    + _fields("float64", "latitude longitude altitude")
    + "float32 undulation;geometry_msgs/Vector3 position_accuracy;SbgEkfStatus status",
    "livox_ros_driver2/msg/CustomPoint": "uint32 offset_time;"
    + _fields("float32", "x y z")
    + _fields("uint8", "reflectivity tag line"),
    layouts.LIVOX[
        0
    ]: "std_msgs/Header header;uint64 timebase;uint32 point_num;uint8 lidar_id;uint8[3] rsvd;CustomPoint[] points",
}
STORE = get_typestore(Stores.ROS2_JAZZY)
for _name, _text in DEFINITIONS.items():
    STORE.register(get_types_from_msg(_text.replace(";", "\n"), _name))


def make(kind, **values):
    """The other fields are zero."""

    def blank(description):
        if description[0] == Nodetype.NAME:
            return make(description[1])
        return np.zeros(3, np.uint8) if description[0] == Nodetype.ARRAY else "" if description[1][0] == "string" else 0

    return STORE.types[kind](
        **{name: values[name] if name in values else blank(one) for name, one in STORE.fielddefs[kind][1]}
    )


def receiver_message(kind, row, *, ned=False):
    latitude, longitude, height, roll, pitch, heading = forms.geodetic(row)[0]
    values = {
        "header": header(row[0], "base_link"),
        "latitude": latitude,
        "longitude": longitude,
        "roll": roll,
        "pitch": pitch,
    }
    values |= {"height": height, "altitude": height + 34, "undulation": -34.0, "azimuth": heading, "heading": heading}
    if kind in (layouts.INSPVA, layouts.INSPVAX):
        good = make("novatel_oem7_msgs/msg/InertialSolutionStatus", status=3)
        values |= {"status": good, "ins_status": good, "height": height + 34 * (kind == layouts.INSPVAX)}
    elif kind == layouts.SBG_FIX:
        values["status"] = make("sbg_driver/msg/SbgEkfStatus", position_valid=True)
    else:
        values |= {"latitude": np.radians(latitude), "longitude": np.radians(longitude)}
        values |= {} if ned else {"pitch": -pitch, "heading": 90 - heading}
    return make(kind, **values)


def livox_message(stamp, points):
    first, points = float(points["time"].min()), points[np.isfinite(points["x"])]
    point = STORE.types["livox_ros_driver2/msg/CustomPoint"]
    own = [
        point(round((time - first) * 1e9), x, y, z, round(shade), 0, ring)
        for x, y, z, shade, ring, time in points.tolist()
    ]
    return make(layouts.LIVOX[0], header=header(stamp + first, "velodyne_0"), point_num=len(own), points=own)


def write_old_sbg(path, messages):
    """With each pose as a fix whose place is a Vector3."""
    old = DEFINITIONS[layouts.SBG_FIX].replace(
        _fields("float64", "latitude longitude altitude"), "geometry_msgs/Vector3 position;"
    )
    store = get_typestore(Stores.ROS2_JAZZY)
    for name, text in {
        "sbg_driver/msg/SbgEkfStatus": DEFINITIONS["sbg_driver/msg/SbgEkfStatus"],
        layouts.SBG_FIX: old,
    }.items():
        store.register(get_types_from_msg(text.replace(";", "\n"), name))

    def fix(row):
        values = vars(receiver_message(layouts.SBG_FIX, row))
        position = store.types["geometry_msgs/msg/Vector3"](*map(values.pop, ("latitude", "longitude", "altitude")))
        return store.types[layouts.SBG_FIX](position=position, **values)

    return write(path, forms.with_poses([one for one in messages if "custom" not in one[1]], fix), store)


def write(path, messages, store=STORE):
    """With the definitions inside."""
    connections = {}
    with rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin.MCAP) as bag:
        for at, topic, message in messages:
            if topic not in connections:
                connections[topic] = bag.add_connection(topic, message.__msgtype__, typestore=store)
            bag.write(connections[topic], at, store.serialize_cdr(message, message.__msgtype__))
    return path
