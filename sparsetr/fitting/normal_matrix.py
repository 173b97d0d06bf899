"""The Gauss-Newton Hessian J'J, in the form that suits the size and the sparsity of J."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsetr.arrays import Indices, Matrix
from sparsetr.evaluation import Point
from sparsetr.fitting.objective import FitPoint, LeastSquaresObjective
from sparsetr.hessians.matrices import AssembledHessian, FactoredHessian
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.inputs.matrices import equal_matrices
from sparsetr.linalg.dense import qr_factor
from sparsetr.objectives.hessians import MatrixReader, UserCurvature
from sparsetr.quasi_newton.residual_term import ResidualTerm

# J'J is always formed up to this order, where even a dense one is cheap.
ALWAYS_FORMED = 1000
# Up to this order a dense J is factorised instead, since forming J'J squares its condition number.
LARGEST_FACTORED = 300
# So is a sparse J that has up to this many entries, zeros included.
MOST_DENSIFIED = 1_000_000
# A row of k entries puts k^2 into J'J. The longest rows stay out once the total passes this multiple of J's size.
FILL = 32
# Each row that the preconditioner leaves out costs an iteration of CG. Beyond this many, their diagonal goes in.
FEW_ROWS = 20


class NormalMatrix:
    """Gives J'J at each point, plus the secant `term` S while that is in use.

    Under a robust loss, J is the one that is `reported` to the user, or else that of the model.
    """

    def __init__(
        self, objective: LeastSquaresObjective, user: UserCurvature, term: ResidualTerm, reported: bool = False
    ) -> None:
        self._objective, self._user, self._term, self._reported = objective, user, term, reported
        self._reader = MatrixReader("hess", objective.free, objective.space, user.analyses.hessian)
        self._sparse_reader = MatrixReader("hess_approx", objective.free, objective.space, user.analyses.hess_approx)
        # The latest Jacobian whose J'J was formed, and that matrix. A linear fit forms it only once.
        self._formed: tuple[Matrix, Matrix] | None = None

    def at(self, point: Point) -> Hessian:
        """Return the Hessian of the model at this point, or raise `BadHessian` if it is not finite."""
        assert isinstance(point, FitPoint)
        self._objective.return_to(point.x)
        self._objective.counts.add(hessians=1)
        if (hessian := self._of(point)) is None:
            raise BadHessian
        return hessian

    def of_sparse_rows(self, point: Point) -> AssembledHessian | None:
        """Return a sparse matrix to precondition with, for a J that is sparse but has some dense rows."""
        assert isinstance(point, FitPoint)
        jacobian, dense = csr_array(point.weighted_jacobian()), dense_rows(point)
        normal = _product(jacobian[np.delete(np.arange(point.residuals.size), dense)])
        shift, diagonal = jacobian[dense].power(2).sum(axis=0), normal.diagonal()
        if dense.size <= FEW_ROWS:  # A small shift is then enough to keep the rest definite.
            shift = np.where(diagonal > 0, 1e-8 * diagonal, shift)
        return self._sparse_reader.read(normal + diags_array(shift))

    def _of(self, point: FitPoint) -> Hessian | None:
        """Return J'J as a matrix or a QR factor, or as an operator if those would take far more memory than J does."""
        objective, jacobian = self._objective, point.weighted_jacobian(self._reported)
        rows, n = jacobian.shape
        wide = isinstance(jacobian, np.ndarray) and n > max(ALWAYS_FORMED, rows)
        if wide or dense_rows(point).size or isinstance(jacobian, LinearOperator):
            operator = aslinearoperator(jacobian)
            return self._user.from_operator(point.x, operator.H @ operator)
        if issparse(jacobian) and n <= LARGEST_FACTORED and n * rows <= MOST_DENSIFIED:
            jacobian = jacobian.toarray()
        if isinstance(jacobian, np.ndarray) and n <= LARGEST_FACTORED and np.isfinite(jacobian).all():
            if self._term.in_use:
                return self._reader.read(_product(jacobian) + self._term.matrix)
            root = objective.free.restrict(qr_factor(jacobian).T).T
            return FactoredHessian(objective.space, root, partial(objective.jacobian_errors, point))
        if self._formed is None or not equal_matrices(jacobian, self._formed[0]):
            self._formed = jacobian, _product(jacobian)
        jacobian, normal = self._formed
        return self._reader.read(normal, jacobian if issparse(jacobian) else None)


def dense_rows(point: FitPoint) -> Indices:
    """Return the rows of a large sparse Jacobian that would fill J'J."""
    if not issparse(point.jacobian) or point.full_x.size <= ALWAYS_FORMED:
        return np.empty(0, dtype=np.intp)
    lengths = np.diff(point.jacobian.indptr)
    rows_of_length = np.bincount(lengths)[: ALWAYS_FORMED + 1]
    fill = np.cumsum(rows_of_length * np.arange(rows_of_length.size) ** 2)
    return np.flatnonzero(lengths >= np.searchsorted(fill, FILL * point.jacobian.nnz, side="right"))


def _product(jacobian: Matrix) -> Matrix:
    # A sparse product is symmetric, and the conversion from columns to rows sorts its indices.
    return (jacobian.T @ jacobian).tocsr() if issparse(jacobian) else jacobian.T @ jacobian
