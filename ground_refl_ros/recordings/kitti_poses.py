"""KITTI's pose files: a 3 x 4 matrix on each line, one for each cloud, and no times."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.textfiles import read_text

_CAMERA_FROM_LIDAR = np.array([[0.0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0]])  # where there is no calib.txt


def read_matrices(path: Path) -> Array | None:
    """(N, 3, 4), or None if the file is of another kind."""
    rows = [line.split() for line in read_text(path).split("\n") if line.strip()] if path.suffix == ".txt" else []
    try:
        matrices = np.array(rows, np.float64).reshape(len(rows), 3, 4)
    except ValueError:
        return None
    with np.errstate(all="ignore"):
        turns = len(rows) > 1 and np.isfinite(matrices).all() and np.allclose(np.linalg.det(matrices[..., :3]), 1, 0.01)
    return matrices if turns else None


def lidar_poses(matrices: Array, stamps: Sequence[float], folders: Sequence[Path]) -> PoseFile:
    """The data set's own are a camera's, which looks along z. `folders` may hold its calib.txt."""
    if len(matrices) != len(stamps):
        raise InputError(f"the pose file has {len(matrices)} KITTI rows for {len(stamps)} clouds")
    poses = _square(matrices)
    travel = abs((np.linalg.inv(poses[:-1]) @ poses[1:])[:, :3, 3]).sum(axis=0)
    if travel[2] > travel[:2].max():
        camera = _square(_calibration(folders))
        poses = np.linalg.inv(camera) @ poses @ camera
    rows = np.column_stack([stamps, Pose(poses).columns()])
    return PoseFile(rows[np.argsort(rows[:, 0], kind="stable")], geodetic=False)


def _calibration(folders: Sequence[Path]) -> Array:
    for path in filter(Path.is_file, (folder / "calib.txt" for folder in folders)):
        for line in read_text(path).split("\n"):
            if line.startswith("Tr:"):
                try:
                    return np.array(line.split()[1:], np.float64).reshape(3, 4)
                except ValueError as error:
                    raise InputError(f"{path}: Tr must have 12 numbers") from error
    return _CAMERA_FROM_LIDAR


def _square(matrices: Array) -> Array:
    return np.concatenate([matrices, np.broadcast_to([0.0, 0, 0, 1], (*matrices.shape[:-2], 1, 4))], axis=-2)
