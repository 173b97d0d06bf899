"""A numbering of the unknowns in which neighbours lie near each other in memory, as they do on a grid."""

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.kernels import numbering
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.space import Space

# Below this size a vector stays in the cache, however it is read.
SMALLEST_RENUMBERED = 30_000
# A matrix is renumbered if its mean bandwidth is over this share of its size.
SCATTERED = 0.1
# A longer row is no part of a mesh, and would take long to sort.
LONGEST_ROW = 1000


class Numbering:
    """That of a breadth-first search, for every matrix of one pattern."""

    def __init__(self, space: Space, matrix: Matrix) -> None:
        n, rows, index = space.size, rows_of(matrix), matrix.indices.dtype
        self._space, self._pattern, unsigned = space, (matrix.indptr, matrix.indices), rows.columns.dtype
        lengths, self.order, self._place = np.diff(matrix.indptr), np.empty(n, unsigned), np.full(n, n, unsigned)
        numbering.breadth_first(*rows[:2], int(np.argmin(lengths)), self.order, self._place)
        self._pointers = np.concatenate([np.zeros(1, index), np.cumsum(lengths[self.order], dtype=index)])
        self._columns, self._sources = np.empty_like(matrix.indices), np.empty_like(rows.columns)
        new = self._pointers.view(unsigned), self._columns.view(unsigned), self._sources
        space.each(numbering.renumber_rows, *rows[:2], self.order, self._place, *new)

    def fits(self, matrix: Matrix) -> bool:
        return np.array_equal(matrix.indptr, self._pattern[0]) and np.array_equal(matrix.indices, self._pattern[1])

    def matrix(self, given: Matrix) -> Matrix:
        values = np.empty(given.nnz)
        self._space.pool.run(numbering.gather, values.size, self._sources, given.data, values)
        renumbered = csr_array((values, self._columns, self._pointers), shape=given.shape)
        renumbered.has_canonical_format = True
        return renumbered

    def inward(self, given: Vector) -> Vector:
        return self._gathered(self.order, given)

    def outward(self, renumbered: Vector) -> Vector:
        return self._gathered(self._place, renumbered)

    def _gathered(self, sources: Indices, vector: Vector) -> Vector:
        self._space.each(numbering.gather, sources, vector, out := self._space.vector())
        return out


def is_scattered(matrix: Matrix) -> bool:
    n = matrix.shape[0]
    return (
        n >= SMALLEST_RENUMBERED
        and sampled_bandwidth(matrix) > SCATTERED * n
        and np.diff(matrix.indptr).max() <= LONGEST_ROW
    )


def sampled_bandwidth(matrix: Matrix) -> float:
    """The mean distance from a row's first entry to the diagonal."""
    n = matrix.shape[0]
    rows = np.arange(0, n, 1 + n // 1000)
    filled = rows[matrix.indptr[rows + 1] > matrix.indptr[rows]]
    return np.maximum(filled - matrix.indices[matrix.indptr[filled]], 0).sum() / rows.size
