"""The Newton system where H and J are matrices: an LDL' factorisation with iterative refinement.

A sparse system is factorised with no pivoting, in an order that is found once for its pattern.
The signs of the pivots give the inertia, and so show whether the program is convex on the rows' null space.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, issparse

from sparsetr.arrays import Matrix, Vector, index_type
from sparsetr.constraints.program import Units
from sparsetr.kernels import saddle
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.dense import lu_solver
from sparsetr.linalg.supernodal import SymbolicCholesky

# Up to this order, LAPACK's dense factorisation takes less time than a sparse one and its analysis.
LARGEST_DENSE = 130
# Refinement stops at the first of these relative residuals. A solution whose residual stays above the second is void.
REFINED, INACCURATE = 1e-10, 1e-6
MOST_REFINEMENTS = 5
RUIZ_PASSES = 5


class FactorisedSystem:
    """A `NewtonSystem`. `planned` keeps the latest symbolic analysis from one system to the next."""

    def __init__(self, H: Matrix, J: Matrix, units: Units, planned: list[SymbolicCholesky]) -> None:
        self._m, self._n = J.shape
        root = np.sqrt(units.f)
        self._scale: Vector = np.concatenate([units.x / root, root / units.rows])
        self._matrix: Matrix
        self._plan: SymbolicCholesky | None = None
        if self._n + self._m <= LARGEST_DENSE or (not issparse(H) and self._m <= 2 * self._n):
            self._matrix = _dense_saddle_matrix(H, J)
            return
        self._matrix = _sparse_saddle_matrix(csr_array(H), csr_array(J))
        if not planned or not planned[0].fits(self._matrix):
            planned[:] = [SymbolicCholesky(self._matrix, symmetric=True)]
        self._plan = planned[0]

    def equilibrated(self, units: Units) -> Units:
        """Scale the rows and columns until the largest entry of each is about 1 (Ruiz, 2001)."""
        scale, matrix = self._scale.copy(), self._matrix
        for _ in range(RUIZ_PASSES):
            if self._plan is None:
                largest = np.abs(matrix * scale).max(axis=1)
            else:
                largest = np.maximum.reduceat(np.abs(matrix.data) * scale[matrix.indices], matrix.indptr[:-1])
            scale = np.where(largest > 0, np.sqrt(scale / largest), scale)
        self._scale, root = scale, np.sqrt(units.f)
        return Units(root * scale[: self._n], root / scale[self._n :], units.f)

    def prepare(self, primal: Vector, dual: Vector) -> bool:
        self._shift = shift = np.concatenate([primal, -dual])
        # A residual is measured in the scaling that the diagonals leave, since they range over many decades.
        self._weights = self._scale / np.sqrt(1 + np.abs(shift) * self._scale**2)
        self._inverse: Callable[[Vector], Vector] | None = None  # The old factors are freed first.
        if self._plan is None:
            self._inverse, negatives = _dense_factors(self._matrix, shift, self._weights)
        elif (factors := self._plan.factorise(self._matrix, shift, definite=False)) is not None:
            self._inverse, negatives = factors[0], int(np.count_nonzero(factors[1] < 0))
        return self._inverse is not None and negatives == self._m

    def precondition(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        return self.refined_solution(top, bottom)[:2]

    def solve(self, top: Vector, bottom: Vector, tolerance: float) -> tuple[Vector, Vector] | None:
        s, y, error = self.refined_solution(top, bottom)
        return (s, y) if error <= INACCURATE else None

    def refined_solution(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector, float]:
        """Return the two parts of the solution, and its relative residual."""
        assert self._inverse is not None
        b, weights = np.concatenate([top, bottom]), self._weights
        size, solution, last = np.abs(weights * b).max(), self._inverse(b), np.inf
        for _ in range(MOST_REFINEMENTS):
            residual, error = self._residual(b, solution)
            if error <= REFINED * size or not error < last / 2:
                break
            solution += self._inverse(residual)
            last = error
        return solution[: self._n], solution[self._n :], error / size if size else 0.0

    def _residual(self, b: Vector, solution: Vector) -> tuple[Vector, float]:
        """Return the residual, and its largest weighted entry."""
        if self._plan is None:
            residual = b - self._matrix @ solution - self._shift * solution
            return residual, np.abs(self._weights * residual).max()
        residual = np.empty_like(b)
        return residual, saddle.residual(*rows_of(self._matrix), self._shift, solution, b, self._weights, residual)


def _dense_saddle_matrix(H: Matrix, J: Matrix) -> Vector:
    m, n = J.shape
    matrix = np.zeros((n + m, n + m))
    matrix[:n, :n] = H.toarray() if issparse(H) else H
    matrix[n:, :n] = J.toarray() if issparse(J) else J
    matrix[:n, n:] = matrix[n:, :n].T
    return matrix


def _sparse_saddle_matrix(H: Matrix, J: Matrix) -> Matrix:
    """Return [H, J'; J, 0], with a stored entry at each place of the diagonal."""
    order, transposed = sum(J.shape), J.tocsc()
    most = H.nnz + 2 * J.nnz + order
    pointers, columns, values = np.zeros(order + 1, index_type(most)), np.empty(most, index_type(most)), np.empty(most)
    parts = [
        (part.indptr.astype(pointers.dtype), part.indices.astype(pointers.dtype), part.data)
        for part in (H, transposed, J)
    ]
    count = saddle.assemble(parts[0], parts[1], parts[2], pointers, columns, values)
    return csr_array((values[:count], columns[:count], pointers), shape=(order, order))


def _dense_factors(matrix: Vector, shift: Vector, scale: Vector) -> tuple[Callable[[Vector], Vector] | None, int]:
    """Factorise by Bunch and Kaufman's method. Return the inverse if there is one, and the negative eigenvalues."""
    scaled = scale[:, None] * matrix * scale
    scaled.ravel()[:: shift.size + 1] += shift * scale**2
    factors, pivots, info = lapack.dsytrf(scaled.T, lower=True, overwrite_a=True, lwork=64 * shift.size)
    # Each pivot block of order 2 is marked twice, and has one eigenvalue of each sign.
    paired = pivots < 0
    negatives = np.count_nonzero(paired) // 2 + np.count_nonzero(factors.diagonal()[~paired] < 0)
    if not info and not hasattr(lapack, "dsytrs"):  # An older SciPy cannot solve with these factors.
        return lu_solver(matrix + np.diag(shift), scale), int(negatives)
    return None if info else partial(_dense_solution, factors, pivots, scale), int(negatives)


def _dense_solution(factors: Vector, pivots: Vector, scale: Vector, b: Vector) -> Vector:
    return scale * lapack.dsytrs(factors, pivots, scale * b, lower=True)[0]
