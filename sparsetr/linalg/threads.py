"""Threads that share the entries of a vector, or the rows of a matrix."""

import os
from collections.abc import Callable
from copy import copy
from itertools import pairwise
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any

import numpy as np

from sparsetr.kernels.waiting import CAN_SPIN, spin_wait

# Handing a share to a thread costs about as much as a pass over this many entries.
SMALLEST_SHARE = 25_000
# Gauss-Seidel needs this many rows in a share, since it is only Jacobi's method between the shares.
FEWEST_ROWS = 2000
# The kernels are bound by memory traffic, which more threads than this do not speed up.
MOST_DEFAULT_THREADS = 8
# The turns in which a thread enters its kernel and frees the interpreter. Another that wants it sooner would sleep.
ENTRY = 8


def default_threads() -> int:
    """`OMP_NUM_THREADS` if it is set, and otherwise the cores that this process may use."""
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_DEFAULT_THREADS)


class _Helper:
    """A thread that runs one kernel at a time. The queues carry all, and the `board` only says when to look at them."""

    def __init__(self, rank: int) -> None:
        self._jobs: SimpleQueue[tuple[Any, ...] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._board, self._given, self._delay = np.zeros(3, np.int64), 0, rank * ENTRY
        self._thread = Thread(target=self._serve, name=f"sparsetr_{rank}", daemon=True)
        self._thread.start()

    def give(self, job: tuple[Any, ...] | None) -> None:
        self._jobs.put(job)
        self._board[0] = self._given = self._given + 1

    def outcome(self) -> Any:
        if CAN_SPIN:
            spin_wait(self._board, 2, 1, self._given, 0, 0)
        result, error = self._outcomes.get()
        if error is not None:
            raise error
        return result

    def dismiss(self) -> None:
        """Let it finish its work, and end it."""
        self.give(None)
        self._thread.join()

    def _serve(self) -> None:
        done = 0
        outcome: tuple[Any, BaseException | None]
        while (job := self._jobs.get()) is not None:
            try:
                outcome = job[0](*job[1:]), None
            except BaseException as error:
                outcome = None, error
            del job  # Its vectors are free for the next kernel.
            self._outcomes.put(outcome)
            del outcome
            done += 1
            if CAN_SPIN:
                spin_wait(self._board, 1, 0, done + 1, done, self._delay)


class ThreadPool:
    """Runs a kernel on fixed shares of a range, so that results repeat bit for bit.

    A pool belongs to one solve and ends with it. No thread outlives a call or is shared between calls, which
    makes the solver safe in threads and under fork.
    """

    def __init__(self, threads: int = 1) -> None:
        self.threads, self._smallest = threads, SMALLEST_SHARE
        self._helpers: list[_Helper] = []
        self._closed = Event()

    def for_rows(self, rows: int, entries: int) -> "ThreadPool":
        """The same threads, for the rows of a sparse matrix, which are more work than the entries of a vector."""
        other = copy(self)
        other._smallest = min(SMALLEST_SHARE, max(FEWEST_ROWS, 2 * SMALLEST_SHARE * rows // (entries + 1)))
        return other

    def shares(self, size: int) -> int:
        """The number of threads that work on a range of this size."""
        return max(1, min(self.threads, size // self._smallest))

    def cuts(self, size: int) -> list[int]:
        """Where the shares begin and end."""
        shares = self.shares(size)
        return [size * k // shares for k in range(shares + 1)]

    def run(self, kernel: Callable[..., Any], size: int, *arguments: Any) -> list[Any]:
        """Call `kernel(start, stop, *arguments)` for each share of `range(size)`. Return the results in order."""
        if (shares := self.shares(size)) == 1:
            return [kernel(0, size, *arguments)]
        cuts = self.cuts(size)
        if self._closed.is_set():
            return [kernel(*share, *arguments) for share in pairwise(cuts)]
        while len(self._helpers) < shares - 1:
            self._helpers.append(_Helper(len(self._helpers) + 1))
        helpers = self._helpers[: shares - 1]
        try:
            for k, helper in enumerate(helpers, 1):
                helper.give((kernel, cuts[k], cuts[k + 1], *arguments))
            return [kernel(0, cuts[1], *arguments), *[helper.outcome() for helper in helpers]]
        except BaseException:
            self.close()  # None may still write, or leave its outcome for the next kernel.
            raise

    def close(self) -> None:
        """End the threads. Any later work is done by the caller, in the same shares."""
        self._closed.set()
        while self._helpers:
            self._helpers.pop().dismiss()
