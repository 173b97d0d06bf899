"""The one way in which a loop is compiled."""

from collections.abc import Callable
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
        return numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(**options)(loop)
