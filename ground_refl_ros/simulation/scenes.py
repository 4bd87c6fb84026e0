"""The named drives, and the vehicles that make them."""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ground_refl_ros.errors import ConfigError
from ground_refl_ros.kernels import Array
from ground_refl_ros.simulation.road import BARE, CORNER, LANE, SOLID, Road, heights, to_world

# x y z in metres, then roll pitch yaw in degrees. The last two lean outwards, as on the paper's car.
MOUNTS = (
    (1.1, 0.35, 1.9, 0.4, -0.6, 3.0),
    (1.1, -0.35, 1.9, -0.5, 0.7, -88.0),
    (1.1, 0.7, 1.8, -25.0, 0.0, 0.0),
    (1.1, -0.7, 1.8, 25.0, 0.0, 0.0),
)
STEP = 0.005  # seconds between poses
_PATH_STEP, _EASING = 0.02, 2.5  # metres


@dataclass(frozen=True)
class Scene:
    road: Road = field(default_factory=Road)
    manoeuvre: str = "cruise"  # or stop, uturn, circle, reverse, laps, queue
    seconds: float = 12.0
    speed: float = 9.0
    surroundings: str = "sheds"  # or town, terraces, tunnel, open
    crowded: bool = False
    start: float = 0.0  # metres along the road
    parked: float = 0.0  # share of the kerb along which cars and vans stand, elsewhere for each vehicle


SCENES = {
    "cruise": Scene(),
    "stop": Scene(manoeuvre="stop", seconds=16.0),
    "uturn": Scene(Road(lanes=4), "uturn", 16.0, 4.5),
    "bare": Scene(Road(paint=BARE, seed=2)),
    "curved": Scene(Road(curvature=1 / 70, seed=3)),
    "curved-bare": Scene(Road(paint=BARE, curvature=1 / 70, seed=4)),
    "multilane": Scene(Road(lanes=4, seed=5), speed=14.0),
    "curved-multilane": Scene(Road(lanes=4, curvature=1 / 90, seed=6), speed=12.0),
    "solid": Scene(Road(paint=SOLID, texture=0.0, wear=0.0, seed=7)),
    "smooth": Scene(Road(texture=0.0, seed=11)),
    "circle": Scene(Road(paint=BARE, lanes=10, seed=8), "circle", 14.0, 5.0),
    "highway": Scene(Road(lanes=4, grade=0.01, seed=9), speed=30.0),
    "loop": Scene(Road(curvature=1 / 100, grade=0.02, seed=10), seconds=66.0, speed=10.0),
    "block": Scene(Road(seed=12, block_length=50.0, block_width=30.0), "laps", 40.0, surroundings="town"),
    "motorway": Scene(Road(lanes=4, grade=0.01, texture=0.4, seed=13), speed=28.0, surroundings="open"),
    "tunnel": Scene(Road(verge=0.6, grade=0.01, texture=0.4, seed=14), speed=16.0, surroundings="tunnel"),
    "traffic": Scene(Road(lanes=4, seed=15), "queue", speed=8.0, surroundings="town", crowded=True),
    "parked": Scene(Road(seed=16), speed=0.0, surroundings="town"),
    "snow": Scene(Road(seed=12, block_length=50.0, block_width=30.0, snow=True), "laps", 40.0, surroundings="town"),
    "urban": Scene(Road(seed=19, urban=True), surroundings="town"),
    "repaved": Scene(Road(seed=19, urban=True, repaved_from=35.0, repaved_to=70.0), surroundings="town"),
    "wet": Scene(Road(seed=19, urban=True, wet=1.0), surroundings="town"),
    "underpass": Scene(Road(seed=17), start=-54.0, surroundings="open"),
    "overpass": Scene(Road(seed=18, heading=1.6, elevation=6.0), start=-54.0, surroundings="open"),
}


def find_scene(name: str) -> Scene:
    if name not in SCENES:
        raise ConfigError(f"there is no scene '{name}'; choose one of: {', '.join(SCENES)}")
    return SCENES[name]


@dataclass(frozen=True)
class Vehicle:
    """Number 1 is the survey vehicle. Any other has its own lasers, lane and traffic, and a drifting INS."""

    number: int = 1
    sensors: int = 2
    curved: bool = True  # whether the lasers' responses are far from linear
    gain: float = 1.0

    @property
    def survey(self) -> bool:
        return self.number == 1


def motion(scene: Scene, vehicle: Vehicle) -> Array:
    """Rows of t, x, y, z, roll, pitch, yaw, s at every STEP, from a little before time 0."""
    t = np.arange(-40, round(scene.seconds / STEP) + 41) * STEP
    x, y, yaw, s, speed = (_laps if scene.manoeuvre == "laps" else _course)(scene, vehicle, t)
    return _on_the_road(scene.road, t, np.array([x, y, yaw]), speed, s)


