"""Projected Gauss-Seidel sweeps on q(s) = g's + s'Hs/2, subject to low <= s <= high, for a dense H."""

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import summing_kernel


@summing_kernel
def relax_dense(matrix: Vector, g: Vector, low: Vector, high: Vector, s: Vector) -> None:
    """Improve s in place by four sweeps, forward and backward in turn.

    Each update minimises q over one variable within its bounds. A variable with h_ii <= 0 is left as it is.
    """
    n = s.size
    for sweep in range(4):
        for position in range(n):
            i = n - 1 - position if sweep & 1 else position
            if matrix[i, i] > 0.0:
                slope = g[i]
                for j in range(n):
                    slope += matrix[i, j] * s[j]
                s[i] = min(max(s[i] - slope / matrix[i, i], low[i]), high[i])
