"""`sparsetr.minimize`."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from sparsetr.constraints.entry import solve
from sparsetr.inputs.problem import UserProblem, read_problem
from sparsetr.inputs.shapes import Shape
from sparsetr.linalg.ranks import ranks_of
from sparsetr.objectives.base import BadStart
from sparsetr.objectives.workers import Map, can_be_sent, mapping, uses_processes
from sparsetr.options import OPTION_NAMES, Options, showing_options
from sparsetr.runs.reporting import compiling_shown
from sparsetr.runs.result import failed_start

# Beyond this many variables, a run from differences of f takes hundreds of thousands of calls.
RUINOUS = 1000


@showing_options
def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    hess_sparsity: Any = None,
    hess_approx: Any = None,
    near_nullspace: ArrayLike | None = None,
    bounds: Any = None,
    constraints: Any = None,
    metric: Any = None,
    x_scale: ArrayLike | None = None,
    comm: Any = None,
    workers: int | Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a smooth function within bounds and constraints, by an interior trust-region reflective method.

    This also serves as the `method` of `scipy.optimize.minimize`. No callback sees a point outside the box,
    nor on a bound unless the bounds leave no room.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns f. At a trial point it may return NaN or infinity, or raise
        `EvaluationError`, to have the step rejected.
    x0 : array_like
        The start. An entry on or outside its bounds is moved inside. If it has a shape, such as that of an image,
        so have x, v, the gradient, the bounds and the result; matrices act on ``x.ravel()``. A single row or
        column counts as a vector.
    args : tuple
        Further arguments for `fun`, `jac`, `hess`, `hessp` and `hess_approx`.
    jac : callable, True, "2-point", "3-point" or "cs", optional
        ``jac(x, *args)`` returns the plain partial derivatives. True if `fun` returns ``(f, gradient)``.
        Otherwise the gradient is from differences of f, at n or 2n calls each, or from complex steps.
    hess : callable, optional
        ``hess(x, *args)`` returns a dense array, a SciPy sparse matrix or a ``LinearOperator``.
    hessp : callable, optional
        ``hessp(x, v, *args)`` returns the Hessian times v. It is unused if `hess` is given. With neither,
        curvature comes from gradients.
    hess_sparsity : sparse matrix, optional
        Nonzero wherever the Hessian may be. The matrix is then recovered from a few products or gradients.
    hess_approx : sparse matrix or callable, optional
        A matrix close to the Hessian, or a part of it such as a regulariser; or ``hess_approx(x, *args)``. It
        affects the speed, not the answer.
    near_nullspace : array_like, optional
        Of shape (n, k). Its columns are the vectors that H nearly annihilates, such as the rigid-body modes of an
        elastic body. Multigrid keeps them on its coarse levels. They affect the speed alone.
    bounds : scipy.optimize.Bounds or sequence, optional
        A ``Bounds``, one ``(lower, upper)`` pair for each variable, or the pair ``(lower, upper)`` of
        scalars or arrays. None means no bound, and equal bounds fix a variable.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a list of those, optional
        SciPy's forms. A Jacobian may be dense, sparse, a ``LinearOperator`` or left out, and so may a Hessian. They
        hold at the end, and linear ones with ``keep_feasible`` at every call too. The result then has
        ``constr_violation`` and the multipliers ``v``.
    metric : array_like or sparse matrix, optional
        Positive weights, or a mass matrix: the inner product of the space that x discretises.
    x_scale : array_like, optional
        A typical size of each variable, or one for all. It is a hint that may save a few calls, and is never
        needed: the solver finds the units by itself.
    comm : mpi4py communicator, optional
        Every vector is then this rank's slice, and `fun` returns the global value.
    workers : int or callable, optional
        Without `jac`: the number of processes for the differences, -1 for one a core, or a function like ``map``.
        The result is the same as without.
    **options
        The option names of SciPy's L-BFGS-B and TNC work too. Any other gives an ``OptimizeWarning``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun`` and ``jac`` at the best point, ``success``, ``status`` (a `Status`), ``message``,
        the counts ``nit``, ``nfev``, ``njev``, ``nhev`` and ``cg_niter``, ``optimality``, ``active_mask``,
        ``multipliers``, ``history``, the ``noise`` found in f and the ``jac_noise`` found in the gradient, and
        the names of the ``subproblem`` and ``preconditioner`` last used.

    Raises
    ------
    ValueError, TypeError
        For bad input, before any costly work. An exception from a callback, and ``KeyboardInterrupt``,
        propagate with the best result so far in their attribute ``sparsetr_result``.

    Examples
    --------
    >>> import sparsetr
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess
    >>> result = sparsetr.minimize(rosen, [0.0, 0.0], jac=rosen_der, hess=rosen_hess, bounds=(-2, 0.5))
    >>> result.x.round(6).tolist()
    [0.5, 0.25]
    """
    if unknown := [name for name in options if name not in OPTION_NAMES]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=2)
    ranks = ranks_of(comm)
    given = {"fun": fun, "jac": jac, "hess": hess, "hessp": hessp, "hess_sparsity": hess_sparsity, "bounds": bounds}
    given |= {"hess_approx": hess_approx, "constraints": constraints, "metric": metric, "x_scale": x_scale}
    given |= {"near_nullspace": near_nullspace, **options}
    with np.errstate(all="ignore"), ranks.together(), compiling_shown(options, ranks.rank):
        if (shape := Shape.of(x0)) is not None:
            x0, given = shape.flat(x0, "x0"), given | shape.arguments(given)
        checked = Options.read(given)
        problem = read_problem(x0, args, given, shape)
        problem.require_suitable(checked, ranks.count)
    if isinstance(problem.jac, str) and (n := problem.metric.size) > RUINOUS:
        warnings.warn(f"Without jac, each gradient takes {n} or more calls of fun.", OptimizeWarning, stacklevel=2)
    try:
        with _mapping(problem, workers) as mapper, compiling_shown(options, ranks.rank):
            return solve(replace(problem, mapper=mapper), checked, ranks)
    except BadStart as error:
        if constraints is not None and "callback" in options:  # SciPy always passes both.
            return failed_start(error.x, error.f, str(error))  # Its global searches expect a result, and go on.
        plain = ValueError(str(error)).with_traceback(error.__traceback__)
        raise plain from error.__cause__


def _mapping(problem: UserProblem, workers: Any) -> AbstractContextManager[Map | None]:
    """Return the `map` for the differences, or None if they are to be evaluated one by one."""
    if workers is None or not isinstance(problem.jac, str):
        return nullcontext()
    if uses_processes(workers) and not can_be_sent((problem.fun, problem.args)):
        message = "workers is ignored, since fun or args cannot be pickled. Define fun at the top level of a module."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        return nullcontext()
    return mapping(workers)


# scipy.optimize.shgo takes its local method for a string, and looks up by this name which arguments to pass it.
vars(minimize)["lower"] = lambda: "_custom"
