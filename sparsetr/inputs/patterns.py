"""A quicker check of a sparse symmetric matrix whose pattern has been checked before."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from sparsetr.arrays import Indices, Matrix
from sparsetr.inputs.matrices import ASSEMBLY_ASYMMETRY
from sparsetr.kernels.mirrors import mirrors_agree


@dataclass(frozen=True)
class SymmetricPattern:
    """A copy of a canonical CSR pattern, as a `blank` matrix.

    The others are positions in its values: of the diagonal, of the entries above that, and of their mirrors.
    """

    blank: Matrix
    diagonal: Indices
    above: Indices
    mirrors: Indices

    @classmethod
    def of(cls, matrix: Matrix) -> "SymmetricPattern | None":
        """Return the pattern of a checked matrix, or None unless it is symmetric and has the whole diagonal."""
        if not issparse(matrix):
            return None
        pointers, columns = matrix.indptr.copy(), matrix.indices.copy()
        places = np.arange(matrix.nnz, dtype=columns.dtype)
        blank = csr_array((places, columns, pointers), shape=matrix.shape)
        mirrored, rows = blank.tocsc(), np.repeat(np.arange(matrix.shape[0], dtype=columns.dtype), np.diff(pointers))
        diagonal, above = places[rows == columns], rows < columns
        if diagonal.size < matrix.shape[0] or not _has_pattern(mirrored, blank):
            return None
        blank.data, blank.has_canonical_format = np.broadcast_to(0.0, places.shape), True
        unsigned = f"u{places.itemsize}"
        return cls(blank, *(each.view(unsigned) for each in (diagonal, places[above], mirrored.data[above])))

    def filled(self, value: Any) -> Matrix | None:
        """Return `value` as a checked matrix, if it has this pattern, is finite and is symmetric to round-off.

        Such a matrix has the same arrays whether it is stored by rows or by columns.
        """
        usable = issparse(value) and value.format in ("csr", "csc") and value.dtype == np.float64
        if not (usable and _has_pattern(value, self.blank) and value.data.size == self.blank.indices.size):
            return None
        matrix = copy(self.blank)
        matrix.data = np.ascontiguousarray(value.data)
        agree = mirrors_agree(matrix.indices, matrix.data, self.diagonal, self.above, self.mirrors, ASSEMBLY_ASYMMETRY)
        return matrix if agree else None


def _has_pattern(a: Matrix, b: Matrix) -> bool:
    return a.shape == b.shape and np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
