"""`sparsetr.minimize`."""

import os
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any, Literal

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from sparsetr.api.run import run
from sparsetr.api.settings import Settings
from sparsetr.linalg.ranks import ranks_of


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    hess_sparsity: Any = None,
    hess_approx: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    subproblem: Literal["auto", "subspace", "steihaug", "exact"] = "auto",
    preconditioner: Literal["auto", "amg", "direct", "jacobi", "lowrank", "none"] | Callable[..., Any] = "auto",
    memory: int | None = None,
    metric: Any = None,
    x_scale: ArrayLike | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    max_time: float | None = None,
    callback: Callable[..., Any] | None = None,
    stateful: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    comm: Any = None,
    threads: int | None = None,
    verbose: int = 0,
    disp: bool = False,
    initial_radius: float | None = None,
    **unknown: Any,
) -> OptimizeResult:
    """Minimise a smooth function subject to bounds, by an interior trust-region reflective method.

    This also serves as the `method` of `scipy.optimize.minimize`. No callback sees a point outside the box,
    nor on a bound unless the bounds leave no room.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns f. At a trial point it may return NaN or infinity, or raise
        `EvaluationError`, to have the step rejected.
    x0 : array_like
        The start. An entry on or outside its bounds is moved inside.
    args : tuple
        Further arguments for `fun`, `jac`, `hess`, `hessp` and `hess_approx`.
    jac : callable or True
        ``jac(x, *args)`` returns the plain partial derivatives. True if `fun` returns ``(f, gradient)``.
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
    bounds : scipy.optimize.Bounds or sequence, optional
        A ``Bounds``, one ``(lower, upper)`` pair for each variable, or one pair of scalars for all. None
        means no bound, and equal bounds fix a variable.
    constraints : empty
        There for SciPy to pass. Any constraint is refused.
    subproblem : {"auto", "subspace", "steihaug", "exact"}
        How the trust-region subproblem is solved. "auto" is "exact" for up to 300 variables with an
        assembled Hessian, and otherwise "subspace". With `hessp`, only "auto" lets quasi-Newton steps lead.
    preconditioner : {"auto", "amg", "direct", "jacobi", "lowrank", "none"} or callable
        A callable ``preconditioner(x, shift)`` returns a function or a ``LinearOperator`` that is close to
        the inverse of ``H + diag(shift)``.
    memory : int, optional
        The most vectors of length n that the curvature memory may hold.
    metric : array_like or sparse matrix, optional
        Positive weights, or a mass matrix: the inner product of the space that x discretises.
    x_scale : array_like, optional
        A typical size of each variable, or one for all. It is a hint that may save a few calls, and is never
        needed: the solver finds the units by itself.
    tol : float, optional
        Stop after a Newton step that is at most this share of x. The default is 1e-8, or 0 if `gtol` is
        given. With 0, the run goes on until round-off or something else stops it.
    gtol : float, optional
        Also stop when ``max |x - P(x - g)|`` is at most this, with P the projection onto the box.
    maxiter, maxfev : int, optional
        The most iterations, rejected ones included (15,000 by default), and the most calls of `fun`.
    max_time : float, optional
        Seconds after which no further evaluation is started.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, called after each iteration. It may raise
        ``StopIteration``.
    stateful : bool
        If true, derivatives are asked for only at the point last given to `fun`.
    checkpoint, resume : path, optional
        The file to keep the state in after each iteration, and the file to go on from.
    comm : mpi4py communicator, optional
        Every vector is then this rank's slice, and `fun` returns the global value.
    threads : int, optional
        Threads for the solver's own loops. The default is ``OMP_NUM_THREADS``, or the cores up to 8.
    verbose, disp : int or bool
        If either is set, print a line for each iteration and a summary.
    initial_radius : float, optional
        The first trust radius, in the norm of x. By default it is taken from the first Newton step.
    **unknown
        Any other option gives an ``OptimizeWarning``, as in SciPy.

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
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=2)
    verbose = verbose or int(bool(disp))
    given = locals()
    return run(Settings(**{field.name: given[field.name] for field in fields(Settings)}), ranks_of(comm))
