"""What a program of this package sets for its whole process. Call it before NumPy is imported."""

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_KEPT_BYTES, _LARGE_BYTES = 2**27, 2**24
_FULL_COLLECTION_EVERY = 1000  # collections of young objects, where Python's own figure is 10


def tune_process() -> None:
    _spare_the_cores()
    _keep_freed_memory()
    _collect_seldom()


def _spare_the_cores() -> None:
    """The matrices and images here are small, and idle threads of the libraries spin on cores that the work needs."""
    for name in ("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    sys.setswitchinterval(2e-4)  # A thread that comes back from a kernel would otherwise wait 5 ms for its turn.


def _keep_freed_memory() -> None:
    """Every sweep needs arrays of a few megabytes, which the kernel would otherwise map and clear anew."""
    with suppress(OSError, AttributeError, TypeError):  # Not glibc.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)


def _collect_seldom() -> None:
    """One look through all that the libraries hold is long enough to stall a revolution, and the exit."""
    gc.set_threshold(*gc.get_threshold()[:2], _FULL_COLLECTION_EVERY)
    atexit.register(_skip_the_last_collection)


def _skip_the_last_collection() -> None:
    if "velodyne_decoder" not in sys.modules:  # It would report what is left as leaked, at length.
        gc.freeze()
