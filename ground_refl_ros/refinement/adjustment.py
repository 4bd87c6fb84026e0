"""The adjustment on the ground image: mounts, clock and poses together, by Gauss-Newton from coarse cells to fine."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ground_refl_ros import limits
from ground_refl_ros.jobs import Runner
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.levelling import Levels, fit_levels, unlevelled
from ground_refl_ros.mapping.sample import Sample
from ground_refl_ros.refinement.ground_terms import LASERS, LaserModel, Lattice, place
from ground_refl_ros.refinement.links import Links
from ground_refl_ros.refinement.observability import Certainty, solve_calibration
from ground_refl_ros.refinement.priors import pose_prior, tilt_prior
from ground_refl_ros.refinement.samples import SampleBlock
from ground_refl_ros.refinement.survey import Calibration, Solution, Survey
from ground_refl_ros.refinement.views import block_equations, views_of
from ground_refl_ros.refinement.workspace import Workspace, kept


@dataclass(frozen=True)
class _Stage:
    cell: float  # metres
    looseness: Sequence[float]  # of the priors, at each step


_STAGES = (_Stage(0.5, (8, 8, 5)), _Stage(0.3, (3, 3, 2)), _Stage(0.2, (1.5, 1)), _Stage(0.14, (1, 1)))
_NEAR_STAGES = (_Stage(0.2, (3, 3)), _Stage(0.14, (3, 2, 2)))  # from a start that is within some centimetres everywhere
_LEVELLED_BLOCKS, _LEVELLED_SAMPLES = 4, 250_000
_HELD = 1e-7  # metres, radians or seconds
_BATCH = 4_000_000  # entries of the normal equations that are gathered before they are summed


@dataclass(frozen=True)
class GroundProblem:
    survey: Survey
    start: Solution
    links: Links
    blocks: Sequence[SampleBlock]
    held: Array  # (N, size): directions in the calibration's vector that stay as they are at the start


@dataclass(frozen=True)
class _State:
    estimate: Solution
    certainty: Certainty
    laser_heights: Array

    def packed(self) -> Array:
        own = self.estimate.calibration.vector, self.certainty.sigmas, self.certainty.shown
        return np.concatenate([*own, self.laser_heights, self.estimate.corrections.ravel()])

    def unpacked(self, packed: Array) -> "_State":
        size = len(self.certainty.sigmas)
        vector, sigmas, shown, heights, corrections = np.split(packed, np.cumsum([size, size, size, LASERS]))
        estimate = Solution(Calibration.from_vector(vector), corrections.reshape(-1, 6))
        return _State(estimate, Certainty(sigmas, shown > 0), heights)


def adjust(problem: GroundProblem, space: Workspace, *, near: bool) -> tuple[Solution, Certainty]:
    start, stages = problem.start, _NEAR_STAGES if near else _STAGES
    size, steps = len(start.calibration.vector), sum(len(stage.looseness) for stage in stages)
    state, done = _State(start, Certainty(np.zeros(size), np.zeros(size, bool)), np.zeros(LASERS)), 0
    for stage in stages:
        levels = _levels(problem.blocks, problem.survey, state.estimate, stage.cell)
        for looseness in stage.looseness:
            lattice = Lattice(stage.cell, np.random.default_rng(done).random(2))
            step = functools.partial(_step, problem, state, levels, lattice, looseness, space.run)
            state, done = state.unpacked(kept(space.file(f"step-{done}"), step)), done + 1
            space.progress("Adjusting on the ground", done, steps)
    return state.estimate, state.certainty


def _levels(blocks: Sequence[SampleBlock], survey: Survey, estimate: Solution, cell: float) -> Levels:
    """The lasers' responses, from the fullest blocks as they now lie."""
    lattice, lasers = Lattice(cell, np.zeros(2)), LaserModel(unlevelled(), np.zeros(LASERS))
    parts = []
    for k, block in enumerate(sorted(blocks, key=lambda one: -one.size)[:_LEVELLED_BLOCKS]):
        samples, placed = place(block, views_of(block, survey, estimate).frames, lattice, lasers)
        some = placed["cell"] % (len(placed) * _LEVELLED_BLOCKS // _LEVELLED_SAMPLES | 1) == 0
        own = (samples[name][placed["index"][some]] for name in ("perspective", "reading", "count"))
        parts.append([placed["cell"][some] + k * lattice.side**2, *own])
    cells, perspective, reading, count = map(np.concatenate, zip(*parts, strict=True))
    ids, image = np.unique(perspective.astype(np.int64), return_inverse=True)
    size = len(parts) * lattice.side**2
    return fit_levels(
        Sample(ids, image.astype(np.uint16), cells.astype(np.uint32), reading, count.astype(np.float32), size)
    )


def _step(
    problem: GroundProblem, state: _State, levels: Levels, lattice: Lattice, looseness: float, run: Runner
) -> Array:
    estimate, lasers = state.estimate, LaserModel(levels, state.laser_heights)
    information, pull, height_sums = _equations(problem, estimate, lattice, lasers, run)
    registered = problem.links.equations(problem.survey, estimate)
    information, pull = (information + registered[0]).tocsr(), pull + registered[1]
    priors = pose_prior(estimate, looseness), tilt_prior(estimate, problem.start)
    prior, prior_pull = (sum(parts[1:], parts[0]) for parts in zip(*priors, strict=True))

    # The corrections are eliminated, which leaves what the drive says of the calibration alone.
    n = estimate.corrections.size
    poses = splu((information[:n, :n] + prior).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    coupling = information[:n, n:].toarray()
    free, response = poses.solve(pull[:n] + prior_pull), poses.solve(coupling)
    reduced = information[n:, n:].toarray() - coupling.T @ response, pull[n:] - coupling.T @ free
    held = problem.held.T @ problem.held / _HELD**2
    step, certainty = solve_calibration(reduced[0] + held, reduced[1], estimate.calibration.vector, looseness)

    corrections = estimate.corrections + (free - response @ step).reshape(-1, 6)
    moved = Solution(Calibration.from_vector(estimate.calibration.vector + step), corrections)
    return _State(moved, certainty, _laser_heights(state.laser_heights, height_sums)).packed()


def _equations(
    problem: GroundProblem, estimate: Solution, lattice: Lattice, lasers: LaserModel, run: Runner
) -> tuple[sparse.csr_matrix, Array, Array]:
    size = estimate.size
    information, pull, height_sums = sparse.csr_matrix((size, size)), np.zeros(size), np.zeros((LASERS, 2))
    jobs = ((block, views_of(block, problem.survey, estimate), lattice, lasers) for block in problem.blocks)
    batch: list[tuple[Array, Array, Array]] = []

    def summed() -> sparse.csr_matrix:
        values, rows, columns = map(np.concatenate, zip(*batch, strict=True))
        batch.clear()
        return information + sparse.csr_matrix((values, (rows, columns)), shape=(size, size))

    for one in filter(None, run(block_equations, jobs)):
        rows, columns = np.nonzero(one.information)
        batch.append((one.information[rows, columns], one.unknowns[rows], one.unknowns[columns]))
        pull[one.unknowns] += one.pull
        height_sums += one.laser_heights
        if sum(len(values) for values, _, _ in batch) > _BATCH:
            information = summed()
    return summed() if batch else information, pull, height_sums


def _laser_heights(before: Array, sums: Array) -> Array:
    """What a sensor's lasers have in common is its mount's height, and is left to that."""
    residual, weight = sums.T.reshape(2, limits.SENSORS, -1)
    heights = before.reshape(limits.SENSORS, -1) + residual / (weight + 1e-9)
    heights -= (heights * weight).sum(axis=1, keepdims=True) / (weight.sum(axis=1, keepdims=True) + 1e-9)
    return np.where(weight > 0, heights, 0.0).ravel()
