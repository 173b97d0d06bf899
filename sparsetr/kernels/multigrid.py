"""The loops of a V-cycle other than its sweeps: the update of the shift, and interpolation."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.hints import prefetch
from sparsetr.kernels.jit import ONE, kernel, unsigned


@kernel
def shift_level(start: int, stop: int, diagonal: Vector, shift: Vector, inverse: Vector, coarse_shift: Vector) -> None:
    """Set inverse = 1 / (d + c) and coarse_shift = c d / (c + d), for the diagonal d and the shift c."""
    diagonal, shift = diagonal[start:stop], shift[start:stop]
    inverse, coarse_shift = inverse[start:stop], coarse_shift[start:stop]
    for i in range(shift.size):
        inverse[i] = 1.0 / (diagonal[i] + shift[i])
        coarse_shift[i] = shift[i] * inverse[i] * diagonal[i]


@kernel
def rows_touching(pointers: Indices, columns: Indices, start: int, stop: int) -> tuple[int, int]:
    """Return a range of rows that includes all with an entry in the columns `start:stop`. Rows must be sorted."""
    first, last = pointers.size, 0
    for row in range(pointers.size - 1):
        begin, end = np.int64(pointers[row]), np.int64(pointers[row + 1])
        if begin < end and columns[begin] < stop and columns[end - 1] >= start:
            first, last = min(first, row), row + 1
    return first, last


@kernel
def add_transposed(
    start: int,
    stop: int,
    first: int,
    last: int,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    coarse: Vector,
    x: Vector,
) -> None:
    """Add R' coarse to x in the entries `start:stop` only, so that no two threads write to the same entry.

    Only the rows `first:last` of the CSR matrix R are read, as `rows_touching` gives them.
    """
    own, end = unsigned(start), unsigned(stop)
    for row in range(unsigned(first), unsigned(last)):
        amount = coarse[row]
        for k in range(pointers[row], pointers[row + ONE]):
            prefetch(columns, values, k, 1)
            if own <= columns[k] < end:
                x[columns[k]] += values[k] * amount
