"""What stands beside and on the road, as boxes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.simulation.road import LANE, Road, half_width, lap_length
from ground_refl_ros.simulation.scenes import Scene, Vehicle


class Cuboid(NamedTuple):
    s: float
    d: float
    half_length: float
    half_width: float
    bottom: float
    top: float
    reflectivity: float
    speed: float = 0.0  # along the road
    turn: float = 0.0  # radians from the road's heading


def street_furniture(scene: Scene, vehicle: Vehicle, s: Array) -> Array:
    """Rows of `Cuboid`, for a drive through these places along the road."""
    road = scene.road
    low, high = s.min() - 60, s.max() + 60
    if road.block_length:
        low, high = 0.0, lap_length(road)
    elif road.curvature:
        high = min(high, low + 2 * np.pi / road.curvature - 20)
    cars, boxes = np.random.default_rng([road.seed, vehicle.number]), list[Cuboid]()
    for side in (-1, 1):
        boxes += _SURROUNDINGS[scene.surroundings](road, side, low, high)
        if scene.surroundings in ("sheds", "town"):
            for place in np.arange(low, high, 7):
                if cars.random() < 0.2 and scene.manoeuvre != "circle":
                    boxes.append(_car(place, side * (half_width(road) - 1.15), cars))
        if scene.parked:
            boxes += _parked(scene, side, np.arange(low, high, 8), cars)
    if scene.manoeuvre in ("cruise", "stop"):
        other = LANE / 2 if vehicle.survey else -LANE / 2
        oncoming = np.arange(low + cars.uniform(80, 110), high + 10 * scene.seconds, 85)
        boxes += [_car(place, other, cars, -10.0) for place in oncoming]
    if scene.crowded:
        boxes += _crowd(scene, s, cars)
    return np.array(boxes).reshape(-1, len(Cuboid._fields))


def _car(s: float, d: float, random: np.random.Generator, speed: float = 0.0) -> Cuboid:
    return Cuboid(s, d, 2.2, 0.9, 0.2, 1.5, random.uniform(5, 90), speed)


def _parked(scene: Scene, side: int, places: Array, random: np.random.Generator) -> Iterator[Cuboid]:
    """Cars, and vans that are as high as what a map keeps of walls. Their wheels reach the ground, as kerbs do."""
    for place in places[random.random(len(places)) < scene.parked]:
        s, d = place + random.uniform(-1, 1), side * (half_width(scene.road) - random.uniform(1.1, 1.9))
        yield Cuboid(s, d, 2.8, 1.0, 0.3, 2.7, random.uniform(5, 90)) if random.random() < 0.25 else _car(s, d, random)
        yield from (Cuboid(s + axle, d, 0.3, 0.9, 0.0, 0.3, 4.0) for axle in (-1.4, 1.4))


def _crowd(scene: Scene, s: Array, random: np.random.Generator) -> Iterator[Cuboid]:
    """Cars and lorries in every lane, most at about the vehicle's own speed, which is what misleads registration."""
    for lane in (np.arange(scene.road.lanes) - (scene.road.lanes - 1) / 2) * LANE:
        own = abs(lane + LANE / 2) < 0.1
        speed = scene.speed * (1.0 if own else random.uniform(0.85, 1.1))
        for place in s[0] + np.arange(-66, 70, 12):
            lorry = not own and random.random() < 0.3
            yield Cuboid(place, lane, 4.5, 1.2, 0.4, 3.6, 50.0, speed) if lorry else _car(place, lane, random, speed)


def _sheds(road: Road, side: int, low: float, high: float) -> Iterator[Cuboid]:
    for place in np.arange(np.floor(low / 24) * 24, high, 24):
        yield Cuboid(place + 5 * side, side * (half_width(road) + 10), 8.0, 3.0, -1.0, 7.0, 45.0)


def _town(road: Road, side: int, low: float, high: float, kinds: int = 2**31) -> Iterator[Cuboid]:
    """Houses, lamp posts and trees. Each plot is drawn from its own number, so every drive sees the same."""
    kerb = half_width(road)
    for plot in range(int(low // 16), int(high // 16)):
        draw, place = np.random.default_rng([road.seed, side + 1, plot % kinds]).uniform, 16.0 * plot
        if draw() < 0.8:
            size = draw(3, 5.5), draw(2, 3.5), -1.0, draw(4, 9)
            yield Cuboid(place + draw(6, 10), side * (kerb + draw(9, 12)), *size, draw(25, 70), turn=draw(-0.15, 0.15))
        if plot % 2:
            yield Cuboid(place + draw(0, 3), side * (kerb + 0.5), 0.08, 0.08, 0.0, 6.0, 60.0)
        if draw() < 0.6:
            s, d = place + draw(4, 14), side * (kerb + draw(2.6, 4.5))
            yield Cuboid(s, d, 0.18, 0.18, 0.0, 3.0, 30.0, turn=draw(0, 1.5))
            for _ in range(3):
                bottom = draw(2.6, 4.0)
                crown = draw(0.6, 1.3), draw(0.6, 1.3), bottom, bottom + draw(1, 2)
                yield Cuboid(s + draw(-1, 1), d + draw(-1, 1), *crown, draw(30, 60), turn=draw(0, 1.5))


def _terraces(road: Road, side: int, low: float, high: float) -> Iterator[Cuboid]:
    """The same two plots, over and over."""
    return _town(road, side, low, high, kinds=2)


def _tunnel(road: Road, side: int, low: float, high: float) -> Iterator[Cuboid]:
    for place in np.arange(np.floor(low / 10) * 10, high, 10):
        yield Cuboid(place, side * (half_width(road) + 1.5), 5.1, 0.5, -1.0, 6.0, 40.0)
        yield Cuboid(place, side * half_width(road) / 2, 5.1, half_width(road) / 2 + 1.5, 5.0, 6.0, 40.0)


def _nothing(road: Road, side: int, low: float, high: float) -> Iterator[Cuboid]:
    yield from ()


_SURROUNDINGS = {"sheds": _sheds, "town": _town, "terraces": _terraces, "tunnel": _tunnel, "open": _nothing}
