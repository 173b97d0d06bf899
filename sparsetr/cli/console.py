"""The standard streams: who may write where, and what happens when the reader has gone."""

import ctypes
import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

STDOUT, STDERR = 1, 2


def _obeys_escapes() -> bool:
    """Return whether a terminal can erase a line. The old console of Windows would print the request instead."""
    if sys.platform == "win32" and not {"WT_SESSION", "TERM", "TERM_PROGRAM"} & os.environ.keys():
        return False
    return os.environ.get("TERM") != "dumb"


class Channel:
    """A text stream that never raises, so that a lost reader cannot cost a solve its result."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.failure: OSError | None = None
        self.is_terminal = stream is not None and stream.isatty() and _obeys_escapes()

    def write(self, text: str) -> None:
        """Write `text` at once, with escapes for what the stream cannot encode."""
        if self._stream is None or self.failure:
            return
        encoding = self._stream.encoding or "utf-8"
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except OSError as error:
            self.failure = error
            # What is left in the buffer would fail again, and noisily, when Python exits.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def line(self, text: str = "") -> None:
        """Write `text` and end the line."""
        self.write(text + "\n")


class Console:
    """Where a command writes: its answer to `out`, errors to `err`, and progress to `progress`."""

    def __init__(self, out: TextIO | None, as_json: bool) -> None:
        self.as_json = as_json
        self.out = Channel(out)
        self.err = Channel(sys.stderr)
        self.progress = self.err if as_json else self.out

    def answer(self, record: dict[str, Any], text: str) -> None:
        """Give the command's answer, as `record` in JSON or else as `text`."""
        if self.as_json:
            self.out.line(json.dumps(_jsonable(record), allow_nan=False))
        elif text:
            self.out.line(text)

    def complain(self, kind: str, message: str) -> None:
        """Write an error or a warning, as one line."""
        erase = "\r\x1b[K" if self.err.is_terminal else ""
        self.err.line(f"{erase}sparsetr: {kind}: {' '.join(message.split())}")


@contextmanager
def open_console(*, as_json: bool, until_exit: bool) -> Iterator[Console]:
    """Yield the console. With `as_json`, whatever else is printed goes to standard error.

    The file descriptor itself is diverted, which catches compiled code and child processes too. Fortran's
    buffers and `atexit` hooks write as the process ends, so `until_exit` leaves the diversion in place.
    """
    original = sys.stdout
    if not as_json or original is None or sys.stderr is None:
        yield Console(original, as_json)
        return
    original.flush()
    with open(os.dup(STDOUT), "w") as private:
        os.dup2(STDERR, STDOUT)
        sys.stdout = sys.stderr
        try:
            yield Console(private if original is sys.__stdout__ else original, as_json)
        finally:
            if not until_exit:
                original.flush()
                with suppress(OSError, TypeError, AttributeError):
                    ctypes.CDLL(None).fflush(None)
                os.dup2(private.fileno(), STDOUT)
                sys.stdout = original


def _jsonable(value: Any) -> Any:
    """Return `value` in JSON's types. JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if value is None or isinstance(value, str | int | float) else repr(value)
