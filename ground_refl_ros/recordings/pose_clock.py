"""Whether a pose file is on the clouds' clock. It has no receive times, so its span and the motion are the clues."""

from collections.abc import Sequence

import numpy as np

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.sensing.clocks import KNOWN_OFFSETS
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import PoseConverter
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.sensing.uprights import LEAST_CELLS, find_uprights, stillness

_SHIFTS = [sign * offset for offset in KNOWN_OFFSETS for sign in (-1, 1)]
_GOOD_FIT, _LEAD = 0.5, 0.1


def check_span(file: PoseFile, first: float, last: float, settings: Poses) -> Array:
    """The file's rows between the recording's first and last stamp."""
    times = file.rows[:, 0] + settings.time_offset
    begin, end = times[[0, -1]]

    def uncovered(shift: float) -> float:
        return float(min(max(begin + shift - first, 0) + max(last - end - shift, 0), last - first + 1))

    if settings.check_clock and uncovered(0) > 1:
        for shift in _SHIFTS:
            if uncovered(shift) < 0.3 and end - begin < last - first + 2 * abs(shift):
                raise _misfit("fits the recording", shift, settings)
    inside: Array = file.rows[(times > first - 1) & (times < last + 1)]
    if len(inside) < 2:
        raise InputError(
            f"the pose file runs from {begin:.1f} to {end:.1f} s and the clouds from {first:.1f} to {last:.1f} s; "
            "if it counts from another epoch, "
            f"set poses.time_offset (near {first - file.rows[0, 0]:.1f} if both start together)"
        )
    return inside


def check_motion(file: PoseFile, convert: PoseConverter, pairs: Sequence[Sequence[Sweep]], mount: Array) -> None:
    """Walls and poles must stand still between two sweeps, and no other usual clock may hold them stiller."""
    settings, fits = convert.settings, []
    for sweeps in pairs:
        seen, stamps = [find_uprights(sweep, mount) for sweep in sweeps], np.array([sweep.stamp for sweep in sweeps])
        if min(map(len, seen)) >= LEAST_CELLS and 0 < stamps[1] - stamps[0] < 3:
            rows = convert(file.around(stamps[0] - settings.time_offset, max(_SHIFTS) + 5))
            trajectory = Trajectory(settings.max_gap, rows)
            fits.append([_fit(seen, trajectory.at(stamps - shift)) for shift in (0, *_SHIFTS)])
    table = np.array(fits).reshape(-1, 1 + len(_SHIFTS))
    leads = {}
    for shift, column in zip(_SHIFTS, table.T[1:], strict=True):
        lead = column - table[:, 0]
        known = np.isfinite(lead)
        if known.sum() >= 2 and column[known].mean() > _GOOD_FIT and lead[known].min() > -_LEAD:
            leads[shift] = lead[known].mean()
    if leads and max(leads.values()) > _LEAD:
        raise _misfit("matches the motion in the clouds", max(leads, key=leads.__getitem__), settings)


def _fit(seen: Sequence[Array], poses: Pose | None) -> float:
    return np.nan if poses is None else stillness(seen[0], seen[1], poses[0].between(poses[1]))


def _misfit(what: str, shift: float, settings: Poses) -> InputError:
    return InputError(
        f"the pose file {what} only when moved by {shift:+.0f} s ({KNOWN_OFFSETS[abs(shift)]}); set "
        f"poses.time_offset to {settings.time_offset + shift:.0f}, or poses.check_clock to false"
    )
