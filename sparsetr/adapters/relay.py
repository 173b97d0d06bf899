"""Handing results to the user in the terms of their library."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from sparsetr.arrays import Vector
from sparsetr.runs.reporting import listener

VECTOR_FIELDS = ("x", "jac", "active_mask", "multipliers")


def relayed(result: OptimizeResult, convert: Callable[[Vector], Any]) -> OptimizeResult:
    """`result`, with each of its vectors converted in place."""
    result.update({name: convert(result[name]) for name in VECTOR_FIELDS if name in result})
    return result


def relaying(callback: Any, convert: Callable[[Vector], Any], comm: Any) -> Any:
    """The user's callback in any of its forms, with converted vectors.

    Converting is collective, so a rank that has no callback takes part if another has one.
    """
    wanted = callback is not None if comm is None else comm.allreduce(callback is not None)
    if not wanted or not (callback is None or callable(callback)):
        return callback
    listen = (lambda result: None) if callback is None else listener(callback)
    return lambda intermediate_result: listen(relayed(intermediate_result, convert))


def refuse_supplied(options: dict[str, Any], names: tuple[str, ...], source: str) -> None:
    """Refuse the arguments of `sparsetr.minimize` that the adapter takes from `source`."""
    for name in names:
        if name in options:
            raise TypeError(f"{name}: the adapter takes it from {source}, so leave it out")
