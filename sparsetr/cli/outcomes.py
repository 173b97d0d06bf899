"""The ways a command can end: exit codes, signals, and an exception as one line."""

import os
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

SIGNAL_OFFSET = 128  # Shells report a process that signal n ended as 128 + n.


class ExitCode(IntEnum):
    """The command's exit codes, apart from those of signals."""

    OK = 0
    UNSUCCESSFUL = 1
    BAD_INPUT = 2
    FAILED = 3
    FINISHED = 4  # For `step`, whose 0 says that there is more to simulate.
    CLOSED_PIPE = SIGNAL_OFFSET + 13


@dataclass
class Outcome:
    """How a command ended: its exit code, its answer in both forms, and the error if there was one."""

    code: int
    record: dict[str, Any] = field(default_factory=dict)
    text: str = ""
    error: BaseException | None = None


class Signals:
    """Turns Ctrl-C, and the SIGTERM of a batch system, into `KeyboardInterrupt`, and remembers it.

    The memory matters because the exception can be lost: a model's bare ``except`` swallows it, and compiled
    code may replace it with another.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._held = False
        self._process = os.getpid()

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Handle the signals inside the block, except any that the parent process chose to ignore."""
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {
            number: signal.signal(number, self._handle)
            for number in numbers
            if signal.getsignal(number) not in (signal.SIG_IGN, None)
        }
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Let the block finish whatever arrives, so that a second Ctrl-C does not spoil the saving."""
        self._held = True
        try:
            yield
        finally:
            self._held = False

    def _handle(self, number: int, frame: Any) -> None:
        if os.getpid() != self._process and number == signal.SIGTERM:
            # A model's forked workers inherit this handler, and their pool ends them with SIGTERM.
            os._exit(SIGNAL_OFFSET + number)
        if not self._held:
            self.received = number
            raise KeyboardInterrupt


def exit_code(error: BaseException, signals: Signals, model: str | None, *, under_way: bool = False) -> int:
    """Return the exit code for `error`. What goes wrong before the solve is `under_way` is the input's fault."""
    if signals.received or isinstance(error, KeyboardInterrupt):
        return SIGNAL_OFFSET + (signals.received or signal.SIGINT)
    if isinstance(error, BrokenPipeError) and not _model_frames(error, model):
        return ExitCode.CLOSED_PIPE
    expected = isinstance(error, ValueError | TypeError | SyntaxError | MemoryError) or _model_frames(error, model)
    return ExitCode.BAD_INPUT if expected and not under_way else ExitCode.FAILED


def one_line(error: BaseException, model: str | None) -> str:
    """Say what went wrong, and where in the file `model` if it happened there."""
    kind = type(error).__name__
    cause = f"{kind}: {error}" if str(error) else kind
    if isinstance(error, SystemExit):
        cause = f"the model called sys.exit({error.code!r})"
    elif isinstance(error, MemoryError):
        cause = f"not enough memory for a problem of this size. {error}"
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return f"{_short(error.filename)}, line {error.lineno}: {kind}: {error.msg}"
    if frames := _model_frames(error, model):
        frame = frames[-1]
        function = "" if frame.name == "<module>" else f", in {frame.name}"
        return f"{_short(frame.filename)}, line {frame.lineno}{function}: {cause}"
    if isinstance(error, OSError) and error.strerror and error.filename is None:
        return error.strerror
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    return cause if isinstance(error, MemoryError) else f"{cause} (--traceback shows where)"


def _model_frames(error: BaseException, model: str | None) -> list[traceback.FrameSummary]:
    return [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == model]


def _short(path: str) -> str:
    return path.removeprefix(os.getcwd() + os.sep)
