"""Kernels: loops that numba compiles, and that the interpreter runs while that is cheaper than waiting for numba.

A result depends on the size of the arguments alone. Small ones get the arithmetic that the loop spells out, and the
interpreter and the compiler agree on that bit for bit. So the clock may choose between those two.
"""

import time
from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from sparsetr.interrupts import interrupts_deferred
from sparsetr.kernels.notice import WAITING

Loop = TypeVar("Loop", bound=Callable[..., Any])

# A call is small if none of its vectors, and no row of its matrices, is longer than this.
SMALL = 200
# A process interprets small calls for this many seconds in all, which is about what it takes to load numba.
INTERPRETED_SECONDS = 0.5
# A cast for indices. numba tests a signed index for being negative at every access, but not an unsigned one.
unsigned: Any = np.uint64
# An unsigned 1. Adding a plain 1 to an unsigned index would make numba change its type.
ONE: Any = np.uint64(1)


def kernel(loop: Loop) -> Loop:
    """Make a kernel of `loop`. Its machine code is kept on disk where that is possible.

    Kernels release the GIL, so that a plain thread pool can run them side by side. Division follows NumPy:
    it gives an infinity or a NaN and never raises.
    """
    return cast(Loop, Kernel(loop, sums=False))


def summing_kernel(loop: Loop) -> Loop:
    """Like `kernel`, but the compiler may reorder the sums of a large call, which lets it vectorise a reduction.

    A loop that sums must not also store: it would choose its order by where the arrays lie in memory. The
    other fast-math assumptions stay off, because bounds are infinite.
    """
    return cast(Loop, Kernel(loop, sums=True))


class Kernel:
    """A loop, with the forms in which it runs. Each form is made when it is first needed."""

    interpreted_seconds = 0.0  # Of all kernels together.

    def __init__(self, loop: Any, sums: bool) -> None:
        update_wrapper(self, loop)
        self.loop, self._sums = loop, sums
        self._compiled: dict[tuple[bool, bool], Any] = {}
        self._for_small = self._for_large = self._unsettled

    def __call__(self, *arguments: Any) -> Any:
        if self._for_small is not self._for_large:
            for argument in arguments:
                if type(argument) is np.ndarray and argument.shape[-1] > SMALL:
                    return self._for_large(*arguments)
        return self._for_small(*arguments)

    def compiled(self, reordered: bool, inner: bool = False) -> Any:
        """Return numba's dispatcher, with sums that may be `reordered`. An `inner` one serves other kernels alone."""
        key = reordered and self._reorders, inner
        if key not in self._compiled:
            with interrupts_deferred(), WAITING:  # An import of numba that is cut short cannot be repeated.
                from sparsetr.kernels.compiler import dispatcher

                function = self._with_names(lambda callee: callee.compiled(reordered, inner=True), {})
                function.__qualname__ += "_reordered" if key[0] else "_exact"  # numba files its code by this name.
                self._compiled.setdefault(key, dispatcher(function, reordered and self._sums, inner))
        return self._compiled[key]

    def interpret(self, *arguments: Any) -> Any:
        """Run the loop in the interpreter, with the rules for division and the types of result that numba has."""
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            result = self._interpreted(*[np.float64(each) if type(each) is float else each for each in arguments])
        Kernel.interpreted_seconds += time.perf_counter() - start
        return tuple(map(_plain, result)) if type(result) is tuple else _plain(result)

    def _unsettled(self, *arguments: Any) -> Any:
        """Run a call for which there is no machine code yet."""
        if not _is_small(arguments):
            self._for_large = self.compiled(reordered=True)
            self._for_small = self._for_small if self._reorders else self._for_large
            return self._for_large(*arguments)
        if Kernel.interpreted_seconds < INTERPRETED_SECONDS:
            return self.interpret(*arguments)
        self._for_small = self.compiled(reordered=False)
        self._for_large = self._for_large if self._reorders else self._for_small
        return self._for_small(*arguments)

    @cached_property
    def _interpreted(self) -> Any:
        # Python's own integers serve as indices, since NumPy 1 makes a float of an unsigned plus a signed one.
        return self._with_names(lambda callee: callee._interpreted, {"unsigned": int, "ONE": 1})

    @cached_property
    def _callees(self) -> dict[str, "Kernel"]:
        names, found = self.loop.__code__.co_names, self.loop.__globals__
        return {name: found[name] for name in names if isinstance(found.get(name), Kernel)}

    @cached_property
    def _reorders(self) -> bool:
        return self._sums or any(callee._reorders for callee in self._callees.values())

    def _with_names(self, form: Callable[["Kernel"], Any], others: dict[str, Any]) -> Any:
        """Return a copy of the loop that calls this `form` of other kernels, and sees these `others` as globals."""
        names = self.loop.__globals__ | others | {name: form(callee) for name, callee in self._callees.items()}
        return FunctionType(self.loop.__code__, names)


def _is_small(argument: Any) -> bool:
    if isinstance(argument, tuple):
        return all(map(_is_small, argument))
    return not isinstance(argument, np.ndarray) or argument.shape[-1] <= SMALL


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
