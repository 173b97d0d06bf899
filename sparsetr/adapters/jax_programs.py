"""The compiled programs that a workspace keeps for the JAX adapter.

Every solve traces the user's functions again, since they may have changed in place. Tracing is quick beside compiling.
A program is used again if the trace has the same operations and constants as the one that it was compiled from.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Programs:
    """Those of one solve. Each is listed under its purpose and the digest of its trace, with the `sources` of that."""

    entries: dict[tuple[str, bytes], tuple[list[Any], Any]] = field(default_factory=dict)

    def program(self, last: "Programs", purpose: str, jaxpr: Any, sources: list[Any], build: Callable[[], Any]) -> Any:
        """Return the `last` solve's program for this trace, or else a new one, and add it to these.

        A trace does not show what a callback to Python does. If it has one, the objects that were traced, which are
        its `sources`, must be the same too.
        """
        parts = list(_outline(jaxpr))
        key = purpose, hashlib.sha256("\n".join(parts).encode()).digest()
        sources = sources if any(part.endswith("callback") for part in parts) else []
        known = last.entries.get(key)
        if known is None or len(known[0]) != len(sources) or not all(map(_is_same, known[0], sources)):
            known = sources, build()
        self.entries[key] = known
        return known[1]

    def absorb(self, other: "Programs | None", most: int) -> None:
        """Add the other's programs as the newest, and drop the oldest beyond so many."""
        for key, entry in list(other.entries.items() if other else ()):
            self.entries.pop(key, None)
            self.entries[key] = entry
        for key in list(self.entries)[:-most]:
            self.entries.pop(key, None)


def separated(traced: Any) -> tuple[Any, list[Any]]:
    """Return the operations of a trace, and the arrays that it closes over, with copies of those from NumPy.

    JAX 0.12 keeps those arrays in the operations too. It also converts a NumPy array only once while the result is
    alive, so to hold on to that result would hide a later change in place.
    """
    jaxpr, constants = traced.jaxpr, traced.consts
    if hasattr(jaxpr, "with_consts"):
        jaxpr = jaxpr.with_consts([None] * len(constants))
    return jaxpr, [np.array(each) if isinstance(each, np.ndarray) and each.ndim else each for each in constants]


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (isinstance(a, int | float | str) and type(a) is type(b) and a == b)


def _outline(jaxpr: Any) -> Iterator[str]:
    """Yield the inputs, the equations and the outputs, with the variables numbered as they appear."""
    numbers: dict[Any, int] = {}

    def described(variables: list[Any]) -> str:
        names = (_digest(v.val) if hasattr(v, "val") else numbers.setdefault(v, len(numbers)) for v in variables)
        return " ".join(f"{name}:{v.aval!r}" for name, v in zip(names, variables, strict=True))

    yield from map(described, (jaxpr.constvars, jaxpr.invars))
    for equation in jaxpr.eqns:
        yield from (equation.primitive.name, described(equation.invars), described(equation.outvars))
        yield from _parameter(sorted(equation.params.items()))
    yield described(jaxpr.outvars)


def _parameter(value: Any) -> Iterator[str]:
    if isinstance(value, tuple | list):
        for part in value:
            yield from _parameter(part)
    elif hasattr(value, "eqns"):
        yield from map(_digest, getattr(value, "consts", ()))
        yield from _outline(getattr(value, "jaxpr", value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield _digest(value)
    else:  # A function is made anew by each trace, at another address.
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value)) + ","


def _digest(value: Any) -> str:
    try:
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    except TypeError:  # A random key refuses to become an array, but shows its bits.
        return repr(value)
