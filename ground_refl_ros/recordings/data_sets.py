"""The poses that data sets and SLAM systems keep beside a folder of clouds: KITTI's two layouts, and keyframe dumps."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.cloud_folder import CloudFolder
from ground_refl_ros.recordings.pose_files import PoseFile, read_pose_file
from ground_refl_ros.recordings.stamps import SECOND, read_times
from ground_refl_ros.sensing.clouds import TURN_SECONDS
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import RADIANS, Angles, Convention, Coordinates
from ground_refl_ros.textfiles import read_lines

_CAMERA_FROM_LIDAR = np.array([[0.0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0]])  # where there is no calib.txt


def poses_beside(clouds: CloudFolder) -> Path | None:
    """An `oxts` folder, or a file with a matrix for each cloud. One that is named for the sequence goes first."""
    own = clouds.folder.resolve()
    sequence = own.parent
    if oxts := oxts_in(sequence.parent):
        return oxts
    named = [
        sequence / f"{own.name}.txt",
        sequence.parent / f"{sequence.name}.txt",
        sequence.parent.parent / "poses" / f"{sequence.name}.txt",
    ]
    loose = sorted([*own.glob("*pose*.txt"), *sequence.glob("*pose*.txt")])
    for path in [*named, *sorted(loose, key=lambda path: (own.name not in path.name, "odom" in path.name))]:
        with suppress(InputError):
            if path.is_file() and not read_pose_file(path, judged=True).timed:
                return path
    return None


def oxts_in(path: Path) -> Path | None:
    """If the path is KITTI's folder of that name, or lies just above or below it."""
    folders = (path / "oxts", path, path.absolute().parent)
    return next((one for one in folders if (one / "timestamps.txt").is_file() and any(one.glob("data/*.txt"))), None)


def read_oxts(folder: Path) -> PoseFile:
    """Each file begins with latitude, longitude, height, and a forward-left-up body's angles from east in radians."""
    times, rows = read_times(folder / "timestamps.txt"), []
    files = sorted(folder.glob("data/[!.]*.txt"))
    for index, path in enumerate(files):
        with suppress(ValueError, IndexError, InputError):
            time = times[index if len(times) == len(files) else int(path.stem)] / SECOND
            rows.append(np.array([time, *next(read_lines(path), "").split()[:6], 0], float).reshape(8))
    rows = sorted((row for row in rows if np.isfinite(row).all()), key=lambda row: row[0])
    if len(rows) < 2:
        raise InputError(f"{folder} holds fewer than two poses that its timestamps.txt has times for")
    convention = Convention(Coordinates.DEGREES, Angles.EULER, angle_unit=RADIANS)
    return PoseFile(np.array(rows), convention, unreadable=len(files) - len(rows))


def oxts_mount(folder: Path) -> Array | None:
    """The LiDAR's, from the calibration of that day."""
    drive = folder.resolve().parent
    if (numbers := _calibration([drive, drive.parent], "calib_imu_to_velo.txt", {"R": 9, "T": 3})) is None:
        return None
    return Pose.of(numbers[9:], numbers[:9].reshape(3, 3)).inverse().matrix


def pairings(file: PoseFile, path: Path, clouds: CloudFolder) -> Iterator[tuple[PoseFile, str]]:
    """Rows with no times, on the clouds' times: by their numbers if those can be a longer drive's, and in order."""
    count, stamps = len(file.rows), np.array(clouds.stamps) / SECOND
    in_order = list(range(min(count, len(stamps))))
    counts = f"{path} has {count} poses for {len(stamps)} clouds"
    by_number = clouds.rows_by_number(count) if count != len(stamps) else []
    choices = [(by_number, f"{counts}, which are matched by the clouds' numbers")] if by_number else []
    if by_number != in_order:
        choices.append((in_order, f"{counts}, which are paired from the first on" * (count != len(stamps))))
    poses = _of_the_lidar(file, [clouds.folder, clouds.folder.absolute().parent, path.parent])
    for chosen, says in choices:
        rows = np.column_stack([stamps[: len(chosen)], poses[chosen]])
        yield replace(file, rows=rows[np.argsort(rows[:, 0])], source=None, timed=True), says


def covering_whole_sweeps(file: PoseFile, clouds: CloudFolder) -> PoseFile:
    """With a row for each cloud, the first and the last reach past the rows. The motion is carried on for them."""
    rows = file.rows
    if len(rows) > 2 * len(clouds.stamps):
        return file
    beyond = []
    for (end, inner), stamp in ((rows[:2], clouds.start), (rows[:-3:-1], clouds.end)):
        if abs(end[0] - stamp / SECOND) < TURN_SECONDS / 2 and end[0] != inner[0]:
            step = end - inner
            if file.convention.angles is Angles.EULER:
                turn = 360 / file.convention.angle_unit
                step[4:] = (step[4:] + turn / 2) % turn - turn / 2
            elif end[4:] @ inner[4:] < 0:
                step[4:] = end[4:] + inner[4:]
            beyond.append(end + step * 1.5 * TURN_SECONDS / abs(step[0]))
    rows = np.vstack([rows, *beyond])
    return replace(file, rows=rows[np.argsort(rows[:, 0])], source=None)


def _of_the_lidar(file: PoseFile, folders: Sequence[Path]) -> Array:
    """(N, 7). KITTI's own are a camera's, which looks along z."""
    poses = Pose.from_columns(file.rows[:, 1:])
    travel = abs(poses[:-1].between(poses[1:]).position).sum(axis=0)
    if file.convention != Convention() or not travel[2] > travel[:2].max():
        return file.rows[:, 1:]
    numbers = _calibration(folders, "calib.txt", {"Tr": 12})
    matrix = _CAMERA_FROM_LIDAR if numbers is None else numbers.reshape(3, 4)
    camera = Pose.of(matrix[:, 3], matrix[:, :3])
    return camera.between(poses.compose(camera)).columns()


def _calibration(folders: Sequence[Path], name: str, keys: dict[str, int]) -> Array | None:
    """The numbers under those keys, of which each has so many, from the first such file that has them."""
    for path in filter(Path.is_file, (folder / name for folder in folders)):
        lines = {words[0]: words[1:] for line in read_lines(path) if (words := re.findall(r"[^\s:]+", line))}
        if keys.keys() <= lines.keys():
            with suppress(ValueError):
                numbers = np.concatenate([np.array(lines[key], float).reshape(count) for key, count in keys.items()])
                if (abs(numbers) < 100).all():
                    return numbers
            raise InputError(
                f"{path}: {' and '.join(f'{key} must have {count} numbers' for key, count in keys.items())}"
            )
    return None
