"""Who may write to a map folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ground_refl_ros.errors import MapError, one_line

WRITER, SOLVER = ".writer.lock", ".solver.lock"


def is_locked(path: Path, name: str) -> bool:
    try:
        with locked(path, name):
            return False
    except MapError:
        return True


@contextmanager
def locked(path: Path, name: str, wait: float = 0.0) -> Iterator[None]:
    """One process adds perspectives (WRITER) and one writes tiles (SOLVER). A killed holder's lock is free at once."""
    from filelock import FileLock, Timeout

    lock = FileLock(path / name, timeout=wait, thread_local=False)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise MapError(f"another process is writing to {path}; wait for it to end, or use another folder") from None
    except OSError as error:
        raise MapError(f"cannot write to {path}: {error.strerror or one_line(error)}") from error
    try:
        yield
    finally:
        lock.release()
