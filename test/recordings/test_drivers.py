"""Real drivers' files."""

import re
import zipfile

import numpy as np
import pytest
from scipy.spatial import cKDTree

from ground_refl_ros import Config
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.sensing.layouts import PACKETS
from ground_refl_ros.sensing.packets import decode_sweep
from helpers import ok, refused


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("opendlv_hdl32.pcap", ["Lasers +32", "cut short", "no poses"]),
        ("nebula_vlp16_scans", ["VelodyneScan, 4 messages", "Lasers +1[56]", "no ground is in sight"]),
        ("pointcloudset_test.mcap", ["ROS 1", "PointCloud2, 2 messages", "reflectivity", r"\+0.000 to \+0.100 s"]),
        ("cloudini_pointcloud2.cdr", ["timestamp; 26 bytes a point", r"0.000 to \+0.\d+ s"]),
        ("robot_localization_test1.bag", ["ROS 1", "nav_msgs/msg/Odometry", "no clouds"]),
    ],
)
def test_inspect_describes_them(shared, name, facts):
    said = ok("inspect", shared / "drivers" / name).out
    assert [fact for fact in facts if not re.search(fact, said)] == [], said


def test_a_zip_is_no_recording(shared):
    assert "is not a bag" in refused("inspect", shared / "drivers" / "opendlv_hdl32_veloview_frame1.zip")


def test_the_hdl32e_capture_decodes_as_veloview_has_it(shared):
    with zipfile.ZipFile(shared / "drivers" / "opendlv_hdl32_veloview_frame1.zip") as archive:
        theirs = np.loadtxt(archive.open(archive.namelist()[0]), delimiter=",", skiprows=1)
    bag = Bag(shared / "drivers" / "opendlv_hdl32.pcap")
    sweeps = [decode_sweep(bag.message(record), PACKETS, "", Config().sensors) for record in bag.records(bag.topics)]
    # VeloView has y forward and x to the right.
    ours = np.concatenate([np.column_stack([-one.y, one.x, one.z, one.intensity]) for one in sweeps])
    distance, nearest = cKDTree(ours[:, :3]).query(theirs[:, :3])
    assert distance.max() < 0.018  # velodyne-decoder gives each laser its own height in the head, and VeloView none
    assert np.median(np.hypot(*(ours[nearest, :2] - theirs[:, :2]).T)) < 0.002
    assert (ours[nearest, 3] == theirs[:, 3]).mean() > 0.96  # Close to the sensor, the nearest may be a neighbour.
