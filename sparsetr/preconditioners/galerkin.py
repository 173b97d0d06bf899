"""The sparse products of multigrid set-up, on all threads: the Galerkin operator P'AP and the smoothed P."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector, index_type, with_short_indices
from sparsetr.kernels.coarsening import galerkin_rows, smoothed_rows
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.threads import ThreadPool

# The size of the result is not known beforehand, so rows go into buffers of at least this many entries plus a row.
BUFFER_SIZE = 1_000_000
# The Jacobi damping that smooths P: the usual 4 / (3 rho), with rho(D^-1 A) taken as 2, its bound for diffusion.
DAMPING = 2 / 3

# write(first, last, places, pointers, columns, values) is a kernel of `kernels/coarsening.py` with its inputs bound.
RowWriter: TypeAlias = Callable[[int, int, Indices, Indices, Indices, Vector], int]


def coarse_matrix(matrix: Matrix, interpolation: Matrix, pool: ThreadPool) -> tuple[Matrix, Matrix]:
    """Return P' and P'AP, with sorted rows. P is first rounded, in place, to the single precision of the cycle."""
    interpolation.data = interpolation.data.astype(np.float32, copy=False)
    n, size = interpolation.shape
    restriction = with_short_indices(interpolation.T.tocsr())
    longest_restriction_row = int(np.diff(restriction.indptr).max())
    longest_matrix_row = int(np.diff(matrix.indptr).max())
    most_reached = min(matrix.nnz, longest_restriction_row * longest_matrix_row) + 1
    R, A, P = rows_of(restriction), rows_of(matrix), rows_of(interpolation)

    def new_writer() -> RowWriter:
        sums, reached = np.zeros(n), np.empty(most_reached, "u4")
        return partial(
            galerkin_rows,
            R.pointers,
            R.columns,
            R.values,
            A.pointers,
            A.columns,
            A.values,
            P.pointers,
            P.columns,
            P.values,
            sums,
            reached,
        )

    coarse = _assemble_rows(pool, new_writer, (size, size), matrix.nnz, "f8")
    coarse.has_canonical_format = True
    return restriction, coarse


def smoothed_interpolation(matrix: Matrix, thresholds: Vector, owners: Indices, size: int, pool: ThreadPool) -> Matrix:
    """Return the P of smoothed aggregation: one damped Jacobi sweep on the indicator vectors of `size` aggregates.

    `thresholds` and `owners` are as in the kernel `aggregate`.
    """
    pointers, columns, values = rows_of(matrix)
    write = partial(smoothed_rows, pointers, columns, values, thresholds, owners, DAMPING)
    return _assemble_rows(pool, lambda: write, (owners.size, size), matrix.nnz, "f4")


def _assemble_rows(
    pool: ThreadPool, new_writer: Callable[[], RowWriter], shape: tuple[int, int], work: int, dtype: str
) -> Matrix:
    """Build a CSR matrix whose rows are written by several threads.

    Each thread calls `new_writer` once, so that it can have work arrays of its own. `work` is the number of entries
    that are read, and decides how many threads take part. The unwritten pages of a buffer take up no memory.
    """

    def chunk(start: int, stop: int) -> list[tuple[Indices, Indices, Vector]]:
        first, last = start * shape[0] // work, stop * shape[0] // work
        capacity = max(BUFFER_SIZE, (stop - start) // 2) + shape[1]
        write = new_writer()
        buffers = []
        while first < last:
            pointers = np.zeros(last - first + 1, np.int32)
            columns, values = np.empty(capacity, np.int32), np.empty(capacity, dtype)
            end = write(first, last, np.full(shape[1], -1, np.int32), pointers, columns, values)
            count = pointers[end - first]
            buffers.append((np.diff(pointers[: end - first + 1]), columns[:count], values[:count]))
            first = end
        return buffers

    written = [buffer for buffers in pool.run(chunk, work) for buffer in buffers]
    lengths, columns, values = (np.concatenate(arrays) for arrays in zip(*written, strict=True))
    del written
    pointers = np.zeros(shape[0] + 1, index_type(values.size))
    np.cumsum(lengths, out=pointers[1:])
    return with_short_indices(csr_array((values, columns, pointers), shape=shape))