def _laps(scene: Scene, vehicle: Vehicle, t: Array) -> tuple[Array, ...]:
    """Round a block, easing into each corner and slowing for it."""
    s = scene.start + np.arange(-20, scene.speed * (scene.seconds + 1) + 20, _PATH_STEP)
    lane = (-LANE / 2 if vehicle.survey else LANE / 2) + 0.17 * np.sin(s / 14 + vehicle.number)
    x, y, _ = gaussian_filter1d(to_world(scene.road, s, lane), _EASING / _PATH_STEP, mode="nearest")
    step = np.hypot(np.gradient(x), np.gradient(y))
    yaw = np.unwrap(np.arctan2(np.gradient(y), np.gradient(x)))
    cornering = gaussian_filter1d(abs(np.gradient(yaw)) / _PATH_STEP * CORNER, 2 * _EASING / _PATH_STEP)
    speed = scene.speed * (1 - 0.47 * np.minimum(cornering, 1))
    reached = np.cumsum(step / speed)
    reached -= np.interp(scene.start, s, reached)
    return tuple(np.interp(t, reached, one) for one in (x, y, yaw, s, speed))


def _course(scene: Scene, vehicle: Vehicle, t: Array) -> tuple[Array, ...]:
    """x, y, heading, s and speed."""
    share = t / scene.seconds
    speed = np.full_like(t, scene.speed * (1 if vehicle.survey else 0.96))
    bearing = np.zeros_like(t)
    lane = -LANE / 2 if vehicle.survey else LANE / 2
    if scene.manoeuvre == "stop":
        speed *= np.clip(abs(share - 0.5) * 5.5 - 1.1, 0, 1)
    elif scene.manoeuvre == "reverse":  # Backwards for a third of the time, and then forwards.
        speed *= np.clip((share - 1 / 3) * 8, -1, 1)
    travelled = np.cumsum(speed) * STEP
    if scene.manoeuvre == "uturn":
        lane, radius = (-1.5 * LANE, 1.5 * LANE) if vehicle.survey else (-LANE, 1.2 * LANE)
        bearing = np.clip((travelled - travelled[-1] / 2) / radius + np.pi / 2, 0, np.pi)
    elif scene.manoeuvre == "circle":
        lane = -11.0 if vehicle.survey else -8.0
        bearing = travelled / -lane
    bearing = bearing + 0.012 * np.cos(travelled / 14 + vehicle.number)  # a driver's weave
    d = lane + np.cumsum(speed * np.sin(bearing)) * STEP
    s = np.cumsum(speed * np.cos(bearing) / (1 - scene.road.curvature * d)) * STEP
    s += scene.start + (0 if vehicle.survey else 1.3)
    x, y, heading = to_world(scene.road, s, d)
    return x, y, heading + bearing, s, speed


def _on_the_road(road: Road, t: Array, track: Array, speed: Array, s: Array) -> Array:
    x, y, yaw = track

    def slope(direction: Array) -> Array:
        dx, dy = np.cos(direction), np.sin(direction)
        rise: Array = (heights(road, x + dx, y + dy) - heights(road, x - dx, y - dy)) / 2
        return rise

    sway = np.minimum(abs(speed) / 9, 1)
    dive = np.convolve(np.gradient(speed, STEP), np.ones(60) / 60, "same")
    pitch = -slope(yaw) + 0.005 * sway * np.sin(7.1 * t) - 0.004 * dive
    roll = slope(yaw + np.pi / 2) + 0.004 * sway * np.sin(5.3 * t)
    return np.column_stack([t, x, y, heights(road, x, y), roll, pitch, yaw, s])


def ins_error(t: Array, vehicle: Vehicle) -> Array:
    """(N, 4) errors in x, y, z and heading: about 0.7 m and 3 mrad, wandering slowly and walking at random."""
    if vehicle.survey:
        return np.zeros((len(t), 4))
    random = np.random.default_rng([vehicle.number, 99])
    phase = random.uniform(0, 2 * np.pi, 3)
    walk = np.cumsum(random.standard_normal((len(t), 2)), axis=0) * 0.003 * np.sqrt(STEP)
    wander = 0.13 * np.sin(np.column_stack([t / 7 + phase[0], t / 9 + phase[1]]))
    heading = 0.003 + 0.001 * np.sin(t / 11 + phase[2])
    return np.column_stack([np.array([-0.45, 0.55]) + wander + walk, 0.3 + 0.1 * np.sin(t / 5), heading])
