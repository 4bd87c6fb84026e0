"""The one way that loops are compiled, and the array type that they work on."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


COMPILING = "compiling for this machine, which takes up to a minute, once; 'ground-refl compile' does it ahead of time"


class _Compilations(event.Listener):  # type: ignore[misc]
    def __init__(self, tell: Callable[[str], object]) -> None:
        self._tell, self._told = tell, False

    def on_start(self, started: Any) -> None:
        # Numba's own helpers are never cached, and take no time.
        if not self._told and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self._told = True
            self._tell(COMPILING)

    def on_end(self, ended: Any) -> None:
        pass


def announcing_compilation(tell: Callable[[str], object]) -> AbstractContextManager[object]:
    """Within it, `tell` is called once, as soon as a kernel is compiled rather than loaded."""
    return cast(AbstractContextManager[object], event.install_listener("numba:compile", _Compilations(tell)))


def inlined(function: _Function) -> _Function:
    """A small helper of kernels. A call that passed arrays would cost more than its work, in reference counts.

    Called from Python, it is the plain function.
    """
    return cast(_Function, register_jitable(forceinline=True, error_model="numpy")(function))


class _QuickCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's own readies its whole compiler before it loads anything, and imports SciPy for that.

    A stored kernel needs only the runtime. A Numba whose cache is built otherwise gets its usual way.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(AttributeError, TypeError, OSError):
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return super().load_overload(signature, context)


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and release the GIL.

    Sums may be reordered so that they vectorize, but NaN keeps its meaning: it marks what is unknown.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is no writable folder for the cache.
        return cast(_Function, numba.njit(**options)(function))
    compiled._cache = _QuickCache(function)
    return cast(_Function, compiled)
