"""Loops over the rows `start:stop` of a CSR matrix with sorted indices.

Index arrays are unsigned, which spares every look-up the test for a negative index.
"""

from typing import NamedTuple

import numpy as np

from sparsetr.arrays import EPS, Indices, Matrix, Vector
from sparsetr.kernels.hints import prefetch
from sparsetr.kernels.jit import ONE, kernel, unsigned


class Rows(NamedTuple):
    """The arrays of a CSR matrix."""

    pointers: Indices
    columns: Indices
    values: Vector


def rows_of(matrix: Matrix) -> Rows:
    """Return the arrays of a SciPy CSR matrix, with its indices viewed as unsigned. Nothing is copied."""
    unsigned = f"u{matrix.indices.itemsize}"
    return Rows(matrix.indptr.view(unsigned), matrix.indices.view(unsigned), matrix.data)


def scattered_rows(matrix: Matrix, count: int) -> Indices:
    """Return `count` sample rows, spaced by the golden ratio modulo 1 so that they line up with no grid."""
    return (np.arange(1, count + 1) * 0.618034 % 1 * matrix.shape[0]).astype(int)


@kernel
def product(start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, x: Vector, out: Vector) -> None:
    """Set out = Ax in the rows `start:stop`."""
    for i in range(unsigned(start), unsigned(stop)):
        total = 0.0
        for k in range(pointers[i], pointers[i + ONE]):
            prefetch(columns, values, k, 1)
            total += values[k] * x[columns[k]]
        out[i] = total


@kernel
def summarise_rows(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, diagonal: Vector
) -> tuple[float, float, float, float, float]:
    """Copy the diagonal to `diagonal`, and return the five sums over these rows that make up `Couplings`.

    The first two add up the positive and the negative off-diagonal entries, in size and relative to the row's 1-norm.
    The next two add up the positive and the negative row sums, in size and relative to a_ii where that is positive. The
    last counts the rows that are not diagonally dominant.
    """
    positive = negative = surplus = deficit = weak = 0.0
    for i in range(unsigned(start), unsigned(stop)):
        signed = absolute = own = 0.0
        for k in range(pointers[i], pointers[i + ONE]):
            prefetch(columns, values, k, 1)
            other = values[k] if columns[k] != i else 0.0
            signed, absolute, own = signed + other, absolute + abs(other), own + (values[k] - other)
        diagonal[i] = own
        weak += diagonal[i] * (1.0 + 64 * EPS) < absolute
        if absolute > 0.0:
            weight = 0.5 / (abs(diagonal[i]) + absolute)
            positive += (absolute + signed) * weight
            negative += (absolute - signed) * weight
        if own > 0.0:
            excess = 1.0 + signed / own
            surplus, deficit = surplus + max(excess, 0.0), deficit + max(-excess, 0.0)
    return positive, negative, surplus, deficit, weak


@kernel
def greedy_colours(
    column_pointers: Indices, rows: Indices, row_pointers: Indices, columns: Indices, colours: Indices
) -> None:
    """Give each column in turn the lowest colour that no column with a row in common has yet.

    The pattern is given both by columns (CSC) and by rows (CSR). `colours` must start at -1.
    """
    taken_for = np.empty(colours.size + 1, np.int64)
    for colour in range(taken_for.size):
        taken_for[colour] = -1
    for j in range(colours.size):
        for k in range(column_pointers[j], column_pointers[j + 1]):
            for m in range(row_pointers[rows[k]], row_pointers[rows[k] + 1]):
                if colours[columns[m]] >= 0:
                    taken_for[colours[columns[m]]] = j
        colour = 0
        while taken_for[colour] == j:
            colour += 1
        colours[j] = colour
