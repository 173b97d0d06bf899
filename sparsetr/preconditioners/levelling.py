"""The units in which a matrix is coarsened.

Coarse levels are made to reproduce constants, which a diffusion hardly resists. Once the unknowns have units of their
own, as after scaling by the diagonal, that role falls to another positive vector.
"""

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.hessians.matrices import Couplings
from sparsetr.linalg.symmetric import Symmetric

# With constants as that vector, only rows beside a boundary have a sum, and the negative ones come to less than this
# share of the positive ones.
MOST_DEFICIT = 0.4
LEVELLING_SWEEPS = 10
# A sweep may take an entry down to this share of itself, but no further, so that all stay positive.
STEEPEST = 0.5
# The entries end up in weights of single precision.
WIDEST_RANGE = 1e25


def is_level(couplings: Couplings) -> bool:
    """Whether constants will serve."""
    return couplings.deficit <= MOST_DEFICIT * couplings.surplus + 1


def level_vector(form: Symmetric) -> Vector:
    """A positive vector that the matrix nearly annihilates. It changes with the units of the unknowns as they do."""
    level, zero, inverse = form.diagonal**-0.5, np.zeros(form.size), 1 / form.weighed
    for _ in range(LEVELLING_SWEEPS):
        form.up(inverse, zero, level, swept := np.empty(form.size))
        level = np.maximum(swept, STEEPEST * level, out=swept)
    return np.clip(level / np.sqrt(level.max()) / np.sqrt(level.min()), 1 / WIDEST_RANGE, WIDEST_RANGE)


def scaled(matrix: Matrix, rows: Vector | None, columns: Vector) -> Matrix:
    """CSR with its rows and columns multiplied by these factors."""
    values = matrix.data * columns[matrix.indices]
    if rows is not None:
        values *= np.repeat(rows, np.diff(matrix.indptr))
    return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
