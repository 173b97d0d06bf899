"""The one way in which a loop is compiled."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba

Loop = TypeVar("Loop", bound=Callable[..., Any])


def kernel(loop: Loop) -> Loop:
    """Compile `loop` at its first call, and keep the machine code on disk where that is possible.

    Kernels release the GIL, so that a plain thread pool can run them side by side. Division follows NumPy:
    it gives an infinity or a NaN and never raises.
    """
    return _compile(loop, set())


def summing_kernel(loop: Loop) -> Loop:
    """Like `kernel`, but the compiler may reorder sums, which lets it vectorise a reduction.

    A loop that sums must not also store: it would choose its order by where the arrays lie in memory. The
    other fast-math assumptions stay off, because bounds are infinite.
    """
    return _compile(loop, {"reassoc", "contract"})


def _compile(loop: Loop, fastmath: set[str]) -> Loop:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        compiled = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(**options)(loop)
    if hasattr(compiled, "_cache"):  # numba has no public way to go on after a fault of its cache.
        compiled._cache = _ForgivingCache(compiled._cache)
    return compiled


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
