"""The wait for the compiler: telling the user of it, and keeping count of how long it has taken."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from threading import Lock

COMPILING = "Compiling the solver's loops, which takes some seconds. Later runs reuse them."

# For each open block of `announcing`, a function that says the notice once.
_heralds: list[Callable[[str], None]] = []


class Stopwatch:
    """Adds up the time during which any thread is inside a `with` block on it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._lock, self._depth, self._start = Lock(), 0, 0.0

    def __enter__(self) -> None:
        with self._lock:
            self._start = self._start if self._depth else time.monotonic()
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            self.seconds += 0.0 if self._depth else time.monotonic() - self._start


WAITING = Stopwatch()


def working_time() -> float:
    """Return the seconds on a clock that leaves out the waits for the compiler."""
    return time.monotonic() - WAITING.seconds


def announce() -> None:
    """Say that a kernel is being compiled, in the way of the first open `announcing`, or else on a terminal."""
    with suppress(AttributeError, ValueError, OSError):  # stderr may be missing or closed.
        if _heralds:
            _heralds[0](COMPILING)
        elif sys.stderr.isatty():
            on_stderr(COMPILING)


@cache
def on_stderr(text: str) -> None:
    """Print a line on stderr, unless this process has already done so."""
    print(text, file=sys.stderr, flush=True)


@contextmanager
def announcing(say: Callable[[str], None]) -> Iterator[None]:
    """Inside the block, call `say` as soon as a kernel has to be compiled, and only that once."""
    _heralds.append(herald := cache(say))
    try:
        yield
    finally:
        _heralds.remove(herald)
