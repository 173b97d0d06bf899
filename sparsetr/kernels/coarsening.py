"""Loops for multigrid set-up. Each writes a CSR matrix to arrays that have room for all of A's entries."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel

NEXT = np.uint64(1)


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
        for k in range(pointers[i], pointers[i + NEXT]):
            least = values[k] if values[k] < least else least
        for k in range(pointers[i], pointers[i + NEXT]):
            if values[k] < threshold * least:
                out_columns[count], out_values[count] = columns[k], values[k]
                count += NEXT
        out_pointers[i + NEXT] = count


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
    """I - damping D^-1 A, for A with its entries above -threshold roots_i roots_j moved to the diagonal.

    With no damping, only the pattern is written.
    """
    count = np.uint64(0)
    out_pointers[0] = 0
    for i in range(np.uint64(roots.size)):
        first, diagonal, strong = count, 0.0, 0.0
        for k in range(pointers[i], pointers[i + NEXT]):
            if values[k] < -threshold * roots[i] * roots[columns[k]]:
                out_columns[count] = columns[k]
                if damping:
                    out_values[count] = values[k]
                strong -= values[k]
                count += NEXT
            else:
                diagonal += values[k]
        if damping:
            factor = -damping / (diagonal if diagonal > strong else strong)
            for k in range(first, count):
                out_values[k] *= factor
            out_values[count] = 1.0 - damping
        out_columns[count] = i
        count += NEXT
        out_pointers[i + NEXT] = count


@kernel
def sum_aggregates(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    starts: Indices,
    members: Indices,
    owners: Indices,
    places: Indices,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> None:
    """P'AP for plain aggregates, with unsorted rows. `places` starts at -1, and an owner of -1 means none."""
    count = 0
    out_pointers[0] = 0
    for row in range(places.size):
        first = count
        for m in range(starts[row], starts[row + 1]):
            i = members[m]
            for k in range(pointers[i], pointers[i + NEXT]):
                if owners[columns[k]] >= 0:
                    column = np.uint64(owners[columns[k]])
                    if places[column] < first:
                        places[column], out_columns[count], out_values[count] = count, column, 0.0
                        count += 1
                    out_values[np.uint64(places[column])] += values[k]
        out_pointers[row + 1] = count
