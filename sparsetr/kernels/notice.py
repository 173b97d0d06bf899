"""Telling the user that the wait is for the compiler."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

COMPILING = "Compiling the solver's loops, which takes some seconds. Later runs reuse them."


class _Herald(event.Listener):  # type: ignore[misc]
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._due = say, True

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if self._due and module.startswith("sparsetr."):  # The user's own functions may be compiled too.
            self._due = False
            self._say(COMPILING)

    def on_end(self, compilation: event.Event) -> None:
        pass


@contextmanager
def announcing(say: Callable[[str], None]) -> Iterator[None]:
    """Inside the block, call `say` as soon as a kernel has to be compiled, and only that once."""
    with event.install_listener("numba:compile", _Herald(say)):
        yield
