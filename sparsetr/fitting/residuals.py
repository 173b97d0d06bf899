"""The user's residuals r and Jacobian J, as the cost r'r/2, its gradient J'r and the Hessian model J'J."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array, diags, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.callbacks.objective import Differenced
from sparsetr.checks import is_operator
from sparsetr.hessians.jacobians import DifferencedJacobian
from sparsetr.inputs.vectors import as_vector, real_array

# J'J is always formed up to this order, where even a dense one is cheap.
ALWAYS_FORMED = 1000
# A row of k entries puts k^2 into J'J. Long rows stay out once the total passes this multiple of J's size.
FILL = 32
# Each row that a preconditioner leaves out costs a CG iteration. Beyond this many, their diagonal goes in.
FEW_ROWS = 20
# The share of its diagonal that keeps the rest of J'J definite when those rows are left out.
DEFINITE = 1e-8


@dataclass
class Evaluation:
    """The residuals at x, and the Jacobian once it has been asked for."""

    x: Vector
    residuals: Vector
    jacobian: Matrix | LinearOperator = None

    @cached_property
    def dense_rows(self) -> Indices:
        """The rows of a sparse Jacobian that would fill J'J."""
        if not issparse(self.jacobian) or self.x.size <= ALWAYS_FORMED:
            return np.empty(0, dtype=np.intp)
        lengths = np.diff(self.jacobian.indptr)
        rows_of_length = np.bincount(lengths)[: ALWAYS_FORMED + 1]
        fill = np.cumsum(rows_of_length * np.arange(rows_of_length.size) ** 2)
        return np.flatnonzero(lengths >= np.searchsorted(fill, FILL * self.jacobian.nnz, side="right"))


class SumOfSquares:
    """The callbacks that `minimize` takes. Each of the user's functions is called once at a point."""

    def __init__(self, fun: Callable[[Vector], Any], jac: Callable[[Vector], Any] | DifferencedJacobian) -> None:
        self._fun, self._jac = fun, jac
        self._size: int | None = None
        # The last evaluation of each kind, so that a rejected trial never displaces the iterate.
        self._recent: dict[Literal["cost", "gradient", "hessian"], Evaluation] = {}

    @property
    def jac(self) -> Callable[[Vector], Vector]:
        """`gradient`, with the means to refine it if it is from differences."""
        if isinstance(self._jac, DifferencedJacobian):
            return Differenced(self.gradient, self._sharpen, self._jac)
        return self.gradient

    def cost(self, x: Vector) -> float:
        latest = self._recent.get("cost")
        if latest is None or not np.array_equal(latest.x, x):
            latest = self._recent["cost"] = Evaluation(x, self._residuals(x))
        with np.errstate(over="ignore"):
            return float(np.sum(np.square(latest.residuals))) / 2

    def gradient(self, x: Vector) -> Vector:
        point = self._recent["gradient"] = self.linearised(x)
        if isinstance(point.jacobian, LinearOperator):
            try:
                return point.jacobian.rmatvec(point.residuals.copy())
            except NotImplementedError as error:
                raise TypeError("jac: its LinearOperator needs rmatvec, the product with J'") from error
        with np.errstate(all="ignore"):
            return point.jacobian.T @ point.residuals

    def hessian(self, x: Vector) -> Matrix | LinearOperator:
        """J'J: assembled, unless that would take far more memory than J does."""
        point = self._recent["hessian"] = self.linearised(x)
        jacobian = point.jacobian
        wide = isinstance(jacobian, np.ndarray) and x.size > max(ALWAYS_FORMED, point.residuals.size)
        if wide or point.dense_rows.size or isinstance(jacobian, LinearOperator):
            operator = aslinearoperator(jacobian)
            return operator.H @ operator
        return _normal_matrix(jacobian)

    def hessian_of_sparse_rows(self, x: Vector) -> Matrix:
        """A sparse stand-in for J'J, where J is sparse but has dense rows."""
        point = self.linearised(x)
        jacobian, dense = csr_array(point.jacobian), point.dense_rows
        normal = _normal_matrix(jacobian[np.delete(np.arange(point.residuals.size), dense)])
        shift, diagonal = jacobian[dense].power(2).sum(axis=0), normal.diagonal()
        if dense.size <= FEW_ROWS:
            shift = np.where(diagonal > 0, DEFINITE * diagonal, shift)
        return normal + diags(shift)

    def _sharpen(self, x: Vector, wanting: bool) -> bool:
        """Look for better difference steps at x. If there are any, the Jacobians so far are void."""
        assert isinstance(self._jac, DifferencedJacobian)
        point = self.linearised(x)
        with np.errstate(all="ignore"):  # The search for a step may well overflow in the user's code.
            if not self._jac.sharpen(self._residuals, x, point.residuals, wanting):
                return False
        self._recent = {"cost": Evaluation(point.x, point.residuals)}
        return True

    def remembered(self, x: Vector) -> Evaluation | None:
        return next((point for point in self._recent.values() if np.array_equal(point.x, x)), None)

    def linearised(self, x: Vector) -> Evaluation:
        """The residuals and the Jacobian at x."""
        point = self.remembered(x) or Evaluation(x, self._residuals(x))
        if point.jacobian is None:
            if isinstance(self._jac, DifferencedJacobian):
                fun = np.errstate(**np.geterr())(self._residuals)
                with np.errstate(all="ignore"):
                    point.jacobian = self._jac.at(fun, x, point.residuals)
            else:
                point.jacobian = _as_jacobian(self._jac(x.copy()), (point.residuals.size, x.size))
        return point

    def _residuals(self, x: Vector) -> Vector:
        residuals = as_vector(self._fun(x.copy()), "fun", self._size)
        self._size = residuals.size
        return residuals


def _normal_matrix(jacobian: Matrix) -> Matrix:
    if issparse(jacobian):
        # The product is symmetric, and the conversion from columns to rows sorts its indices.
        return (jacobian.T @ jacobian).tocsr()
    with np.errstate(all="ignore"):
        return jacobian.T @ jacobian


def _as_jacobian(value: Any, shape: tuple[int, int]) -> Matrix | LinearOperator:
    if is_operator(value):
        jacobian = aslinearoperator(value)
    elif issparse(value):
        jacobian = csr_array(value, copy=True)
        jacobian.data = real_array(jacobian.data, "jac")
    else:
        jacobian = real_array(value, "jac")
        if jacobian.ndim < 2 and min(shape) == 1 and jacobian.size == max(shape):
            jacobian = jacobian.reshape(shape)
    if jacobian.shape != shape:
        raise ValueError(
            f"jac: expected shape {shape}, a row for each residual and a column for each variable, "
            f"got shape {jacobian.shape}"
        )
    return jacobian
