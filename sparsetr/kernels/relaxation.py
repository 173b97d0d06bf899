"""Projected Gauss-Seidel sweeps on q(s) = g's + s'Hs/2, with low <= s <= high.

A variable without positive curvature of its own is left as it is.
"""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel, summing_kernel


@kernel
def relax_sparse(
    start: int,
    stop: int,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    middle: Indices,
    diagonal: Vector,
    g: Vector,
    low: Vector,
    high: Vector,
    frozen: Vector,
    s: Vector,
) -> None:
    """Sweep the rows `start:stop` forward and back, from `frozen` into s.

    Entries of other rows are read from `frozen`, so that threads do not race.
    """
    first, count = np.uint64(start), np.uint64(stop - start)
    for i in range(first, first + count):
        s[i] = frozen[i]
    one = np.uint64(1)
    for sweep in range(2):
        for position in range(start, stop):
            i = np.uint64(start + stop - 1 - position if sweep else position)
            if not diagonal[i] > 0.0:
                continue
            begin, centre, end = np.uint64(pointers[i]), np.uint64(middle[i]), np.uint64(pointers[i + one])
            inverse, old, new = -1.0 / diagonal[i], g[i], 0.0
            if columns[begin] < first or columns[end - one] - first >= count:
                for k in range(begin, end):
                    j = np.uint64(columns[k])
                    old += values[k] * (s[j] if j - first < count else frozen[j]) * (k != centre)
            elif sweep:  # In either direction the newest value comes last, so that the rest need not wait for it.
                for k in range(end - centre - one):
                    new += values[end - one - k] * s[columns[end - one - k]]
                for k in range(centre - begin):
                    old += values[centre - one - k] * s[columns[centre - one - k]]
            else:
                for k in range(begin, centre):
                    new += values[k] * s[columns[k]]
                for k in range(centre + one, end):
                    old += values[k] * s[columns[k]]
            new = (old + new) * inverse
            new = low[i] if new < low[i] else new
            s[i] = high[i] if new > high[i] else new


@summing_kernel
def relax_dense(matrix: Vector, g: Vector, low: Vector, high: Vector, s: Vector) -> None:
    n = s.size
    for sweep in range(2):
        for position in range(n):
            i = n - 1 - position if sweep & 1 else position
            if matrix[i, i] > 0.0:
                slope = g[i]
                for j in range(n):
                    slope += matrix[i, j] * s[j]
                s[i] = min(max(s[i] - slope / matrix[i, i], low[i]), high[i])
