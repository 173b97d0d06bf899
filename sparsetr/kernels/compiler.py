"""Compiling by numba. Importing it takes half a second, so `kernels/jit.py` waits until a loop has to be compiled."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import lower_builtin, overload, type_callable

from sparsetr.interrupts import interrupts_deferred
from sparsetr.kernels import hints
from sparsetr.kernels.cache import KernelCache
from sparsetr.kernels.notice import WAITING, announce


def dispatcher(loop: Any, reordered: bool, inner: bool) -> Any:
    """Return the function that compiles the loop for the types of its arguments, and runs it.

    The compiler may reorder its sums if `reordered`. An `inner` one cannot be called from Python, which halves the time
    that it takes to compile.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"} if reordered else set()}
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": inner}
    compiled = numba.njit(**options)(loop)
    if numba.config.DISABLE_JIT:
        return compiled
    if not inner:
        with suppress(RuntimeError):  # No folder is writable, so each process compiles for itself.
            compiled._cache = KernelCache(loop)  # numba has no public way to choose the cache.
    # LLVM calls back into Python, where ctypes would print a KeyboardInterrupt and drop it.
    compiled.compile = interrupts_deferred()(compiled.compile)
    return compiled


@overload(hints.yield_core)
def _yield_core() -> Callable[[], None]:
    sched_yield = types.ExternalFunction("sched_yield", types.int32())
    return lambda: sched_yield()


@type_callable(hints.prefetch)
def _type_of_prefetch(context: Any) -> Any:
    return lambda columns, values, k, direction: types.none


@lower_builtin(hints.prefetch, types.Array, types.Array, types.Integer, types.Integer)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit LLVM's prefetch of data into the second level of cache. An address outside the array does no harm."""
    k, direction = (context.cast(builder, arguments[m], signature.args[m], types.intp) for m in (2, 3))
    place = builder.add(k, builder.mul(direction, k.type(hints.AHEAD)))
    word, address = ir.IntType(32), cgutils.voidptr_t
    kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
    for array, array_type in zip(arguments[:2], signature.args, strict=False):
        entry = builder.gep(context.make_array(array_type)(context, builder, array).data, [place])
        builder.call(function, [builder.bitcast(entry, address), word(0), word(2), word(1)])
    return context.get_dummy_value()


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


event.register("numba:compile", _Compilations())
