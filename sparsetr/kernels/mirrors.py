"""Loops that test or restore the symmetry of a CSR matrix with sorted, unsigned indices.

The mirror of the entry a_ij is a_ji.
"""

from typing import Any

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.hints import prefetch
from sparsetr.kernels.jit import ONE, kernel, unsigned


@kernel
def unmatched_entries(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, tolerance: float
) -> float:
    """Count the nonzeros of these rows below the diagonal, minus the nonzero mirrors of their entries above it.

    The result is infinite if an entry on or above the diagonal is not finite, or if it differs from its mirror by more
    than `tolerance` (|a_ij| + sqrt|a_ii a_jj|). So the sum over all rows is zero only for a symmetric matrix.
    """
    count, cursors = 0, pointers[start:].copy()
    for i in range(unsigned(start), unsigned(stop)):
        middle, end, own = unsigned(pointers[i]), unsigned(pointers[i + ONE]), 0.0
        while middle < end and columns[middle] < i:
            prefetch(columns, values, middle, 1)
            count += values[middle] != 0.0
            middle += ONE
        if middle < end and columns[middle] == i:
            own, middle = abs(values[middle]), middle + ONE
        if not own < np.inf:
            return np.inf
        for k in range(middle, end):
            prefetch(columns, values, k, 1)
            j = unsigned(columns[k])
            m, last, mirror = unsigned(cursors[j - unsigned(start)]), unsigned(pointers[j + ONE]), 0.0
            while m < last and columns[m] < i:
                m += ONE
            if m < last and columns[m] == i:
                mirror, m = values[m], m + ONE
            cursors[j - unsigned(start)] = m
            count -= mirror != 0.0
            excess = abs(values[k] - mirror) - tolerance * abs(values[k])
            if not excess <= 0.0:
                while m < last and columns[m] < j:
                    m += ONE
                if not (m < last and columns[m] == j and excess <= tolerance * np.sqrt(own) * np.sqrt(abs(values[m]))):
                    return np.inf
    return float(count)


@kernel
def first_asymmetry(
    pointers: Indices, columns: Indices, values: Vector, scale: Vector, tolerance: float, cursors: Indices
) -> tuple[Any, Any]:
    """Return the first (i, j) with |a_ij - a_ji| > tolerance (|a_ij| + scale_i scale_j), or (-1, -1) if none.

    `cursors` must start as a copy of `pointers`, and marks the first unmatched entry of each row. Rows are visited in
    order, so that is where the search for the mirror of an upper entry begins.
    """
    for i in range(scale.size):
        for k in range(cursors[i], pointers[i + 1]):
            j, mirror = np.int64(columns[k]), 0.0
            while j > i and cursors[j] < pointers[j + 1] and columns[cursors[j]] <= i:
                m = cursors[j]
                cursors[j] += 1
                if columns[m] == i:
                    mirror = values[m]
                elif abs(values[m]) > tolerance * (abs(values[m]) + scale[j] * scale[columns[m]]):
                    return j, np.int64(columns[m])
            if j != i and abs(values[k] - mirror) > tolerance * (abs(values[k]) + scale[i] * scale[j]):
                return i, j
    return -1, -1


@kernel
def average_mirrors(pointers: Indices, columns: Indices, values: Vector, cursors: Indices) -> tuple[bool, bool]:
    """Set a_ij and a_ji to their mean. Return whether any differed, and whether any nonzero has no stored mirror.

    `cursors` is as in `first_asymmetry`.
    """
    changed = unpaired = False
    for i in range(unsigned(pointers.size - 1)):
        for k in range(cursors[i], pointers[i + ONE]):
            j = unsigned(columns[k])
            if j <= i:
                unpaired |= j < i and values[k] != 0.0
                continue
            m, end = unsigned(cursors[j]), unsigned(pointers[j + ONE])
            while m < end and columns[m] < i:
                unpaired |= values[m] != 0.0
                m += ONE
            if m < end and columns[m] == i:
                if values[m] != values[k]:
                    values[k] = values[m] = values[k] / 2 + values[m] / 2
                    changed = True
                m += ONE
            else:
                unpaired |= values[k] != 0.0
            cursors[j] = m
    return changed, unpaired


@kernel
def mirrors_agree(
    columns: Indices, values: Vector, diagonal: Indices, above: Indices, mirrors: Indices, tolerance: float
) -> bool:
    """Return whether a matrix passes the test of `unmatched_entries`, given the positions of all its entries."""
    for k in diagonal:
        if not abs(values[k]) < np.inf:
            return False
    for pair in range(above.size):
        k, m = above[pair], mirrors[pair]
        excess = abs(values[k] - values[m]) - tolerance * abs(values[k])
        if not excess <= 0.0:
            scale = np.sqrt(abs(values[diagonal[columns[k]]])) * np.sqrt(abs(values[diagonal[columns[m]]]))
            if not excess <= tolerance * scale:
                return False
    return True
