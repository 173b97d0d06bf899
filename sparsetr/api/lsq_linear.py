"""`sparsetr.lsq_linear`: SciPy's interface for linear least squares, as an adapter onto `least_squares`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import aslinearoperator, lsmr

from sparsetr.api.least_squares import least_squares
from sparsetr.arrays import EPS, Indices, Matrix, Vector
from sparsetr.checks import count, is_operator, number, one_of
from sparsetr.inputs.masks import unmasked
from sparsetr.inputs.matrices import require_finite_entries
from sparsetr.inputs.vectors import as_vector, lower_and_upper, real_array, require_finite
from sparsetr.linalg.box import Box
from sparsetr.options import Options
from sparsetr.runs.warm_quadratic import allows_active_set
from sparsetr.steps.active_set_qp import LARGEST_DENSE, ActiveSetMethod, is_guess
from sparsetr.workspace import leave, peek

# SciPy's status for a solution at which no bound is active.
UNCONSTRAINED = 3
# A variable is all but on its bound if the gap adds this fraction of the largest term to Ax.
ALL_BUT = 1e-9


@dataclass(frozen=True)
class _Last:
    """The answer to the last problem in a workspace."""

    x: Vector


class LinearResult(OptimizeResult):
    """A result that finds `unbounded_sol` when it is first asked for, since that can cost more than the solve."""

    def defer(self, solve: Callable[[], tuple[Any, ...]]) -> None:
        self.__dict__["_solve"] = solve

    def __missing__(self, key: str) -> Any:
        if key != "unbounded_sol" or "_solve" not in self.__dict__:
            raise KeyError(key)
        self[key] = self.__dict__.pop("_solve")()
        return self[key]


def lsq_linear(
    A: Any,
    b: ArrayLike,
    bounds: Any = (-np.inf, np.inf),
    method: Literal["trf", "bvls"] = "trf",
    tol: float = 1e-10,
    lsq_solver: Literal["exact", "lsmr"] | None = None,
    lsmr_tol: float | Literal["auto"] | None = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise ``|A @ x - b|**2 / 2`` subject to bounds.

    The arguments are those of `scipy.optimize.lsq_linear`, in the same order.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
    b : array_like
    bounds : (array_like, array_like) or scipy.optimize.Bounds
        The lower and the upper bounds. Equal bounds fix a variable.
    tol : float
        As in `minimize`: the relative accuracy of x.
    max_iter : int, optional
        The most iterations.
    verbose : int
        If positive, print a line for each iteration and a summary.
    method, lsq_solver, lsmr_tol, lsmr_maxiter
        The solve is the same for all of their values. The last three decide how ``unbounded_sol`` is found.
    **options
        Options of `minimize`, such as `preconditioner` and `max_time`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `least_squares`. Active variables lie exactly on their bounds, and ``status`` is 3 if there is
        none. For a sparse or operator A, ``unbounded_sol`` is computed when it is first read.

    Examples
    --------
    >>> import sparsetr
    >>> sparsetr.lsq_linear([[1, 0], [0, 2], [1, 1]], [-1, 2, 0], bounds=(0, 5)).x.round(6).tolist()
    [0.0, 0.8]
    """
    one_of(method, "method", ("trf", "bvls"))
    matrix = _read_matrix(A)
    data, n = require_finite(as_vector(b, "b", matrix.shape[0]), "b"), matrix.shape[1]
    unbounded = _unbounded_solver(matrix, data, lsq_solver, lsmr_tol, lsmr_maxiter, number(tol, "tol"))
    lower, upper = lower_and_upper(bounds, n)
    options |= {"tol": tol, "verbose": verbose} | (
        {} if max_iter is None else {"maxiter": count(max_iter, "max_iter", 1)}
    )
    guess, checked = options.pop("x0", None), Options.read(options)
    if guess is None and checked.workspace is not None and (last := peek(checked.workspace, _Last)):
        guess = last.x if last.x.size == n else None
    start = np.clip(np.zeros(n) if guess is None else unmasked(guess, "x0"), lower, upper)
    if guess is not None and np.shape(guess) == (n,) and is_guess(np.asarray(guess)) and allows_active_set(checked):
        start = _improved(matrix, data, Box.inside(lower, upper), start, checked.maxiter)
    result = LinearResult(
        least_squares(lambda x: matrix @ x - data, start, lambda x: matrix, (lower, upper), **options)
    )
    result.message = result.message.replace("maxiter", "max_iter")
    if result.success:
        _put_on_bounds(result, matrix, data, lower, upper)
    if checked.workspace is not None:
        leave(checked.workspace, _Last(result.x.copy()))
    if isinstance(matrix, np.ndarray):
        result.update(unbounded_sol=unbounded())
    else:
        result.defer(unbounded)
    return result


