"""One simulated drive, in each form that it may come in, gives one map."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

import forms
from forms import dense, layout
from ground_refl_ros.sensing.layouts import GSOF
from ground_refl_ros.simulation.drive import cloud_message, new, odometry_message, transform_message, write_bag
from ground_refl_ros.store.folder import MapFolder
from helpers import ROOT, assert_same_map, fingerprint, likeness, ok, raster


def usual(points, **changes):
    fields = {
        "intensity": ("<f4", 12, points["intensity"]),
        "ring": ("<u2", 16, points["ring"]),
        "time": ("<f4", 18, points["time"]),
    }
    return layout(points, 32, **{name: one for name, one in {**fields, **changes}.items() if one})


def since_start(points, unit=1e9):
    return np.rint((points["time"].astype(float) + 0.1) * unit)


def ouster(stamp, points):
    points = points.T.copy()
    for axis in "xyz":
        points[axis] = np.nan_to_num(points[axis])
    signal, values = np.random.default_rng(0).uniform(0, 3000, points.shape), points["intensity"]
    fields = {
        "intensity": ("<f4", 16, signal),
        "t": ("<u4", 20, since_start(points)),
        "reflectivity": ("<u2", 24, values),
    }
    return stamp - 0.1, layout(points, 48, **fields, ring=("u1", 26, points["ring"]))


def autoware(stamp, points):
    points = dense(points)
    fields = {
        "intensity": ("u1", 12, points["intensity"]),
        "return_type": ("u1", 13, 1),
        "channel": ("<u2", 14, points["ring"]),
    }
    return stamp - 0.1, layout(points, 32, **fields, time_stamp=("<u4", 28, since_start(points)))


def absurd_times(stamp, points):
    points["time"][::400, 3] = [1e9, -3600, np.nan, 5, -0.9, 77]
    return stamp, points


def padded_rows(stamp, points):
    cloud = cloud_message(stamp, "velodyne_0", points)
    rows = np.pad(cloud.data.reshape(cloud.height, -1), ((0, 0), (0, 10)), constant_values=255)
    return replace(cloud, data=rows.ravel(), row_step=rows.shape[1])


def big_endian(stamp, points):
    cloud = cloud_message(stamp, "velodyne_0", points)
    return replace(
        cloud, is_bigendian=True, data=np.frombuffer(points.astype(points.dtype.newbyteorder(">")).tobytes(), np.uint8)
    )


def doubles(stamp, points):
    return stamp, points.astype([(name, "<f8") for name in points.dtype.names])


CLOUDS = {
    "dense": lambda stamp, p: (stamp, dense(p)),
    "ouster": ouster,
    "autoware": autoware,
    "hesai": lambda stamp, p: (
        stamp - 0.1,
        layout(
            p,
            26,
            intensity=("<f4", 12, p["intensity"]),
            ring=("<u2", 16, p["ring"]),
            timestamp=("<f8", 18, stamp + p["time"].astype(float)),
        ),
    ),
    "epoch nanoseconds": lambda stamp, p: (
        stamp,
        usual(p, time=None, timestamp=("<f8", 24, (stamp + p["time"].astype(float)) * 1e9)),
    ),
    "milliseconds": lambda stamp, p: (stamp - 0.1, usual(p, time=("<f4", 18, since_start(p, 1e6) / 1e3))),
    "intensity 0..1, called i": lambda stamp, p: (stamp, usual(p, intensity=None, i=("<f4", 12, p["intensity"] / 255))),
    "intensity of 16 bits": lambda stamp, p: (stamp, usual(p, intensity=("<u2", 12, p["intensity"] * 257))),
    "no ring": lambda stamp, p: (stamp, usual(p, ring=None).reshape(1, -1)),
    "organized, with no ring": lambda stamp, p: (stamp, usual(p, ring=None)),
    "dual return": lambda stamp, p: (stamp, np.repeat(p, 2, axis=0)),
    "row_step 0": lambda stamp, p: replace(cloud_message(stamp, "velodyne_0", p), row_step=0, is_dense=True),
    "padded rows": padded_rows,
    "big-endian": big_endian,
    "float64": doubles,
    "absurd times": absurd_times,
}


@pytest.fixture
def mapped(tmp_path):
    def make(recording, *options):
        if isinstance(recording, list):
            write_bag(tmp_path / "bag", recording)
            recording = tmp_path / "bag"
        make.said = ok("map", recording, "--out", tmp_path / "map", *options).err
        return tmp_path / "map"

    return make


@pytest.mark.parametrize("name", CLOUDS)
def test_cloud_layouts(mapped, short, short_map, name):
    out = mapped(forms.with_clouds(short[1], CLOUDS[name]))
    assert_same_map(out, short_map)
    assert np.nanmedian(raster(out).values) == pytest.approx(np.nanmedian(raster(short_map).values), rel=0.01)
    assert ("told apart by elevation" in mapped.said) == (name == "no ring")


def test_partial_revolutions(mapped, short, short_map):
    assert_same_map(mapped(forms.in_parts(short[1], 4)), short_map, cover=0.95)


@pytest.mark.parametrize("time", [None, ("<f4", 18, 0)], ids=["no field", "all zero"])
def test_no_times_is_said_and_azimuth_can_stand_in(mapped, tmp_path, short, short_map, time):
    smeared = mapped(forms.with_clouds(short[1], lambda stamp, p: (stamp, usual(p, time=time))))
    assert "not corrected for motion" in mapped.said
    assert likeness(smeared, short_map)[0] < 0.98
    ok("map", tmp_path / "bag", "--out", tmp_path / "better", "--set", "sensors.point_time=azimuth")
    assert_same_map(tmp_path / "better", short_map, 0.99, cover=0.95)


CONTAINERS = {
    "ros1": lambda path, m: forms.write_ros1(path / "a.bag", m),
    "ros1 lz4": lambda path, m: forms.write_ros1(path / "a.bag", m, "LZ4"),
    "db3 folder": lambda path, m: forms.write_ros2(path / "a", m),
    "bare db3, no definitions": lambda path, m: forms.write_humble(path / "a #1?.db3", m),
    "db3 with its journal": lambda path, m: forms.write_humble(path / "a.db3", m, wal=True),
    "zstd by file": lambda path, m: forms.write_ros2(path / "a", m, mode="FILE"),
    "zstd by message": lambda path, m: forms.write_ros2(path / "a", m, mode="MESSAGE"),
    "bare mcap, zstd chunks": lambda path, m: forms.write_mcap(path / "a.mcap", m, compression="ZSTD"),
    "mcap, lz4 chunks": lambda path, m: forms.write_mcap(path / "a.mcap", m, compression="LZ4"),
    "mcap, no chunks": lambda path, m: forms.write_mcap(path / "a.mcap", m, use_chunking=False),
    "mcap, ROS 1 profile": lambda path, m: forms.write_mcap(path / "a.mcap", m, ros1=True),
    "mcap, topic after topic": lambda path, m: forms.write_mcap(path / "a.mcap", sorted(m, key=lambda one: one[1])),
    "split, no metadata": lambda path, m: forms.write_split(path / "a", m),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(mapped, tmp_path, short, short_map, name):
    (folder := tmp_path / "in").mkdir()
    recording = CONTAINERS[name](folder, short[1])
    before = fingerprint(folder)
    assert_same_map(mapped(recording), short_map, 0.99999)
    assert (fingerprint(folder), mapped.said) == (before, "")


@pytest.mark.parametrize(
    "name", ["ros1", "ros1 lz4", "db3 folder", "bare mcap, zstd chunks", "mcap, no chunks", "zstd by file"]
)
def test_a_cut_off_bag_gives_what_is_readable_and_the_whole_one_the_rest(mapped, tmp_path, short, short_map, name):
    recording = CONTAINERS[name](tmp_path, short[1])
    file = max(recording.iterdir(), key=lambda one: one.stat().st_size) if recording.is_dir() else recording
    whole = file.read_bytes()
    file.write_bytes(whole[: int(len(whole) * 0.7)])
    out = mapped(recording)
    assert "cut short" in mapped.said
    assert next(iter(MapFolder.open(out).drives().values())).sweeps in (9, 10)
    file.write_bytes(whole)
    assert_same_map(mapped(recording), short_map, 0.99999)


MESSAGES = {
    "PoseStamped": lambda m: forms.with_poses(m, forms.pose_stamped),
    "PoseWithCovarianceStamped": lambda m: forms.with_poses(m, forms.pose_with_covariance),
    "tf": forms.as_tf,
    "mounts on tf": lambda m: [(m[0][0], "/tf", m[0][2]), *m[1:]],
    "poses that come late": lambda m: sorted(
        ((at + 4 * 10**8 * ("odom" in topic), topic, one) for at, topic, one in m), key=lambda one: one[0]
    ),
}


@pytest.mark.parametrize("name", MESSAGES)
def test_pose_messages(mapped, short, short_map, name):
    assert_same_map(mapped(MESSAGES[name](short[1])), short_map, 0.9999)


@pytest.mark.parametrize("kind", GSOF)
def test_gsof_49_by_each_name_with_unaligned_poses_left_out(mapped, short, short_map, kind):
    messages = forms.with_gsof(short[1], kind, alignment=lambda index: 1 if index < 20 else 3 + index % 2)
    for _, _, one in messages[1:21]:
        one.lla.latitude = 0.0
    assert_same_map(mapped(messages, "--set", f"poses.origin={list(forms.ORIGIN)}"), short_map)


def test_a_later_drive_lands_on_the_stored_origin(mapped, tmp_path, short):
    messages = forms.with_gsof(short[1], GSOF[0])
    out = mapped(messages)
    origin = MapFolder.open(out).description.georeference.origin
    assert origin == tuple(forms.geodetic(short[0].ins[0])[0, :3])
    ok("map", tmp_path / "bag", "--out", tmp_path / "once")
    write_bag(tmp_path / "later", messages[:1] + messages[150:])
    ok("map", tmp_path / "later", "--out", out)
    assert len(MapFolder.open(out).drives()) == 2
    assert_same_map(out, tmp_path / "once", 0.9, cover=0.99)


def test_utm_sized_coordinates_lose_nothing(mapped, short, short_map):
    far = np.array([0, 712_000.0, 9_684_000.0, 2500, 0, 0, 0, 0])
    out = mapped(forms.with_poses(short[1], lambda row: odometry_message(row + far)))
    assert_same_map(short_map, out, 0.9999, shift=far[1:3])
    assert MapFolder.open(out).description.display_origin == (712_000, 9_684_000)


def test_a_known_clock_offset(mapped, short, short_map):
    assert_same_map(mapped(forms.shifted(short[1], 0, 18), "--set", "poses.time_offset=-18"), short_map, 0.9999)


def write_sbet(path, rows):
    fixes, wander = forms.geodetic(rows), np.linspace(0.3, 0.31, len(rows))
    records = np.zeros((len(rows), 17))
    records[:, 0], records[:, 3] = (rows[:, 0] - 315_964_800 + 18) % 604_800, fixes[:, 2]
    records[:, [1, 2, 7, 8, 9]], records[:, 10] = np.radians(fixes[:, [0, 1, 3, 4, 5]]), wander
    records[:, 9] += wander
    records.tofile(path)


def write_csv(path, header, table):
    np.savetxt(path, table, "%.11f", ",", header=header, comments="")


FILES = {
    "a.tum": lambda path, rows: np.savetxt(path, rows),
    "quaternion.csv": lambda path, rows: write_csv(
        path, "qw,qx,qy,qz,Timestamp [ns],X,Y,Z", (rows * [1e9, 1, 1, 1, 1, 1, 1, 1])[:, [7, 4, 5, 6, 0, 1, 2, 3]]
    ),
    "euler.csv": lambda path, rows: write_csv(
        path, "t,x,y,z,roll_rad,pitch_rad,yaw_rad", np.c_[rows[:, :4], Rotation.from_quat(rows[:, 4:]).as_euler("xyz")]
    ),
    "geodetic.csv": lambda path, rows: write_csv(
        path, "time,lat,lon,alt,roll,pitch,heading", np.c_[rows[:, 0], forms.geodetic(rows)]
    ),
    "sbet_mission.out": write_sbet,
}


@pytest.mark.parametrize("name", FILES)
def test_pose_files_replace_the_recorded_poses(mapped, tmp_path, short, short_map, name):
    FILES[name](tmp_path / name, short[0].truth)
    wrong = forms.with_poses(short[1], lambda row: odometry_message(row * [1, 0.5, 2, 1, 1, 1, 1, 1]))
    assert_same_map(mapped(wrong, "--poses", tmp_path / name, "--set", f"poses.origin={list(forms.ORIGIN)}"), short_map)


@pytest.fixture(scope="module")
def packet_map(shelf, short):
    write_bag(shelf / "packets", forms.with_clouds(short[1], forms.velodyne_scan))
    ok("map", shelf / "packets", "--out", shelf / "packet_map")
    return shelf / "packet_map"


def test_raw_packets(packet_map, short_map):
    """Packets round each range to 2 mm and each azimuth to 0.01 degree, so they are a lossy form."""
    assert_same_map(packet_map, short_map, 0.99, cover=0.94)


def test_a_pcap(mapped, tmp_path, short, packet_map):
    np.savetxt(tmp_path / "a.tum", short[0].truth)
    mount = f"mounts.velodyne={[float(one) for one in short[0].mounts['velodyne_0']]}"
    out = mapped(forms.write_pcap(tmp_path / "a.pcap", short[1]), "--poses", tmp_path / "a.tum", "--set", mount)
    assert_same_map(out, packet_map, 0.99, cover=0.94)


def test_a_ford_style_bag_maps_with_the_shipped_configuration(mapped, tmp_path, short, packet_map):
    messages = forms.with_clouds(short[1][1:], lambda stamp, points: forms.velodyne_scan(stamp, points, "lidar_red"))
    messages = forms.with_poses(messages, lambda row: forms.pose_stamped(forms.to_ned(row), "map"))
    topics = {
        "/velodyne_0/points": ["/lidar_red_scan"],
        "/ins/odom": ["/pose_raw", "/pose_localized", "/pose_ground_truth"],
    }
    bag = forms.write_ros1(
        tmp_path / "Log1.bag", [(at, name, one) for at, topic, one in messages for name in topics[topic]]
    )
    mount = list(map(float, forms.mounts_frd(short[0])["velodyne_0"]))
    transform = {
        "translation": dict(zip("xyz", mount, strict=False)),
        "rotation": dict(zip("xyzw", mount[3:], strict=True)),
    }
    (tmp_path / "V2").mkdir()
    (tmp_path / "V2" / "lidarRed_body.yaml").write_text(
        yaml.safe_dump({"header": {"frame_id": "body"}, "child_frame_id": "lidar_red", "transform": transform})
    )
    assert_same_map(mapped(bag, "--config", ROOT / "config" / "ford.yaml"), packet_map, 0.9999)


def test_tf_with_other_frames_around_the_motion(mapped, short, short_map):
    """A namespaced odom below a localizer's future-dated correction and a fixed earth, and an early wheel."""
    messages, fixed = forms.as_tf(short[1]), [5, 0, 0, 0, 0, 0, 1]
    start = messages[0][0]
    messages[0][2].transforms.append(transform_message(0, "earth", "map", fixed))
    for at, topic, one in messages:
        if topic == "/tf":
            one.transforms[0].header.frame_id = "car/odom"
            one.transforms.append(transform_message(at / 1e9 + 0.2, "map", "car/odom", fixed))
    wheel = new("tf2_msgs/TFMessage", [transform_message(start / 1e9 - 5, "base_link", "wheel", fixed)])
    assert_same_map(mapped([(start - 5 * 10**9, "/tf", wheel), *messages]), short_map, 0.9999)


def test_an_intact_copy_mends_a_hole(mapped, tmp_path, short, short_map):
    file = forms.write_mcap(tmp_path / "a.mcap", short[1])
    whole = file.read_bytes()
    file.write_bytes(whole[: len(whole) // 2] + b"rubbish" + whole[len(whole) // 2 + 7 :])
    mapped(file)
    assert "damaged" in mapped.said
    file.write_bytes(whole)
    assert_same_map(mapped(file), short_map, 0.99999, cover=1)
