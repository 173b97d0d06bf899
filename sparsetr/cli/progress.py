"""A line for each iteration and, on a terminal, a running clock below them."""

import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from scipy.optimize import OptimizeResult

from sparsetr.cli.console import Channel

HEADING = f"{'iter':>5} {'f':>20} {'optimality':>10} {'radius':>9} {'cg':>6} {'evals':>6} {'seconds':>8}"
ERASE_LINE = "\r\x1b[K"
SPINNER = "|/-\\"
TICK = 0.2  # Seconds between redraws: quick enough to look alive, and no load beside the solver.


class Progress:
    """Shows a solve on `channel`, or nothing if that is None."""

    def __init__(self, channel: Channel | None) -> None:
        self._channel = channel
        self._lock = threading.Lock()
        self._status_shown = False
        self._activity = "setting up"
        self._started = time.perf_counter()
        self._rows = 0

    @property
    def seconds(self) -> float:
        """The time since `begin`."""
        return time.perf_counter() - self._started

    @contextmanager
    def clock(self, wanted: bool) -> Iterator[None]:
        """Keep a status line running inside the block, if `wanted` and on a terminal."""
        if not (wanted and self._channel and self._channel.is_terminal):
            yield
            return
        done = threading.Event()
        thread = threading.Thread(target=self._tick, args=(self._channel, done), daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            self._channel.write(ERASE_LINE)

    def begin(self, title: str) -> None:
        """Announce the solve, and start its time."""
        self._started = time.perf_counter()
        self._activity = "starting"
        self.say(title)

    def show(self, state: OptimizeResult) -> None:
        """Print the iteration that has just ended."""
        if self._rows == 0:
            self.say(HEADING)
        self._rows += 1
        self._activity = f"iteration {state.nit + 1}"
        self.say(
            f"{state.nit:5d} {state.fun:20.12e} {state.optimality:10.2e} {state.radius:9.2e} "
            f"{state.cg_niter:6d} {state.nfev:6d} {self.seconds:8.2f}{'' if state.accepted else ' rejected'}"
        )

    def say(self, text: str) -> None:
        """Print a line above the clock."""
        if self._channel is not None:
            with self._lock:
                self._channel.line(ERASE_LINE * self._status_shown + text)
                self._status_shown = False

    def _tick(self, channel: Channel, done: threading.Event) -> None:
        while not done.wait(TICK):
            seconds = self.seconds
            status = f"{SPINNER[int(seconds / TICK) % len(SPINNER)]} {self._activity}, {seconds:.0f} s"
            with self._lock:
                # A line that wrapped could not be erased.
                channel.write(ERASE_LINE + status[: shutil.get_terminal_size().columns - 1])
                self._status_shown = True
