"""How independent jobs are handed to whatever runs them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

# Runs function(*job) for each job, and gives the results in order.
Runner = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]


def in_turn(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    return (function(*job) for job in jobs)
