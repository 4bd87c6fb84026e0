"""How well one reading of the poses fits what the LiDAR saw, and what is known of any vehicle."""

import cmath
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.errors import InputError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.poses import UNUSABLE
from ground_refl_ros.sensing.trajectory import TOLERANCE, Trajectory
from ground_refl_ros.vehicle import checks
from ground_refl_ros.vehicle.motion_source import PoseDefect
from ground_refl_ros.vehicle.probe import SensorProbe
from ground_refl_ros.vehicle.readings import Reading

NOISE = 0.02  # metres of a witness's own error
LEEWAY, _SHARE = 0.3, 0.2  # metres, and a share of the way, by which rough poses may miss a witness
LEVER = 10.0  # metres from the sensor, at which an error of heading is counted
_MENDED_TURN, _MENDED_SCALE = math.radians(8), 0.05  # between a mount and the truth; of the poses' lengths
_LAG_STEP = 0.05  # seconds
_ASTRAY = math.radians(40)  # between up and the ground's normal, or between the heading and the way in a tight turn
_LEAST_TRAVEL, _FASTEST_REVERSE = 4.0, 6.0  # metres that show a direction; m/s
_HIGHEST = 20_000.0  # metres


@dataclass(frozen=True)
class ReadingFit:
    reading: Reading
    impossible: str = ""  # why no vehicle has such poses
    astray: str = ""  # how they travel, if no vehicle is likely to
    contradiction: str = ""  # what most witnesses hold against them
    error: float = math.inf  # metres RMS from the witnesses
    heard: int = 0  # those witnesses that the poses cover
    strain: float = math.inf  # the usual miss, as a share of what rough poses may have
    slip: float = math.nan  # radians between their heading and their way, if that shows

    @property
    def forwards(self) -> bool:
        return not abs(self.slip) > _ASTRAY / 2


def fit_of(reading: Reading, mount: Array, sensor: SensorProbe, lag: float) -> ReadingFit:
    """The poses' clock may be off by `lag` seconds."""
    if not (stretches := reading.stretches(lag)):
        return ReadingFit(
            reading, f"no poses are usable: they have {UNUSABLE}" if reading.raw() else "no poses cover them"
        )
    rows, oriented = np.concatenate(stretches), reading.defect is not PoseDefect.ORIENTATION
    if impossible := _posture(reading, rows, mount, sensor):
        return ReadingFit(reading, impossible)
    # Poses that were saved with each cloud are a sensor's, and it may face any way.
    facing = oriented and not (reading.source.tied and np.allclose(mount, np.eye(4)))
    astray, slip = _travel(stretches) if facing else ("", math.nan)
    lags = _LAG_STEP * np.arange(-round(lag / _LAG_STEP), round(lag / _LAG_STEP) + 1)
    return _against_witnesses(ReadingFit(reading, astray=astray, slip=slip), rows, mount, sensor, lags)


def level_frames(reading: Reading, rows: Array, mount: Array, sensor: SensorProbe, times: Array) -> tuple[Pose, Array]:
    """The poses of the witnesses' own frame at those times, and which of the times the rows cover."""
    rows = Trajectory(0.0, rows).rows
    rows[1:, 4:] *= np.cumprod(np.where((rows[1:, 4:] * rows[:-1, 4:]).sum(axis=1) < 0, -1, 1))[:, None]
    body = Pose.from_columns(np.stack([np.interp(times, rows[:, 0], one) for one in rows.T[1:]], axis=-1))
    level = Pose.of(np.zeros(3), np.eye(3) if sensor.ground_mount is None else sensor.ground_mount[:3, :3].T)
    known = np.concatenate([[-np.inf], rows[:, 0], [np.inf]])
    span = known[np.searchsorted(known, times - TOLERANCE)] - known[np.searchsorted(known, times + TOLERANCE) - 1]
    return body.compose(Pose(mount)).compose(level), span <= 2 * reading.settings.max_gap


def _posture(reading: Reading, rows: Array, mount: Array, sensor: SensorProbe) -> str:
    if abs(np.median(rows[:, 3])) > _HIGHEST:
        return "the poses lie over 20 km up or down, as earth-centred ones do; give them in a level frame"
    if reading.defect is PoseDefect.ORIENTATION:
        return ""
    ups = Pose.from_columns(rows[:, 1:]).rotation[:, 2]
    if (up := np.median(ups[:, 2])) < math.cos(_ASTRAY):
        return (
            f"the poses have the vehicle {'upside down' if up < -0.5 else 'on its side'}; "
            "check poses.world (enu or ned) and poses.body (flu or frd), "
            "and that they are poses of the vehicle and not of a camera"
        )
    if sensor.ground_mount is not None and mount[2, :3] @ sensor.ground_mount[2, :3] < math.cos(_ASTRAY):
        try:  # What was taken for the ground may be a wall.
            checks.check_ground_somewhere(sensor.scattered, mount)
        except InputError as error:
            return str(error)
    return ""


