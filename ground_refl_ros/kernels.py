"""The one way that loops are compiled, and the array type that they work on."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def inlined(function: _Function) -> _Function:
    """A small helper of kernels. A call that passed arrays would cost more than its work, in reference counts.

    Called from Python, it is the plain function.
    """
    return cast(_Function, register_jitable(forceinline=True, error_model="numpy")(function))


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and release the GIL.

    Sums may be reordered so that they vectorize, but NaN keeps its meaning: it marks what is unknown.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # There is no writable folder for the cache.
        return cast(_Function, numba.njit(**options)(function))
