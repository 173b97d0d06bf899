"""Preconditioners that factorise the shifted matrix, or its diagonal."""

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from sparsetr.arrays import Matrix, Vector
from sparsetr.hessians.operators import AssembledHessian
from sparsetr.linalg.ball import cholesky, cholesky_solve
from sparsetr.preconditioners.base import Inverse, Preconditioner, System, positive_diagonal

# Multiples of the row sizes to add to the diagonal until the matrix is positive definite. The last is sure.
BOOSTS = (0.0, 1e-12, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.01)


class MatrixPreconditioner(Preconditioner):
    """A preconditioner that is built from the entries of H, or of a stand-in for it."""

    def prepare(self, system: System) -> Inverse:
        assert isinstance(system.hessian, AssembledHessian)
        return self.invert(system.hessian, system.shift)

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        raise NotImplementedError


class Jacobi(MatrixPreconditioner):
    name = "jacobi"

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        inverse = 1.0 / positive_diagonal(np.abs(hessian.diagonal) + shift)
        return lambda r: inverse * r


class Direct(MatrixPreconditioner):
    """A factorisation at each iterate. An indefinite matrix has its diagonal raised until it is definite."""

    name = "direct"
    strong = True

    def __init__(self) -> None:
        self._boost = 0

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        inverse, self._boost = definite_inverse(hessian.matrix, shift, max(0, self._boost - 1))
        return inverse


def definite_inverse(matrix: Matrix, shift: Vector, hint: int = 0) -> tuple[Inverse, int]:
    """The inverse of matrix + diag(shift), made definite, and which of `BOOSTS` that took.

    After no boost at all, the search goes on from `hint`.
    """
    if (inverse := _factorise(matrix, shift)) is not None:
        return inverse, 0
    sizes = positive_diagonal(np.ravel(abs(matrix).sum(axis=1)))
    for index in range(max(1, hint), len(BOOSTS)):
        if (inverse := _factorise(matrix, shift + BOOSTS[index] * sizes)) is not None:
            return inverse, index
    return (lambda r: r / (sizes + shift)), len(BOOSTS) - 1


def _factorise(matrix: Matrix, shift: Vector) -> Inverse | None:
    """None unless the shifted matrix is positive definite, by more than round-off."""
    diagonal = matrix.diagonal() + shift
    if not np.all(diagonal > 0):
        return None
    least_pivot = 1e-14 * diagonal
    if isinstance(matrix, np.ndarray):
        factor = cholesky(matrix, shift)
        if factor is None or np.any(factor.diagonal() ** 2 < least_pivot):
            return None
        return lambda r: cholesky_solve(factor, r)
    shifted = csc_array((matrix + diags_array(shift)).T)
    shifted.indices, shifted.indptr = shifted.indices.astype(np.intc), shifted.indptr.astype(np.intc)
    try:
        # With every pivot on the diagonal, U's diagonal has the signs of the eigenvalues.
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    definite = np.array_equal(lu.perm_r, lu.perm_c) and np.all(lu.U.diagonal()[lu.perm_c] > least_pivot)
    return lu.solve if definite else None


def mean_bandwidth(matrix: Matrix, reorder: bool) -> float:
    """The mean distance from a row's first entry to the diagonal. On a mesh it is about a separator's size."""
    n = matrix.shape[0]
    filled = np.flatnonzero(np.diff(matrix.indptr))
    if not reorder or not filled.size:
        return np.maximum(filled - matrix.indices[matrix.indptr[filled]], 0).sum() / n
    place = np.empty(n, dtype=matrix.indices.dtype)
    place[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[filled])
    return np.maximum(place[filled] - first, 0).sum() / n
