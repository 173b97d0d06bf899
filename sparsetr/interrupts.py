"""Putting off Ctrl-C during work that would lose it, or that it would leave half done."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Run Python's signal handlers, such as the one that raises `KeyboardInterrupt`, only once the block has ended."""
    if threading.current_thread() is not threading.main_thread():  # No other thread runs handlers.
        yield
        return
    handlers = {number: handler for number in signal.Signals if callable(handler := signal.getsignal(number))}
    received: dict[int, FrameType | None] = {}

    def deliver() -> None:
        with ExitStack() as calls:  # Each is called, even if another raises.
            for number, frame in received.items():
                calls.callback(handlers[signal.Signals(number)], number, frame)

    with ExitStack() as afterwards:
        afterwards.callback(deliver)
        for number, handler in handlers.items():
            afterwards.callback(signal.signal, number, handler)
            signal.signal(number, received.setdefault)
        yield
