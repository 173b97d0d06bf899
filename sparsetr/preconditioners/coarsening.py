"""Interpolation between multigrid levels, from pyamg."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Matrix
from sparsetr.kernels.multigrid import strong_connections
from sparsetr.kernels.sparse import rows_of

# A level this small is solved by a dense factorisation.
COARSEST = 100
# The usual threshold of Ruge and Stüben for a strong connection.
STRENGTH = 0.25
# A level that keeps more than this share of its unknowns is not worth its cost.
LEAST_COARSENING = 0.85

# The interpolation P from the next level, its transpose, and that level's matrix P'AP.
Coarsening: TypeAlias = Iterator[tuple[Matrix, Matrix, Matrix]]


def classical(matrix: Matrix) -> Coarsening:
    """Ruge-Stüben levels, for matrices like those of scalar diffusion.

    This calls pyamg's compiled routines itself. Its Python driver spends half of the set-up on copies.
    """
    from pyamg import amg_core

    while (n := matrix.shape[0]) > COARSEST:
        pointers, columns, values = np.empty_like(matrix.indptr), np.empty_like(matrix.indices), np.empty(matrix.nnz)
        strong_connections(*rows_of(matrix), STRENGTH, (pointers, columns, values))
        columns, values = columns[: pointers[-1]], values[: pointers[-1]]
        back = csr_array((np.ones(columns.size, dtype=bool), columns, pointers), shape=(n, n)).tocsc()
        is_coarse, influence = np.empty(n, dtype=np.intc), np.zeros(n, dtype=np.intc)
        amg_core.rs_cf_splitting(n, pointers, columns, _intc(back.indptr), _intc(back.indices), influence, is_coarse)
        del back
        if not 0 < (size := int(is_coarse.sum())) < LEAST_COARSENING * n:
            return
        starts = np.empty_like(pointers)
        amg_core.rs_direct_interpolation_pass1(n, pointers, columns, is_coarse, starts)
        sources, weights = np.empty(starts[-1], dtype=np.intc), np.empty(starts[-1])
        amg_core.rs_direct_interpolation_pass2(
            n, matrix.indptr, matrix.indices, matrix.data, pointers, columns, values, is_coarse, starts, sources, weights
        )
        del columns, values
        interpolation = csr_array((weights, sources, starts), shape=(n, size))
        restriction = interpolation.T.tocsr()
        matrix = canonical(restriction @ matrix @ interpolation)
        yield interpolation, restriction, matrix


def aggregation(matrix: Matrix) -> Coarsening:
    """Smoothed-aggregation levels, for systems such as elasticity and for other positive couplings."""
    import pyamg

    block = _block_size(matrix)
    # pyamg changes the matrix that it is given, and only local weighting keeps it off the global generator.
    own = matrix.tobsr(blocksize=(block, block), copy=True) if block > 1 else matrix.copy()
    levels = pyamg.smoothed_aggregation_solver(
        own,
        smooth=("jacobi", {"weighting": "local"}),
        presmoother=None,
        postsmoother=None,
        max_coarse=COARSEST // block,
        max_levels=30,
    ).levels
    for fine, coarse in zip(levels, levels[1:], strict=False):
        if coarse.A.shape[0] > LEAST_COARSENING * fine.A.shape[0]:
            return
        yield canonical(fine.P), canonical(fine.R), canonical(coarse.A)


def _block_size(matrix: Matrix) -> int:
    """The number of interleaved fields, found from the constants of each field having almost no energy."""
    n, diagonal = matrix.shape[0], matrix.diagonal()
    for block in (3, 2):
        if n % block == 0:
            fields = np.tile(np.eye(block), (n // block, 1))
            if np.median(np.abs(matrix @ fields).sum(axis=1) / diagonal) < 0.01:
                return block
    return 1


def canonical(matrix: Matrix) -> Matrix:
    """CSR with sorted 32-bit indices, as pyamg needs it. Arrays that are already so are shared."""
    matrix = csr_array(matrix)
    matrix.indices, matrix.indptr = _intc(matrix.indices), _intc(matrix.indptr)
    matrix.sort_indices()
    return matrix


def _intc(indices: Matrix) -> Matrix:
    return indices.astype(np.intc, copy=False)
