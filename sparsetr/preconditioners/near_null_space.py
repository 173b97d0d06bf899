"""The near-null-space vector of a matrix whose unknowns have been rescaled.

Multigrid interpolation is built to reproduce constants, because a diffusion matrix nearly annihilates them. After a
diagonal scaling, such as to a unit diagonal, another positive vector v has that property. With V = diag(v), constants
are near-null again for VAV, so that is the matrix to coarsen.
"""

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.hessians.matrices import Couplings
from sparsetr.linalg.symmetric import Symmetric

# Constants count as near-null if the negative row sums total at most this fraction of the positive ones, each taken
# relative to its diagonal entry. In an unscaled diffusion matrix, only rows beside a boundary have a nonzero sum.
MOST_DEFICIT = 0.4
# The number of Gauss-Seidel sweeps on Av = 0.
SWEEPS = 10
# A sweep may reduce an entry of v to this fraction of its value but no further, so that v stays positive.
LEAST_RATIO = 0.5
# The entries of v are kept between this and its reciprocal, since they multiply weights of single precision.
WIDEST_RANGE = 1e25


def constants_are_near_null(couplings: Couplings) -> bool:
    """Return whether the row sums look like those of an unscaled matrix, so that constants will serve as v."""
    return couplings.deficit <= MOST_DEFICIT * couplings.surplus + 1


def near_null_vector(form: Symmetric) -> Vector:
    """Return a positive v with Av close to zero, by Gauss-Seidel sweeps on Av = 0 from v = diag(A)^(-1/2).

    The result follows any scaling of the unknowns: for SAS with a positive diagonal S, it is a multiple of S^-1 v.
    """
    vector = form.diagonal**-0.5
    zero = np.zeros(form.size)
    inverse_diagonal = 1 / form.smoothing_diagonal
    for _ in range(SWEEPS):
        swept = np.empty(form.size)
        form.backward_sweep(inverse_diagonal, zero, vector, swept)
        vector = np.maximum(swept, LEAST_RATIO * vector, out=swept)
    centred = vector / np.sqrt(vector.max()) / np.sqrt(vector.min())
    return np.clip(centred, 1 / WIDEST_RANGE, WIDEST_RANGE)


def scaled(matrix: Matrix, rows: Vector | None, columns: Vector) -> Matrix:
    """Return diag(rows) A diag(columns) for a CSR matrix A. If `rows` is None, only the columns are scaled."""
    values = matrix.data * columns[matrix.indices]
    if rows is not None:
        values *= np.repeat(rows, np.diff(matrix.indptr))
    return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
