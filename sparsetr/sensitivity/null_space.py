"""The inverse of a small Hessian, by the null-space method (Nocedal and Wright, section 16.2).

With a basis Z of the tangent space of the active constraints, that inverse is Z (Z'HZ)^-1 Z'.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import issparse

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.dense import eigen
from sparsetr.sensitivity.reduced_hessian import ReducedHessian

# Active rows of length 1 count as dependent if they have a singular value below this.
DEPENDENT_ROWS = 1e-10


class DenseInverse:
    """The inverse as SS', for a dense S. Over MPI each rank holds its own rows of S."""

    def __init__(self, reduced: ReducedHessian) -> None:
        self._space, ranks = reduced.space, reduced.space.ranks
        self._free = np.flatnonzero(reduced.free)
        counts = ranks.gather(self._free.size)
        first = sum(counts[: ranks.rank])
        self._own = slice(first, first + self._free.size)
        matrix = np.concatenate(ranks.gather(self._rows_of_hessian(reduced)))
        sizes = np.abs(matrix)
        if (basis := self._basis(reduced)) is not None:
            matrix, sizes = basis.T @ matrix @ basis, np.abs(basis.T) @ sizes @ np.abs(basis)
        root = _inverse_root(matrix, sizes.diagonal(), reduced)
        self._root = (root if basis is None else basis @ root)[self._own]
        if root.size:
            reduced.require_settled(self.solve(reduced.random_force()), self.solve)

    def solve(self, b: Vector) -> Vector:
        return self._extended(self._root @ self._space.ranks.sum(b[self._free] @ self._root))

    def variances(self) -> Vector:
        return self._extended(np.einsum("ij,ij->i", self._root, self._root))

    def sample(self, rng: np.random.Generator) -> Vector:
        """Return a draw with mean zero. The generator must be in the same state on all ranks."""
        return self._extended(self._root @ rng.standard_normal(self._root.shape[1]))

    def _extended(self, values: Vector) -> Vector:
        vector = np.zeros(self._space.size)
        vector[self._free] = values
        return vector

    def _rows_of_hessian(self, reduced: ReducedHessian) -> Vector:
        """Return this rank's rows of H on the free variables. An operator takes a product for each of those."""
        free, hessian = self._free, reduced.hessian
        if isinstance(hessian, AssembledHessian):
            block = hessian.matrix[free][:, free]
            return block.toarray() if issparse(block) else block
        rows, own = np.empty((free.size, reduced.size)), np.arange(self._own.start, self._own.stop)
        for j in range(reduced.size):
            rows[:, j] = hessian.product(self._extended(1.0 * (own == j)))[free]
        return rows

    def _basis(self, reduced: ReducedHessian) -> Vector | None:
        """Return a Z that is orthonormal in the scaled variables, or None if no row is active."""
        if not reduced.jacobian.shape[0]:
            return None
        gather, columns = self._space.ranks.gather, reduced.jacobian[:, self._free]
        units = np.concatenate(gather(self._space.weights[self._free] ** -0.5))
        jacobian = np.hstack(gather(columns.toarray() if issparse(columns) else columns))
        return units[:, None] * null_space(jacobian * units, rcond=DEPENDENT_ROWS)


def _inverse_root(matrix: Vector, sizes: Vector, reduced: ReducedHessian) -> Vector:
    """Return an S with SS' the inverse of this matrix, or raise an error if that is not clearly positive definite.

    `sizes` are those of the terms from which its diagonal was summed.
    The asymmetry of a matrix from products shows their error too.
    """
    if not matrix.size:
        return matrix
    scale = np.where(sizes > 0, sizes, 1.0) ** -0.5
    scaled = scale[:, None] * matrix * scale
    values, vectors = eigen((scaled + scaled.T) / 2)
    reduced.require_clear(values[0], max(reduced.noise * np.abs(values).max(), np.abs(scaled - scaled.T).max()))
    return scale[:, None] * vectors / np.sqrt(values)
