"""How real asphalt looks from different sides. Name the folder that holds the drives of field.py.

The poses are KISS-ICP's, which owe nothing to the ground's texture.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

import common
from field_drives import find_drives, kiss_icp, true_rings
from ground_refl_ros.sensing.ground import split_returns
from ground_refl_ros.sensing.pose import Pose


def view(found):
    """Whether the dark band along the driven lane is the road, or how it looks from ahead and behind.

    Each return of the darker ground is fitted as its cell's level, plus its laser's, plus that of its azimuth.
    """
    rows = []
    for drive in (one for one in found if one.files[0].suffix == ".bin"):
        returns = []
        for points, pose in zip(drive.clouds(), kiss_icp(drive.clouds()).matrix, strict=True):
            x, y, z = (points[axis].copy() for axis in "xyz")
            ground = split_returns(x, y, z, np.eye(4), 16.0).ground[::5]
            xy = Pose(pose).apply(np.column_stack([x, y, z])[ground])[:, :2]
            own = 255 * points["intensity"], true_rings(points), np.degrees(np.arctan2(y, x)), y
            returns.append(np.column_stack([np.floor(xy / 0.3) @ [2**16, 1], *(one[ground] for one in own)]))
        cell, value, laser, azimuth, aside = np.vstack(returns).T
        darker = (levels := _means(cell, value)) < np.quantile(levels, 0.6)
        cell, value, laser, azimuth, aside = (one[darker] for one in (cell, value, laser, azimuth, aside))
        groups = [np.unique(one, return_inverse=True)[1] for one in (laser, azimuth // 5, cell)]
        designs = [sparse.csr_matrix((np.bincount(one)[one] ** -0.5, one, np.arange(len(one) + 1))) for one in groups]
        solution = lsqr(sparse.hstack(designs, "csr"), value - value.mean(), atol=1e-8, btol=1e-8)[0]
        parts = np.split(solution, np.cumsum([one.shape[1] for one in designs])[:-1])
        effects = np.array([design @ part for design, part in zip(designs, parts, strict=True)])
        lane, beside = abs(aside) < 1.2, abs(aside - 3.5) < 1.2
        gaps = effects[:, beside].mean(axis=1) - effects[:, lane].mean(axis=1)
        rows.append([f"`{drive.name}`", *(f"{one:.1f}" for one in (value[lane].mean(), gaps[2], gaps[1]))])
    header = ["Drive", "The driven lane", "3.5 m to its left is brighter: by the road", "By the view"]
    common.table("Grey levels, of 255", header, rows)


def _means(keys, values):
    index = np.unique(keys, return_inverse=True)[1]
    return (np.bincount(index, values) / np.bincount(index))[index]


if __name__ == "__main__":
    view(find_drives(Path(sys.argv[1])))