def _improved(matrix: Any, data: Vector, box: Box, start: Vector, maxiter: int) -> Vector:
    """Return the solution of the normal equations in the box, if a dense A and the start make that quick to find.

    It has lost digits if A is ill-conditioned, so it is only the start of the run.
    """
    if not isinstance(matrix, np.ndarray) or matrix.shape[1] > LARGEST_DENSE:
        return start
    with np.errstate(all="ignore"):
        found = ActiveSetMethod(matrix.T @ matrix, -data @ matrix, box, box.clip(start.copy())).solve(1e-4, maxiter)
    return start if found is None else found.x


def _read_matrix(value: Any) -> Any:
    if is_operator(value):
        return aslinearoperator(value)
    matrix: Matrix = csr_array(value, copy=True) if issparse(value) else np.atleast_2d(real_array(value, "A"))
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"A: expected a matrix with rows and columns, got shape {matrix.shape}")
    if issparse(matrix):
        matrix = csr_array((real_array(matrix.data, "A"), matrix.indices, matrix.indptr), matrix.shape)
    require_finite_entries(matrix, "A")
    return matrix


def _unbounded_solver(
    matrix: Any, data: Vector, solver: Any, accuracy: Any, most: Any, tol: float
) -> Callable[[], tuple[Any, ...]]:
    dense = isinstance(matrix, np.ndarray)
    solver = ("exact" if dense else "lsmr") if solver is None else one_of(solver, "lsq_solver", ("exact", "lsmr"))
    accuracy = tol / 100 if accuracy is None or accuracy == "auto" else number(accuracy, "lsmr_tol")
    most = None if most is None else count(most, "lsmr_maxiter", least=1)
    if solver == "exact" and dense:
        return partial(np.linalg.lstsq, matrix, data, rcond=-1)
    return partial(lsmr, matrix, data, atol=accuracy, btol=accuracy, maxiter=most)


def _put_on_bounds(result: OptimizeResult, matrix: Any, data: Vector, lower: Vector, upper: Vector) -> None:
    """Move the active variables exactly on to their bounds, and update the result to match.

    The solver leaves them just inside, but a linear model is defined on the bounds too.
    """
    active: Indices = result.active_mask
    x = np.select([active < 0, active > 0], [lower, upper], result.x)
    if isinstance(matrix, np.ndarray):
        x = _polished(matrix, data, x, lower, upper)
        active = np.select([x == lower, x == upper], [np.where(lower < upper, -1, active), 1], 0)
    residuals = as_vector(matrix @ x - data, "A")
    gradient = as_vector(matrix.T @ residuals, "A")
    result.update(x=x, fun=residuals, cost=float(residuals @ residuals) / 2, grad=gradient)
    result.update(
        optimality=float(np.abs(np.clip(gradient, x - upper, x - lower)).max()),
        active_mask=active,
        multipliers=np.where(active != 0, gradient, 0.0),
        status=result.status if active.any() else UNCONSTRAINED,
    )


def _polished(matrix: Vector, data: Vector, x: Vector, lower: Vector, upper: Vector) -> Vector:
    """Return x after one exact least-squares solve in its free variables, unless that raises the cost.

    A variable whose multiplier is zero nears its bound slowly, so one that is all but there is put on it.
    """
    sizes = np.linalg.norm(matrix, axis=0)
    near = np.divide(ALL_BUT * np.abs(sizes * x).max(), sizes, out=np.zeros(x.size), where=sizes > 0)
    exact = np.select([x - lower <= near, upper - x <= near], [lower, upper], x)
    free = (lower < exact) & (exact < upper) & (sizes > 0)
    exact[free] += np.linalg.lstsq(matrix[:, free] / sizes[free], data - matrix @ exact, rcond=None)[0] / sizes[free]
    exact = np.clip(exact, lower, upper)
    before, after = (np.linalg.norm(matrix @ point - data) for point in (x, exact))
    return exact if after <= before + 4 * EPS * np.linalg.norm(data) else x
