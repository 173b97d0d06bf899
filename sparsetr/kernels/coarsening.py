"""The strong connections of a CSR matrix, written to arrays that have room for all of its entries."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel

ONE = np.uint64(1)


@kernel
def strong_connections(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    threshold: float,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> None:
    """Each row's negative entries that reach `threshold` times its most negative one."""
    count = np.uint64(0)
    out_pointers[0] = 0
    for i in range(np.uint64(pointers.size - 1)):
        least = 0.0
        for k in range(pointers[i], pointers[i + ONE]):
            least = values[k] if values[k] < least else least
        for k in range(pointers[i], pointers[i + ONE]):
            if values[k] < threshold * least:
                out_columns[count], out_values[count] = columns[k], values[k]
                count += ONE
        out_pointers[i + ONE] = count


@kernel
def jacobi_on_strong(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    roots: Vector,
    threshold: float,
    damping: float,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> None:
    """I - damping D^-1 A, for A with its entries above -threshold roots_i roots_j moved to the diagonal."""
    count = np.uint64(0)
    out_pointers[0] = 0
    for i in range(np.uint64(roots.size)):
        first, diagonal, strong = count, 0.0, 0.0
        for k in range(pointers[i], pointers[i + ONE]):
            if values[k] < -threshold * roots[i] * roots[columns[k]]:
                out_columns[count], out_values[count] = columns[k], values[k]
                strong -= values[k]
                count += ONE
            else:
                diagonal += values[k]
        factor = -damping / (diagonal if diagonal > strong else strong)
        for k in range(first, count):
            out_values[k] *= factor
        out_columns[count], out_values[count] = i, 1.0 - damping
        count += ONE
        out_pointers[i + ONE] = count
