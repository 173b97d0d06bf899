"""The arguments of `minimize` that describe the problem, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Matrix, Vector
from sparsetr.checks import SCHEMES, function, is_operator, one_of
from sparsetr.inputs.constraints import Constraint, read_constraints
from sparsetr.inputs.matrices import as_columns, as_matrix, metric_weights, symmetric_matrix
from sparsetr.inputs.shapes import Shape
from sparsetr.inputs.vectors import as_bounds, as_vector, positive_vector, require_finite
from sparsetr.linalg.box import Box
from sparsetr.options import DENSE_SUBPROBLEMS, NEED_ENTRIES, Options

PROBLEM_ARGUMENTS: tuple[str, ...] = ("jac", "hess", "hessp", "hess_sparsity", "hess_approx", "near_nullspace")
PROBLEM_ARGUMENTS += ("bounds", "constraints", "metric", "x_scale")
# The exact step holds a few dense matrices, of 200 MB each at this size.
LARGEST_FOR_EXACT = 5000


@dataclass(frozen=True)
class UserProblem:
    """`minimize` documents each field. `jac` is None if `fun` returns the gradient too, or one of `SCHEMES`.

    `x0` is still the user's own object, since a copy would stay in memory for the whole run.
    `mapper` is the `map` that `workers` asks for, if that has any use.
    `restore` turns a result into one for the user's own problem, if this one has been presolved.
    `basis` is then the matrix T of any substitution x = Tz.
    """

    fun: Callable[..., Any]
    x0: ArrayLike
    args: tuple[Any, ...]
    jac: Callable[..., Any] | str | None
    hess: Callable[..., Any] | None
    hessp: Callable[..., Any] | None
    hess_sparsity: Matrix | None
    hess_approx: Matrix | Callable[..., Any] | None
    near_nullspace: Vector | None
    box: Box
    metric: Vector
    x_scale: Vector | None
    shape: Shape | None
    constraints: tuple[Constraint, ...]
    bounded: bool
    mapper: Callable[..., Any] | None = None
    restore: Callable[[OptimizeResult], OptimizeResult] | None = None
    basis: Matrix | None = None

    def shown(self, result: OptimizeResult) -> OptimizeResult:
        """Return the result for the user's own problem, in the shape of its x."""
        result = result if self.restore is None else self.restore(result)
        return result if self.shape is None else self.shape.result(result)

    def common_to_ranks(self) -> dict[str, Any]:
        """Return what must be the same on all MPI ranks: which arguments are given, and in what form."""
        given = {name: getattr(self, name) for name in ("jac", "hess", "hessp", "hess_approx", "x_scale")}
        forms = [(each.matrix is None or each.matrix.shape[0], each.hess is None) for each in self.constraints]
        return {name: (value is None, callable(value)) for name, value in given.items()} | {"constraints": forms}

    def needs_entries(self, options: Options) -> str | None:
        """Return the option, if any, that only an assembled H can serve."""
        if self.hess_sparsity is not None:
            return None
        if options.subproblem in DENSE_SUBPROBLEMS:
            return f"subproblem={options.subproblem!r}"
        if options.preconditioner in NEED_ENTRIES and self.hess_approx is None:
            return f"preconditioner={options.preconditioner!r}"
        return None

    def require_suitable(self, options: Options, ranks: int) -> None:
        """Refuse options that this problem cannot serve, on this number of MPI ranks."""
        exact, n = options.subproblem in DENSE_SUBPROBLEMS, self.metric.size
        subproblem = f"subproblem={options.subproblem!r}"
        if options.subproblem == "dogleg" and self.constraints:
            raise ValueError(f"{subproblem} is the paper's method for bounds alone, and takes no constraints")
        if self.hess_approx is not None and options.preconditioner not in ("auto", *NEED_ENTRIES):
            raise ValueError("hess_approx would go unused with this preconditioner; leave out one of the two")
        if ranks > 1 and isinstance(self.jac, str):
            raise ValueError("jac: it is needed across MPI ranks, since differences move one variable at a time")
        if ranks > 1 and (name := next((each.name for each in self.constraints if each.differenced), None)):
            raise ValueError(f"{name}: jac is needed across MPI ranks, since differences move one variable at a time")
        if ranks > 1 and (exact or self.hess_sparsity is not None):
            name = "hess_sparsity" if self.hess_sparsity is not None else subproblem
            raise ValueError(f"{name} needs the whole Hessian, so it does not work across MPI ranks (comm)")
        if (needy := self.needs_entries(options)) and (self.hess is None or ranks > 1):
            sources = "hess or hess_sparsity" if exact else "hess, hess_sparsity or hess_approx"
            raise ValueError(f"{needy} needs a matrix: pass {'hess_approx' if ranks > 1 else sources}")
        if exact and n > LARGEST_FOR_EXACT:
            raise ValueError(
                f"{subproblem} forms dense matrices, so it takes at most {LARGEST_FOR_EXACT} variables, not {n}"
            )


def read_problem(x0: Any, args: Any, given: Mapping[str, Any], shape: Shape | None) -> UserProblem:
    """Check the arguments of `minimize`, and return them as a problem. `given` holds the others by name."""
    fun, jac, hess, hessp, hess_approx = (given[name] for name in ("fun", "jac", "hess", "hessp", "hess_approx"))
    hess_sparsity = given["hess_sparsity"]
    if jac is None or jac is False or isinstance(jac, str):
        fun, jac = function(fun, "fun"), one_of(jac or SCHEMES[0], "jac", SCHEMES)
    else:
        fun, jac = gradient_function(fun, jac)
    # SciPy's ways to ask for curvature from gradients.
    if (isinstance(hess, str) and hess in SCHEMES) or hasattr(hess, "get_matrix"):
        hess = None
    hess = None if hess is None else function(hess, "hess", "; for a constant matrix H pass lambda x: H")
    hessp = None if hessp is None else function(hessp, "hessp")
    n = require_finite(as_vector(x0, "x0"), "x0").size
    if is_operator(hess_approx):
        raise TypeError("hess_approx: expected a matrix or a function that gives one, not a LinearOperator")
    if hess_approx is not None and not callable(hess_approx):
        hess_approx = symmetric_matrix(hess_approx, "hess_approx", n)
    return UserProblem(
        fun,
        x0,
        args if isinstance(args, tuple) else (args,),
        jac,
        hess,
        hessp if hess is None else None,  # As in SciPy.
        None if hess_sparsity is None else as_matrix(hess_sparsity, "hess_sparsity", n),
        hess_approx,
        as_columns(given["near_nullspace"], "near_nullspace", n),
        Box.inside(*as_bounds(given["bounds"], n)),
        metric_weights(given["metric"], n),
        positive_vector(given["x_scale"], "x_scale", n),
        shape,
        read_constraints(given["constraints"], n, shape),
        given["bounds"] is not None,
    )


def gradient_function(fun: Any, jac: Any) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
    """Check and return `fun` and `jac`. The latter is None if `fun` returns the gradient too."""
    if not callable(fun):
        raise TypeError(f"fun: expected a function, got {type(fun).__name__}")
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        return vars(fun)["fun"], None  # SciPy's wrapper for jac=True, which would hide calls from the counters.
    if jac is True or jac is np.True_:
        return fun, None
    if not callable(jac):
        raise (ValueError if jac is None or jac is False or isinstance(jac, str) else TypeError)(
            "jac: expected the gradient. Pass jac=<function of x>, or "
            f"jac=True if fun returns (value, gradient). Got {jac!r:.60}"
        )
    return fun, jac
