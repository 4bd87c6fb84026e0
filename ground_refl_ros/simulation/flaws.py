"""What is wrong with a real survey: its mounts, its clock and its poses. The clouds are never changed."""

from collections.abc import Collection

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ground_refl_ros.errors import ConfigError
from ground_refl_ros.kernels import Array

FLAWS = {
    "yaw": "the last sensor's mount is 1 degree off in yaw",
    "tape": "every mount is off by up to 5 cm and 0.8 degrees on each axis",
    "clock": "the poses' clock is 50 ms ahead",
    "guess": "every mount is off by up to 30 cm and 5 degrees, and the clock by 1 to 1.5 s",
    "wander": "the position wanders by 25 cm over about 4 s, and the heading by 2 mrad",
    "steps": "the position steps by 0.7 m, and back 8 s later",
    "drift": "the position drifts away by 4 cm a second",
    "odometry": "flat wheel odometry, 1.5% long, with a gyro 0.1 degrees a second off",
    "unplaced": "the poses are in a frame of their own, which starts at the vehicle and is turned at random",
    "biased": "the height is 36 cm off, and the roll and the pitch by 0.3 to 0.8 degrees each",
}
_WANDER_SMOOTHING = 1.0  # seconds, which leaves a correlation about 4 s long


class Flaws:
    """Each flaw draws its own random numbers, so that it is the same alone and with others."""

    def __init__(self, names: Collection[str] = (), seed: int = 0) -> None:
        if unknown := sorted(set(names) - FLAWS.keys()):
            raise ConfigError(f"there is no flaw '{unknown[0]}'; choose from: {', '.join(FLAWS)}")
        self._names, self._seed = frozenset(names), seed

    def _random(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self._seed, list(FLAWS).index(name)])

    @property
    def clock_lead(self) -> float:
        """Seconds by which the poses' stamps are ahead."""
        wild = self._random("guess").uniform(1.0, 1.5) * (-1) ** self._seed
        return float(0.05 * ("clock" in self._names) + wild * ("guess" in self._names))

    def mounts(self, true: Array) -> Array:
        """(S, 6) as the user believes them: metres, then degrees."""
        believed = true.copy()
        believed[-1, 5] += "yaw" in self._names
        for name, metres, degrees in [("tape", 0.05, 0.8), ("guess", 0.3, 5.0)]:
            if name in self._names:
                believed += self._random(name).uniform(-1, 1, true.shape) * np.repeat([metres, degrees], 3)
        return believed

    def poses(self, rows: Array) -> Array:
        """Evenly timed rows of t x y z qx qy qz qw, as the navigation system gives them."""
        if not self._names:
            return rows
        t, place, angles = rows[:, 0] - rows[0, 0], rows[:, 1:4].copy(), Rotation.from_quat(rows[:, 4:]).as_euler("xyz")
        if "odometry" in self._names:
            bias = np.radians(0.1) * t
            move = 1.015 * np.diff(place[:, 0] + 1j * place[:, 1], prepend=complex(*place[0, :2])) * np.exp(1j * bias)
            track = complex(*place[0, :2]) + np.cumsum(move)
            place, angles = np.column_stack([track.real, track.imag, 0 * t]), np.outer(angles[:, 2] + bias, [0, 0, 1])
        if "wander" in self._names:
            noise = gaussian_filter1d(self._random("wander").normal(size=(len(t), 4)), _WANDER_SMOOTHING / t[1], axis=0)
            noise = (noise - noise.mean(axis=0)) / noise.std(axis=0) * [0.18, 0.18, 0.08, 0.002]
            place, angles[:, 2] = place + noise[:, :3], angles[:, 2] + noise[:, 3]
        if "steps" in self._names:
            start = t[-1] * self._random("steps").uniform(0.25, 0.45)
            place += np.outer((t > start) & (t < start + 8), 0.7 * self._direction("steps"))
        if "drift" in self._names:
            place += np.outer(t, 0.04 * self._direction("drift"))
        if "biased" in self._names:
            random = self._random("biased")
            signs = random.choice([-1, 1], 3)
            place[:, 2] += 0.36 * signs[2]
            angles[:, :2] += signs[:2] * np.radians(random.uniform(0.3, 0.8, 2))
        if "unplaced" in self._names:
            turn = Rotation.from_euler("z", (angle := self._random("unplaced").uniform(-np.pi, np.pi)))
            place, angles[:, 2] = turn.apply(place - place[0]), angles[:, 2] + angle
        return np.column_stack([rows[:, 0] + self.clock_lead, place, Rotation.from_euler("xyz", angles).as_quat()])

    def _direction(self, name: str) -> Array:
        angle = self._random(name).uniform(0, 2 * np.pi, 2)[1]
        return np.array([np.cos(angle), np.sin(angle), 0.0])
