"""Projected Gauss-Seidel sweeps on q(s) = g's + s'Hs/2, with low <= s <= high.

A variable without positive curvature of its own is left as it is.
"""

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import summing_kernel


@summing_kernel
def relax_dense(matrix: Vector, g: Vector, low: Vector, high: Vector, s: Vector) -> None:
    n = s.size
    for sweep in range(4):
        for position in range(n):
            i = n - 1 - position if sweep & 1 else position
            if matrix[i, i] > 0.0:
                slope = g[i]
                for j in range(n):
                    slope += matrix[i, j] * s[j]
                s[i] = min(max(s[i] - slope / matrix[i, i], low[i]), high[i])
