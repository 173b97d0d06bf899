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
    for sweep in range(2):
        for position in range(start, stop):
            i = np.uint64(start + stop - 1 - position if sweep & 1 else position)
            if diagonal[i] > 0.0:
                inverse = 1.0 / diagonal[i]
                slope = g[i]
                for k in range(pointers[i], pointers[i + np.uint64(1)]):
                    j = np.uint64(columns[k])
                    slope += values[k] * (s[j] if j - first < count else frozen[j])
                s[i] = min(max(s[i] - slope * inverse, low[i]), high[i])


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
