"""One simulated drive rewritten as other drivers, recorders and INSs would give it."""

import copy
import sqlite3
import struct
from dataclasses import replace

import numpy as np
import zstandard
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from ground_refl_ros.sensing.messages import seconds, typestore
from ground_refl_ros.simulation import lasers
from ground_refl_ros.simulation.drive import POINT, cloud_message, header, new, transform_message, write_bag
from ground_refl_ros.simulation.receiver import ORIGIN, on_the_globe

BLOCK = np.dtype([("flag", "<u2"), ("azimuth", "<u2"), ("shots", [("distance", "<u2"), ("intensity", "u1")], 32)])
NED = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
FRD = Rotation.from_euler("x", 180, degrees=True)


def changed(messages, suffix, change):
    return [(at, topic, change(one) if topic.endswith(suffix) else one) for at, topic, one in messages]


def with_clouds(messages, change):
    """`change` takes the stamp and the points, and gives a stamp and points, or a message."""

    def rewrite(cloud):
        made = change(seconds(cloud.header.stamp), np.frombuffer(cloud.data, POINT).reshape(cloud.height, -1).copy())
        return cloud_message(made[0], cloud.header.frame_id, made[1]) if isinstance(made, tuple) else made

    return changed(messages, "points", rewrite)


def with_poses(messages, change):
    return changed(messages, "odom", lambda odometry: change(row_of(odometry)))


def row_of(odometry):
    place, turn = odometry.pose.pose.position, odometry.pose.pose.orientation
    return np.array([seconds(odometry.header.stamp), place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w])


def shifted(messages, clouds, poses):
    def later(message, by):
        return replace(message, header=header(seconds(message.header.stamp) + by, message.header.frame_id))

    return changed(changed(messages, "points", lambda one: later(one, clouds)), "odom", lambda one: later(one, poses))


def layout(points, size, **fields):
    """Each field is (type, offset, values). Padding is filled with rubbish."""
    names, (formats, offsets, values) = list(fields), zip(*fields.values(), strict=True)
    kind = np.dtype(
        {
            "names": ["x", "y", "z", *names],
            "formats": ["<f4"] * 3 + list(formats),
            "offsets": [0, 4, 8, *offsets],
            "itemsize": size,
        }
    )
    out = np.frombuffer(bytearray(b"\xa5" * size * points.size), kind).reshape(points.shape)
    for name, column in zip(kind.names, [points["x"], points["y"], points["z"], *values], strict=True):
        out[name] = np.nan_to_num(column) if out[name].dtype.kind != "f" else column
    return out


def dense(points):
    return points[np.isfinite(points["x"])][None]


def pose_stamped(row, frame="odom"):
    pose = new("geometry_msgs/Pose", new("geometry_msgs/Point", *row[1:4]), new("geometry_msgs/Quaternion", *row[4:]))
    return new("geometry_msgs/PoseStamped", header(row[0], frame), pose)


def pose_with_covariance(row):
    pose = new("geometry_msgs/PoseWithCovariance", pose_stamped(row).pose, np.r_[-1.0, np.zeros(35)])
    return new("geometry_msgs/PoseWithCovarianceStamped", header(row[0], "odom"), pose)


def to_ned(row):
    return np.r_[row[0], row[2], row[1], -row[3], (NED * Rotation.from_quat(row[4:]) * FRD).as_quat()]


def mounts_frd(simulation):
    return {
        frame: [*FRD.apply(pose[:3]), *(FRD * Rotation.from_quat(pose[3:])).as_quat()]
        for frame, pose in simulation.mounts.items()
    }


def geodetic(rows, origin=ORIGIN):
    """Latitude, longitude, height, roll, pitch and heading in degrees, through a true tangent plane."""
    rows = np.atleast_2d(rows)
    angles = (NED * Rotation.from_quat(rows[:, 4:]) * FRD).as_euler("xyz", degrees=True)
    return np.column_stack([on_the_globe(rows[:, 1:4], origin), angles[:, :2], angles[:, 2] % 360])


def gsof_store(kind):
    """The drivers' own definitions, written out in full, to check the product's shorter one against."""
    store, package = get_typestore(Stores.ROS2_JAZZY), kind.split("/")[0]
    parts = {"Time": "uint16 week\nuint32 time", "Status": "uint8 imu_alignment\nuint8 gnss"}
    parts |= {
        "Place": "float64 latitude\nfloat64 longitude\nfloat64 altitude",
        "Ned": "float32 north\nfloat32 east\nfloat32 down",
    }
    fields = [
        "std_msgs/Header header",
        "Time gps_time",
        "Status status",
        "Place lla",
        "Ned velocity",
        "float32 total_speed",
    ]
    fields += [f"float64 {name}" for name in ("roll", "pitch", "heading", "track_angle")]
    fields += [f"float32 {name}_{axis}" for name in ("ang_rate", "acc") for axis in ("long", "trans", "down")]
    for name, text in [*((f"{package}/msg/{name}", text) for name, text in parts.items()), (kind, "\n".join(fields))]:
        store.register(get_types_from_msg(text, name))
    return store


