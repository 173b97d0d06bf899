"""The loops of a V-cycle, over the rows `start:stop` of a level's matrix A = L + D + U.

A thread runs Gauss-Seidel within its own rows and Jacobi across them, so the result does not depend on
timing. Rows are sorted, so L ends where the column reaches the row. `inverse` is 1 / (D + shift).
"""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel

ONE = np.uint64(1)


@kernel
def split_rows(
    start: int,
    stop: int,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    diagonal: Vector,
    middle: Indices,
) -> bool:
    """Record where each row's diagonal is stored. Say if it outweighs the row's ties to other threads' rows."""
    separable = True
    for i in range(start, stop):
        outside = 0.0
        for k in range(pointers[i], pointers[i + 1]):
            j = np.int64(columns[k])
            if j == i:
                middle[i] = k
            elif j < start or j >= stop:
                outside += abs(values[k])
        separable &= outside < 0.9 * diagonal[i]
    return separable


@kernel
def shift_level(start: int, stop: int, diagonal: Vector, shift: Vector, inverse: Vector, saturated: Vector) -> None:
    """Invert the shifted diagonal, and find c d / (c + d): the shift as the next level feels it."""
    diagonal, shift = diagonal[start:stop], shift[start:stop]
    inverse, saturated = inverse[start:stop], saturated[start:stop]
    for i in range(shift.size):
        inverse[i] = 1.0 / (diagonal[i] + shift[i])
        saturated[i] = shift[i] * inverse[i] * diagonal[i]


@kernel
def smooth_down(
    start: int,
    stop: int,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    middle: Indices,
    inverse: Vector,
    b: Vector,
    x: Vector,
) -> None:
    """A forward sweep from x = 0, which needs L alone."""
    first = np.uint64(start)
    for i in range(first, np.uint64(stop)):
        total = b[i]
        for k in range(pointers[i], middle[i]):
            if columns[k] >= first:
                total -= values[k] * x[columns[k]]
        x[i] = total * inverse[i]


@kernel
def residual_after_sweep(
    start: int,
    stop: int,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    middle: Indices,
    x: Vector,
    residual: Vector,
) -> None:
    """b - Ax after `smooth_down`: only the terms that the sweep left out remain."""
    first = np.uint64(start)
    for i in range(first, np.uint64(stop)):
        total = 0.0
        k = np.uint64(pointers[i])
        while columns[k] < first:
            total -= values[k] * x[columns[k]]
            k += ONE
        for k in range(middle[i] + ONE, np.uint64(pointers[i + ONE])):
            total -= values[k] * x[columns[k]]
        residual[i] = total


@kernel
def add_product(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, coarse: Vector, x: Vector
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        total = x[i]
        for k in range(pointers[i], pointers[i + ONE]):
            total += values[k] * coarse[columns[k]]
        x[i] = total


@kernel
def smooth_up(
    start: int,
    stop: int,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    middle: Indices,
    inverse: Vector,
    b: Vector,
    x: Vector,
    out: Vector,
) -> None:
    """A backward sweep from x into `out`: the transpose of `smooth_down`, so that the cycle is symmetric."""
    last = np.uint64(stop)
    for position in range(stop - 1, start - 1, -1):
        i = np.uint64(position)
        total = b[i]
        for k in range(pointers[i], middle[i]):
            total -= values[k] * x[columns[k]]
        # The newest value comes last, so that the rest of the sum need not wait for it.
        k = np.uint64(pointers[i + ONE]) - ONE
        while k > middle[i]:
            j = columns[k]
            total -= values[k] * (out[j] if j < last else x[j])
            k -= ONE
        out[i] = total * inverse[i]
