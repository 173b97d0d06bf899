"""Reductions and error handling over the processes that hold the slices of a vector: one, or several under MPI."""

import pickle
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsetr.arrays import Vector

# A failed rank prints its error after waiting this many seconds for the others, which may be deadlocked.
LONG_WAIT = 30.0
# The start of the note on an exception that says which rank raised it.
ORIGIN = "Raised on MPI rank"


class Ranks:
    """A single process. Every reduction is the identity, and a failure is raised at once."""

    rank = 0
    count = 1

    def sum(self, values: Any) -> Any:
        """Return the sum over all ranks of a number or an array."""
        return values

    def max(self, values: Any) -> Any:
        """Return the maximum over all ranks of a number, or of each entry of a vector."""
        return values

    def gather(self, item: Any) -> list[Any]:
        """Return the list of all ranks' items, on every rank."""
        return [item]

    def fail(self, error: BaseException, mild: bool = False) -> None:
        """Have every rank raise `error`, no later than the next reduction.

        A `mild` one, such as a request to stop, gives way to any other rank's error.
        """
        raise error

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that contains no reduction. If it fails on one rank, all ranks raise the error at its end."""
        try:
            yield
        except BaseException as error:
            self.fail(error)
        self.sum(0.0)


class MpiRanks(Ranks):
    """The ranks of a communicator.

    A rank that fails keeps its error and goes on to the next reduction, which carries a flag for it. So all
    ranks stop at the same place, and agreeing costs no message of its own.
    """

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(f"comm: expected an mpi4py communicator such as MPI.COMM_WORLD, got {comm!r}")
        self._comm, self._sum, self._max = comm, MPI.SUM, MPI.MAX
        self._error: BaseException | None = None
        self._mild = False
        self.rank, self.count = comm.Get_rank(), comm.Get_size()

    def sum(self, values: Any) -> Any:
        total = self._reduce(np.ravel(values), self._sum)
        return total.reshape(np.shape(values)) if np.ndim(values) else total[0]

    def max(self, values: Any) -> Any:
        # MPI leaves the maximum of a NaN undefined, and ranks must not disagree.
        most = self._reduce(np.ravel(np.where(np.isnan(values), np.inf, values)), self._max)
        return most if np.ndim(values) else most[0]

    def gather(self, item: Any) -> list[Any]:
        self.sum(0.0)
        return self._comm.allgather(item)

    def fail(self, error: BaseException, mild: bool = False) -> None:
        if self._error is None or (self._mild and not mild):
            self._error, self._mild = error, mild

    def _reduce(self, values: Vector, operation: Any) -> Vector:
        """Do an Allreduce with one extra entry, which flags a failure. If any rank has failed, all raise its error."""
        message, answer = np.empty(values.size + 1), np.empty(values.size + 1)
        message[:-1], message[-1] = values, self._error is not None
        if self._error is None:
            self._comm.Allreduce(message, answer, operation)
        else:
            with _announced_if_stuck(self._error, self.rank):
                self._comm.Allreduce(message, answer, operation)
        if answer[-1]:
            self._raise_everywhere()
        return answer[:-1]

    def _raise_everywhere(self) -> None:
        """Raise the error of the lowest failed rank, mild errors last. The other ranks raise a copy of it."""
        own, self._error = self._error, None
        reports = self._comm.allgather(None if own is None else (self._mild, self.rank, _portable(own)))
        _, rank, copy = min(report for report in reports if report is not None)
        error = own if own is not None and rank == self.rank else copy
        if not any(note.startswith(ORIGIN) for note in getattr(error, "__notes__", ())):
            error.add_note(f"{ORIGIN} {rank}.")
        raise error


@contextmanager
def _announced_if_stuck(error: BaseException, rank: int) -> Iterator[None]:
    """Print `error` if the block lasts longer than `LONG_WAIT`.

    A callback that fails before one of its own collective calls leaves the other ranks waiting in that call. They never
    reach the next reduction, so the error would otherwise never be seen.
    """
    text = (
        f"sparsetr: MPI rank {rank} has failed, and has waited {LONG_WAIT:g} s for the other ranks. They may "
        "be inside a collective call that the failing callback did not reach.\n"
    )
    timer = threading.Timer(LONG_WAIT, sys.stderr.write, [text + "".join(traceback.format_exception(error))])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _portable(error: BaseException) -> BaseException:
    """Return a copy of `error` if it can be pickled, or else its nearest built-in base class with the same text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        text = f"{type(error).__name__}: {error}"
        try:
            return kind(text)
        except TypeError:
            return RuntimeError(text)


def ranks_of(comm: Any) -> Ranks:
    """Return the ranks of an mpi4py communicator, or a single process for None."""
    return Ranks() if comm is None else MpiRanks(comm)
