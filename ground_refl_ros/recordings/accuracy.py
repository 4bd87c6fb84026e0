"""How good a recording's poses say that they are."""

from contextlib import suppress

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import PIECE, Drive
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.recordings.pose_sources import TopicPoses
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.sensing.receivers import stated_errors

_STEP = PIECE // 2
_BEST, _WORST = 0.01, 1000.0  # metres
_HEIGHT = 2.0  # times the error sideways, where none is stated


def accuracy_of(drive: Drive) -> Array:
    """Rows of t, and sigmas sideways and in height, every few seconds. `poses.accuracy` fills what is not stated."""
    starts = np.array(
        [round(drive.seconds_of(piece)[0] * SECOND) + part for piece in drive.pieces() for part in (0, _STEP)]
    )
    times, stated = drive.stamp + starts / SECOND, np.zeros((len(starts), 2))
    if not isinstance(drive.poses, PoseFile):
        stated[:] = [_stated(drive, drive.poses, drive.start + int(start)) for start in starts]
    elif len(errors := drive.poses.errors):
        stated[:] = errors[
            np.searchsorted(errors[:, 0], times - drive.config.poses.time_offset).clip(0, len(errors) - 1), 1:
        ]
    sideways = np.where(stated[:, 0] > 0, stated[:, 0], drive.config.poses.accuracy)
    sigmas = np.column_stack([sideways, np.where(stated[:, 1] > 0, stated[:, 1], _HEIGHT * sideways)])
    rows = np.column_stack([times, sigmas.clip(_BEST, _WORST)])[np.isfinite(stated[:, 0])].round(3)
    changes = np.diff(rows[:, 1:], axis=0).any(axis=1)
    kept: Array = rows[np.append(True, changes) | np.append(changes, False)] if len(rows) else rows
    return kept


def _stated(drive: Drive, poses: TopicPoses, start: int) -> tuple[float, float]:
    """By the first message from then on. NaN if there is none."""
    for record in drive.bag.records([poses.topic], start, start + _STEP):
        with suppress(InputError):
            return stated_errors(drive.bag.message(record), poses.kind)
    return (0.0, 0.0) if start == drive.start else (np.nan, np.nan)
