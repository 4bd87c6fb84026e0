"""Clouds and poses as people keep them."""

import struct
import time

import numpy as np
import pytest
import receivers
import velodyne_decoder
import yaml
from pypcd4 import Encoding, PointCloud
from street import in_order, without, xyz_of

import forms
from ground_refl_ros import Config, InputError
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.pose_files import read_pose_file
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing import layouts
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.messages import deserialize, seconds
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import GEODETIC_ROWS, PoseConverter, raw_pose
from ground_refl_ros.simulation.drive import POINT, header, new, write_bag
from ground_refl_ros.vehicle.motion_source import PoseDefect
from helpers import assert_same_map, ok, refused

MOUNTED = "--set", "mounts.velodyne=[1.1,0.35,1.9,0.4,-0.6,3]"


def sweeps(messages):
    clouds = [one for _, topic, one in messages if "points" in topic]
    return [(seconds(one.header.stamp), np.frombuffer(one.data, POINT).copy()) for one in clouds]


@pytest.fixture
def poses(tmp_path, short):
    np.savetxt(tmp_path / "poses.tum", short[0].truth)
    return "--poses", tmp_path / "poses.tum"


@pytest.mark.parametrize("kind", [one for one in layouts.RECEIVERS if one != layouts.FIX])
def test_receivers_are_read_with_and_without_their_definitions(tmp_path, short, kind):
    truth, row = short[0].truth, short[0].truth[100]
    few = forms.with_poses(
        [one for k, one in enumerate(short[1]) if "odom" not in one[1] or k % 10 == 0],
        lambda one: receivers.receiver_message(kind, one, ned=True),
    )
    drive = open_drive(receivers.write(tmp_path / "bag", few), Config()).placed_on(Georeference(forms.ORIGIN))
    rows, data = drive.all_poses(), receivers.STORE.serialize_cdr(receivers.receiver_message(kind, row), kind)
    bare = PoseConverter(Config().poses, GEODETIC_ROWS, Georeference(forms.ORIGIN))(
        [raw_pose(deserialize(data, kind), kind)]
    )
    assert drive.motion.defect is (PoseDefect.ORIENTATION if kind in layouts.FIXES else None)
    for found in (rows[5], bare[0]):
        true, columns = truth[abs(truth[:, 0] - found[0]).argmin()], 4 if drive.motion.defect else 8
        assert abs(found[:columns]) == pytest.approx(abs(true[:columns]), abs=1e-3)


def test_sbg_before_its_release_3(tmp_path, short):
    drive = open_drive(receivers.write_old_sbg(tmp_path / "bag", short[1]), Config()).placed_on(
        Georeference(forms.ORIGIN)
    )
    assert drive.all_poses()[:, :4] == pytest.approx(short[0].truth[:, :4], abs=1e-3)


def test_livox_messages(tmp_path, short):
    few = forms.with_clouds(short[1][:90], lambda stamp, points: receivers.livox_message(stamp, points[::4]))
    sweep = next(open_drive(receivers.write(tmp_path / "bag", few), Config()).sweeps(0))
    stamp, points = short[0].sweep(0, 0)
    points = points[::4][np.isfinite(points[::4]["x"])]
    assert (sweep.z == points["z"]).all()
    assert (sweep.ring == points["ring"]).all()
    assert abs(sweep.stamp - stamp + sweep.time - points["time"]).max() < 1e-5


@pytest.mark.parametrize(
    ("encoding", "timing"),
    [("binary", "names"), ("binary_compressed", "points"), ("binary", "dates"), ("ascii", "nanoseconds")],
)
def test_a_folder_of_pcd_files(tmp_path, short, short_map, poses, encoding, timing):
    (folder := tmp_path / "clouds").mkdir()
    chosen = sweeps(short[1])[: 3 if encoding == "ascii" else None]
    for index, (stamp, points) in enumerate(chosen):
        columns = {name: points[name] for name in POINT.names}
        if timing == "points":
            columns["timestamp"] = stamp + columns.pop("time").astype(float)
        name = {"names": f"{stamp:.6f}", "nanoseconds": f"scan_{round(stamp * 1e6)}000"}.get(timing, index)
        cloud = PointCloud.from_points(
            list(columns.values()), list(columns), [one.dtype.type for one in columns.values()]
        )
        cloud.save(folder / f"{name}.pcd", Encoding(encoding))
    if timing == "dates":
        (folder / "timestamps.txt").write_text(
            "".join(f"{np.datetime64(round(t * 1e6), 'us')}\n".replace("T", " ") for t, _ in chosen)
        )
    assert f"{len(chosen)} used" in ok("map", folder, "--out", tmp_path / "map", *poses, *MOUNTED).out
    if encoding == "ascii":  # It is slow to write, so it has few sweeps.
        write_bag(tmp_path / "bag", [one for one in short[1] if "points" not in one[1] or one[0] / 1e9 < stamp + 0.09])
        ok("map", tmp_path / "bag", "--out", short_map := tmp_path / "few", *poses)
    assert_same_map(tmp_path / "map", short_map)


