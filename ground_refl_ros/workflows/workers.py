"""Where independent jobs run: on this machine's threads, or on a Dask cluster."""

import logging
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from ground_refl_ros.errors import ConfigError, GroundReflError, one_line
from ground_refl_ros.jobs import Runner, threads

_AHEAD = 16  # jobs


def _windowed(submit: Callable[..., Any], ahead: int) -> Runner:
    """Only a few jobs are out at a time, so that neither they nor their results pile up."""

    def run(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        pending: deque[Future[Any]] = deque()
        try:
            for job in jobs:
                pending.append(submit(function, *job))
                if len(pending) >= ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    return run


@contextmanager
def runner(workers: int = 0, scheduler: str = "") -> Iterator[Runner]:
    if workers and scheduler:
        raise ConfigError("give --workers or --scheduler, not both")
    if workers or scheduler:
        with _cluster(workers, scheduler) as run:
            yield run
        return
    with ThreadPoolExecutor(threads()) as pool:
        yield _windowed(pool.submit, _AHEAD)


@contextmanager
def _cluster(workers: int, scheduler: str) -> Iterator[Runner]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise ConfigError(
            "--workers and --scheduler need Dask: install this package with its 'cluster' extra"
        ) from error
    local = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # On a busy machine Dask warns of slow ticks, heartbeats and exits. What a user must know is raised as an error.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    local |= {"silence_logs": logging.CRITICAL}
    try:
        client = (
            Client(scheduler, timeout=15)
            if scheduler
            else Client(**local, scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False})
        )
    except (OSError, ValueError) as error:
        raise ConfigError(
            f"cannot reach the Dask scheduler at {scheduler or 'this machine'}: {one_line(error)}"
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError as error:
            raise ConfigError(f"the Dask scheduler at {scheduler} has had no worker for a minute; start one") from error
        try:
            # A job goes as one opaque object, because Dask would take its dataclasses apart.
            yield _windowed(
                lambda *call: client.submit(_Call(call), pure=False), 8 * sum(client.nthreads().values()) + _AHEAD
            )
        except KilledWorker as error:
            raise GroundReflError(
                "workers keep dying on one job, perhaps for lack of memory; run again to resume"
            ) from error


class _Call:
    """It is unpacked inside the job, so that a file which the worker cannot open is that job's own, plain error."""

    def __init__(self, call: tuple[Any, ...]) -> None:
        self._packed = pickle.dumps(call)

    def __call__(self) -> Any:
        function, *arguments = pickle.loads(self._packed)
        return function(*arguments)
