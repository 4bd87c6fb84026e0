"""The localizer on cases that are drawn at random: `chance.py [CASES [FIRST]]`, which are 300 from case 3000.

Five cases in a row visit the same street. A case's number is its seed, so `chance.py 1 N` repeats one. The cases
below 3000 are for looking into faults, so that nothing is tuned to those that are reported.
"""

import itertools
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import common
import visits
from drawn_cases import VISITS, Case
from ground_refl_ros.localization.accuracy import SETTLING
from ground_refl_ros.localization.states import STATES


def visited(cases):
    """They are of one street."""
    street, path = cases[0].street, common.SCRATCH / f"street{cases[0].number}"
    folder = visits.surveyed(path, [[street.survey]], street.sensors)
    outcomes = [case.outcome(folder) for case in cases]
    shutil.rmtree(path)
    return outcomes


def report(cases, outcomes):
    def column(read):
        return np.concatenate([np.broadcast_to(read(*pair), pair[1].off.shape) for pair in zip(cases, outcomes)])  # noqa: B905

    states, distance = column(lambda _, one: one.states), column(lambda _, one: one.errors.distance)
    heading = column(lambda _, one: abs(one.errors.error[:, 2]) / one.errors.sigma[:, 2])
    stance = column(lambda _, one: (abs(one.stance) / one.stance_sigma).max(axis=1))
    sigma, wrong = column(lambda _, one: one.errors.sigma[:, :2].max(axis=1)), column(lambda _, one: one.wrong)
    off, fixed = column(lambda _, one: one.off), column(lambda case, one: case.fixed & (one.errors.time >= SETTLING))
    groups = {"All": states != "", **{f"`{state}`": states == state for state in STATES}, "Both axes fixed": fixed}
    rows = [
        [
            name,
            some.sum(),
            *(f"{share[some].mean():.1%}" for share in (states == "tracking", distance < 3, heading < 3, stance < 3)),
            wrong[some].sum(),
            *(f"{np.median(metres[some]):.3f}" for metres in (off, sigma)),
        ]
        for name, some in groups.items()
        if some.any()
    ]
    header = ["Revolutions", "Number", "Tracking", "Within 3 sigma", "Heading", "Height, roll and pitch"]
    header += ["Wrong", "Median error, m", "Median sigma, m"]
    common.table(f"{len(cases)} cases", header, rows)
    for case, one in zip(cases, outcomes, strict=True):
        tracking = np.mean(one.states[one.errors.time >= SETTLING] == "tracking")
        if one.wrong.any() or np.mean(one.errors.distance < 3) < 0.9 or (case.fixed and tracking < 0.9):
            figures = f"{one.wrong.sum()} wrong, {np.mean(one.errors.distance < 3):.0%} within, {tracking:.0%} tracking"
            print(f"{case}: {figures}", file=sys.stderr)


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(300, 3000)[len(sys.argv) - 1 :])
    drawn = [Case.draw(number) for number in range(first, first + count)]
    streets = [list(some) for _, some in itertools.groupby(drawn, lambda case: case.number // VISITS)]
    with ProcessPoolExecutor(2) as pool:
        report(drawn, list(itertools.chain.from_iterable(pool.map(visited, streets))))
