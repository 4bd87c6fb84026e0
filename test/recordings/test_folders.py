"""Folders of clouds as tools write them, and as data sets are published."""

import subprocess
import sys
import tracemalloc
from datetime import datetime, timezone

import numpy as np
import pytest
from cloud_formats import FIELDS, write_las, write_ply
from hypothesis import given
from hypothesis import strategies as st
from street import xyz_of

import forms
from ground_refl_ros import Config, InputError, load_config
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.cloud_files import read_points
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.recordings.stamps import read_times, times_in
from ground_refl_ros.sensing.messages import seconds
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.vehicle.motion_source import PoseDefect
from helpers import ok, refused

TABLE = np.array([[1.5, -2.25, 0.125, 10, 3], [4.0, 5.5, -1.75, 200, 31]])
CAMERA = np.array([[0, -1, 0, 0.1], [0, 0, -1, -0.08], [1, 0, 0, -0.3], [0, 0, 0, 1]])
PCD = "VERSION 0.7\nFIELDS x y z intensity ring\nSIZE 4 4 4 4 4\nTYPE F F F F F\nCOUNT 1 1 1 1 {}\n"
PCD += "WIDTH 2\nHEIGHT 1\nPOINTS 2\nDATA {}\n"


def dated(form):
    return lambda ns: datetime.fromtimestamp(ns // 10**9, timezone.utc).strftime(form)


SPELLINGS = {
    "seconds": lambda ns: f"{ns // 10**9}.{ns % 10**9:09d}",
    "nanoseconds": lambda ns: f"PC_{ns}",
    "microseconds": lambda ns: f"n015__LIDAR_TOP__{ns // 1000}",
    "milliseconds": lambda ns: f"cloud{ns // 10**6}",
    "an unpadded count of nanoseconds": lambda ns: f"{ns // 10**9}_{ns % 10**9}",
    "the same, with words": lambda ns: f"sec{ns // 10**9}_nsec{ns % 10**9}",
    "the same, after a point": lambda ns: f"{ns // 10**9}.{ns % 10**9}",
    "an unpadded count of milliseconds": lambda ns: f"{ns // 10**9}-{ns % 10**9 // 10**6}",
    "a float, as Python prints it": lambda ns: str(ns // 1000 / 1e6),
    "a sensor's number before it": lambda ns: f"lidar_2_{ns // 10**9}.{ns % 10**9 // 1000:06d}",
    "a date": lambda ns: dated("%Y-%m-%d-%H-%M-%S-")(ns) + f"{ns % 10**9 // 10**6:03d}",
    "a close date": lambda ns: dated("%Y%m%d_%H%M%S_")(ns) + f"{ns % 10**9 // 1000:06d}",
    "ISO 8601": lambda ns: dated("%Y-%m-%dT%H:%M:%S.")(ns) + f"{ns % 10**9 // 10**6:03d}Z",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@given(st.integers(1_300_000_000_000, 1_900_000_000_000), st.integers(97, 104), st.randoms())
def test_times_in_names(spelling, first, step, draw):
    stamps = [(first + step * index) * 10**6 for index in range(25)]
    draw.shuffle(stamps)
    assert abs(np.subtract(times_in(list(map(SPELLINGS[spelling], stamps))), stamps)).max() < 1000


@pytest.mark.parametrize("form", ["{}", "{:06d}", "{:010d}", "scan_{}", "2011_09_26_{:04d}"])
def test_a_number_that_counts_is_no_time(form):
    assert times_in([form.format(index) for index in range(8, 30)]) == []


@pytest.mark.parametrize(
    ("title", "line"),
    [
        ("", "175000000{0}.25"),
        ("timestamp\r\n", "175000000{0},25\r"),
        ("# frame time\n", "{0} 175000000{0}.250"),
        ("file;time\n", "00000{0}.pcd;175000000{0},25"),
        ("", "175000000{0} 250000000"),
        ("", "175000000{0}250000000"),
        ("", "1.75000000{0}25e+09"),
        ("\ufeff", '"2025-06-15 15:06:4{0}.250000000"'),
        ("", "2025-06-15T17:06:4{0}.25+02:00"),
    ],
)
def test_files_of_times(tmp_path, title, line):
    (tmp_path / "times.txt").write_text(title + "".join(line.format(index) + "\n" for index in range(4)) + "\n")
    assert read_times(tmp_path / "times.txt") == [1_750_000_000_250_000_000 + index * 10**9 for index in range(4)]


@pytest.mark.parametrize("day", ["", "15.06.2025 ", "6/15/2025 "])
def test_times_of_day(tmp_path, day):
    (tmp_path / "times.txt").write_text("".join(f"{day}9:{one}\n" for one in ("06:59.8", "06:59.9", "07:00.0")))
    assert read_times(tmp_path / "times.txt") == [(328_198 + index) * 10**8 for index in range(3)]


FORMATS = {
    "little.ply": write_ply,
    "big.ply": lambda path, table: write_ply(path, table, "binary_big_endian"),
    "CloudCompare.PLY": lambda path, table: write_ply(path, table, "ascii", "scalar_"),
    "a.las": write_las,
    "a.laz": write_las,
    "Open3D.pcd": lambda path, table: path.write_text(
        PCD.format(1, "ascii") + "".join(" ".join(map(str, row)) + " \n" for row in table)
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats(tmp_path, name):
    FORMATS[name](tmp_path / name, TABLE)
    points = read_points(tmp_path / name)
    assert np.transpose([points[field] for field in FIELDS]) == pytest.approx(TABLE)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:60])
    with pytest.raises(InputError, match="not a readable"):
        read_points(tmp_path / name)


@pytest.mark.parametrize("count", [10**7, 4 * 10**9, -(10**9)])
def test_a_huge_count_is_refused_before_anything_is_built(tmp_path, count):
    (tmp_path / "1.pcd").write_text(PCD.format(count, "binary") + "x" * 40)
    assert "COUNT is over the limit" in refused("map", tmp_path, "--out", tmp_path / "map")
    tracemalloc.start()
    with pytest.raises(InputError):
        read_points(tmp_path / "1.pcd")
    assert tracemalloc.get_traced_memory()[1] < 10**6
    tracemalloc.stop()


def test_a_las_header_that_claims_endless_records(tmp_path):
    write_las(path := tmp_path / "a.las", TABLE)
    path.write_bytes(path.read_bytes()[:100] + b"\xff" * 4 + path.read_bytes()[104:])
    with pytest.raises(InputError, match="claims 4294967295 records"):
        read_points(path)


def test_stray_files_are_skipped_and_named(tmp_path):
    for name in ("9", "10", "11", "GlobalMap", "._9", "9 (copy)"):
        write_ply(tmp_path / f"{name}.ply", TABLE)
    (tmp_path / "notes.txt").write_text("a good day")
    bag = Bag(tmp_path)
    assert bag.clouds.numbers == [9, 10, 11]
    assert "skipped, as not of the series of 9.ply: 9 (copy).ply, GlobalMap.ply" in bag.notes


@pytest.fixture(scope="module")
def sequence(street):
    """The stamps, the clouds as corrected for motion, and the sensor's poses."""
    clouds = [one for _, topic, one in street.corrected_already() if "points" in topic]
    stamps, tables = np.array([seconds(one.header.stamp) for one in clouds]), []
    for cloud in clouds:
        points = forms.dense(np.frombuffer(cloud.data, forms.POINT)).ravel()
        tables.append(np.column_stack([xyz_of(points), points["intensity"], points["ring"]]))
    places, turns = street.pose_at(stamps)
    return stamps, tables, Pose.of(places, turns.as_matrix()).matrix @ street.mount


def write_bins(folder, tables, numbers):
    folder.mkdir(parents=True)
    for number, table in zip(numbers, tables, strict=True):
        table.astype("<f4").tofile(folder / f"{number:06d}.bin")


def write_matrices(path, matrices):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, matrices[:, :3].reshape(-1, 12))


def assert_placed(drive, matrices):
    """Each sweep, by the poses that the drive has been given."""
    stamps = np.array([sweep.stamp for sweep in drive.sweeps(0)])
    poses = Trajectory(drive.config.poses.max_gap, drive.all_poses()).at(stamps)
    mount = Pose(drive.sensors["/points"].mount)
    assert poses.compose(mount).matrix == pytest.approx(matrices, abs=1e-3)


def test_kitti_odometry_with_no_flag(tmp_path, sequence):
    stamps, tables, poses = sequence
    write_bins(tmp_path / "sequences/07/velodyne", tables, range(30))
    write_matrices(tmp_path / "poses/07.txt", CAMERA @ poses @ np.linalg.inv(CAMERA))
    np.savetxt(tmp_path / "sequences/07/times.txt", stamps - stamps[0], fmt="%e")
    (tmp_path / "sequences/07/calib.txt").write_text(f"Tr: {' '.join(map(str, CAMERA[:3].ravel()))}\n")
    assert_placed(open_drive(tmp_path / "sequences/07", Config()), poses)
    assert open_drive(tmp_path / "sequences/07", load_config(overrides={"poses.topic": "none"})).motion.by_lidar


@pytest.mark.parametrize(("first", "words"), [(12, "matched by the clouds' numbers"), (2, "paired from the first on")])
def test_an_excerpt_beside_the_whole_drives_poses(tmp_path, sequence, first, words):
    """In the second, the files' numbers are not those of their rows."""
    stamps, tables, poses = sequence
    part = np.s_[12:] if first == 12 else np.s_[:18]
    write_bins(tmp_path / "00", tables[part], range(first, first + 18) if first == 12 else range(10, 28))
    write_matrices(tmp_path / "00.txt", poses)
    np.savetxt(tmp_path / "times.txt", stamps)
    drive = open_drive(tmp_path / "00", Config())
    assert words in " ".join(drive.notes)
    assert_placed(drive, poses[part])


def test_the_poses_of_another_part_are_set_aside(tmp_path, sequence):
    write_bins(tmp_path / "00", sequence[1], range(500, 530))
    write_matrices(tmp_path / "poses.txt", np.array([Pose.shifted(2.5 * k, 0).matrix for k in range(90)]))
    drive = open_drive(tmp_path / "00", Config())
    assert "poses.txt is set aside: the LiDAR contradicts" in " ".join(drive.notes)
    assert drive.motion.defect is PoseDefect.POSES


def test_a_table_with_a_row_for_each_cloud(tmp_path, sequence):
    write_bins(tmp_path / "00", sequence[1], range(30))
    rows = np.column_stack([range(30), Pose(sequence[2]).columns()[:, [0, 1, 2, 6, 3, 4, 5]]])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="frame,x,y,z,q0,q1,q2,q3")
    assert_placed(open_drive(tmp_path / "00", Config(), tmp_path / "a.csv"), sequence[2])


def test_clouds_with_no_times_beside_timed_poses(tmp_path, street, sequence):
    write_bins(tmp_path / "00", sequence[1], range(30))
    np.savetxt(tmp_path / "a.tum", street.truth)
    with pytest.raises(InputError, match=r"its clouds have no times.*times\.txt"):
        open_drive(tmp_path / "00", Config(), tmp_path / "a.tum")
    np.savetxt(tmp_path / "00" / "times.txt", sequence[0])
    config = load_config(overrides={"mounts.lidar": Pose(street.mount).columns().tolist()})
    assert_placed(open_drive(tmp_path / "00", config, tmp_path / "a.tum"), sequence[2])


def test_a_keyframe_dump_as_it_lies(tmp_path, sequence):
    """The optimized poses go before the odometry, and lack the last one."""
    stamps, tables, poses = sequence
    chosen = [0, 2, 3, 12, 14, 22, 25, 27, 28]
    write_bins(tmp_path / "Scans", [tables[k] for k in chosen], range(9))
    write_matrices(tmp_path / "odom_poses.txt", Pose.shifted(3, 0).matrix @ poses[chosen])
    write_matrices(tmp_path / "optimized_poses.txt", poses[chosen[:-1]])
    write_ply(tmp_path / "map.ply", TABLE)
    np.savetxt(tmp_path / "times.txt", stamps[chosen])
    said = ok("map", tmp_path, "--out", tmp_path / "map")
    assert "optimized_poses.txt has 8 poses for 9 clouds" in said.err
    assert "8 used" in said.out


def test_las_files_on_a_grid_lose_nothing(tmp_path, sequence):
    stamps, tables, poses = sequence
    poses = Pose(Pose.shifted(456_000, 5_428_000).matrix @ poses)
    (tmp_path / "las").mkdir()
    for stamp, table, matrix in zip(stamps[::3], tables[::3], poses.matrix[::3], strict=True):
        write_las(tmp_path / f"las/{stamp:.6f}.las", np.hstack([Pose(matrix).apply(table[:, :3]), table[:, 3:]]))
    np.savetxt(tmp_path / "a.tum", np.column_stack([stamps, poses.columns()]))
    sweep = next(open_drive(tmp_path / "las", Config(), tmp_path / "a.tum").sweeps(0))
    assert abs(np.column_stack([sweep.x, sweep.y, sweep.z]) - tables[0][:, :3]).max() < 0.002


def test_kitti_raw_with_no_flag(tmp_path, shared):
    subprocess.check_call([sys.executable, shared / "make_country.py", tmp_path])
    folder = tmp_path / "2011_09_26_drive_0013_sync"
    said = ok("map", folder, "--out", tmp_path / "map", "--start", 2, "--end", 5, "--strict")
    fix = np.loadtxt(folder / "oxts/data/0000000020.txt")[:3]
    assert MapFolder.open(tmp_path / "map").description.georeference.origin == pytest.approx(fix, abs=1e-4, rel=2e-3)
    assert "29 used" in said.out
    mount = open_drive(folder, Config()).sensors["/points"].mount
    assert mount[:3, 3] == pytest.approx([0.81, -0.31, 0.80], abs=0.01)


def test_start_and_end(tmp_path, short):
    write_bag(bag := tmp_path / "bag", short[1])
    assert "10 used" in ok("map", bag, "--out", tmp_path / "a", "--start", 0.75).out
    assert "5 used" in ok("map", bag, "--out", tmp_path / "a", "--end", 0.75).out
    assert "5 used" in ok("map", bag, "--out", tmp_path / "b", "--start", 0.35, "--end", 0.85).out
    assert "--start" in refused("map", bag, "--out", tmp_path / "c", "--start", 9)
    assert "--end" in refused("map", bag, "--out", tmp_path / "c", "--start", 1, "--end", 0.5)
