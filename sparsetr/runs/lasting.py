"""The two parts of a checkpoint.

The lasting part is small and documented. Its names are fixed, and every later release reads all of it.
The cache holds the rest of the state under its private field names, and lets a run resume bit for bit.
A release whose state has another layout ignores the cache and rebuilds it, so renaming a field needs no new format.
"""

import zlib
from dataclasses import is_dataclass, replace
from functools import cache
from typing import Any, get_args, get_type_hints

import numpy as np

from sparsetr.arrays import Arrays, Indices
from sparsetr.quasi_newton.memory import CurvatureMemory
from sparsetr.runs.records import flattened
from sparsetr.trust_region.state import State

CACHE = "cache."
# The lasting entries that are fields of the state, each with the path of its field.
FIELDS = {
    "counts.nfev": "counts.nfev",
    "counts.njev": "counts.njev",
    "counts.nhev": "counts.nhev",
    "counts.cg_niter": "statistics.iterations",
    "subproblem": "statistics.method",
    "preconditioner": "statistics.preconditioner",
    "ending": "ending",
    "radius": "radius",
    "total_decrease": "total_decrease",
    "least_fun": "least_f",
    "typical.size": "typical.size",
    "typical.path_length": "typical.path_length",
    "scaling.weights": "persistent.scaling.weights",
    "scaling.hessian_norm": "persistent.scaling.hessian_norm",
    "noise.fun": "noise.measured",
    "noise.at": "noise.measured_at",
    "noise.jac": "noise.gradient",
    "pairs.rows": "persistent.memory.store.rows",
    "pairs.diagonal": "persistent.memory.initial",
    "pairs.scaled": "persistent.memory.scaled",
    "pairs.entropy": "persistent.structure.entropy",
    "pairs.without_hess_approx": "persistent.structure.has_sparse_part",
    "quasi_newton.active": "quasi_newton.active",
    "quasi_newton.steps": "quasi_newton.steps",
}
# Those with a last axis of one entry for each free variable. A file has these in the user's order.
BY_VARIABLE: tuple[str, ...] = ("typical.size", "typical.path_length", "scaling.weights")
BY_VARIABLE += ("pairs.rows", "pairs.diagonal", "pairs.scaled", "pairs.entropy")


def split(state: State, order: Indices | None = None) -> Arrays:
    """Return the lasting entries and the cache for all of the state but its point and history. No array is in both.

    `order` is that of the run's variables, if it has renumbered them. The cache serves only a run with the same.
    """
    kind: Any = type(state)
    fields = _fields(state)
    lasting = {name: fields.pop(path) for name, path in FIELDS.items() if path in fields}
    lasting = permuted(lasting, None if order is None else np.argsort(order))
    return lasting | {CACHE + path: value for path, value in fields.items()} | {"layout": _stamp(kind, order)}


def permuted(arrays: Arrays, order: Indices | None) -> Arrays:
    """Return the entries, with the variables of the lasting ones in this order."""
    if order is None:
        return arrays
    names = [name for name in BY_VARIABLE if np.shape(arrays.get(name, 0.0))[-1:] == order.shape]
    return arrays | {name: arrays[name].take(order, axis=-1) for name in names}


def has_cache_for(kind: Any, arrays: Arrays, order: Indices | None = None) -> bool:
    """Return whether the checkpoint's cache was written for the layout that the state class `kind` has now."""
    return "layout" in arrays and arrays["layout"] == _stamp(kind, order)


def joined(arrays: Arrays) -> Arrays:
    """Return the fields of the state, from the lasting entries and the cache."""
    cached = {name.removeprefix(CACHE): value for name, value in arrays.items() if name.startswith(CACHE)}
    return cached | _lasting_fields(arrays)


def rebuilt(arrays: Arrays, blank: State) -> Arrays:
    """Return the fields of the state, from the lasting entries and a `blank` state in the place of the cache."""
    if "pairs.rows" in arrays:
        count = len(arrays["pairs.rows"]) // 2
        memory = CurvatureMemory.empty(arrays["scaling.weights"], count)
        store = replace(memory.store, slots=np.arange(count), rows=arrays["pairs.rows"])
        memory = replace(memory, store=store, needed=count > 0, stepped=bool(arrays["quasi_newton.steps"]))
        blank = replace(blank, persistent=replace(blank.persistent, memory=memory))
    return _fields(blank) | _lasting_fields(arrays)


@cache
def layout(kind: Any) -> int:
    """Return a checksum of the names and the nesting of a record's fields."""
    if is_dataclass(kind) or hasattr(kind, "_fields"):
        parts = [f"{name}:{layout(hint)}" for name, hint in get_type_hints(kind).items()]
    else:  # Only the records within a list or a union count. The names of NumPy's types vary between its releases.
        parts = [str(code) for code in map(layout, get_args(kind)) if code]
    return zlib.crc32(" ".join(parts).encode())


def _stamp(kind: Any, order: Indices | None) -> int:
    return layout(kind) if order is None else zlib.crc32(order.astype(np.int64).data, layout(kind))


def _fields(state: State) -> Arrays:
    return flattened(replace(state, point=None, history=None))  # type: ignore[arg-type]


def _lasting_fields(arrays: Arrays) -> Arrays:
    return {path: arrays[name] for name, path in FIELDS.items() if name in arrays}
