"""Handing results to the user in the terms of their library."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from scipy.optimize import OptimizeResult

from sparsetr.runs.reporting import listener

Dress = Callable[[OptimizeResult], OptimizeResult]  # Puts a result into the library's terms, in place.


def relaying(options: dict[str, Any], dress: Dress, comm: Any = None) -> dict[str, Any]:
    """Return the options, with a `callback` of any form wrapped so that it gets `dress(result)`.

    Dressing is collective, so a rank that has no callback takes part if another has one.
    """
    options = dict(options)
    callback = options.pop("callback", None)
    if not (callback is not None if comm is None else comm.allreduce(callback is not None)):
        return options
    if not (callback is None or callable(callback)):  # For `minimize` to refuse.
        return options | {"callback": callback}
    listen = (lambda result: None) if callback is None else listener(callback)
    return options | {"callback": lambda intermediate_result: listen(dress(intermediate_result))}


@contextmanager
def dressing_interrupted(dress: Callable[[OptimizeResult], Any]) -> Iterator[None]:
    """Dress the result that an exception carries out of a run."""
    try:
        yield
    except BaseException as error:
        if hasattr(error, "sparsetr_result"):
            try:
                dress(error.sparsetr_result)
            except Exception as second:
                error.add_note(f"The model could not be left at the best point: {second!r}")
        raise


def refuse_supplied(options: dict[str, Any], names: tuple[str, ...], source: str) -> None:
    """Refuse the arguments of `sparsetr.minimize` that the adapter takes from `source`."""
    for name in names:
        if options.pop(name, None) is not None:
            raise TypeError(f"{name}: the adapter takes it from {source}. Leave it out, or use sparsetr.minimize")
