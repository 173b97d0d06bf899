"""`sparsetr.check_derivatives`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsetr.arrays import Vector
from sparsetr.checks import is_operator
from sparsetr.diagnosis.checker import Checker
from sparsetr.diagnosis.findings import DerivativeReport, Finding
from sparsetr.diagnosis.probes import plan_probes
from sparsetr.diagnosis.rows import RowCheck
from sparsetr.inputs.constraints import read_constraints
from sparsetr.inputs.problem import gradient_function
from sparsetr.inputs.shapes import Shape
from sparsetr.inputs.vectors import as_bounds, as_vector, require_finite
from sparsetr.linalg.box import Box, FreeVariables
from sparsetr.linalg.ranks import ranks_of
from sparsetr.linalg.space import Space
from sparsetr.objectives.base import CallContext
from sparsetr.objectives.caller import Caller
from sparsetr.objectives.user import with_gradient


def check_derivatives(
    fun: Any,
    x: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = None,
    comm: Any = None,
    verbose: bool = True,
) -> DerivativeReport:
    """Test a gradient against differences of f, and a Hessian against differences of the gradient.

    The tests run along two fixed pseudo-random directions, so their cost does not depend on the number of
    variables: 25 calls of `fun`, as many of `jac` if there is a Hessian, and one call of `hess` or four of
    `hessp`. An `x` of zeros, or one that is badly scaled, takes more calls of `fun` and `jac`: 85 at most. A
    disagreement takes about 20 more of each kind, which tell an inexact model or a Gauss-Newton product from a mistake.

    Parameters
    ----------
    fun : callable or object
        The objective ``fun(x, *args)``. Or, with no `jac`, an object with the attributes ``fun``, ``jac`` and
        perhaps ``hess``, ``hessp``, ``bounds`` and ``constraints``, such as a
        `sparsetr.pde.ReducedProblem`.
    x : array_like
        The point to test at. Entries on or outside the bounds are moved just inside. A term that vanishes at
        `x` cannot be tested, so a point with no special structure serves best.
    args, jac, hess, hessp, bounds, comm
        As in `sparsetr.minimize`. No callback sees a point outside the bounds, and derivatives are asked for
        only at the point last given to `fun`. If both `hess` and `hessp` are given, both are tested.
        Fixed variables are left out.
    constraints : optional
        As in `sparsetr.minimize`. Each that has a `jac` costs as many calls again, of its own functions and of `fun`.
        A mistake takes more, which find its row.
    verbose : bool, default True
        Whether to print the report. With `comm`, only rank 0 prints.

    Returns
    -------
    report
        ``report.ok`` is true unless a derivative was found wrong, and ``str(report)`` is a table. Each item
        of ``report.tests`` has a ``name``, a ``verdict``, the relative ``error`` and its ``uncertainty``, a
        ``message``, and a ``factor``, which is None unless the derivative is a constant multiple of the right one.
        The verdict is ``"ok"``; ``"approximate"`` for the error of an inexact model or of a Gauss-Newton product;
        ``"wrong"``; or ``"inconclusive"`` if noise hides the differences.

    Raises
    ------
    ValueError, TypeError
        For bad input, or if a callback is not finite at `x` or at nearly all points around it.

    Examples
    --------
    >>> import sparsetr
    >>> report = sparsetr.check_derivatives(lambda x: x @ x, [1.0, 2.0], jac=lambda x: x, verbose=False)
    >>> report.ok, round(report.tests[0].factor, 6)
    (False, 0.5)
    """
    ranks = ranks_of(comm)
    caller = Caller(ranks)
    with np.errstate(all="ignore"):
        with ranks.together():
            if jac is None and hasattr(fun, "fun") and hasattr(fun, "jac"):
                hess = getattr(fun, "hess", None) if hess is None else hess
                hessp = getattr(fun, "hessp", None) if hessp is None else hessp
                bounds = getattr(fun, "bounds", None) if bounds is None else bounds
                constraints = getattr(fun, "constraints", None) if constraints is None else constraints
                fun, jac = fun.fun, fun.jac
            if (shape := Shape.of(x)) is not None:
                given = {"fun": fun, "jac": jac, "hess": hess, "hessp": hessp, "bounds": bounds}
                x, (fun, jac, hess, hessp, bounds) = shape.flat(x, "x"), (given | shape.arguments(given)).values()
            fun, jac = gradient_function(fun, jac)
            hessians = {name: value for name, value in (("hess", hess), ("hessp", hessp)) if value is not None}
            for name, value in hessians.items():
                if not callable(value) or is_operator(value):
                    raise TypeError(f"{name}: expected a function of x, got {type(value).__name__}")
            point = require_finite(as_vector(x, "x"), "x")
            free = FreeVariables(Box.inside(*as_bounds(bounds, point.size)))
            rows = read_constraints(constraints, point.size, shape)
        if len(set(ranks.gather((jac is None, *hessians)))) > 1:
            raise ValueError("jac, hess and hessp must be given in the same way on all MPI ranks")
        args = args if isinstance(args, tuple) else (args,)
        space = Space(np.ones(free.box.lower.size), ranks)
        if not ranks.sum(point.size):
            raise ValueError("x is empty: there is nothing to test")
        if space.global_size:
            tests = _findings(fun, jac, hessians, args=args, free=free, space=space, caller=caller, x=point)
            check = partial(_findings, args=(), free=free, space=space, caller=caller, x=point)
            inside = free.point(plan_probes(free.restrict(point), free.box, space).x)
            for constraint in rows:
                tests += RowCheck(constraint, lambda x: fun(x, *args), check, ranks).findings(inside)
        else:
            tests = [Finding("jac", "inconclusive", 0.0, 0.0, message="The bounds fix every variable.")]
    report = DerivativeReport(tuple(tests))
    if verbose and ranks.rank == 0:
        print(report)
    return report


def _findings(
    fun: Any,
    jac: Any,
    hessians: dict[str, Any],
    args: tuple[Any, ...],
    free: FreeVariables,
    space: Space,
    caller: Caller,
    x: Vector,
) -> list[Finding]:
    objective = with_gradient(fun, jac, args, CallContext(free, space, caller))
    return Checker(objective, args, free, space, caller, free.restrict(x)).run(hessians)
