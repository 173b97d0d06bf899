"""`sparsetr.solve_qp`, an adapter onto `minimize`."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from sparsetr.api.minimize import minimize
from sparsetr.arrays import Vector
from sparsetr.checks import is_operator, truth
from sparsetr.inputs.matrices import ASYMMETRY, require_square, symmetric_matrix
from sparsetr.inputs.patterns import SymmetricPattern
from sparsetr.inputs.vectors import CheckedSides, as_bounds, as_vector, require_finite
from sparsetr.kernels.vectors import dot
from sparsetr.kernels.working_set import put_on_bounds
from sparsetr.linalg.box import LEAST_DISTANCE
from sparsetr.linalg.cores import default_threads
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.hessians import Constant
from sparsetr.runs.reporting import compiling_shown
from sparsetr.steps.active_set_qp import is_guess
from sparsetr.workspace import checked_workspace, leave, peek

# A smaller asymmetry of an operator may be the round-off of the test for it.
SLIGHTEST_SKEW = 1e-13


@dataclass(frozen=True)
class _Last:
    """The answer to the last problem, and the pattern of its H."""

    x: Vector
    pattern: SymmetricPattern | None


def solve_qp(
    H: Any, c: ArrayLike, *, bounds: Any = None, x0: ArrayLike | None = None, exact_bounds: bool = False, **options: Any
) -> OptimizeResult:
    """Minimise ``c @ x + x @ H @ x / 2`` subject to bounds and any constraints.

    Parameters
    ----------
    H : array_like, sparse matrix or LinearOperator
        Symmetric to 1e-4, with both triangles. Its symmetric part is used, for which an operator needs ``rmatvec``.
        If it is indefinite, the result is a local minimiser.
    c : array_like
        The linear term.
    bounds : optional
        As in `minimize`.
    x0 : array_like, optional
        The start, which is moved inside the bounds. The default is the last answer in the `workspace`, or else zero.
    exact_bounds : bool
        If true, the active variables of the result lie exactly on their bounds, and not just inside them.
    **options
        `constraints` and the other options of `minimize`, apart from the derivatives, `args` and `comm`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `minimize`.

    Examples
    --------
    >>> import sparsetr
    >>> sparsetr.solve_qp([[2, 0], [0, 2]], [-1, -4], bounds=(0, 1)).x.round(6).tolist()
    [0.5, 1.0]
    """
    return solve_quadratic(H, c, True, bounds=bounds, x0=x0, exact_bounds=exact_bounds, **options)


def solve_quadratic(
    H: Any,
    c: ArrayLike,
    guessed: bool,
    *,
    bounds: Any = None,
    x0: Any = None,
    exact_bounds: Any = False,
    **options: Any,
) -> OptimizeResult:
    """Do what `solve_qp` does. `guessed` says that x0 may be a guess of the answer, and no mere start."""
    for name in ("fun", "args", "jac", "hess", "hessp", "comm"):
        if options.pop(name, None) is not None:
            raise TypeError(f"solve_qp takes no {name}; use sparsetr.minimize")
    exact_bounds, workspace = truth(exact_bounds, "exact_bounds"), options.get("workspace")
    last = None if workspace is None else peek(checked_workspace(workspace, "workspace"), _Last)
    pattern = None if last is None else last.pattern
    if (known := None if pattern is None else pattern.filled(H)) is not None:
        H = known
    elif is_operator(H):
        require_square(H.shape, "H", None)
    else:
        # A bad `threads` is left for `minimize` to refuse.
        threads = given if isinstance(given := options.get("threads"), int) and given > 0 else default_threads()
        with compiling_shown(options), closing(ThreadPool(threads)) as pool:
            H = symmetric_matrix(H, "H", None, copy=False, pool=pool)
    n = H.shape[0]
    usable = type(c) is np.ndarray and c.shape == (n,) and c.dtype == np.float64 and c.flags.carray
    linear = require_finite(np.asarray(c) if usable else as_vector(c, "c", n), "c")
    if x0 is None and last is not None and last.x.size == n:
        x0 = last.x
    start = np.zeros(n) if x0 is None else x0
    flat = as_vector(start, "x0", n)
    if exact_bounds and bounds is not None and np.ndim(start) == 1:  # They are needed twice.
        bounds = CheckedSides(*as_bounds(bounds, n))
    if is_operator(H):
        H = _symmetric_operator(H)

    def value_and_gradient(x: Vector) -> tuple[float, Vector]:
        with np.errstate(all="ignore"):
            gradient = as_vector(H.matvec(x.copy()), "H", n) if is_operator(H) else H @ x
            gradient += linear
            return (dot(0, n, x, gradient) + dot(0, n, x, linear)) / 2, gradient

    hess = Constant(H, linear, warm=guessed and (is_guess(flat) or last is not None))
    del flat
    result = minimize(value_and_gradient, start, jac=True, hess=hess, bounds=bounds, **options)
    x = result.x.reshape(-1)
    if exact_bounds and put_on_bounds(x, result.active_mask.reshape(-1), *as_bounds(bounds, n), LEAST_DISTANCE):
        f, gradient = value_and_gradient(x)
        result.update(fun=float(f), jac=gradient.reshape(result.x.shape))
    if workspace is not None:
        leave(workspace, _Last(x.copy(), pattern if known is not None else SymmetricPattern.of(H)))
    return result


def _symmetric_operator(H: Any) -> Any:
    """H, or its symmetric part if that differs from it by more than the noise in its products."""
    u, v = np.random.default_rng(0).standard_normal((2, H.shape[0]))
    hu, hv = (as_vector(H.matvec(w.copy()), "H", u.size) for w in (u, v))
    skew, size = abs(u @ hv - v @ hu), np.linalg.norm(hu) + np.linalg.norm(hv)
    if skew > ASYMMETRY * size:
        raise ValueError(f"H is not symmetric: u'Hv = {u @ hv} but v'Hu = {v @ hu} for two random vectors")
    if not skew > SLIGHTEST_SKEW * size or not hasattr(H, "rmatvec"):
        return H
    try:
        noise = abs(u @ hv - v @ as_vector(H.rmatvec(u.copy()), "H", u.size))
    except NotImplementedError:
        return H
    if not skew > 10 * noise:
        return H
    return LinearOperator(H.shape, lambda w: (H.matvec(w.copy()) + H.rmatvec(w)) / 2, dtype=np.float64)
