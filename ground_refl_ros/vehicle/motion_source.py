"""What a vehicle's motion comes from: its poses as they are, or else its LiDAR, with whatever there is to aid it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.poses import Angles, PoseConverter
from ground_refl_ros.sensing.receivers import NO_ORIENTATION
from ground_refl_ros.sensing.trajectory import Trajectory

# The kinds of timed rows that it has. Errors are those that the poses state, and only an IMU's rows are raw.
POSES, ERRORS, WHEELS, IMU = "poses", "errors", "wheels", "imu"
_LEAST_TRAVEL = 0.4  # metres that show a direction
_ASTRAY = np.radians(2)  # between a heading that never changes and the way that the vehicle goes, or its opposite
_COARSEST = 0.06  # metres between the positions that can be written
_METRES_A_DEGREE = 111_000.0


class PoseDefect(Enum):
    """What keeps poses from serving as they are."""

    POSES = "there are no poses"
    ORIENTATION = "the poses have no orientation"
    RATE = "the poses are further apart than poses.max_gap"
    PRECISION = "the positions were rounded to float32, and go in steps"


@dataclass(frozen=True)
class Imu:
    topic: str
    mount: Array | None  # (4, 4); None if nothing says, so that it is taken to face forwards
    time_offset: float  # seconds that are added to its stamps


@dataclass(frozen=True)
class MotionSource:
    defect: PoseDefect | None = None
    poses: str = ""  # the topic or the file
    antenna: Array = field(default_factory=lambda: np.zeros(3))  # the point of the body whose positions they give
    wheels: str = ""  # a topic of flat odometry, beside fixes
    wheel_converter: PoseConverter | None = None
    imu: Imu | None = None
    estimated_mount: tuple[str, Array] | None = None  # a sensor's frame and mount, if that comes from the ground

    @property
    def by_lidar(self) -> bool:
        return self.defect is not None

    @property
    def has_frame(self) -> bool:
        """Without one, a drive lies wherever it is put."""
        return self.defect is not PoseDefect.POSES

    @property
    def oriented(self) -> bool:
        return self.defect not in (PoseDefect.POSES, PoseDefect.ORIENTATION)

    @property
    def imu_axes(self) -> Array:
        return np.eye(3) if self.imu is None or self.imu.mount is None else self.imu.mount[:3, :3]

    @property
    def reason(self) -> str:
        """Why the LiDAR navigates, if it does."""
        return self.defect.value if self.defect else "the poses have no height, roll or pitch"


def find_lack(raw: Array, stretches: Sequence[Array], converter: PoseConverter) -> PoseDefect | None:
    """From raw rows, and short stretches of them as converted."""
    convention, max_gap = converter.convention, converter.settings.max_gap
    fixes = convention.geodetic and ((raw[:, 4:7] == NO_ORIENTATION).all() or not raw[:, 4:7].any())
    if fixes or convention.angles is Angles.NONE or _never_turns_with_its_way(stretches):
        return PoseDefect.ORIENTATION
    steps = np.concatenate([np.diff(Trajectory(max_gap, one).rows[:, 0]) for one in stretches])
    if len(steps) and np.median(steps) > max_gap:
        return PoseDefect.RATE
    unit = _METRES_A_DEGREE if convention.geodetic and abs(raw[0, 1]) <= 180 else convention.length_unit
    return PoseDefect.PRECISION if _float32_step(raw) * unit > _COARSEST else None


def _never_turns_with_its_way(stretches: Sequence[Array]) -> bool:
    rows = np.concatenate(stretches)
    moves = np.array([one[-1, 1:3] - one[0, 1:3] for one in [*stretches, rows]])
    moves = moves[np.hypot(*moves.T) > _LEAST_TRAVEL]
    slips = np.arctan2(moves[:, 1], moves[:, 0]) - rigid.yaw_of(rows[0, 4:])
    return bool(np.ptp(rows[:, 4:], axis=0).max() < 1e-6 and abs(np.sin(slips)).max(initial=0) > _ASTRAY)


def _float32_step(raw: Array) -> float:
    """Between the positions that can be written, if they have been rounded to that type."""
    places = raw[np.isfinite(raw).all(axis=1), 1:3]
    with np.errstate(over="ignore"):
        rounded = places.astype(np.float32)
    if not len(places) or (rounded != places).any() or not np.ptp(places, axis=0).any():
        return 0.0
    return float(np.spacing(abs(rounded).max()))
