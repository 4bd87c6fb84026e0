"""Localization accuracy: the paper's Table 1 by road kind, a drive of 17 minutes, and the real drives.

Simulated: another vehicle's lasers, another lane, other parked cars, and an INS 0.7 m and 3 mrad off.
Every revolution after the first two seconds counts, whatever its state. Name roads, real or long to run one part.
"""

import shutil
import sys
from dataclasses import replace

import numpy as np

import common
import visits
from ground_refl_ros.config import Localization, load_config
from ground_refl_ros.localization.accuracy import SETTLING
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.localization.states import TRACKING
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.localization import errors_of, follow

ROADS = {
    "Straight, bare": "bare",
    "Curved, bare": "curved-bare",
    "Circling, bare": "circle",
    "Straight, marked": "cruise",
    "Curved, marked": "curved",
    "Straight, multi-lane": "multilane",
    "Curved, multi-lane": "curved-multilane",
    "Dashes on smooth asphalt": "smooth",
    "With a stop": "stop",
    "30 m/s": "highway",
    "Solid lines only": "solid",
}
FEATURES = {"reflectivity": "fused", "gradient": "fused", "calibrated": "calibrated"}  # and the map that each uses
HEADER = ["Road", "Features", "Along, cm", "Across, cm", "Heading, mrad", "In 3 sigma", "Sigma across, cm", "Tracking"]


def row(name, features, estimates, truth):
    errors = errors_of(estimates, truth).after(SETTLING)
    size = abs(errors.error) * [100, 100, 1000]
    figures = zip(errors.rms * [100, 100, 1000], np.quantile(size, 0.95, axis=0), size.max(axis=0), strict=True)
    tracking = np.mean([one.state == TRACKING for one in estimates[-len(size) :]])
    rest = f"{(errors.distance <= 3).mean():.0%}", f"{100 * np.median(errors.sigma[:, 1]):.1f}", f"{tracking:.0%}"
    return [name, f"`{features}`", *(" / ".join(f"{value:.1f}" for value in three) for three in figures), *rest]


def simulated(name, scene, seconds):
    """The visit is fed straight to the localizers: 17 minutes would be a bag of 30 GB."""
    bag = common.simulated_bag(name, Simulation(scene, Vehicle(1)))
    maps = {method: MapFolder.open(common.mapped(bag, method)) for method in set(FEATURES.values())}
    shutil.rmtree(bag)
    visit = Simulation(replace(scene, seconds=seconds), Vehicle(2))
    localizers = {one: Localizer(maps[method], Localization(features=one), 2) for one, method in FEATURES.items()}
    estimates = {one: [] for one in FEATURES}
    for points in visits.ground(visit):
        for features, localizer in localizers.items():
            estimates[features] += filter(None, [localizer.add(points)])
    return [row(name, features, found, visit.truth) for features, found in estimates.items()]


def real(drive):
    visit = common.real_bag(drive, "--lasers", "odd", "--drift")
    for features, method in FEATURES.items():
        folder = MapFolder.open(common.mapped(common.real_bag(drive, "--lasers", "even"), method))
        steps = follow(open_drive(visit, load_config(overrides={"localization.features": features})), folder)
        yield row(f"`{drive}`", features, [estimate for estimate, _, _ in steps], np.loadtxt(f"{visit}.tum"))


if __name__ == "__main__":
    parts = sys.argv[1:] or ["roads", "real", "long"]
    if "roads" in parts:
        rows = [one for name, key in ROADS.items() for one in simulated(name, SCENES[key], SCENES[key].seconds)]
        common.table("Simulated: RMS / 95th percentile / maximum", HEADER, rows)
    if "real" in parts and common.REAL:
        common.table(
            "Real, odd lasers on the even ones' map", HEADER, [one for drive in common.REAL for one in real(drive)]
        )
    if "long" in parts:
        common.table("Simulated: laps of a 630 m loop", HEADER, simulated("17 minutes", SCENES["loop"], 17 * 60.0))
