"""Loops over the rows `start:stop` of a CSR matrix with sorted indices.

Index arrays are unsigned, which spares every look-up the test for a negative index.
"""

from typing import NamedTuple

import numpy as np

from sparsetr.arrays import EPS, Indices, Matrix, Vector
from sparsetr.kernels.jit import kernel


class Rows(NamedTuple):
    """The arrays of a CSR matrix."""

    pointers: Indices
    columns: Indices
    values: Vector


def rows_of(matrix: Matrix) -> Rows:
    """View a SciPy CSR matrix as `Rows`."""
    unsigned = f"u{matrix.indices.itemsize}"
    return Rows(matrix.indptr.view(unsigned), matrix.indices.view(unsigned), matrix.data)


def scattered_rows(matrix: Matrix, count: int) -> Indices:
    """Rows at multiples of the golden ratio, which line up with no grid."""
    return (np.arange(1, count + 1) * 0.618034 % 1 * matrix.shape[0]).astype(int)


@kernel
def product(start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, x: Vector, out: Vector) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for k in range(pointers[i], pointers[i + np.uint64(1)]):
            total += values[k] * x[columns[k]]
        out[i] = total


@kernel
def summarise_rows(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, diagonal: Vector
) -> tuple[float, float, float, float, float]:
    """Fill `diagonal`. Return the fields of `Couplings`."""
    positive = negative = surplus = deficit = weak = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        signed = sizes = own = 0.0
        for k in range(pointers[i], pointers[i + np.uint64(1)]):
            other = values[k] if columns[k] != i else 0.0
            signed, sizes, own = signed + other, sizes + abs(other), own + (values[k] - other)
        diagonal[i] = own
        weak += diagonal[i] * (1.0 + 64 * EPS) < sizes
        if sizes > 0.0:
            share = 0.5 / (abs(diagonal[i]) + sizes)
            positive += (sizes + signed) * share
            negative += (sizes - signed) * share
        if own > 0.0:
            excess = 1.0 + signed / own
            surplus, deficit = surplus + max(excess, 0.0), deficit + max(-excess, 0.0)
    return positive, negative, surplus, deficit, weak


@kernel
def greedy_colours(
    column_pointers: Indices, rows: Indices, row_pointers: Indices, columns: Indices, colours: Indices
) -> None:
    """Give each column the first colour that none of its rows holds yet. `colours` starts at -1."""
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
