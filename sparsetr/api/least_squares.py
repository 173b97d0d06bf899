"""`sparsetr.least_squares`: SciPy's interface for nonlinear least squares."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult
from scipy.sparse import csr_array, issparse

from sparsetr.api.minimize import minimize
from sparsetr.arrays import Matrix, Vector
from sparsetr.checks import SCHEMES, count, one_of
from sparsetr.differences.jacobian import DifferencedJacobian
from sparsetr.fitting.assembly import Fit, FitAssembly
from sparsetr.fitting.complex_step import complex_step_jacobian
from sparsetr.fitting.losses import Loss
from sparsetr.inputs.problem import PROBLEM_ARGUMENTS, read_problem
from sparsetr.inputs.vectors import as_vector, lower_and_upper, positive_vector, real_array, require_finite
from sparsetr.linalg.box import Box
from sparsetr.linalg.ranks import Ranks
from sparsetr.objectives.base import BadStart
from sparsetr.objectives.workers import Bound, mapping
from sparsetr.options import Options, with_fixed_paths
from sparsetr.runs.reporting import compiling_shown, listener
from sparsetr.runs.run import run
from sparsetr.termination.status import Status

# The options of `minimize` that this function either sets itself or cannot serve.
NOT_PASSED = {
    "hess",
    "hessp",
    "hess_sparsity",
    "constraints",
    "maxfev",
    "comm",
    "options",
    "eps",
    "finite_diff_rel_step",
}
LSMR_OPTIONS = "regularize damp atol btol conlim maxiter show x0"
# SciPy's codes, by which success is positive. Any other ending is -1.
SCIPY_STATUS = {
    Status.CONVERGED: 1,
    Status.MAX_ITERATIONS: 0,
    Status.MAX_EVALUATIONS: 0,
    Status.MAX_TIME: 0,
    Status.CALLBACK_STOP: -2,
}


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Callable[..., Any] | Literal["2-point", "3-point", "cs"] = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: Literal["trf"] = "trf",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: ArrayLike | Literal["jac"] | None = None,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[[Vector], Any] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: Literal["exact", "lsmr"] | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: int | Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise half a sum of squares subject to bounds, with the Gauss-Newton Hessian.

    The arguments are those of `scipy.optimize.least_squares`, in the same order.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the vector of residuals.
    x0 : array_like
        The start. An entry on or outside its bounds is moved inside.
    jac : callable, "2-point", "3-point" or "cs"
        ``jac(x, *args, **kwargs)`` returns the Jacobian as an array, a sparse matrix or a
        ``LinearOperator``. A string asks for differences, whose probes stay strictly inside the bounds.
    bounds : (array_like, array_like) or scipy.optimize.Bounds
        The lower and the upper bounds. Equal bounds fix a variable.
    method : "trf"
    ftol, xtol, gtol : float, optional
        As in `minimize`. They ask for an accuracy, and a small step alone never ends the run.
    x_scale : array_like or "jac", optional
        As in `minimize`: a hint that is never needed. The units always come from the Jacobian.
    loss : str or callable
        "linear", "soft_l1", "huber", "cauchy" or "arctan"; or ``loss(z)``, which returns rho and its two
        derivatives as three rows. The cost is ``f_scale**2 * sum(rho((r / f_scale)**2)) / 2``.
    f_scale : float
        The size from which a residual counts as an outlier.
    diff_step : array_like, optional
        The first step of a difference relative to x, or to `x_scale` or the start if that is larger. Later steps
        follow from the noise that is measured in the residuals.
    jac_sparsity : array_like or sparse matrix, optional
        Nonzero wherever the Jacobian may be. Differences then take a few calls, and give a sparse matrix.
    max_nfev : int, optional
        The most calls of `fun`, not counting those for differences.
    verbose : int
        If positive, print a line for each iteration and a summary.
    args : tuple
    kwargs : dict, optional
        Further arguments for `fun` and `jac`.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, called after each iteration. To stop the run, it
        returns True or raises ``StopIteration``.
    workers : int or callable, optional
        The number of processes for differences, -1 for one a core, or a function like ``map``.
    tr_solver, tr_options
        Accepted and unused, since the form of the Jacobian decides how the subproblem is solved.
    **options
        Options of `minimize`, such as `tol`, `metric`, `hess_approx`, `preconditioner` and `max_time`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `minimize`, but with SciPy's meanings for ``cost``, ``fun`` (the residuals), ``jac`` (their
        Jacobian), ``grad`` and ``status``: 1 for converged, 0 for a spent budget, -2 for a stop by the
        callback and -1 otherwise. The `Status` is in ``solver_status``.

    Examples
    --------
    >>> import sparsetr
    >>> fit = sparsetr.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [0, 0], bounds=(-2, 0.5))
    >>> fit.x.round(6).tolist()
    [0.5, 0.25]
    """
    one_of(method, "method", ("trf",))
    _check_solver_hints(tr_solver, tr_options)
    for name in options:
        if name in NOT_PASSED or name not in inspect.signature(minimize).parameters:
            raise TypeError(f"least_squares() got an unexpected keyword argument {name!r}")
    if not callable(fun):
        raise TypeError(f"fun: expected a function, got {type(fun).__name__}")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback: expected a function, got {type(callback).__name__}")

    x0, options = require_finite(as_vector(x0, "x0"), "x0"), with_fixed_paths(options)
    lower, upper = lower_and_upper(bounds, x0.size)
    if isinstance(x_scale, str):
        one_of(x_scale, "x_scale", ("jac",))
    unit = None if isinstance(x_scale, str) else positive_vector(x_scale, "x_scale", x0.size)
    args, kwargs = _arguments(fun, args, kwargs or {}), kwargs or {}
    maxfev = None if max_nfev is None else count(max_nfev, "max_nfev", least=1)
    options.update(bounds=Bounds(lower, upper), x_scale=unit, maxfev=maxfev, verbose=verbose)
    options.update(ftol=ftol, xtol=xtol, gtol=gtol)
    model, weights = Bound(fun, args, kwargs), Loss.read(loss, f_scale)
    step, pattern = positive_vector(diff_step, "diff_step", x0.size), _pattern(jac_sparsity, x0.size)
    if not callable(jac):
        one_of(jac, "jac", SCHEMES)
    with mapping(workers) as mapper, compiling_shown(options):

        def make_jac() -> Callable[[Vector], Any] | DifferencedJacobian:
            if callable(jac):
                return Bound(jac, args, kwargs)
            if jac == "cs":
                return complex_step_jacobian(model, mapper, pattern)
            return DifferencedJacobian(jac, Box.inside(lower, upper), x0, step, unit, pattern)

        return _solve(Fit(model, make_jac, weights, mapper), x0, callback, options)


