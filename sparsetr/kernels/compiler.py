"""All use of numba. Importing it takes half a second, so `kernels/jit.py` waits until a loop has to be compiled."""

import gc
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from sparsetr.kernels.notice import WAITING, announce


def dispatcher(loop: Any, reordered: bool, inner: bool) -> Any:
    """Return the function that compiles the loop for the types of its arguments, and runs it.

    The compiler may reorder its sums if `reordered`. An `inner` one cannot be called from Python, which halves the time
    that it takes to compile.
    """
    if "sched_yield" in loop.__code__.co_names:
        loop.__globals__["sched_yield"] = numba.types.ExternalFunction("sched_yield", numba.types.int32())
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"} if reordered else set()}
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": inner}
    try:
        compiled = numba.njit(cache=not inner, **options)(loop)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(**options)(loop)
    if hasattr(compiled, "_cache"):  # numba has no public way to go on after a fault of its cache.
        compiled._cache = _ForgivingCache(compiled._cache)
    return compiled


class _Compilations(event.Listener):  # type: ignore[misc]
    """Announces and times the compilation of kernels, and pauses the garbage collector, which would slow it by a third.

    numba compiles under a lock, so these calls nest, and come from one thread at a time.
    """

    def __init__(self) -> None:
        self._afterwards: list[Callable[[], None]] = []

    def on_start(self, compilation: event.Event) -> None:
        if self._is_ours(compilation):
            announce()
            WAITING.__enter__()
            self._afterwards.append(gc.enable if gc.isenabled() else gc.disable)
            gc.disable()

    def on_end(self, compilation: event.Event) -> None:
        if self._is_ours(compilation) and self._afterwards:
            self._afterwards.pop()()
            WAITING.__exit__()

    def _is_ours(self, compilation: event.Event) -> bool:
        """The user's own functions may be compiled too."""
        return str(compilation.data["dispatcher"].py_func.__module__).startswith("sparsetr.")


class _ForgivingCache:
    """numba's cache, for which a full disk or a damaged file only means compiling again."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):  # Damage to a pickle shows as any of many kinds.
            return self._cache.load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            self._cache.save_overload(*arguments)
        except Exception:
            # The index is written first, and may now name a file that holds the code of an older version.
            with suppress(OSError, AttributeError):
                os.remove(self._cache._cache_file._index_path)


event.register("numba:compile", _Compilations())
