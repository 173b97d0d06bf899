"""The user's constraints in any of SciPy's forms, checked as far as that takes no call."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse import csr_array, issparse

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.checks import SCHEMES, function, is_operator, one_of
from sparsetr.inputs.masks import unmasked
from sparsetr.inputs.matrices import as_rows, require_finite_entries
from sparsetr.inputs.shapes import Shape
from sparsetr.inputs.vectors import as_sides, positive_vector

FORMS = "a LinearConstraint, a NonlinearConstraint or a dict with 'type' and 'fun'"


@dataclass(frozen=True)
class Constraint:
    """lower <= fun(x) <= upper, or the same for `matrix @ x`. One number may stand for all the rows of a side.

    `jac` is a function or one of `SCHEMES`. `hess(x, v)` is the Hessian of v'fun. `step` and `pattern` are for
    differences. `kept` marks the rows with `keep_feasible`. If some rows have been taken out, `numbers` has the user's
    number for each of the others.
    """

    name: str
    lower: Any
    upper: Any
    matrix: Matrix | None = None
    fun: Any = None
    jac: Any = None
    hess: Callable[..., Any] | None = None
    step: Vector | None = None
    pattern: Matrix | None = None
    kept: Any = False
    numbers: Indices | None = None

    def sides(self, rows: int) -> tuple[Vector, Vector]:
        return as_sides(self.lower, self.upper, rows, self.name, "rows")

    @property
    def differenced(self) -> bool:
        return isinstance(self.jac, str)


def read_constraints(given: Any, n: int, shape: Shape | None) -> tuple[Constraint, ...]:
    if given is None:
        return ()
    if isinstance(given, Mapping | LinearConstraint | NonlinearConstraint):
        named = [("constraints", given)]
    elif np.iterable(given) and not isinstance(given, str):
        named = [(f"constraints[{k}]", each) for k, each in enumerate(given)]
    else:
        raise TypeError(f"constraints: expected {FORMS}, or a list of those; got {type(given).__name__}")
    constraints = tuple(_read(name, each, n) for name, each in named)
    return constraints if shape is None else tuple(_shaped(each, shape) for each in constraints)


def _read(name: str, given: Any, n: int) -> Constraint:
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise TypeError(f"{name}: expected {FORMS}, got {type(given).__name__}")
    constraint = Constraint(name, given.lb, given.ub)
    if isinstance(given, LinearConstraint):
        matrix = as_rows(given.A, f"{name}: A", None, n)
        if not is_operator(matrix):
            require_finite_entries(matrix, f"{name}: A")
        constraint.sides(matrix.shape[0])
        return replace(constraint, matrix=matrix, kept=np.asarray(given.keep_feasible, bool))
    if np.any(given.keep_feasible):
        text = f"{name}: keep_feasible is ignored. Only bounds and a LinearConstraint can hold at every point tried"
        warnings.warn(text, OptimizeWarning, stacklevel=2)
    constraint.sides(max(np.size(given.lb), np.size(given.ub)))
    pattern = given.finite_diff_jac_sparsity
    if pattern is not None:
        pattern = csr_array(as_rows(pattern, f"{name}: finite_diff_jac_sparsity", None, n))
    return replace(
        constraint,
        fun=function(given.fun, f"{name}: fun"),
        jac=_jacobian(given.jac, name),
        hess=_hessian(given.hess, name),
        step=positive_vector(given.finite_diff_rel_step, f"{name}: finite_diff_rel_step", n),
        pattern=pattern,
    )


def _from_dict(name: str, given: Mapping[str, Any]) -> Constraint:
    if unknown := set(given) - {"type", "fun", "jac", "hess", "args"}:
        raise ValueError(f"{name}: unknown key {unknown.pop()!r}; the keys are 'type', 'fun', 'jac', 'hess' and 'args'")
    if missing := [key for key in ("type", "fun") if key not in given]:
        raise ValueError(f"{name}: the dict has no {missing[0]!r}")
    kind = given["type"]
    kind = one_of(kind.lower() if isinstance(kind, str) else kind, f"{name}: type", ("eq", "ineq"))
    fun = function(given["fun"], f"{name}: fun")
    args = dict_arguments(fun, given.get("args", ()))

    def bound(call: Any) -> Any:
        return (lambda *own: call(*own, *args)) if callable(call) else call

    return Constraint(
        name,
        0.0,
        0.0 if kind == "eq" else np.inf,
        fun=bound(fun),
        jac=bound(_jacobian(given.get("jac"), name)),
        hess=bound(_hessian(given.get("hess"), name)),
    )


def dict_arguments(fun: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """Return a dict's `args` as a tuple.

    A lone argument needs no tuple. SciPy unpacks an array, so that is done if `fun` cannot take it whole, or has the
    form ``fun(x, *p)``.
    """
    if isinstance(args, tuple | list):
        return tuple(args)
    if not (isinstance(args, range) or (hasattr(args, "__array__") and np.iterable(args))):
        return (args,)
    try:
        signature = inspect.signature(fun)
        signature.bind(None, args)
    except TypeError:
        return tuple(args)
    except ValueError:  # A built-in function may have no signature.
        return (args,)
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    return tuple(args) if kinds[1:2] == [inspect.Parameter.VAR_POSITIONAL] else (args,)


def _jacobian(jac: Any, name: str) -> Any:
    if jac is None or isinstance(jac, str):
        return one_of(jac or SCHEMES[0], f"{name}: jac", SCHEMES)
    return function(jac, f"{name}: jac", "; for a constant matrix use LinearConstraint")


def _hessian(hess: Any, name: str) -> Callable[..., Any] | None:
    """Return a constraint's checked `hess`, or None if it is one of SciPy's ways to ask for an approximation."""
    if hess is None or (isinstance(hess, str) and hess in SCHEMES) or hasattr(hess, "get_matrix"):
        return None
    return function(hess, f"{name}: hess")


def _shaped(constraint: Constraint, shape: Shape) -> Constraint:
    """Return the constraint in terms of the flat x, for functions that take x in its own shape.

    Their values may have any shape, and a row of the Jacobian may have that of x.
    """

    def rows(answer: Any, name: str) -> Any:
        unmasked(answer, f"{name}: jac")
        if issparse(answer) or is_operator(answer) or np.shape(answer)[-len(shape.lengths) :] != shape.lengths:
            return answer
        return np.reshape(answer, (-1, shape.size))

    name = constraint.name
    fun, jac = shape.of_x(constraint.fun, name), shape.of_x(constraint.jac, name, rows)
    return replace(constraint, fun=fun, jac=jac, hess=shape.matrix(constraint.hess, name))
