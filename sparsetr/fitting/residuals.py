"""The user's residuals r and Jacobian J, as the cost r'r/2, its gradient J'r and the Hessian model J'J."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsetr.arrays import EPS, SINGLE_EPS, Indices, Matrix, Vector, is_single, same
from sparsetr.checks import is_operator
from sparsetr.differences.jacobian import DifferencedJacobian
from sparsetr.fitting.losses import Loss, Weighing
from sparsetr.fitting.model import Map
from sparsetr.inputs.matrices import equal_matrices
from sparsetr.inputs.vectors import as_vector, real_array
from sparsetr.linalg.dense import triangle
from sparsetr.objectives.hessians import Factored
from sparsetr.objectives.user import FitGradient
from sparsetr.quasi_newton.residual_term import Fit

# J'J is always formed up to this order, where even a dense one is cheap.
ALWAYS_FORMED = 1000
# Up to this order a dense J is factorised instead, since forming J'J squares its condition number.
LARGEST_FACTORED = 300
# So is a sparse one that has up to this many entries, zeros included.
MOST_DENSIFIED = 1_000_000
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
    weighing: Weighing
    jacobian: Matrix | LinearOperator = None

    def weighted(self, reported: bool = False) -> Matrix | LinearOperator:
        """The Jacobian, with the factors that a robust loss puts on its rows."""
        if (factors := self.weighing.row_factors(reported)) is None:
            return self.jacobian
        if isinstance(self.jacobian, LinearOperator):
            return aslinearoperator(diags_array(factors)) @ self.jacobian
        return (
            csr_array(diags_array(factors) @ self.jacobian)
            if issparse(self.jacobian)
            else factors[:, None] * self.jacobian
        )

    def terms(self) -> Vector:
        """For each residual, the size of the numbers that it is computed from, as far as J shows them."""
        return np.abs(self.residuals) + abs(self.jacobian) @ np.abs(self.x)

    @cached_property
    def dense_rows(self) -> Indices:
        """The rows of a sparse Jacobian that would fill J'J."""
        if not issparse(self.jacobian) or self.x.size <= ALWAYS_FORMED:
            return np.empty(0, dtype=np.intp)
        lengths = np.diff(self.jacobian.indptr)
        rows_of_length = np.bincount(lengths)[: ALWAYS_FORMED + 1]
        fill = np.cumsum(rows_of_length * np.arange(rows_of_length.size) ** 2)
        return np.flatnonzero(lengths >= np.searchsorted(fill, FILL * self.jacobian.nnz, side="right"))