def _arguments(fun: Callable[..., Any], args: Any, kwargs: Mapping[str, Any]) -> tuple[Any, ...]:
    """Return `args` as a tuple.

    A lone argument needs no tuple. SciPy unpacks an array, so that is done if `fun` cannot take it whole.
    """
    if isinstance(args, tuple | list):
        return tuple(args)
    with suppress(ValueError):  # Some built-in functions have no signature.
        try:
            inspect.signature(fun).bind(None, args, **kwargs)
        except TypeError:
            return tuple(args) if np.iterable(args) else (args,)
    return (args,)


def _check_solver_hints(solver: Any, options: Any) -> None:
    if solver is not None:
        one_of(solver, "tr_solver", ("exact", "lsmr"))
    for name in set(options or ()) - set(LSMR_OPTIONS.split()):
        raise TypeError(f"tr_options: unknown option {name!r}; SciPy's are {LSMR_OPTIONS}")


def _solve(fit: Fit, x0: Vector, callback: Callable[..., Any] | None, options: dict[str, Any]) -> OptimizeResult:
    if callback is not None:
        listen = listener(callback)
        options["callback"] = lambda intermediate_result: listen(_as_scipy(intermediate_result))
    # The problem is checked as one that has a gradient and a Hessian, since the fit supplies both.
    given = dict.fromkeys(PROBLEM_ARGUMENTS) | options | dict.fromkeys(("fun", "jac", "hess"), fit.fun)
    with np.errstate(all="ignore"):
        checked, problem = Options.read(given), read_problem(x0, (), given, None)
        problem.require_suitable(checked, ranks=1)
    try:
        return _as_scipy(run(problem, checked, Ranks(), partial(FitAssembly, fit)))
    except BadStart as error:
        raise ValueError(str(error)).with_traceback(error.__traceback__) from error.__cause__
    except BaseException as error:
        if "residuals" in getattr(error, "sparsetr_result", ()):  # Or else it is from a solve nested in fun.
            _as_scipy(error.sparsetr_result)  # type: ignore[attr-defined]
        raise


def _as_scipy(result: OptimizeResult) -> OptimizeResult:
    """Give the fields of a result SciPy's names, in place."""
    result.update(cost=result.fun, grad=result.jac, fun=result.pop("residuals"), jac=result.pop("jacobian"))
    if "status" in result:
        result.update(solver_status=result.status, status=SCIPY_STATUS.get(result.status, -1))
        result.message = result.message.replace("maxfev", "max_nfev")
    return result


def _pattern(value: Any, size: int) -> Matrix | None:
    if value is None:
        return None
    marks = value if issparse(value) else np.atleast_2d(real_array(value, "jac_sparsity"))
    if marks.ndim != 2 or marks.shape[1] != size:
        raise ValueError(f"jac_sparsity has shape {marks.shape}, but must have {size} columns, as x0 has entries")
    # A stored zero counts, so that a Jacobian from one point serves as the pattern for all.
    pattern = csr_array(marks, copy=True)
    pattern.sum_duplicates()
    return pattern
