"""Tables of poses as people type them, and as their tools write them."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ground_refl_ros import Config, InputError
from ground_refl_ros.recordings.pose_files import read_pose_file
from ground_refl_ros.sensing.geodesy import Georeference
from ground_refl_ros.sensing.poses import PoseConverter

ORIGIN = (49.0125, -8.425, 115.0)
ROW = [1750000000.25, 1.0, 2.0, 3.0, *Rotation.from_euler("z", 60, degrees=True).as_quat()]
AT_THE_ORIGIN = [ROW[0], 0, 0, 0, *ROW[4:]]
TIME = "175000000{0}.25"


def read(tmp_path, head, line, *more):
    (tmp_path / "a.csv").write_text("\n".join([head, line.format(0), *more, line.format(1)]))
    file = read_pose_file(tmp_path / "a.csv")
    rows = PoseConverter(Config().poses, file.convention, Georeference(ORIGIN))(file.rows)
    return rows * np.where(np.arange(8) < 4, 1, np.sign(rows[:, 7:])), file


@pytest.mark.parametrize(
    ("head", "line"),
    [
        ("sec,nsec,x,y,z,qx,qy,qz,qw", "175000000{0},250000000,1,2,3,0,0,0.5,0.8660254"),
        ("stamp qw qx qy qz tx ty tz", f"{TIME} 0.8660254 0 0 0.5 1 2 3"),
        ("Time [ms];X [mm];Y [mm];Z [mm];Yaw [deg]", "175000000{0}250;1000,0;2000,0;3000,0;60,0"),
        ("time,x,y,z,roll,pitch,yaw\n(s),(m),(m),(m),(rad),(rad),(rad)", f"{TIME},1,2,3,0,0,1.0471976"),
        ("DateTime,Easting,Northing,Elevation,Heading", "2025-06-15T15:06:4{0}.250Z,1,2,3,30"),
        ("t\tnorth\teast\tdown\theading\tspeed\tnote", f"{TIME}\t2\t1\t-3\t30\t9.5\tfine day"),
        ("", f"{TIME} 0.5 -0.8660254 0 1 0.8660254 0.5 0 2 0 0 1 3"),
    ],
    ids=["two times", "another order", "units", "a row of units", "a surveyor's", "north-east-down", "timed matrices"],
)
def test_in_metres(tmp_path, head, line):
    assert read(tmp_path, head, line)[0][0] == pytest.approx(ROW, abs=1e-6)


@pytest.mark.parametrize(
    "place",
    ["49.0125,-8.425", "49°00'45\"N,8°25'30\"W", "49:00:45,-8:25:30", "49,0,45,-8,25,30", "49°0.75'N,8°25.5'W"],
)
def test_on_the_globe(tmp_path, place):
    rows, _ = read(tmp_path, "time,lat,lon,alt,roll,pitch,heading", f"{TIME},{place},115,0,0,30")
    assert rows[0] == pytest.approx(AT_THE_ORIGIN, abs=1e-6)


def test_an_infinite_time_does_not_decide_the_unit(tmp_path):
    assert read(tmp_path, "time,x,y,z", f"{TIME},1,2,3", "inf,1,2,3")[0][0, 0] == ROW[0]


def test_what_a_receiver_sends_with_no_fix_is_left_out(tmp_path):
    head = "%time,field.header.stamp,field.status.status,field.latitude,field.longitude,field.altitude"
    none = "5,1749999998000000000,-1,48.0,8.0,0", "5,1749999999000000000,0,0.0,0.0,0"
    rows, file = read(tmp_path, head, "5,175000000{0}250000000,2,49.0125,-8.425,115", *none)
    assert rows[:, :4] == pytest.approx(np.array([[ROW[0], 0, 0, 0], [ROW[0] + 1, 0, 0, 0]]), abs=1e-6)
    assert file.unreadable == 2


@pytest.mark.parametrize(
    ("head", "line", "words"),
    [
        ("time,x,y,z,qx,qy,qz", f"{TIME},1,2,3,0,0,0.5", "lacks qw"),
        ("time,x,y,hoehe,yaw_deg", f"{TIME},1,2,3,60", "lacks z"),
        ("time,x,y,z,phi,theta,psi", f"{TIME},1,2,3,0,0,60", "lacks pitch"),
        ("time,x,y,z", f"{TIME},1,2,3,0,0,0.5,0.9", "name them all"),
        ("time,x,y,z,yaw", f"{TIME},1,2,3,1.04", "degrees or radians"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, head, line, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, head, line)


def test_a_long_file_is_held_as_numbers(tmp_path):
    count = 20_000
    np.savetxt(tmp_path / "a.tum", np.add(ROW, np.outer(range(count), np.eye(8)[0])))
    tracemalloc.start()
    assert len(read_pose_file(tmp_path / "a.tum").rows) == count
    assert tracemalloc.get_traced_memory()[1] < 3 * 64 * count
    tracemalloc.stop()
