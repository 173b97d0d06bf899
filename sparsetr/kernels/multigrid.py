"""The loops of a V-cycle, over the rows `start:stop` of a level's matrix.

A thread runs Gauss-Seidel within its own rows and Jacobi across them, so the result does not depend on timing. Each
half of the matrix is stored apart, so that a sweep reads only what it needs. `lower` has a row's ties to earlier rows
of its thread. `upper` has those to later ones, and from `foreign` on, those to other threads' rows.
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
    weighed: Vector,
    lower_pointers: Indices,
    lower_columns: Indices,
    lower_values: Vector,
    upper_pointers: Indices,
    upper_columns: Indices,
    upper_values: Vector,
    foreign: Indices,
) -> None:
    """Fill this thread's halves, whose pointers count its rows from zero.

    Jacobi diverges where the ties to other threads rival the diagonal. Such a row is smoothed with a `weighed`, larger
    diagonal (Baker, Falgout, Kolev and Yang, 2011), whose excess one more foreign entry takes off again.
    """
    below = above = np.uint64(0)
    first, last = np.uint64(start), np.uint64(stop)
    lower_pointers[0] = upper_pointers[0] = 0
    for i in range(first, last):
        begin, end, outside = np.uint64(pointers[i]), np.uint64(pointers[i + ONE]), 0.0
        for k in range(begin, end):
            if first <= columns[k] < i:
                lower_columns[below], lower_values[below] = columns[k], values[k]
                below += ONE
            elif i < columns[k] < last:
                upper_columns[above], upper_values[above] = columns[k], values[k]
                above += ONE
        foreign[i - first] = above
        if begin < end and (columns[begin] < first or columns[end - ONE] >= last):
            for k in range(begin, end):
                if not first <= columns[k] < last:
                    upper_columns[above], upper_values[above] = columns[k], values[k]
                    above += ONE
                    outside += abs(values[k])
        weighed[i] = diagonal[i]
        if outside > 0.6 * diagonal[i]:
            upper_columns[above], upper_values[above] = i, -outside / 2
            weighed[i] -= upper_values[above]
            above += ONE
        lower_pointers[i - first + ONE], upper_pointers[i - first + ONE] = below, above


@kernel
def shift_level(start: int, stop: int, diagonal: Vector, shift: Vector, inverse: Vector, saturated: Vector) -> None:
    """Invert the smoother's shifted diagonal, and find c d / (c + d): the shift as the next level feels it."""
    diagonal, shift = diagonal[start:stop], shift[start:stop]
    inverse, saturated = inverse[start:stop], saturated[start:stop]
    for i in range(shift.size):
        inverse[i] = 1.0 / (diagonal[i] + shift[i])
        saturated[i] = shift[i] * inverse[i] * diagonal[i]


@kernel
def smooth_down(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, inverse: Vector, b: Vector, x: Vector
) -> None:
    """A forward sweep from x = 0, with the lower half."""
    first = np.uint64(start)
    for row in range(np.uint64(stop - start)):
        total = b[first + row]
        for k in range(pointers[row], pointers[row + ONE]):
            total -= values[k] * x[columns[k]]
        x[first + row] = total * inverse[first + row]


@kernel
def residual_after_sweep(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, x: Vector, residual: Vector
) -> None:
    """b - Ax after `smooth_down`: only the terms of the upper half remain."""
    first = np.uint64(start)
    for row in range(np.uint64(stop - start)):
        total = 0.0
        for k in range(pointers[row], pointers[row + ONE]):
            total -= values[k] * x[columns[k]]
        residual[first + row] = total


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
    lower_pointers: Indices,
    lower_columns: Indices,
    lower_values: Vector,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    foreign: Indices,
    inverse: Vector,
    b: Vector,
    x: Vector,
    out: Vector,
) -> None:
    """A backward sweep from x into `out`: the transpose of `smooth_down`, so that the cycle is symmetric.

    All is read backwards, which suits the prefetcher, and brings the newest value last.
    """
    first, row = np.uint64(start), np.uint64(stop - start)
    k, m = np.uint64(pointers[row]), np.uint64(lower_pointers[row])
    while row:
        row -= ONE
        old, new = b[first + row], 0.0
        while m > lower_pointers[row]:
            m -= ONE
            old -= lower_values[m] * x[lower_columns[m]]
        while k > foreign[row]:
            k -= ONE
            old -= values[k] * x[columns[k]]
        while k > pointers[row]:
            k -= ONE
            new += values[k] * out[columns[k]]
        out[first + row] = (old - new) * inverse[first + row]
