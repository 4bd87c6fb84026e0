"""All that is wrong with an INS and the sensors on it, as one vector, and what that does to a pose or a sweep."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.localization.revolutions import InsState, ThinnedSweep
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose

# The state. Heading and track have an angle each. They are equal when the INS's whole frame is turned. When only its
# heading is off they are not, and taking them as one would shear the local map.
POSITION = slice(0, 2)  # metres: where the clouds put the vehicle in the map
HEADING, TRACK = 2, 3  # radians
DRIFT = slice(4, 6)  # m/s along the map's axes
SCALE = 6  # the share by which the INS's distances are short
TURNING = 7  # rad/s by which its gyro is slow
LEVER = slice(8, 10)  # metres forward and left by which all the sensors really lie from their given mounts
CLOCK = 10  # seconds by which the poses' stamps are ahead
SIZE = 11
_RATES_HOLD = 0.3  # seconds for which height, roll and pitch go on changing as they did


@dataclass(frozen=True)
class Correction:
    """Takes the INS's poses near a moment into the map."""

    motion: InsState  # as the INS had it
    state: Array  # (SIZE,)
    trims: Array = field(default_factory=lambda: np.zeros((limits.SENSORS, 3)))  # each sensor's own x, y and yaw
    lever: Array = field(default_factory=lambda: np.zeros(2))  # as much of the state's as is believed
    yaw: float = 0.0  # as much of HEADING as is put down to the sensors' mounts
    stance: Array = field(default_factory=lambda: np.zeros(6))  # the height, roll and pitch that it lacks; their rates
    clearance: float = 0.0  # metres of the vehicle's origin above the ground

    @classmethod
    def placing(cls, motion: InsState, position: Array, turn: float) -> "Correction":
        """The INS's frame, moved and turned as a whole."""
        return cls(motion, np.concatenate([position, [turn, turn], np.zeros(SIZE - 4)]))

    @property
    def stamp(self) -> float:
        return self.motion.stamp

    @property
    def position(self) -> Array:
        return self.state[POSITION]

    @property
    def heading(self) -> float:
        """The vehicle's, in the map."""
        return float(self.motion.heading + self.state[HEADING])

    def position_at(self, stamp: float, ins: Array) -> Array:
        """Where the clouds put a point that the INS had at the x and y of `ins`, near this moment."""
        own, state = self.motion, self.state
        step = (1 + state[SCALE]) * rigid.turn(state[TRACK]) @ (ins - (own.x, own.y))
        moved: Array = self.position + step + state[DRIFT] * (stamp - own.stamp)
        return moved

    def apply(self, stamp: float, ins: Pose) -> Pose:
        """The vehicle in the map."""
        rise, roll, pitch = self.stance[:3] + self.stance[3:] * min(max(stamp - self.stamp, 0.0), _RATES_HOLD)
        xy = self.position_at(stamp, ins.xy) - rigid.turn(self.heading) @ self.lever + self.clearance * self.lean
        heading = ins.heading()
        turn = _attitude(roll, pitch, heading + self.state[HEADING] - self.yaw) @ _attitude(0.0, 0.0, -heading)
        return Pose.of(np.append(xy, ins.height + rise), turn @ ins.rotation)

    @property
    def lean(self) -> Array:
        """(2,): how far the roll and the pitch move what is a metre above the ground, along the map's axes."""
        lean: Array = rigid.turn(self.heading) @ [self.stance[2], -self.stance[1]]
        return lean

    def sensitivity(self, other: InsState) -> Array:
        """(3, SIZE): how the way to another moment, as x, y and a change of HEADING, follows the state."""
        return _sensitivity(self.state, self.motion.vector, other.vector)

    def carried_to(self, other: InsState) -> "Correction":
        state, (*way, turn) = self.state.copy(), _way(self.state, self.motion.vector, other.vector)
        state[POSITION] += way
        state[HEADING] += turn
        state[TRACK] += state[TURNING] * (other.stamp - self.stamp)
        return replace(self, motion=other, state=state)

    def placement(self, sweep: ThinnedSweep, origin: Array, cell: float) -> Array:
        """(2, 4) float32 from a sample's (x, y, time, 1) to cells of a grid on which the vehicle is at `origin`."""
        motions = self.motion.vector, sweep.motion.vector
        return _placement(self.state, *motions, self.trims[sweep.slot], sweep.velocity, origin, cell)

    def moved(self, offset: Array) -> "Correction":
        """With the vehicle and all its past shifted and turned as one."""
        return replace(self, state=self.state + np.concatenate([offset, offset[2:], np.zeros(SIZE - 4)]))


def _attitude(roll: float, pitch: float, heading: float) -> Array:
    a, b, c = math.cos(roll), math.cos(pitch), math.cos(heading)
    x, y, z = math.sin(roll), math.sin(pitch), math.sin(heading)
    return np.array(
        [
            [b * c, x * y * c - a * z, a * y * c + x * z],
            [b * z, x * y * z + a * c, a * y * z - x * c],
            [-y, x * b, a * b],
        ]
    )


@kernel
def _sensitivity(state: Array, here: Array, there: Array) -> Array:
    """`here` and `there` are each a `InsState.vector`."""
    out, (age, dx, dy, _, dvx, dvy, change) = np.zeros((3, SIZE)), there - here
    c, s = math.cos(state[TRACK]), math.sin(state[TRACK])
    out[0, SCALE], out[1, SCALE] = c * dx - s * dy, s * dx + c * dy
    out[0, TRACK], out[1, TRACK] = -out[1, SCALE], out[0, SCALE]
    out[0, 4] = out[1, 5] = out[2, TURNING] = age
    out[0, CLOCK], out[1, CLOCK], out[2, CLOCK] = c * dvx - s * dvy, s * dvx + c * dvy, change
    before, after = here[3] + state[HEADING], there[3] + state[HEADING]
    out[0, 8] = out[1, 9] = math.cos(after) - math.cos(before)
    out[1, 8] = math.sin(after) - math.sin(before)
    out[0, 9] = -out[1, 8]
    return out


@kernel
def _way(state: Array, here: Array, there: Array) -> Array:
    rows, way = _sensitivity(state, here, there), np.zeros(3)
    for axis in range(3):
        way[axis] = rows[axis, SCALE]
        for k in range(TRACK + 1, SIZE):
            way[axis] += rows[axis, k] * state[k]
    return way


@kernel
def _placement(
    state: Array, here: Array, there: Array, trim: Array, velocity: Array, origin: Array, cell: float
) -> Array:
    out, way = np.empty((2, 4), np.float32), _way(state, here, there)
    c, s = math.cos(state[HEADING] + way[2] + trim[2]) / cell, math.sin(state[HEADING] + way[2] + trim[2]) / cell
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = c, -s, s, c
    c, s = (1 + state[SCALE]) * math.cos(state[TRACK]), (1 + state[SCALE]) * math.sin(state[TRACK])
    out[0, 2] = (c * velocity[0] - s * velocity[1] + state[4]) / cell
    out[1, 2] = (s * velocity[0] + c * velocity[1] + state[5]) / cell
    c, s = math.cos(there[3] + state[HEADING]), math.sin(there[3] + state[HEADING])
    out[0, 3] = origin[0] + (way[0] + c * trim[0] - s * trim[1]) / cell
    out[1, 3] = origin[1] + (way[1] + s * trim[0] + c * trim[1]) / cell
    return out
