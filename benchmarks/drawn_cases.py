"""A street and a visit to it, drawn at random from a number."""

import math
from dataclasses import dataclass, replace

import numpy as np

import visits
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.road import BARE, DASHED, SOLID, Road
from ground_refl_ros.simulation.scenes import Scene, Vehicle

VISITS = 5  # of each street
SECONDS, LATEST_START = 5.0, 30.0  # of a visit; metres into the survey at which it may begin
FLAWS = {"tape": 0.2, "clock": 0.2, "wander": 0.15, "steps": 0.15, "drift": 0.1, "odometry": 0.15, "biased": 0.2}
# Metres and degrees by which a given pose is off, at the most.
GIVEN = {"given, near": (3.0, 15.0), "given, far off": (60.0, 180.0), "given, along the road": (30.0, 0.0)}


def pick(random, chances):
    return list(chances)[random.choice(len(chances), p=np.array([*chances.values()]) / sum(chances.values()))]


@dataclass(frozen=True)
class Street:
    survey: Scene
    sensors: int
    limit: float  # m/s

    @classmethod
    def draw(cls, number):
        random = np.random.default_rng([number, 1])
        shape = pick(random, {"straight": 5, "curved": 3, "block": 2})
        road = Road(
            paint=pick(random, {DASHED: 5, SOLID: 3, BARE: 2}),
            lanes=pick(random, {2: 7, 4: 3}),
            curvature=1 / random.uniform(70, 300) * (shape == "curved"),
            heading=random.uniform(-math.pi, math.pi),
            grade=random.uniform(-0.05, 0.05),
            texture=pick(random, {1.0: 5, 0.4: 2, 0.0: 3}),
            wear=random.uniform(0, 0.7),
            seed=100 + number,
            block_length=50.0 * (shape == "block"),
            block_width=30.0 * (shape == "block"),
            urban=random.random() < 0.15,
        )
        surroundings = pick(random, {"open": 3, "town": 3.5, "terraces": 1, "sheds": 1.5, "tunnel": shape != "block"})
        limit = 10.0 if shape == "block" else pick(random, {10.0: 5, 17.0: 3, 28.0: 2})
        manoeuvre, parked = "laps" if shape == "block" else "cruise", pick(random, {0.0: 5, 0.2: 3, 0.6: 2})
        seconds = SECONDS + (LATEST_START + 20) / limit
        survey = Scene(road, manoeuvre, seconds, limit, surroundings, start=-10.0, parked=parked)
        return cls(survey, pick(random, {1: 1, 2: 1}), limit)


@dataclass(frozen=True)
class Case:
    number: int
    street: Street
    scene: Scene
    vehicle: Vehicle
    change: str
    weather: str
    flaws: tuple
    guess: str
    features: str

    @classmethod
    def draw(cls, number):
        random, street = np.random.default_rng([number, 2]), Street.draw(number // VISITS)
        road, start = street.survey.road, random.uniform(0, LATEST_START)
        change = pick(random, {"parked cars": 7, "dirt on the paint": 1.2, "repaved": 1.2, "rebuilt": 0.6})
        changes = {
            "dirt on the paint": {"hidden": 0.5},
            "repaved": {"repaved_from": start + 15, "repaved_to": start + 50},
            "rebuilt": {"seed": road.seed + 1000, "lanes": pick(random, {2: 1, 4: 1})},
        }
        weather = pick(random, {"dry": 6.5, "wet": 2, "snow": 1.5})
        road = road._replace(**changes.get(change, {}), wet=float(weather == "wet"), snow=weather == "snow")
        manoeuvre = "laps" if road.block_length else pick(random, {"cruise": 8, "queue": 1, "parked": 1})
        speed = street.limit * random.uniform(0.3, 1) * (manoeuvre != "parked")
        scene = replace(street.survey, road=road, seconds=SECONDS, speed=speed, start=start)
        scene = replace(scene, manoeuvre=manoeuvre.replace("parked", "cruise"), crowded=manoeuvre == "queue")
        vehicle = Vehicle(2 + number, pick(random, {1: 5, 2: 4.5, 4: 0.5}), gain=random.uniform(0.5, 1.2))
        flaws = tuple(name for name, chance in FLAWS.items() if random.random() < chance)
        guess = pick(random, {"the INS": 5, "none": 2.5, **dict.fromkeys(GIVEN, 0.83)})
        features = pick(random, {"reflectivity": 6, "gradient": 3, "calibrated": 1})
        return cls(number, street, scene, vehicle, change, weather, flaws, guess, features)

    @property
    def fixed(self):
        """Whether the map fixes both axes: by the asphalt that it has, or by houses that are like no others."""
        asphalt = self.scene.road.texture > 0 and self.weather != "snow" and self.change != "repaved"
        return self.change != "rebuilt" and (asphalt or self.scene.surroundings == "town")

    def __str__(self):
        scene, road = self.scene, self.scene.road
        words = [f"{('bare', 'dashed', 'solid')[road.paint]}, texture {road.texture:g}", scene.surroundings]
        words += [f"{scene.parked:.0%} parked", self.change, self.weather, f"{scene.manoeuvre} at {scene.speed:.0f}"]
        words += [f"{self.vehicle.sensors} on {self.street.sensors} sensors", *self.flaws, self.guess, self.features]
        return f"{self.number}: {'; '.join(words)}"

    def simulation(self):
        flaws = [*self.flaws, "unplaced"] if self.guess == "none" else self.flaws
        return Simulation(self.scene, self.vehicle, Flaws(flaws, self.number))

    def settings(self, truth):
        if self.guess not in GIVEN:
            return {"features": self.features}
        random, (metres, degrees) = np.random.default_rng([self.number, 3]), GIVEN[self.guess]
        true = Pose.from_columns(truth[np.searchsorted(truth[:, 0], truth[0, 0] + 0.3), 1:])
        bearing = random.uniform(0, 2 * math.pi) if degrees else true.heading()
        xy = true.xy + metres * random.uniform(-1, 1) * np.array([math.cos(bearing), math.sin(bearing)])
        heading = math.degrees(true.heading()) + degrees * random.uniform(-1, 1)
        return {"features": self.features, "initial_pose": (*xy, heading)}

    def outcome(self, folder):
        visit = self.simulation()
        estimates, _ = visits.localized(
            visits.ground(visit), folder, self.vehicle.sensors, **self.settings(visit.truth)
        )
        return visits.Outcome(estimates, visit.truth)