@pytest.mark.parametrize("columns", [4, 5], ids=["KITTI", "nuScenes"])
def test_a_sequence_of_bin_files_with_kittis_poses(tmp_path, street, columns):
    (tmp_path / "00" / "velodyne").mkdir(parents=True)
    corrected = sweeps(street.corrected_already())
    for index, (_, points) in enumerate(corrected):
        points = points.reshape(-1, 32).T.ravel() if columns == 4 else points  # KITTI's come laser by laser.
        points = points[np.isfinite(points["x"])]
        table = np.column_stack([xyz_of(points), points["intensity"] / 255, points["ring"]])
        table[:, :columns].astype("<f4").tofile(tmp_path / "00" / "velodyne" / f"{index:06d}.bin")
    stamps = np.array([stamp for stamp, _ in corrected])
    np.savetxt(tmp_path / "00" / "times.txt", stamps - stamps[0], fmt="%e")
    camera = np.array([[0, -1, 0, 0.1], [0, 0, -1, -0.08], [1, 0, 0, -0.3], [0, 0, 0, 1]])
    (tmp_path / "00" / "calib.txt").write_text(f"P0: 1 0 0\nTr: {' '.join(map(str, camera[:3].ravel()))}\n")
    places, turns = street.pose_at(stamps)
    lidar = Pose.of(places, turns.as_matrix()).matrix @ street.mount
    np.savetxt(tmp_path / "00.txt", (camera @ lidar @ np.linalg.inv(camera))[:, :3].reshape(-1, 12))
    said = ok("map", tmp_path / "00", "--out", tmp_path / "map", "--poses", tmp_path / "00.txt")
    assert "taken to be the sensor's own" in said.err
    street.assert_good(tmp_path / "map", loss=1.5, displacement=0.03)


def test_a_damaged_file_in_a_folder_is_left_out(tmp_path, short):
    for index, (_, points) in enumerate(sweeps(short[1])[:3]):
        np.nan_to_num(np.column_stack([xyz_of(points), points["intensity"]])).astype("<f4").tofile(
            tmp_path / f"{index}.bin"
        )
    (tmp_path / "3.pcd").write_text("VERSION .7\nDATA binary\n")
    bag = Bag(tmp_path)
    assert [one.received for one in bag.records(bag.topics)] == [0, 10**8, 2 * 10**8]
    assert "10 Hz" in bag.notes[0]
    assert "damaged" in bag.warnings[0]
    (tmp_path / "times.txt").write_text("0\n1\n")
    assert "2 times for 4 clouds, so it is set aside" in Bag(tmp_path).notes[0]


def test_poses_and_mounts_in_a_second_recording(tmp_path, short, short_map):
    write_bag(tmp_path / "clouds", without(short[1], "odom", "tf"))
    write_bag(tmp_path / "poses", without(short[1], "points"))
    ok("map", tmp_path / "clouds", "--poses", tmp_path / "poses", "--out", tmp_path / "map")
    assert_same_map(tmp_path / "map", short_map, 0.9999)
    assert "holds no poses" in refused(
        "map", tmp_path / "clouds", "--poses", tmp_path / "clouds", "--out", tmp_path / "a"
    )


ROW = [1750000000.25, 1.0, 2.0, 3.0, 0.0, 0.0, 0.6, 0.8]
ECHO = ",".join(
    f"field.pose.pose.{name}"
    for name in ("position.x position.y position.z " + "orientation.{} " * 4).format(*"xyzw").split()
)


