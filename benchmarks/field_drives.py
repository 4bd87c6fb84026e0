"""Public real drives, as their publishers laid them out, each with whatever track was published for it.

A drive is looked for anywhere under the folder that the user names, by the path that it has in its own repository.
"""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pypcd4 import Encoding, PointCloud
from pyproj import Proj
from scipy.spatial.transform import Rotation

from ground_refl_ros.recordings.cloud_folder import CloudFolder, find_clouds
from ground_refl_ros.sensing.pose import Pose

XYZI = [(name, "<f4") for name in ("x", "y", "z", "intensity")]
# KITTI's `Tr` for its sequences 00 to 02, which were driven on one day. Only a part of the excerpts come with it.
CAMERA_FROM_LIDAR = np.array(
    [
        [4.276802385584e-04, -9.999672484946e-01, -8.084491683471e-03, -1.198459927713e-02],
        [-7.210626507497e-03, 8.081198471645e-03, -9.999413164504e-01, -5.403984729748e-02],
        [9.999738645903e-01, 4.859485810390e-04, -7.206933692422e-03, -2.921968648686e-01],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
KITTI_PERIOD = 0.1037  # seconds; the odometry excerpts come without their times


@dataclass(frozen=True)
class FieldDrive:
    name: str
    files: list[Path]
    stamps: np.ndarray  # seconds
    folder: Path | None = None  # as it was published
    body: Pose | None = None  # the published pose at each sweep
    mount: np.ndarray | None = None  # the clouds' frame in that body, if the two differ

    def __getitem__(self, chosen):
        """Some of its sweeps."""
        files = [self.files[index] for index in np.arange(len(self.files))[chosen]]
        return replace(self, files=files, stamps=self.stamps[chosen], folder=None, body=self.body and self.body[chosen])

    @property
    def sensor(self):
        """The published poses of the clouds' own frame."""
        return self.body if self.mount is None else self.body.compose(Pose(self.mount))

    @property
    def track(self):
        return self.sensor.position

    def clouds(self):
        return map(read_cloud, self.files)


def read_cloud(path):
    if path.suffix == ".bin":
        return np.fromfile(path, XYZI)
    if path.suffix == ".ply":
        body = path.read_bytes().partition(b"end_header\n")[2]
        return np.frombuffer(body, [*XYZI[:3], ("intensity", "u1"), ("ring", "<u2")])
    return PointCloud.from_path(path).pc_data


def with_fields(points, names, **columns):
    """A copy with only those of its fields, and with these columns added."""
    columns = {name: points[name] for name in points.dtype.names if name in names} | columns
    return np.rec.fromarrays(list(columns.values()), names=list(columns)).view(np.ndarray)


def write_folder(path, stamps, clouds):
    path.mkdir(parents=True)
    for stamp, points in zip(stamps, clouds, strict=True):
        names = [name for name in points.dtype.names if name[0] != "_" and name[:2] != "#$"]
        kinds = [points.dtype[name].type for name in names]
        cloud = PointCloud.from_points([points[name] for name in names], names, kinds)
        cloud.save(path / f"{stamp:.6f}.pcd", encoding=Encoding.BINARY)
    return path


def write_poses(path, stamps, poses):
    np.savetxt(path, np.column_stack([stamps, poses.columns()]), fmt="%.7f")
    return path


def _as_it_is(name, folder, **more):
    files = find_clouds(folder)[0]
    return FieldDrive(name, files, np.array(CloudFolder(folder, files).stamps) / 1e9, folder, **more)


def _kitti_raw(name, folder):
    drive = _as_it_is(name, folder)
    oxts = np.array([np.loadtxt(path)[:6] for path in sorted(folder.glob("oxts/data/*.txt"))])
    east, north = Proj(proj="tmerc", lat_0=oxts[0, 0], lon_0=oxts[0, 1], ellps="WGS84")(oxts[:, 1], oxts[:, 0])
    places = np.column_stack([east, north, oxts[:, 2] - oxts[0, 2]])
    lines = dict(line.split(":", 1) for line in (folder.parent / "calib_imu_to_velo.txt").read_text().splitlines())
    turn, shift = (np.array(lines[key].split(), float) for key in "RT")
    body = Pose.of(places, Rotation.from_euler("xyz", oxts[:, 3:]).as_matrix())
    return replace(drive, body=body, mount=Pose.of(shift, turn.reshape(3, 3)).inverse().matrix)


def _kitti_odometry(name, folder, poses):
    files = sorted(folder.glob("*.bin"))
    cameras = np.loadtxt(poses)[: len(files)].reshape(-1, 3, 4)
    lidar = Pose(CAMERA_FROM_LIDAR)
    body = lidar.between(Pose.of(cameras[:, :, 3], cameras[:, :, :3]).compose(lidar))
    return FieldDrive(name, files, 1.3e9 + np.arange(len(files)) * KITTI_PERIOD, folder, body)


def _argoverse(name, folder):
    files = sorted(folder.glob("lidar/PC_*.ply"))
    stamps = [path.stem.removeprefix("PC_") for path in files]
    poses = [json.loads((folder / "poses" / f"city_SE3_egovehicle_{stamp}.json").read_text()) for stamp in stamps]
    body = Pose.from_columns([[*one["translation"], *np.roll(one["rotation"], -1)] for one in poses])
    return FieldDrive(name, files, np.array(stamps, float) / 1e9, folder, body)


def _keyframes(name, folder):
    """Its poses are a SLAM system's, and are no reference."""
    rows = np.loadtxt(folder / "optimized_poses.txt").reshape(-1, 3, 4)
    files, stamps = sorted(folder.glob("Scans/*.pcd")), np.loadtxt(folder / "times.txt")[: len(rows)]
    return FieldDrive(name, files, stamps, folder, Pose.of(rows[:, :, 3], rows[:, :, :3]))


# Each drive's name, a file or folder that only it has, and how it is read from there.
_LAYOUTS = {
    "country": ("2011_09_26_drive_0013_sync", _kitti_raw),
    "town-raw": ("2011_09_26_drive_0005_sync", _kitti_raw),
    "ramp": ("LiDAR_data/01.txt", lambda name, path: _kitti_odometry(name, path.with_suffix(""), path)),
    "lane": ("kitti_sample/gt_pose_00.txt", lambda name, path: _kitti_odometry(name, path.parent / "00", path)),
    "pittsburgh": ("sample/argoverse", _argoverse),
    "avenue": ("lidar2car/data/example", _as_it_is),
    "campus": ("campus/pcd", _as_it_is),
    "standing": ("standing/pcd", _as_it_is),
    "riverside": ("new_Riverside02_bag_281", _keyframes),
    "riverside-2": ("new_Riverside02_bag_331", _keyframes),
}
TRACKED = tuple(_LAYOUTS)[:5]


def find_drives(root, names=()):
    found = ((name, next(root.rglob(pattern), None), read) for name, (pattern, read) in _LAYOUTS.items())
    return [read(name, path) for name, path, read in found if path and (name in names or not names)]


def true_rings(points):
    """Its own, or else KITTI's: each laser's turn starts straight ahead, and the lowest laser comes last."""
    if "ring" in points.dtype.names:
        return points["ring"]
    azimuth = np.arctan2(points["y"], points["x"]).astype(float)
    turns = np.cumsum(np.append(azimuth[0], (np.diff(azimuth) + 0.7) % (2 * np.pi) - 0.7))
    laps = np.floor(np.maximum.accumulate(turns) / (2 * np.pi) + 1e-9).clip(0)
    return (laps[-1] - laps).astype(np.uint16)


def distance(places, reference):
    """Horizontal RMS in metres, after one rigid fit."""
    ours, theirs = places - places.mean(axis=0), reference - reference.mean(axis=0)
    turn = Rotation.align_vectors(theirs, ours)[0]
    return float(np.sqrt(((turn.apply(ours) - theirs)[:, :2] ** 2).sum(axis=1).mean()))


def kiss_icp(clouds, voxel=1.0):
    """Its pose at each sweep, on both cores. It corrects for motion where the points have times."""
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    config = KISSConfig()
    config.data.min_range, config.mapping.voxel_size = 3.0, voxel
    odometry, poses = KissICP(config), []
    for points in clouds:
        times = points["timestamp"] if "timestamp" in points.dtype.names else np.zeros(0)
        xyz = np.column_stack([points[axis] for axis in "xyz"]).astype(float)
        odometry.register_frame(xyz, (times - times.min()) / np.ptp(times) if len(times) else times)
        poses.append(odometry.last_pose)
    return Pose(np.array(poses))
