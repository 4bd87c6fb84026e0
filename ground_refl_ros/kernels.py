"""The one way that loops are compiled, and the array type that they work on."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event
from numba.core.runtime import rtsys
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_INLINED_OPTIONS = {"forceinline": True, "error_model": "numpy"}
_KERNEL_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}

COMPILING = "compiling for this machine, which takes a minute or two, once; 'ground-refl compile' does it ahead of time"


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
    return cast(_Function, register_jitable(**_INLINED_OPTIONS)(function))


def _is_ours(module: str | None) -> bool:
    return str(module).partition(".")[0] == __package__


def _names(code: CodeType) -> list[str]:
    inner = (name for one in code.co_consts if isinstance(one, CodeType) for name in _names(one))
    return [*code.co_names, *inner]


def _named(space: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """What code with these names can take from a module's globals, directly or as `module.name`."""
    found = {name: space[name] for name in names if name in space}
    for name, one in list(found.items()):
        if isinstance(one, ModuleType) and _is_ours(one.__name__):
            found[name] = _named(vars(one), [other for other in names if other != name])
    return found


def _ingredients(value: Any, met: list[FunctionType]) -> Iterator[object]:
    """All that Numba builds into machine code for a value, in a form whose `repr` is the same in every process."""
    value = getattr(value, "py_func", value) if callable(value) else value
    parts: list[Any] = []
    if isinstance(value, FunctionType) and _is_ours(value.__module__):
        if value not in met:
            met.append(value)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = [value.__code__, value.__defaults__, *cells, _named(value.__globals__, _names(value.__code__))]
        yield met.index(value)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        parts = [value.co_consts]
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif isinstance(value, tuple | numba.types.BaseTuple):
        yield len(value), getattr(value, "_fields", None), getattr(value, "fields", None)
        parts = list(value)
    elif hasattr(value, "__name__"):
        yield value.__name__, getattr(value, "_fields", None)
    else:
        yield value
    for part in parts:
        yield from _ingredients(part, met)


class _QuickCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's own readies its whole compiler before it loads anything, and imports SciPy for that.

    A stored kernel needs only the runtime. A Numba whose cache is built otherwise gets its usual way.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(AttributeError, ImportError, TypeError, OSError):
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        try:
            return super().load_overload(signature, context)
        except (AttributeError, ImportError):  # An earlier version stored it, with a class that is gone.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Two processes that stored a kernel at once could each give its code the other's name."""
        from filelock import FileLock

        with suppress(OSError), FileLock(Path(self.cache_path) / "kernels.lock"):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Numba watches only a kernel's own file, though helpers and constants from others are compiled into it."""
        ingredients = _ingredients((self._py_func, signature, _KERNEL_OPTIONS, _INLINED_OPTIONS), [])
        return super()._index_key(signature, codegen), hashlib.sha256(repr(list(ingredients)).encode()).hexdigest()


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and release the GIL.

    Sums may be reordered so that they vectorize, but NaN keeps its meaning: it marks what is unknown.
    """
    try:
        compiled = numba.njit(cache=True, **_KERNEL_OPTIONS)(function)
    except RuntimeError:  # There is no writable folder for the cache.
        return cast(_Function, numba.njit(**_KERNEL_OPTIONS)(function))
    compiled._cache = _QuickCache(function)
    return cast(_Function, compiled)
