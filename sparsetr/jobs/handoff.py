"""Reverse communication: a solver runs in a thread of its own, and waits there whenever it needs simulations."""

from collections.abc import Callable
from contextvars import copy_context
from threading import Condition, Thread, current_thread
from typing import Any

from sparsetr.arrays import Vector
from sparsetr.interrupts import interrupts_deferred


class Abandoned(BaseException):
    """Unwinds a solver whose simulations will never come."""


class Handoff:
    """The solver's thread and its owner take turns, so only one of them ever runs.

    Attributes
    ----------
    wanted
        The points that the solver is waiting for, by their keys in the record.
    finished, result, error
        Whether it has ended, and what it has returned or raised. One that is abandoned leaves its result so far.
    """

    def __init__(self) -> None:
        self._turn, self._solver_runs, self._abandoned = Condition(), False, False
        self._thread: Thread | None = None
        self.wanted: dict[str, Vector] = {}
        self.finished = False
        self.result: Any = None
        self.error: BaseException | None = None

    def start(self, solve: Callable[[], Any]) -> None:
        """Start the solver, with the caller's floating-point settings."""
        self._solver_runs = True
        thread = Thread(target=copy_context().run, args=(self._run, solve), name="sparsetr_optimizer", daemon=True)
        with interrupts_deferred():  # `close` must know of the thread if it has started, and only then.
            thread.start()
            self._thread = thread

    def wait(self) -> None:
        """Return once the solver wants points or has ended. An interrupt of the wait does it no harm."""
        with self._turn:
            while self._solver_runs:
                self._turn.wait(0.1)  # On Windows, only a wait that ends lets Ctrl-C through.

    def resume(self) -> None:
        with self._turn:
            self._solver_runs = True
            self._turn.notify_all()

    def request(self, points: dict[str, Vector]) -> None:
        """Wait, in the solver's thread, until the owner has supplied these points."""
        with self._turn:
            self.wanted, self._solver_runs = points, False
            self._turn.notify_all()
            self._turn.wait_for(lambda: self._solver_runs or self._abandoned)
            self.wanted = {}
        self.check()

    def check(self) -> None:
        if self._abandoned:
            raise Abandoned

    def close(self) -> None:
        """End the thread. A garbage collection may call this from any thread, that one too."""
        with self._turn:
            self._abandoned = True
            self._turn.notify_all()
        if self._thread is not None and self._thread is not current_thread():
            self._thread.join()

    def _run(self, solve: Callable[[], Any]) -> None:
        try:
            self.result = solve()
        except Abandoned as abandoned:
            self.result = getattr(abandoned, "sparsetr_result", None)
        except BaseException as error:
            self.error = error
        with self._turn:
            self.finished, self._solver_runs = True, False
            self._turn.notify_all()