def gps_seconds(stamp):
    """Since 1980."""
    return stamp - 315_964_800 + 18


def with_gsof(messages, kind, origin=ORIGIN, alignment=lambda index: 4, stamped=lambda stamp: stamp):
    """`stamped` is what the driver makes of the true time for the header."""
    store, package = gsof_store(kind), kind.split("/")[0]
    rows = np.array([row_of(one) for _, topic, one in messages if topic.endswith("odom")])
    fixes = iter(enumerate(geodetic(rows, origin)))

    def make(row):
        index, fix = next(fixes)
        time, status, place, ned = (store.types[f"{package}/msg/{name}"] for name in ("Time", "Status", "Place", "Ned"))
        fields = (
            time(*divmod(round(gps_seconds(row[0]) * 1000), 604_800_000)),
            status(alignment(index), 4),
            place(*fix[:3]),
            ned(1.0, 2.0, 3.0),
            9.0,
            *fix[3:],
            7.0,
            *[0.5] * 6,
        )
        message = store.types[kind](header(stamped(row[0]), "ned"), *fields)
        return typestore().deserialize_cdr(store.serialize_cdr(message, kind), kind)

    return with_poses(messages, make)


def as_tf(messages):
    def make(row):
        raised = row[1:4] - Rotation.from_quat(row[4:]).apply([0, 0, 0.3])
        return new("tf2_msgs/TFMessage", [transform_message(row[0], "odom", "base_footprint", [*raised, *row[4:]])])

    at, _, static = messages[0]
    links = [*static.transforms, transform_message(0, "/base_footprint", "/base_link", [0, 0, 0.3, 0, 0, 0, 1])]
    moving = [
        (at, "/tf" if topic.endswith("odom") else topic, one) for at, topic, one in with_poses(messages[1:], make)
    ]
    return [(at, "/tf_static", new("tf2_msgs/TFMessage", links)), *moving]


def packets(stamp, points):
    """(stamp, bytes) of the HDL-32E packets that would have given a sweep."""
    points = points[: len(points) // 12 * 12]
    order = np.argsort(lasers.FIRING_ORDER)
    distance = np.nan_to_num(np.sqrt(points["x"] ** 2 + points["y"] ** 2 + points["z"] ** 2))
    azimuth = np.degrees(-np.arctan2(points["y"][:, 0], points["x"][:, 0])) % 360
    blocks = np.zeros(len(points), BLOCK)
    blocks["flag"], blocks["azimuth"] = 0xEEFF, np.rint(azimuth * 100) % 36000
    blocks["shots"]["distance"] = np.rint(distance[:, order] / 0.002)
    blocks["shots"]["intensity"] = np.nan_to_num(points["intensity"][:, order])
    starts = stamp + points["time"][::12, 0].astype(float)
    return [
        (at, blocks[12 * k : 12 * k + 12].tobytes() + struct.pack("<IBB", round(at % 3600 * 1e6), 0x37, 0x21))
        for k, at in enumerate(starts)
    ]


def velodyne_scan(stamp, points, frame="velodyne_0"):
    made = [
        new("velodyne_msgs/VelodynePacket", header(at, "").stamp, np.frombuffer(data, np.uint8))
        for at, data in packets(stamp, points)
    ]
    return new("velodyne_msgs/VelodyneScan", header(stamp, frame), made)


def write_pcap(path, messages, late=0.0, sentence=b""):
    """The capturing computer's clock is `late`. With an NMEA sentence, a position packet follows each revolution."""

    def write(at, data):
        ip = struct.pack(">BBHIBBH4B4B", 0x45, 0, 28 + len(data), 0, 64, 17, 0, 192, 0, 2, 201, 255, 255, 255, 255)
        frame = b"\xff" * 12 + b"\x08\0" + ip + struct.pack(">4H", 2368, 2368, 8 + len(data), 0) + data
        file.write(struct.pack("<4I", *divmod(round((at + late) * 1e6), 10**6), len(frame), len(frame)) + frame)

    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for cloud in (one for _, topic, one in messages if topic.endswith("points")):
            for at, data in packets(seconds(cloud.header.stamp), np.frombuffer(cloud.data, POINT).reshape(-1, 32)):
                write(at, data)
            if sentence:
                write(at, (bytes(206) + sentence).ljust(512, b"\0"))
    return path


def serialized(message, ros1=False):
    data = typestore().serialize_cdr(message, message.__msgtype__)
    return bytes(typestore().cdr_to_ros1(data, message.__msgtype__) if ros1 else data)


def write_ros1(path, messages, compression=None):
    writer, connections = rosbag1.Writer(path), {}
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    with writer:
        for at, topic, message in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=typestore(ros1=True))
            writer.write(connections[topic], at, serialized(message, ros1=True))
    return path