def _travel(stretches: Sequence[Array]) -> tuple[str, float]:
    """What is wrong with it, and the usual slip. Reversing is no fault, unless it is fast and lasts."""
    steps = []
    for rows in stretches:
        rows = rows[np.unique(np.floor(rows[:, 0] * 4), return_index=True)[1]]
        move = np.diff(rows[:, 1:3], axis=0) @ [1, 1j] * np.exp(-1j * rigid.yaw_of(rows[:-1, 4:]))
        steps.append(np.array([move, move / np.diff(rows[:, 0])])[:, abs(move) > 0.1])
    move, velocity = np.hstack(steps)
    ahead, behind, way = abs(np.angle(move)) < _ASTRAY, abs(np.angle(-move)) < _ASTRAY, abs(move).sum()
    slip = cmath.phase(move.sum()) if way else math.nan
    if way < _LEAST_TRAVEL or abs(move[ahead]).sum() > _SHARE * way:
        return "", slip
    reverses = abs(move[behind]).sum() > _SHARE * way
    if reverses and (np.median(abs(velocity[behind])) < _FASTEST_REVERSE or way < 3 * _LEAST_TRAVEL):
        return "", slip
    return (
        f"the heading is against the motion: the vehicle travels {abs(math.degrees(slip)):.0f} degrees off its x axis; "
        "check poses.world (enu or ned) and base_frame_id, or set poses.check_heading to false if it really moves so"
    ), slip


def _against_witnesses(fit: ReadingFit, rows: Array, mount: Array, sensor: SensorProbe, lags: Array) -> ReadingFit:
    """At the best of the lags at which most are heard."""
    if not (witnesses := sensor.witnesses()):
        return fit
    reading = fit.reading
    shifts, turns = np.array([one.shift for one in witnesses]), np.array([one.turn for one in witnesses])
    times = np.array([one.times for one in witnesses]) + lags[:, None, None]
    poses, ends = level_frames(reading, rows, mount, sensor, times)
    moves, covered = poses[:, :, 0].between(poses[:, :, 1]), ends[..., 0] & ends[..., 1]
    for lag in np.flatnonzero(2 * covered.sum(axis=1) > covered.sum(axis=1).max()):
        move, seen = moves[lag][covered[lag]], shifts[covered[lag]]
        own, turning = move.xy @ [1, 1j], LEVER * rigid.wrap(move.heading() - turns[covered[lag]])
        climb = (abs(move.position[:, 2]) - _MENDED_TURN * abs(seen)).clip(0)
        if reading.defect is PoseDefect.ORIENTATION:
            own, turning, climb = abs(own) * seen / abs(seen), 0 * turning, 0 * climb
        ratio = complex(np.median((own / seen).real), np.median((own / seen).imag))
        size = min(max(abs(ratio), 1 - _MENDED_SCALE), 1 + _MENDED_SCALE)
        mended = cmath.rect(size, min(max(cmath.phase(ratio), -_MENDED_TURN), _MENDED_TURN))
        misses, allowed = np.sqrt(abs(own / mended - seen) ** 2 + turning**2 + climb**2), LEEWAY + _SHARE * abs(seen)
        error = math.hypot(NOISE, np.sqrt((np.minimum(misses, allowed) ** 2).mean()))
        if error < fit.error:
            strain = statistics.median_low(misses / allowed)
            contradiction = _contradiction(ratio, sensor.frame) if strain >= 1 else ""
            fit = replace(fit, contradiction=contradiction, error=error, heard=len(seen), strain=strain)
    return fit


def _contradiction(ratio: complex, frame: str) -> str:
    """`ratio` is of the poses' usual move to the LiDAR's."""
    if abs(ratio) < _MENDED_SCALE:
        cause = "they all but stand still while it moves, so they are frozen, or are not in metres"
    elif abs(math.log(abs(ratio))) > _SHARE:
        cause = f"they move {abs(ratio):.2f} times as far as it does; check their unit and their clock"
    elif abs(turn := cmath.phase(ratio)) > _MENDED_TURN:
        cause = f"they move {abs(math.degrees(turn)):.0f} degrees off its way; check their heading and mounts.{frame}"
    else:
        cause = "they do not speed up and turn as it does; check their clock, and that they are this drive's"
    return f"the LiDAR contradicts the poses: {cause}"
