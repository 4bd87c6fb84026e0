"""A short drive round the corner of a town block. Its clouds are written once, and every form of it links to them."""

import functools
from dataclasses import replace

from ground_refl_ros.simulation.drive import Simulation, write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.road import Road
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from helpers import judged, ok, once

SCENE = replace(SCENES["block"], road=Road(seed=12, block_length=20.0, block_width=30.0), seconds=8.0)


class Corner:
    def __init__(self, folder, clouds):
        self.simulation, self._folder = self.flawed(), folder
        self._clouds = once(clouds, lambda path: write_bag(path, self.simulation.clouds()))

    def flawed(self, *flaws):
        return Simulation(SCENE, Vehicle(), Flaws(flaws))

    def bag(self, path, *flaws, change=list):
        """`change` takes and gives all messages but the clouds."""
        write_bag(path, change(list(self.flawed(*flaws).navigation())))
        (path / "clouds.mcap").symlink_to(next(self._clouds.glob("*.mcap")))
        return path

    @functools.cached_property
    def said(self):
        return ok("map", self.bag(self._folder / "true"), "--out", self._folder / "map")

    @property
    def map(self):
        return self.said and self._folder / "map"

    @functools.cached_property
    def decibels(self):
        return judged(self.map, self.simulation).decibels
