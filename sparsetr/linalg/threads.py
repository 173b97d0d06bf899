"""A thread pool that divides the entries of a vector, or the rows of a matrix, into one contiguous chunk a thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from itertools import pairwise
from queue import SimpleQueue
from threading import Event, Thread
from time import monotonic, thread_time
from typing import Any
from weakref import finalize

import numpy as np

from sparsetr.interrupts import interrupts_deferred
from sparsetr.kernels.hints import CAN_YIELD
from sparsetr.kernels.jit import SMALL
from sparsetr.kernels.waiting import spin_wait
from sparsetr.linalg.cores import Contention

# The fewest entries in a thread's chunk of a vector. Handing over a chunk costs about as much as a pass over so many.
SMALLEST_CHUNK = 25_000
# The fewest rows in a thread's chunk of a matrix, since Gauss-Seidel degrades to Jacobi's method between chunks.
FEWEST_ROWS = 2000
# Worker k spins k times this many extra turns before it takes a job. In that time the thread before it enters its
# kernel and releases the GIL. A thread that asked for the GIL sooner would be put to sleep.
STAGGER = 8
# The index of a worker's count of the jobs that it has been sent.
SUBMITTED = 0
# The index of its count of the jobs that it has finished.
FINISHED = 1
# The index of a count that nobody reads, for a caller of `spin_wait` that has nothing to announce.
UNREAD = 2


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return the function's result, and the processor's time that it took."""
    start = thread_time()
    return function(*arguments), thread_time() - start


class _Worker:
    """A thread that runs one kernel at a time.

    Jobs and results pass through queues, which alone ensure correctness. The counters only let either side spin until
    its queue has an item, and so avoid the cost of going to sleep and being woken.
    """

    def __init__(self, rank: int) -> None:
        self._jobs: SimpleQueue[tuple[Any, ...] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._counters = np.zeros(SMALL + 1, np.int64)  # So large that `spin_wait` is compiled, and drops the GIL.
        self._submitted = 0
        self._delay = rank * STAGGER
        self._thread = Thread(target=self._serve, name=f"sparsetr_{rank}", daemon=True)
        self._thread.start()

    def submit(self, job: tuple[Any, ...] | None) -> None:
        """Queue a job, which is a function followed by its arguments. None ends the thread."""
        self._jobs.put(job)
        self._submitted += 1
        self._counters[SUBMITTED] = self._submitted

    def outcome(self) -> Any:
        """Wait for the latest job, and return what `_timed` does or raise its exception."""
        if CAN_YIELD:
            spin_wait(self._counters, UNREAD, FINISHED, self._submitted, 0, 0)
        result, error = self._outcomes.get()
        if error is not None:
            raise error
        return result

    def stop(self) -> None:
        """Let the thread finish its jobs, and wait for it to end."""
        self.submit(None)
        self._thread.join()

    def _serve(self) -> None:
        done = 0
        outcome: tuple[Any, BaseException | None]
        while (job := self._jobs.get()) is not None:
            try:
                outcome = _timed(*job), None
            except BaseException as error:
                outcome = None, error
            del job  # Drop the references to its vectors, so that they can be recycled.
            self._outcomes.put(outcome)
            del outcome
            done += 1
            if CAN_YIELD:
                spin_wait(self._counters, FINISHED, SUBMITTED, done + 1, done, self._delay)


class ThreadPool:
    """Runs a kernel on chunks of a range. The chunks do not depend on timing, so results repeat bit for bit.

    A pool belongs to one solve and ends with it. No thread outlives a call of the solver or serves two calls, which
    makes the solver safe in threads and under fork.
    """

    def __init__(self, threads: int = 1) -> None:
        self.threads, self._smallest_chunk = threads, SMALLEST_CHUNK
        self._workers: list[_Worker] = []
        self._closed, self._contention = Event(), Contention()

    def for_rows(self, rows: int, entries: int) -> "ThreadPool":
        """Return a view of this pool with smaller chunks, for a sparse matrix of so many rows and entries."""
        other = copy(self)
        other._smallest_chunk = min(SMALLEST_CHUNK, max(FEWEST_ROWS, 2 * SMALLEST_CHUNK * rows // (entries + 1)))
        return other

    def chunk_count(self, size: int) -> int:
        """Return the number of chunks into which a range of this size is divided."""
        return max(1, min(self.threads, size // self._smallest_chunk))

    def chunk_bounds(self, size: int) -> list[int]:
        """Return the boundaries of the chunks, from 0 to `size`."""
        chunks = self.chunk_count(size)
        return [size * k // chunks for k in range(chunks + 1)]

    def run(self, kernel: Callable[..., Any], size: int, *arguments: Any) -> list[Any]:
        """Call `kernel(start, stop, *arguments)` for each chunk of `range(size)`, and return the results in order."""
        chunks = self.chunk_count(size)
        if chunks == 1:
            return [kernel(0, size, *arguments)]
        bounds = self.chunk_bounds(size)
        if self._closed.is_set() or self._contention.high:
            return [kernel(first, last, *arguments) for first, last in pairwise(bounds)]
        while len(self._workers) < chunks - 1:
            self._add_worker()
        workers, start = self._workers[: chunks - 1], monotonic()
        try:
            for k, worker in enumerate(workers, 1):
                worker.submit((kernel, bounds[k], bounds[k + 1], *arguments))
            outcomes = [_timed(kernel, 0, bounds[1], *arguments)] + [worker.outcome() for worker in workers]
        except BaseException:
            self.close()  # No worker may go on writing, or leave its result for the next call to pick up.
            raise
        self._contention.note(monotonic() - start, sum(seconds for _, seconds in outcomes))
        return [result for result, _ in outcomes]

    @contextmanager
    def reopened(self) -> Iterator[None]:
        """Let a pool that has been closed use threads again, until the block ends."""
        self._closed.clear()
        try:
            yield
        finally:
            self.close()

    def close(self) -> None:
        """End the threads. Any later work is done by the calling thread, in the same chunks."""
        self._closed.set()
        if self._workers:
            with interrupts_deferred():
                while self._workers:
                    self._workers.pop().stop()

    def _add_worker(self) -> None:
        with interrupts_deferred():  # A thread that has started and is not in the list would never be stopped.
            worker = _Worker(len(self._workers) + 1)
            self._workers.append(worker)
            # An interrupt may still come just as `close` is called. The thread then ends with the pool's last view.
            finalize(self._closed, worker.submit, None)