@pytest.mark.parametrize(
    ("head", "line", "expected"),
    [
        (
            f"%time,field.header.seq,field.header.stamp,field.header.frame_id,{ECHO},field.twist.twist.linear.x",
            "9{0},7,175000000{0}250000000,odom,1,2,3,0,0,0.6,0.8,9",
            ROW,
        ),
        (
            "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",
            "175000000{0}250000000,1,2,3,0.8,0,0,0.6",
            ROW,
        ),
        ("time,x,y,z", "175000000{0}.25,1,2,3", [*ROW[:4], 0, 0, 0, 1]),
        ("time lat lon alt", "175000000{0}.25 1 2 3", [*ROW[:4], 0, 0, 90, 0]),
    ],
    ids=["rostopic echo", "EuRoC", "positions", "fixes"],
)
def test_other_tools_pose_tables(tmp_path, head, line, expected):
    (tmp_path / "a.csv").write_text("\n".join([head, line.format(0), line.format(1)]))
    assert read_pose_file(tmp_path / "a.csv").rows[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("head", ["zeit,ost,nord,hoch,w,i,j,k", "# T P_1 P_2 P_3 w i j k"])
def test_an_unknown_header_is_never_ignored(tmp_path, head):
    delimiter = "," if "," in head else " "
    (tmp_path / "a.csv").write_text("\n".join([head, *[delimiter.join(map(str, ROW))] * 2]))
    with pytest.raises(InputError, match="header"):
        read_pose_file(tmp_path / "a.csv")


def test_unreadable_rows_are_counted(tmp_path, short, short_bag):
    lines = [" ".join(map(str, row)) for row in short[0].truth]
    lines[0], lines[50], lines[90] = (
        lines[0][:25],
        lines[50].split()[0] + " nan" * 7,
        lines[90].rpartition(" ")[0] + " 7",
    )
    (tmp_path / "a.tum").write_text("\n".join(lines))
    assert (
        "3 rows of the pose file" in ok("map", short_bag, "--out", tmp_path / "map", "--poses", tmp_path / "a.tum").err
    )


def test_ros_1s_older_tf_message(tmp_path, short, short_map):
    path = forms.write_mcap(tmp_path / "a.mcap", forms.as_tf(short[1]), ros1=True, enable_crcs=False)
    new_name, old_name = (struct.pack("<I", len(name)) + name for name in (b"tf2_msgs/TFMessage", b"tf/tfMessage"))
    empty, padded = struct.pack("<I", 0), struct.pack("<I", 6) + b"ros1  "
    path.write_bytes(path.read_bytes().replace(new_name + empty, old_name + padded))
    assert b"tf2_msgs" not in path.read_bytes()
    ok("map", path, "--out", tmp_path / "map")
    assert_same_map(tmp_path / "map", short_map)


def test_a_tf_of_mounts_alone_is_no_source_of_poses(tmp_path, short):
    mounts = [(at, "/tf", short[1][0][2]) for at, _, _ in short[1][::20]]
    write_bag(tmp_path / "bag", in_order(mounts, without(short[1], "odom", "tf")))
    assert open_drive(tmp_path / "bag", Config()).motion.defect is PoseDefect.POSES


def test_other_makers_packets_are_named(tmp_path, short):
    path = forms.write_mcap(tmp_path / "a.mcap", without(short[1], "points"), enable_crcs=False)
    path.write_bytes(path.read_bytes().replace(b"acme/msg/Thing", b"h/msg/UdpFrame"))
    assert "/custom (h/msg/UdpFrame) cannot be decoded here; play the bag" in refused(
        "map", path, "--out", tmp_path / "map"
    )


def test_a_capture_is_timed_by_the_sensors_gps(tmp_path, short, short_map, poses):
    sentence = time.strftime(
        "$GPRMC,%H%M%S,A,4807.038,N,01131.000,E,022.4,084.4,%d%m%y,003.1,W*6A", time.gmtime(short[0].epoch)
    )
    path = forms.write_pcap(tmp_path / "a.pcap", short[1], late=0.4, sentence=sentence.encode())
    said = ok("map", path, "--out", tmp_path / "map", *poses, *MOUNTED, "--set", "mapping.refine=never")
    assert "clock is +0.40 s off" in said.err
    assert_same_map(tmp_path / "map", short_map, 0.97, cover=0.9)


def test_a_narrow_field_of_view_does_not_merge_revolutions(tmp_path, short):
    bag = Bag(
        forms.write_pcap(
            tmp_path / "a.pcap", forms.with_clouds(short[1], lambda stamp, points: (stamp, points[1200:1800]))
        )
    )
    assert [len(bag.message(one).packets) for one in bag.records(bag.topics)] == [50] * 15


def test_hdl_64e_packets_ask_for_a_calibration_and_then_decode(tmp_path):
    """Each laser of the calibration is given the range at which it meets level ground."""
    calibration = velodyne_decoder.get_bundled_calibration("HDL-64E_S3-VeloView.yml")
    calibration.write(str(tmp_path / "unit.yaml"))
    lasers = yaml.safe_load(calibration.to_string())["lasers"]
    ranges = [
        (1.7 + one["vert_offset_correction"]) / max(-np.sin(one["vert_correction"]), 0.02) - one["dist_correction"]
        for one in lasers
    ]
    blocks = np.zeros(4164, forms.BLOCK)
    blocks["flag"], blocks["azimuth"] = np.tile([0xEEFF, 0xDDFF], 2082), np.linspace(0, 35990, 2082).repeat(2)
    blocks["shots"]["distance"] = np.tile(np.reshape(ranges, (2, 32)) / 0.002, (2082, 1))
    blocks["shots"]["intensity"] = np.random.default_rng(0).integers(60, 200, (4164, 32))
    packets = [
        new(
            "velodyne_msgs/VelodynePacket",
            header(9 + k / 3470, "").stamp,
            np.frombuffer(part.tobytes() + struct.pack("<IBB", 288 * k, 72, 0), np.uint8),
        )
        for k, part in enumerate(blocks.reshape(-1, 12))
    ]
    write_bag(
        tmp_path / "bag", [(9 * 10**9, "/packets", new("velodyne_msgs/VelodyneScan", header(9.1, "velodyne"), packets))]
    )
    assert "HDL64E_S3, and sensors.calibration" in ok("inspect", tmp_path / "bag").out
    settings = "--set", "sensors.model=HDL64E_S3", "--set", f"sensors.calibration={tmp_path / 'unit.yaml'}"
    assert "mounted at 0.00 0.00 1.7" in ok("inspect", tmp_path / "bag", *settings).out
