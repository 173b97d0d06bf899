"""The loops over a sparse saddle-point matrix [H, J'; J, 0], in compressed rows."""

from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel

# The pointers, the column indices and the values of a matrix.
Compressed: TypeAlias = tuple[Indices, Indices, Vector]


@kernel
def assemble(
    H: Compressed, transposed: Compressed, J: Compressed, pointers: Indices, columns: Indices, values: Vector
) -> int:
    """Fill in the matrix, with the diagonal entry first in each row. Return the number of entries."""
    n, count = H[0].size - 1, 0
    for i in range(pointers.size - 1):
        first = count
        columns[first], values[first] = i, 0.0
        count += 1
        if i < n:
            for k in range(H[0][i], H[0][i + 1]):
                if H[1][k] == i:
                    values[first] += H[2][k]
                else:
                    columns[count], values[count] = H[1][k], H[2][k]
                    count += 1
        part, row, offset = (transposed, i, n) if i < n else (J, i - n, 0)
        for k in range(part[0][row], part[0][row + 1]):
            columns[count], values[count] = part[1][k] + offset, part[2][k]
            count += 1
        pointers[i + 1] = count
    return count


@kernel
def residual(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    shift: Vector,
    x: Vector,
    b: Vector,
    weights: Vector,
    out: Vector,
) -> float:
    """Set out = b - (matrix + diag(shift))x. Return its largest entry times the weights, or infinity after a NaN."""
    largest = 0.0
    for i in range(b.size):
        total = b[i] - shift[i] * x[i]
        for k in range(pointers[i], pointers[i + 1]):
            total -= values[k] * x[columns[k]]
        out[i] = total
        largest = np.inf if total != total else max(largest, abs(total) * weights[i])
    return largest
