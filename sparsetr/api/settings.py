"""The arguments of `minimize`, checked before any of the user's functions is called."""

import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetr.api.curvature import is_operator
from sparsetr.api.matrices import as_matrix, metric_weights, symmetric_matrix
from sparsetr.api.objective import gradient_function
from sparsetr.api.vectors import as_bounds, as_vector, positive_vector, require_finite
from sparsetr.files import check_writable
from sparsetr.linalg.box import Box
from sparsetr.linalg.ranks import Ranks
from sparsetr.linalg.team import default_threads
from sparsetr.preconditioners import choice
from sparsetr.steps import planner

# The last Newton step is taken after it has met this, so the error is usually far smaller.
DEFAULT_TOL = 1e-8
# As for L-BFGS-B, whose iteration counts a run from gradients alone resembles.
DEFAULT_MAXITER = 15_000
# The exact step holds a few dense matrices, of 200 MB each at this size.
LARGEST_DENSE = 5000


@dataclass
class Settings:
    """`minimize` documents each field. `check` turns them into the forms that the solver takes."""

    fun: Any
    x0: Any
    args: Any
    jac: Any
    hess: Any
    hessp: Any
    hess_sparsity: Any
    hess_approx: Any
    bounds: Any
    constraints: Any
    subproblem: Any
    preconditioner: Any
    memory: Any
    metric: Any
    x_scale: Any
    tol: Any
    gtol: Any
    maxiter: Any
    maxfev: Any
    max_time: Any
    callback: Any
    stateful: Any
    checkpoint: Any
    resume: Any
    threads: Any
    verbose: Any
    initial_radius: Any

    def check(self, ranks: Ranks) -> None:
        if self.constraints is not None and not (isinstance(self.constraints, tuple | list) and not self.constraints):
            raise ValueError(
                "constraints: sparsetr handles bounds alone. For other constraints try SciPy's trust-constr"
            )
        self.fun, self.jac = gradient_function(self.fun, self.jac)
        self.args = self.args if isinstance(self.args, tuple) else (self.args,)
        self._check_numbers(ranks)
        self._check_curvature(ranks)
        self._check_files()
        self.x0 = require_finite(as_vector(self.x0, "x0"), "x0")
        n = self.x0.size
        self.bounds = Box.inside(*as_bounds(self.bounds, n))
        self.metric = metric_weights(self.metric, n)
        self.x_scale = positive_vector(self.x_scale, "x_scale", n)
        if self.hess_sparsity is not None:
            self.hess_sparsity = as_matrix(self.hess_sparsity, "hess_sparsity", n)
        if is_operator(self.hess_approx):
            raise TypeError("hess_approx: expected a matrix or a function that gives one, not a LinearOperator")
        if self.hess_approx is not None and not callable(self.hess_approx):
            self.hess_approx = symmetric_matrix(self.hess_approx, "hess_approx", n)
        if self.subproblem == "exact" and n > LARGEST_DENSE:
            raise ValueError(
                f"subproblem='exact' forms dense matrices, so it takes at most {LARGEST_DENSE} variables, not {n}"
            )

    @property
    def needs_entries(self) -> str | None:
        """The option, if any, that only an assembled H can serve."""
        if self.hess_sparsity is not None:
            return None
        if self.subproblem == "exact":
            return "subproblem='exact'"
        if (
            isinstance(self.preconditioner, str)
            and self.preconditioner in choice.NEED_ENTRIES
            and self.hess_approx is None
        ):
            return f"preconditioner={self.preconditioner!r}"
        return None

    def _check_numbers(self, ranks: Ranks) -> None:
        self.gtol = number(self.gtol, "gtol", None)
        # Whoever sets gtol alone wants it met.
        self.tol = number(self.tol, "tol", DEFAULT_TOL if self.gtol is None else 0.0)
        if self.tol >= 1:
            raise ValueError(f"tol is a relative accuracy, so it must be below 1, not {self.tol}")
        self.maxiter = count(self.maxiter, "maxiter", DEFAULT_MAXITER, least=0)
        self.maxfev = count(self.maxfev, "maxfev", None, least=1)
        self.max_time = number(self.max_time, "max_time", None)
        self.memory = count(self.memory, "memory", None, least=2)
        # Ranks usually have a core each.
        self.threads = count(
            self.threads,
            "threads",
            default_threads() if ranks.count == 1 or "OMP_NUM_THREADS" in os.environ else 1,
            least=1,
        )
        self.verbose = count(
            int(self.verbose) if isinstance(self.verbose, bool) else self.verbose, "verbose", 0, least=0
        )
        if self.initial_radius is not None and not 0 < number(self.initial_radius, "initial_radius", None) < np.inf:
            raise ValueError(f"initial_radius must be positive and finite, not {self.initial_radius}")
        if not isinstance(self.stateful, bool | np.bool_):
            raise TypeError(f"stateful must be True or False, not {self.stateful!r}")

    def _check_curvature(self, ranks: Ranks) -> None:
        # SciPy's ways to ask for curvature from gradients.
        if (isinstance(self.hess, str) and self.hess in ("2-point", "3-point", "cs")) or hasattr(
            self.hess, "get_matrix"
        ):
            self.hess = None
        for name in ("hess", "hessp", "callback"):
            value = getattr(self, name)
            if value is not None and (not callable(value) or is_operator(value)):
                hint = "; for a constant matrix H pass lambda x: H" if name == "hess" else ""
                raise TypeError(f"{name}: expected a function, got {type(value).__name__}{hint}")
        if self.hess is not None:
            self.hessp = None  # As in SciPy.
        _one_of(self.subproblem, "subproblem", planner.NAMES)
        if is_operator(self.preconditioner):
            raise TypeError("preconditioner: pass a function of (x, shift) that returns the LinearOperator")
        if not callable(self.preconditioner):
            _one_of(self.preconditioner, "preconditioner", choice.NAMES)
        if self.hess_approx is not None and self.preconditioner not in ("auto", *choice.NEED_ENTRIES):
            raise ValueError("hess_approx would go unused with this preconditioner; leave out one of the two")
        if ranks.count > 1 and (self.subproblem == "exact" or self.hess_sparsity is not None):
            name = "hess_sparsity" if self.hess_sparsity is not None else "subproblem='exact'"
            raise ValueError(f"{name} needs the whole Hessian, so it does not work across MPI ranks (comm)")
        if self.needs_entries and (self.hess is None or ranks.count > 1):
            sources = "hess or hess_sparsity" if self.subproblem == "exact" else "hess, hess_sparsity or hess_approx"
            raise ValueError(
                f"{self.needs_entries} needs a matrix: pass {'hess_approx' if ranks.count > 1 else sources}"
            )

    def _check_files(self) -> None:
        for name in ("checkpoint", "resume"):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                raise TypeError(f"{name}: expected a file name, got {getattr(self, name)!r}")
        if self.checkpoint is not None:
            check_writable(self.checkpoint, "checkpoint")


def number(value: Any, name: str, default: float | None) -> Any:
    """A float that is at least zero."""
    if value is None:
        return default
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be at least 0, not {value}")
    return float(value)


def count(value: Any, name: str, default: int | None, least: int) -> Any:
    """An int that is at least `least`. Floats such as 1e4 will do, and infinity means no limit."""
    if value is None:
        return default
    whole = min(number(value, name, None), 2.0**62)
    if whole != int(whole) or whole < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value}")
    return int(whole)


def _one_of(value: Any, name: str, names: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in names:
        kind: Callable[[str], Exception] = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} must be one of {', '.join(map(repr, names))}, not {value!r:.60}")
