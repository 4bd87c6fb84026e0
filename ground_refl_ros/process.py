"""What a program of this package sets for its whole process. Call it before NumPy is imported."""

import os
import sys


def spare_the_cores() -> None:
    """The matrices and images here are small, and idle BLAS and OpenCV threads spin on cores that the work needs."""
    for name in ("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")
    sys.setswitchinterval(2e-4)  # A thread that comes back from a kernel would otherwise wait 5 ms for its turn.
