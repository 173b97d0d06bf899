"""Threads that share the entries of a vector, or the rows of a matrix."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

# Waking a thread costs about as much as a pass over this many entries.
SMALLEST_SHARE = 50_000
# The kernels are bound by memory traffic, which more threads than this do not speed up.
MOST_DEFAULT_THREADS = 8


def default_threads() -> int:
    """`OMP_NUM_THREADS` if it is set, and otherwise the cores that this process may use."""
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_DEFAULT_THREADS)


class Team:
    """Runs a kernel on fixed shares of a range, so that results repeat bit for bit.

    A team belongs to one solve and ends with it. No pool outlives a call or is shared between calls, which
    makes the solver safe in threads and under fork.
    """

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads - 1, "sparsetr") if threads > 1 else None

    def shares(self, size: int) -> int:
        """The number of threads that work on a range of this size."""
        return max(1, min(self.threads, size // SMALLEST_SHARE))

    def run(self, kernel: Callable[..., Any], size: int, *arguments: Any) -> list[Any]:
        """Call `kernel(start, stop, *arguments)` for each share of `range(size)`. Return the results in order."""
        if self._pool is None or (shares := self.shares(size)) == 1:
            return [kernel(0, size, *arguments)]
        cuts = [size * k // shares for k in range(shares + 1)]
        others = [self._pool.submit(kernel, cuts[k], cuts[k + 1], *arguments) for k in range(1, shares)]
        try:
            return [kernel(0, cuts[1], *arguments), *(other.result() for other in others)]
        except BaseException:
            wait(others)
            raise

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