def write_mcap(path, messages, *, ros1=False, compression="NONE", **options):
    """With the reference writer, no definitions, and a topic of a type that nobody knows."""
    with path.open("wb") as file:
        writer, channels = McapWriter(file, compression=CompressionType[compression], **options), {}
        writer.start("ros1" if ros1 else "ros2")
        custom = writer.register_channel(
            "/custom", "ros1" if ros1 else "cdr", writer.register_schema("acme/msg/Thing", "", b"")
        )
        writer.add_message(custom, messages[0][0], b"\xff\xff", 0)
        for at, topic, message in messages:
            if topic not in channels:
                schema = writer.register_schema(message.__msgtype__.replace("/msg/", "/" if ros1 else "/msg/"), "", b"")
                channels[topic] = writer.register_channel(topic, "ros1" if ros1 else "cdr", schema)
            writer.add_message(channels[topic], at, serialized(message, ros1), at)
        writer.finish()
    return path


def write_ros2(path, messages, storage="SQLITE3", mode=None):
    if mode is None:
        write_bag(path, messages, rosbag2.StoragePlugin[storage])
        return path
    writer, connections = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage]), {}
    writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for at, topic, message in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=typestore())
            writer.write(connections[topic], at, serialized(message))
    return path


def write_humble(path, messages, wal=False):
    """The tables of a Humble .db3, which holds no definitions. With `wal`, as a killed recorder leaves them."""
    live = path.with_name("live.db3") if wal else path
    database, numbers = sqlite3.connect(live), {}
    database.executescript(
        ("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0;" if wal else "")
        + """CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT,
        serialization_format TEXT, offered_qos_profiles TEXT);
        CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER, data BLOB);
        CREATE INDEX timestamp_idx ON messages (timestamp ASC);"""
    )
    for _, topic, message in messages:
        if topic not in numbers:
            numbers[topic] = len(numbers) + 1
            database.execute(
                "INSERT INTO topics VALUES (?, ?, ?, 'cdr', '')", [numbers[topic], topic, message.__msgtype__]
            )
    database.executemany(
        "INSERT INTO messages VALUES (NULL, ?, ?, ?)",
        ((numbers[topic], at, serialized(one)) for at, topic, one in messages),
    )
    database.commit()
    for suffix in ("", "-wal") * wal:
        path.with_name(path.name + suffix).write_bytes(live.with_name(live.name + suffix).read_bytes())
    database.close()
    return path


def write_split(path, messages):
    """Twelve files, so that their names sort wrongly, the mounts in the first alone, and no metadata.yaml."""
    path.mkdir()
    for index, part in enumerate(np.array_split(np.arange(len(messages)), 12)):
        file = write_mcap(path / f"drive_{index}.mcap", [messages[k] for k in part])
        if index == 5:
            file.with_name(file.name + ".zstd").write_bytes(zstandard.compress(file.read_bytes()))
            file.unlink()
    return path


def with_mount(messages, turn):
    """The mount in /tf_static turned wrongly."""
    static = copy.deepcopy(messages[0][2])
    rotation = static.transforms[0].transform.rotation
    rotation.x, rotation.y, rotation.z, rotation.w = turn.as_quat()
    return [(*messages[0][:2], static), *messages[1:]]


def stamped_at_start(messages):
    """As Ouster, Hesai and Livox stamp their clouds."""

    def restamp(stamp, points):
        first = float(points["time"].min())
        points["time"] -= first
        return stamp + first, points

    return with_clouds(messages, restamp)


def in_parts(messages, parts):
    """Each revolution as several messages, each stamped at its own end."""
    out = []
    for at, topic, one in messages:
        if not topic.endswith("points"):
            out.append((at, topic, one))
            continue
        for points in np.array_split(np.frombuffer(one.data, POINT).reshape(-1, 32).copy(), parts):
            early = float(points["time"].max())
            points["time"] -= early
            out.append(
                (
                    at + round(early * 1e9),
                    topic,
                    cloud_message(seconds(one.header.stamp) + early, one.header.frame_id, points),
                )
            )
    return sorted(out, key=lambda message: message[0])
