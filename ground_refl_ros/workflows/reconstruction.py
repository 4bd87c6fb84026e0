"""Brings a map's tiles up to date with its perspectives."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ground_refl_ros.mapping import baselines, fusion, sample
from ground_refl_ros.mapping.levelling import fit_levels
from ground_refl_ros.mapping.perspectives import CORE, SIDE, Key, Perspectives, blend_heights, merge
from ground_refl_ros.store.catalog import Catalog, Leg, Plan
from ground_refl_ros.store.folder import Description, MapFolder
from ground_refl_ros.store.pieces import Block
from ground_refl_ros.store.tiles import Tile, write_tile
from ground_refl_ros.workflows.workers import Runner, in_turn

_FITS = {"fused": fit_levels, "calibrated": baselines.fit_calibration}


def read_blocks(blocks: Sequence[Block]) -> Perspectives:
    return functools.reduce(merge, (block.read() for block in blocks))


def compare_lasers(leg: Leg, method: str) -> Any:
    """What the method needs to know of a leg's lasers: their levels, their calibration, or nothing."""
    if method not in _FITS:
        return None
    entries = sum(block.entries for blocks in leg.basis for block in blocks)
    return _FITS[method](sample.draw(map(read_blocks, leg.basis), entries))


def make_tile(plan: Plan, lasers: Mapping[str, Any], description: Description) -> Tile:
    legs = [(read_blocks(blocks), lasers[name]) for name, blocks in plan.blocks.items()]
    if description.method == "fused":
        reflectivity, confidence = fusion.reconstruct(legs)
    elif description.method == "paper":
        from ground_refl_ros.mapping import paper

        reflectivity, confidence = paper.reconstruct([one for one, _ in legs], description.paper)
    else:
        reflectivity, confidence = baselines.reconstruct(legs)
    height = legs[0][0].height
    if len(legs) > 1:
        returns = legs[0][0].returns()
        for one, _ in legs[1:]:
            height, returns = blend_heights(height, returns, one.height, one.returns()), returns + one.returns()
    confidence = np.where(np.isnan(reflectivity), np.float32(np.nan), confidence)
    return Tile(*(layer.reshape(SIDE, SIDE)[CORE] for layer in (reflectivity, confidence, height)))


def save_tile(plan: Plan, lasers: Mapping[str, Any], folder: MapFolder) -> Key:
    write_tile(folder.tile_path(plan.key), make_tile(plan, lasers, folder.description), plan.source)
    return plan.key


class Reconstructor:
    """The caller holds the SOLVER lock."""

    def __init__(self, folder: MapFolder, run: Runner = in_turn) -> None:
        self.folder, self.catalog, self._run = folder, Catalog(folder), run
        self._lasers: dict[str, Any] = {}

    def save(self, plans: Sequence[Plan]) -> Iterator[Key]:
        """Make and write these tiles, yielding each as it is done."""
        self._compare(plans)
        return self._run(
            save_tile, ((plan, {leg: self._lasers[leg] for leg in plan.blocks}, self.folder) for plan in plans)
        )

    def preview(self, plan: Plan) -> Tile:
        self._compare([plan])
        return make_tile(plan, self._lasers, self.folder.description)

    def _compare(self, plans: Sequence[Plan]) -> None:
        self._lasers = {name: known for name, known in self._lasers.items() if name in self.catalog.legs}
        names = sorted(set(itertools.chain.from_iterable(plan.blocks for plan in plans)) - self._lasers.keys())
        jobs = ((self.catalog.legs[name], self.folder.description.method) for name in names)
        self._lasers.update(zip(names, self._run(compare_lasers, jobs), strict=True))
