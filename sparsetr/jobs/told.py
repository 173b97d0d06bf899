"""The arguments of `minimize` for a simulation whose results are told, and the checks of those results."""

from collections import Counter
from collections.abc import Callable, Iterable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse import issparse

from sparsetr.arrays import Vector
from sparsetr.errors import EvaluationError
from sparsetr.inputs.matrices import as_rows
from sparsetr.inputs.vectors import as_vector, real_array
from sparsetr.jobs.handoff import Handoff
from sparsetr.jobs.record import Record, Simulation, digest


class Callbacks:
    """Each looks its x up in the record, and waits for a simulation if that is missing. The solver's thread runs them.

    A failure may be chance. So if the solver comes back to a point that has failed, that is asked for again.
    """

    def __init__(self, record: Record, handoff: Handoff, shape: tuple[int, ...], expected: "Expected") -> None:
        self._record, self._handoff, self._shape, self._expected = record, handoff, shape, expected
        self._failures: Counter[str] = Counter()  # Of each point, since the last checkpoint.

    def at(self, x: Vector) -> Simulation:
        self._fetch([x])
        simulation = self._record.get(self._key(x))
        if simulation is None or np.isnan(simulation.f):
            self._failures[digest(x)] += 1
            raise EvaluationError("a failed simulation")
        self._expected.note_rows(simulation.constr)
        return simulation

    def fun(self, x: Vector) -> Any:
        simulation = self.at(x)
        return simulation.f if simulation.g is None else (simulation.f, simulation.g.reshape(np.shape(x)))

    def map(self, function: Callable[[Vector], Any], points: Iterable[Vector]) -> list[Any]:
        """Ask for all the points of a difference gradient together."""
        self._fetch(batch := list(points))
        return [function(x) for x in batch]

    def after_iteration(self, listen: Callable[[OptimizeResult], None] | None) -> Callable[..., None]:
        def callback(intermediate_result: OptimizeResult) -> None:
            self._handoff.check()
            if intermediate_result.accepted:
                self._record.note_accepted_step()
                self._failures.clear()
            self._record.forget_old()
            if listen is not None:
                listen(intermediate_result)

        return callback

    def _key(self, x: Vector) -> str:
        key = digest(x)
        return f"{key}-{self._failures[key]}" if key in self._failures else key

    def _fetch(self, points: list[Vector]) -> None:
        missing = {key: x for x in points if self._record.get(key := self._key(x)) is None}
        if missing:
            self._handoff.request({key: np.reshape(x, self._shape).copy() for key, x in missing.items()})


class Expected:
    """What a `tell` must hold, for n variables. The constraints without a `fun` are told, end to end.

    `rows` has the number of rows of each of those. It is None for a lone one whose limits do not show it.
    """

    def __init__(self, n: int, gradient: bool, constraints: Any) -> None:
        self._n, self._gradient, self._listed = n, gradient, isinstance(constraints, list | tuple)
        self._constraints = list(constraints) if self._listed else [] if constraints is None else [constraints]
        self.rows: list[int | None] = [np.broadcast(c.lb, c.ub).size for c in self._constraints if _is_told(c)]
        if self.rows == [1]:
            self.rows = [None]

    def constraints(self, callbacks: Callbacks) -> Any:
        """Return the argument `constraints`, with functions for those that are told."""
        start, given, sizes = 0, [], iter(self.rows)
        for constraint in self._constraints:
            if _is_told(constraint):
                size = next(sizes)
                rows, constraint = slice(start, size and start + size), copy(constraint)
                constraint.fun = partial(_part, callbacks, "constr", rows)
                if self._gradient:
                    constraint.jac = partial(_part, callbacks, "constr_jac", rows)
                start += size or 0
            given.append(constraint)
        return given if self._listed else next(iter(given), None)

    def digest(self) -> str:
        """Return a digest of the limits of the constraints, and of the matrices of the linear ones."""
        parts = [[len(self._constraints)]]
        for each in self._constraints:
            if isinstance(each, LinearConstraint | NonlinearConstraint):
                parts += [each.lb, each.ub]
            if isinstance(each, LinearConstraint) and (issparse(each.A) or isinstance(each.A, np.ndarray)):
                entries = each.A.tocoo() if issparse(each.A) else None
                parts += [each.A] if entries is None else [entries.row, entries.col, entries.data]
        return digest(*parts)

    def read(self, f: Any, g: Any = None, constr: Any = None, constr_jac: Any = None) -> Simulation:
        """Return the checked results of one simulation. It has failed if f is None, or any of them is not finite."""
        if f is None:
            return Simulation(np.nan)
        if (value := real_array(f, "tell: f")).size != 1:
            raise ValueError(f"tell: f must be one number for each point that was asked for, not {value.size}")
        if not np.isfinite(value.item()):
            return Simulation(np.nan)
        told = bool(self.rows)
        needs = {
            "g": (g, self._gradient),
            "constr": (constr, told),
            "constr_jac": (constr_jac, told and self._gradient),
        }
        for name, (given, needed) in needs.items():
            if needed != (given is not None):
                cause = (
                    "no constraint has None as its fun" if name != "g" and not told else "the optimizer has jac=False"
                )
                hint = ". For values alone, make the optimizer with jac=False" * (name == "g")
                raise ValueError(
                    f"tell: {name} is missing{hint}" if needed else f"tell: {name} has no use, since {cause}"
                )
        if g is not None:
            g = as_vector(real_array(g, "tell: g").ravel(), "tell: g", self._n)
        if constr is not None:
            constr = as_vector(constr, "tell: constr", None if None in self.rows else sum(filter(None, self.rows)))
        if constr_jac is not None:
            dense = real_array(constr_jac, "tell: constr_jac")
            flat = dense.reshape(len(dense), -1) if dense.ndim > 2 else dense
            constr_jac = as_rows(flat, "tell: constr_jac", constr.size, self._n)
        parts = g, constr, constr_jac
        finite = all(part is None or np.isfinite(part).all() for part in parts)
        return Simulation(value.item(), *parts) if finite else Simulation(np.nan)

    def note_rows(self, constr: Vector | None) -> None:
        """Hold later results to the number of rows in this one."""
        if constr is not None and None in self.rows:
            self.rows = [constr.size]


def _is_told(constraint: Any) -> bool:
    return isinstance(constraint, NonlinearConstraint) and constraint.fun is None


def _part(callbacks: Callbacks, field: str, rows: slice, x: Vector) -> Vector:
    return getattr(callbacks.at(x), field)[rows]
