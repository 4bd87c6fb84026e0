"""How independent jobs are handed to whatever runs them."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

# Runs function(*job) for each job, and gives the results in order.
Runner = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]

_MOST_THREADS = 4  # Each holds a piece in memory.


def threads() -> int:
    """How many jobs this process runs at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def in_turn(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    return (function(*job) for job in jobs)
