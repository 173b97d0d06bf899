"""The loops of a V-cycle that lie between its sweeps."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel


@kernel
def shift_level(start: int, stop: int, diagonal: Vector, shift: Vector, inverse: Vector, saturated: Vector) -> None:
    """Invert the smoother's shifted diagonal, and find c d / (c + d): the shift as the next level feels it."""
    diagonal, shift = diagonal[start:stop], shift[start:stop]
    inverse, saturated = inverse[start:stop], saturated[start:stop]
    for i in range(shift.size):
        inverse[i] = 1.0 / (diagonal[i] + shift[i])
        saturated[i] = shift[i] * inverse[i] * diagonal[i]


@kernel
def rows_touching(pointers: Indices, columns: Indices, start: int, stop: int) -> tuple[int, int]:
    """A range of the sorted rows that holds all with an entry in the columns `start:stop`."""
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
    """x += R'coarse, from the rows `first:last` of R."""
    own, count = np.uint64(start), np.uint64(stop - start)
    for row in range(np.uint64(first), np.uint64(last)):
        amount = coarse[row]
        for k in range(pointers[row], pointers[row + np.uint64(1)]):
            if columns[k] - own < count:
                x[columns[k]] += values[k] * amount
