"""Brings a map's tiles up to date with its perspectives."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ground_refl_ros.jobs import Runner, in_turn
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping import baselines, fusion, sample
from ground_refl_ros.mapping.coverage import tidy
from ground_refl_ros.mapping.levelling import Levels, fit_levels
from ground_refl_ros.mapping.perspectives import CORE, SIDE, Key, Perspectives, add_uprights, mean_height, merge
from ground_refl_ros.mapping.renewal import renewed
from ground_refl_ros.mapping.surfaces import find_surfaces, on_one_level
from ground_refl_ros.store.catalog import Catalog, Plan
from ground_refl_ros.store.description import Description
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.legs import Leg
from ground_refl_ros.store.pieces import Block
from ground_refl_ros.store.records import Summary
from ground_refl_ros.store.tiles import Tile, write_tile

Lasers = Levels | baselines.IntensityTable | None  # what a method needs to know of a leg's lasers
_SHARED_CELLS = 2_000
_FITS: dict[str, Callable[[sample.Sample], Lasers]] = {"fused": fit_levels, "calibrated": baselines.fit_calibration}


def read_blocks(blocks: Sequence[Block], surface: Array | None = None) -> Perspectives:
    """`surface` is the height of the road that is wanted, where there are several."""
    read = (block.read() for block in blocks)
    return functools.reduce(
        merge, (one if surface is None else one.within(on_one_level(one.height, surface)) for one in read)
    )


def compare_lasers(leg: Leg, method: str) -> Lasers:
    if method not in _FITS:
        return None
    entries = sum(block.entries for blocks in leg.basis for block in blocks)
    return _FITS[method](sample.draw(map(read_blocks, leg.basis), entries))


def compare_drives(pairs: Sequence[Sequence[tuple[list[Block], Levels]]]) -> tuple[float, float]:
    """The gain and offset that give one drive the mean and contrast of another, where both saw the ground well.

    Unlike a regression, this is not misled by noise, or by poses that are a metre apart.
    """
    shared = []
    for pair in pairs:
        levels, confidence = np.stack(
            [fusion.reconstruct([(read_blocks(blocks), lasers)]) for blocks, lasers in pair], axis=1
        )
        well = [sure > np.quantile(sure[sure > 0], 0.4) for sure in confidence]
        shared.append(levels[:, well[0] & well[1]])
    ours, theirs = np.concatenate(shared, axis=1).astype(np.float64)
    if len(ours) < _SHARED_CELLS:
        return 1.0, 0.0
    gain = float(np.clip(theirs.std() / (ours.std() + 1e-9), 1e-3, 1e3))
    return gain, float(theirs.mean() - gain * ours.mean())


def make_tile(plan: Plan, lasers: Mapping[str, Lasers], description: Description) -> Tile:
    every = [block for blocks in plan.blocks.values() for block in blocks]
    surfaces = find_surfaces([block.heights() for block in every]) if len(every) > 1 else []
    made = []
    for surface in surfaces or (None,):
        legs = {name: read_blocks(blocks, surface) for name, blocks in plan.blocks.items()}
        drives: dict[str, list[tuple[Perspectives, Lasers]]] = {}
        for name in (name for name, one in legs.items() if len(one.cell)):
            drives.setdefault(plan.blocks[name][0].drive, []).append((legs[name], lasers[name]))
        made.append(_solve(list(drives.values()), description))
    uprights = functools.reduce(add_uprights, (one.uprights for one in legs.values())).reshape(SIDE, SIDE)[CORE]
    return replace(made[0], uprights=np.rint(np.sqrt(uprights)).clip(0, 255).astype(np.uint8), below=tuple(made[1:]))


def _solve(drives: Sequence[Sequence[tuple[Perspectives, Lasers]]], description: Description) -> Tile:
    """`drives` has each one's legs, oldest first. The methods that are there for comparison show all, as it came."""
    fused = description.method == "fused"
    matching: Any = drives  # Their lasers are of the method's own kind.
    legs: Any = renewed(matching, description.resolution) if fused else [leg for drive in drives for leg in drive]
    perspectives = [one for one, _ in legs]
    if description.method == "paper":
        from ground_refl_ros.mapping import paper

        solved = paper.reconstruct(perspectives, description.paper)
    else:
        solved = fusion.reconstruct(legs) if fused else baselines.reconstruct(legs)
    reflectivity, confidence, height = (one.reshape(SIDE, SIDE) for one in (*solved, mean_height(perspectives)))
    if fused:
        returns = np.sum([one.returns() for one in perspectives], axis=0).reshape(SIDE, SIDE)
        reflectivity, height, seen = tidy(reflectivity, height, returns, description.resolution)
        confidence = confidence * seen
    confidence = np.where(np.isnan(reflectivity), np.float32(np.nan), confidence)
    return Tile(reflectivity[CORE], confidence[CORE], height[CORE])


