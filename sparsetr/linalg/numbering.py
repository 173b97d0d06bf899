"""A reordering of the unknowns that puts neighbours near each other in memory, so that products hit the cache."""

from copy import copy

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.kernels import numbering
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.box import Box, FreeVariables
from sparsetr.linalg.space import Space

# A smaller matrix is not renumbered, since its vectors stay in the cache in whatever order they are read.
SMALLEST_RENUMBERED = 30_000
# A matrix is renumbered if its mean bandwidth is over this fraction of its size.
SCATTERED = 0.1


class Reordering:
    """The breadth-first ordering of one sparsity pattern, from a row of least degree. Unknown `order[i]` is i-th."""

    def __init__(self, space: Space, matrix: Matrix) -> None:
        n = space.size
        pointers, columns, _ = rows_of(matrix)
        signed, unsigned = matrix.indices.dtype, columns.dtype
        self._space = space
        self._pattern = matrix.indptr.copy(), matrix.indices.copy()
        self.order = np.empty(n, unsigned)
        self._place = np.full(n, n, unsigned)
        lengths = np.diff(matrix.indptr)
        numbering.breadth_first(pointers, columns, int(np.argmin(lengths)), self.order, self._place)
        self._pointers = np.concatenate([np.zeros(1, signed), np.cumsum(lengths[self.order], dtype=signed)])
        self._columns = np.empty_like(matrix.indices)
        self._sources = np.empty_like(columns)
        new_pointers, new_columns = self._pointers.view(unsigned), self._columns.view(unsigned)
        space.each(
            numbering.renumber_rows,
            pointers,
            columns,
            self.order,
            self._place,
            new_pointers,
            new_columns,
            self._sources,
        )

    def fits(self, matrix: Matrix) -> bool:
        """Return whether the matrix has the pattern for which this ordering was made."""
        return np.array_equal(matrix.indptr, self._pattern[0]) and np.array_equal(matrix.indices, self._pattern[1])

    def within(self, space: Space) -> "Reordering":
        """Return the same ordering, for the threads and the memory of this space."""
        other = copy(self)
        other._space = space
        return other

    def matrix(self, given: Matrix) -> Matrix:
        """Return given[order][:, order], for a matrix that `fits`."""
        values = np.empty(given.nnz)
        self._space.pool.run(numbering.gather, values.size, self._sources, given.data, values)
        renumbered = csr_array((values, self._columns, self._pointers), shape=given.shape)
        renumbered.has_canonical_format = True
        return renumbered

    def inward(self, given: Vector) -> Vector:
        """Permute a vector from the user's ordering to this one."""
        return self._gathered(self.order, given)

    def outward(self, renumbered: Vector, out: Vector | None = None) -> Vector:
        """Permute a vector from this ordering back to the user's."""
        return self._gathered(self._place, renumbered, out)

    def _gathered(self, sources: Indices, vector: Vector, out: Vector | None = None) -> Vector:
        out = self._space.vector() if out is None else out
        self._space.each(numbering.gather, sources, vector, out)
        return out


class RenumberedVariables(FreeVariables):
    """The solver's variables in the order of a `Reordering`, where none is fixed. Its products then permute nothing."""

    def __init__(self, box: Box, numbering: Reordering) -> None:
        self.full_size, self._numbering = box.lower.size, numbering
        self.indices = self.order = numbering.order
        self._fixed_values, self._block = box.lower, None
        self.box = Box(numbering.inward(box.lower), numbering.inward(box.upper))

    def restrict(self, full: Vector) -> Vector:
        return self._numbering.inward(full) if _is_plain(full) else super().restrict(full)

    def extend(self, vector: Vector, fill: float | Vector = 0.0) -> Vector:
        return self._numbering.outward(vector, np.empty(vector.size)) if _is_plain(vector) else super().extend(vector)


def _is_plain(vector: Vector) -> bool:
    return vector.ndim == 1 and vector.dtype == np.float64


def reordering_of(space: Space, matrix: Matrix, planned: list[Reordering]) -> Reordering:
    """Return the ordering for a matrix. `planned` keeps it for the next one with the same pattern."""
    planned[:] = [planned[0].within(space) if planned and planned[0].fits(matrix) else Reordering(space, matrix)]
    return planned[0]


def is_scattered(matrix: Matrix) -> bool:
    """Return whether a matrix is large enough, and its bandwidth wide enough, for a reordering to pay."""
    n = matrix.shape[0]
    return (
        n >= SMALLEST_RENUMBERED
        and sampled_bandwidth(matrix) > SCATTERED * n
        and np.diff(matrix.indptr).max() <= numbering.LONGEST_ROW
    )


def sampled_bandwidth(matrix: Matrix) -> float:
    """Return the mean distance from a row's first entry to the diagonal, over at most 1000 evenly spaced rows."""
    n = matrix.shape[0]
    rows = np.arange(0, n, 1 + n // 1000)
    filled = rows[matrix.indptr[rows + 1] > matrix.indptr[rows]]
    return np.maximum(filled - matrix.indices[matrix.indptr[filled]], 0).sum() / rows.size
