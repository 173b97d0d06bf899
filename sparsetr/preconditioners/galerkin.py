"""Sparse matrices that kernels write row by row, on all threads: the coarse matrix P'AP, and a smoothed P."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector, index_type, with_short_indices
from sparsetr.kernels.coarsening import galerkin_rows, smoothed_rows
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.threads import ThreadPool

# The rows are written in pieces with room for at least this many entries, and for one full row.
PIECE = 1_000_000
# The usual 4/3 over the spectral radius of D^-1 A, which is at most 2 for diffusion.
DAMPING = 2 / 3


def coarse_matrix(matrix: Matrix, interpolation: Matrix, pool: ThreadPool) -> tuple[Matrix, Matrix]:
    """P' and P'AP, with sorted rows. P is rounded to single precision, in which the cycle uses it."""
    interpolation.data = interpolation.data.astype(np.float32, copy=False)
    restriction, (n, size) = with_short_indices(interpolation.T.tocsr()), interpolation.shape
    reach = min(matrix.nnz, int(np.diff(restriction.indptr).max()) * int(np.diff(matrix.indptr).max())) + 1
    given = *rows_of(restriction), *rows_of(matrix), *rows_of(interpolation)
    coarse = _written(
        pool, galerkin_rows, (size, size), matrix.nnz, lambda: (*given, np.zeros(n), np.empty(reach, "u4"))
    )
    coarse.has_canonical_format = True
    return restriction, coarse


def smoothed_aggregates(matrix: Matrix, roots: Vector, owners: Indices, size: int, pool: ThreadPool) -> Matrix:
    """P after one Jacobi sweep on the constants of `size` aggregates. The arguments are those of `aggregate`."""
    given = *rows_of(matrix), roots, owners, DAMPING
    return _written(pool, smoothed_rows, (owners.size, size), matrix.nnz, lambda: given, "f4")


def _written(
    pool: ThreadPool,
    kernel: Callable[..., int],
    shape: tuple[int, int],
    work: int,
    inputs: Callable[[], tuple[Any, ...]],
    precision: str = "f8",
) -> Matrix:
    """Each thread calls `inputs` for itself. Room that a kernel leaves untouched costs no memory."""

    def share(start: int, stop: int) -> list[tuple[Indices, Indices, Vector]]:
        first, last, own, pieces = start * shape[0] // work, stop * shape[0] // work, inputs(), []
        while first < last:
            pointers, room = np.zeros(last - first + 1, np.int32), max(PIECE, (stop - start) // 2) + shape[1]
            columns, values = np.empty(room, np.int32), np.empty(room, precision)
            end = kernel(first, last, *own, np.full(shape[1], -1, np.int32), pointers, columns, values)
            count = pointers[end - first]
            pieces.append((np.diff(pointers[: end - first + 1]), columns[:count], values[:count]))
            first = end
        return pieces

    lengths, columns, values = map(np.concatenate, zip(*chain(*pool.run(share, work)), strict=True))
    pointers = np.zeros(shape[0] + 1, index_type(values.size))
    np.cumsum(lengths, out=pointers[1:])
    return with_short_indices(csr_array((values, columns, pointers), shape=shape))