def save_tile(plan: Plan, lasers: Mapping[str, Lasers], folder: MapFolder) -> Key:
    write_tile(folder.tile_path(plan.key), make_tile(plan, lasers, folder.description), plan.source, folder.resolution)
    return plan.key


class Reconstructor:
    """The caller holds the SOLVER lock."""

    def __init__(self, folder: MapFolder, run: Runner = in_turn) -> None:
        self.folder, self.catalog, self._run = folder, Catalog(folder), run
        self._lasers: dict[str, Lasers] = {}  # by leg
        self._scales: dict[str, tuple[float, ...]] = {}  # each tie's gain and offset

    def save(self, plans: Sequence[Plan], folder: MapFolder | None = None) -> Iterator[Key]:
        """Make and write these tiles, in the map or in another folder, yielding each as it is done."""
        self._prepare(plans)
        return self._run(save_tile, ((plan, self._lasers_of(plan), folder or self.folder) for plan in plans))

    def preview(self, plan: Plan) -> Tile:
        self._prepare([plan])
        return make_tile(plan, self._lasers_of(plan), self.folder.description)

    def summaries(self) -> dict[str, Summary]:
        """The catalog's, with the scale of every tie."""
        self._prepare([])
        return {
            drive: replace(one, scale=self._scales.get(one.tie, ())) for drive, one in self.catalog.summaries.items()
        }

    def _lasers_of(self, plan: Plan) -> dict[str, Lasers]:
        return {leg: self._scaled(self._lasers[leg], blocks[0].drive) for leg, blocks in plan.blocks.items()}

    def _scaled(self, lasers: Lasers, drive: str) -> Lasers:
        """To the grey levels of the earliest drive that this one is tied to."""
        if drive not in self.catalog.ties:
            return lasers
        assert isinstance(lasers, Levels)  # Only `fused` ties drives.
        gain, offset = 1.0, 0.0
        while tie := self.catalog.ties.get(drive):
            its_gain, its_offset = self._scales[tie.name]
            gain, offset, drive = its_gain * gain, its_gain * offset + its_offset, tie.reference
        return lasers.rescaled(gain, offset)

    def _prepare(self, plans: Sequence[Plan]) -> None:
        catalog = self.catalog
        self._scales |= {one.tie: one.scale for one in catalog.summaries.values() if one.scale}
        ties = {tie.name: tie for tie in catalog.ties.values() if tie.name not in self._scales}
        legs = {leg for plan in plans for leg in plan.blocks}
        legs |= {leg for tie in ties.values() for pair in tie.pairs for leg, _ in pair}
        self._lasers = {name: known for name, known in self._lasers.items() if name in catalog.legs}
        names = sorted(legs - self._lasers.keys())
        jobs = ((catalog.legs[name], self.folder.description.method) for name in names)
        self._lasers.update(zip(names, self._run(compare_lasers, jobs), strict=True))
        pairs = (
            ([[(blocks, self._lasers[leg]) for leg, blocks in pair] for pair in tie.pairs],) for tie in ties.values()
        )
        self._scales.update(zip(ties, self._run(compare_drives, pairs), strict=True))