class SumOfSquares(FitGradient):
    """The callbacks that `minimize` takes, of which it is itself the `jac`.

    Each of the user's functions is called once at a point.
    """

    def __init__(
        self, fun: Callable[[Vector], Any], jac: Callable[[Vector], Any] | DifferencedJacobian, loss: Loss, mapper: Map
    ) -> None:
        self._fun, self._jac, self._loss, self._map = fun, jac, loss, mapper
        self._size: int | None = None
        self._normal: tuple[Matrix, Matrix] | None = None
        self.fit = Fit(jac.steps if isinstance(jac, DifferencedJacobian) else None)
        # The last evaluation of each kind, so that a rejected trial never displaces the iterate.
        self._recent: dict[Literal["cost", "gradient", "iterate"], Evaluation] = {}

    def cost(self, x: Vector) -> float:
        latest = self._recent.get("cost")
        if latest is None or not same(latest.x, x):
            latest = self._recent["cost"] = self._evaluated(x)
        return latest.weighing.cost

    def __call__(self, x: Vector) -> Vector:
        point = self._recent["gradient"] = self.linearised(x)
        if isinstance(point.jacobian, LinearOperator):
            try:
                return point.jacobian.rmatvec(point.weighing.slopes.copy())
            except NotImplementedError as error:
                raise TypeError("jac: its LinearOperator needs rmatvec, the product with J'") from error
        with np.errstate(all="ignore"):
            return point.jacobian.T @ point.weighing.slopes

    def hessian(self, x: Vector) -> Matrix | LinearOperator | Factored:
        """J'J, with S if that is in use. It is assembled, unless that would take far more memory than J does."""
        point = self.linearised(x)
        jacobian = point.weighted()
        wide = isinstance(jacobian, np.ndarray) and x.size > max(ALWAYS_FORMED, point.residuals.size)
        if wide or point.dense_rows.size or isinstance(jacobian, LinearOperator):
            operator = aslinearoperator(jacobian)
            return operator.H @ operator
        if issparse(jacobian) and x.size <= LARGEST_FACTORED and x.size * point.residuals.size <= MOST_DENSIFIED:
            jacobian = jacobian.toarray()
        if isinstance(jacobian, np.ndarray) and x.size <= LARGEST_FACTORED and np.isfinite(jacobian).all():
            if self.fit.in_use:
                return _normal_matrix(jacobian) + self.fit.second
            return Factored(triangle(jacobian), errors=partial(self._errors, point))
        if self._normal is None or not equal_matrices(jacobian, self._normal[0]):  # A linear fit forms it once.
            self._normal = jacobian, _normal_matrix(jacobian)
        return Factored(*self._normal) if issparse(jacobian) else self._normal[1]

    def hessian_of_sparse_rows(self, x: Vector) -> Matrix:
        """A sparse stand-in for J'J, where J is sparse but has dense rows."""
        point = self.linearised(x)
        jacobian, dense = csr_array(point.weighted()), point.dense_rows
        normal = _normal_matrix(jacobian[np.delete(np.arange(point.residuals.size), dense)])
        shift, diagonal = jacobian[dense].power(2).sum(axis=0), normal.diagonal()
        if dense.size <= FEW_ROWS:
            shift = np.where(diagonal > 0, DEFINITE * diagonal, shift)
        return normal + diags_array(shift)

    def sharpen(self, x: Vector, wanting: bool) -> bool:
        """Look for better difference steps at x. If there are any, the Jacobians so far are void."""
        if not isinstance(self._jac, DifferencedJacobian):
            return False
        point = self.linearised(x)
        with np.errstate(all="ignore"):  # The search for a step may well overflow in the user's code.
            if not self._jac.sharpen(self._probed, x, point.residuals, wanting):
                return False
        self._recent = {"cost": Evaluation(point.x, point.residuals, point.weighing)}
        return True

    def remainder(self, x: Vector) -> Vector:
        start, end = self._recent["iterate"], self._recent["cost"]
        missed = end.residuals - start.residuals - start.jacobian @ (x - start.x)
        factors = start.weighing.row_factors()
        return (missed if factors is None else factors**2 * missed) @ start.jacobian

    def rounding(self) -> float:
        point = self._recent["iterate"]
        if isinstance(point.jacobian, LinearOperator) or not is_single(point.residuals):
            return 0.0
        # The deviation of a residual is about a third of its last digit, and the allowance is six deviations.
        return 2 * SINGLE_EPS * float(np.linalg.norm(point.weighing.slopes * point.terms()))

    def keep(self, x: Vector) -> None:
        if isinstance(self._jac, DifferencedJacobian):
            self._jac.keep(x)
        old, new = self._recent.get("iterate"), self.linearised(x)
        self._recent["iterate"] = new
        dense = old is not None and all(isinstance(point.jacobian, np.ndarray) for point in (old, new))
        if old is not None and dense and x.size <= LARGEST_FACTORED:
            s, before, after = new.x - old.x, old.weighing, new.weighing
            g = before.slopes @ old.jacobian
            predicted = g @ s + np.square(old.weighted() @ s).sum() / 2
            y, image = after.slopes @ new.jacobian - g, after.slopes @ (new.jacobian - old.jacobian)
            self.fit.learn(s, y, image, before.cost, after.cost - before.cost, predicted)

    def resume(self, fit: Fit) -> None:
        differenced = isinstance(self._jac, DifferencedJacobian)
        if isinstance(self._jac, DifferencedJacobian) and fit.columns is not None:
            self._jac.resume(fit.columns)
        self.fit = replace(fit, columns=(fit.columns or self.fit.columns) if differenced else None)

    def remembered(self, x: Vector) -> Evaluation | None:
        for point in self._recent.values():
            if same(point.x, x):
                return point
        return None

    def linearised(self, x: Vector) -> Evaluation:
        """The residuals and the Jacobian at x."""
        point = self.remembered(x) or self._evaluated(x)
        if point.jacobian is None:
            if isinstance(self._jac, DifferencedJacobian):
                probed = partial(self._probed, errors=np.geterr())
                with np.errstate(all="ignore"):
                    point.jacobian = self._jac.at(probed, x, point.residuals)
            else:
                point.jacobian = _as_jacobian(self._jac(x.copy()), (point.residuals.size, x.size))
        return point

    def _errors(self, point: Evaluation) -> Vector:
        """Two rows: the norm of the error in each column of J, and the error in each entry of the gradient."""
        sizes, factors = abs(point.jacobian), point.weighing.row_factors()
        sizes = sizes.toarray() if issparse(sizes) else sizes
        errors = EPS * sizes
        if isinstance(self._jac, DifferencedJacobian):
            rounding = (SINGLE_EPS if is_single(point.residuals) else EPS) * point.terms()
            magnified, truncated = self._jac.errors(point.x)
            errors = errors + (np.outer(rounding, magnified) * (sizes > 0) + sizes * truncated)
        weights = np.stack([np.ones(len(sizes)) if factors is None else factors, point.weighing.slopes])
        return np.sqrt(weights**2 @ errors**2)

    def _evaluated(self, x: Vector) -> Evaluation:
        residuals = as_vector(self._fun(x.copy()), "fun", self._size)
        self._size = residuals.size
        return Evaluation(x, residuals, self._loss.weigh(residuals))

    def _probed(self, points: Iterable[Vector], errors: Mapping[str, Any] | None = None) -> Iterator[Vector]:
        """The residuals at each point, which are computed under these floating-point settings."""
        answers = None
        while True:
            with np.errstate(**errors or {}):
                answers = answers or iter(self._map(self._fun, points))
                answer = next(answers, answers)
            if answer is answers:
                return
            yield as_vector(answer, "fun", self._size)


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
