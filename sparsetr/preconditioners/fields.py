"""Which unknowns of a system, such as elasticity, belong to the same field.

Fields show by being tied to each other, and yet a constant in one exerts no force on another.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix
from sparsetr.kernels.fields import join_strongest, likeness
from sparsetr.kernels.sparse import rows_of, scattered_rows

# The share of the rows that must show that. The others may be on the boundary. Above the second, no more is sought.
ENOUGH, CONVINCING = 1 / 3, 0.8


def fields_of(matrix: Matrix, thorough: bool) -> Indices | None:
    """The field of each unknown, if there are two or three, interleaved or end to end.

    A `thorough` search reads the whole matrix, and allows for nodes that lack a field, as on a plane of symmetry.
    """
    n, rows = matrix.shape[0], scattered_rows(matrix, 50)
    sample = csr_array(matrix[rows]).tocoo()
    sizes = np.bincount(sample.row, np.abs(sample.data), rows.size)

    def balanced_share(field: Callable[[Indices], Indices], count: int) -> float:
        other = field(sample.col)
        across = sample.data * (other != field(rows)[sample.row])
        forces, ties = (
            np.bincount(sample.row * count + other, each, rows.size * count).reshape(-1, count)
            for each in (across, np.abs(across))
        )
        balanced = (ties > 0.01 * sizes[:, None]) & (np.abs(forces) < 0.01 * ties)
        return float(np.mean(balanced.sum(axis=1) == count - 1))

    best, most = None, ENOUGH
    for count, run in ((3, 1), (2, 1), (3, n // 3), (2, n // 2)):
        if not n % count and (share := balanced_share(lambda i: i // run % count, count)) > most:  # noqa: B023
            best, most = (np.arange(n) // run % count).astype(np.int8), share
            break
    if thorough and most < CONVINCING and (found := _by_nodes(matrix)) is not None:
        return found if balanced_share(found.__getitem__, int(found.max()) + 1) > most else best
    return best


def _by_nodes(matrix: Matrix) -> Indices | None:
    """A node is a run of rows with alike patterns. One that lacks a field takes its cue from its neighbours."""
    rows, alike = rows_of(matrix), np.zeros(matrix.shape[0])
    likeness(0, alike.size - 1, *rows[:2], alike)
    alike = np.nan_to_num(alike)
    ends = np.flatnonzero(alike <= np.quantile(alike, [0.15, 0.85]).mean())
    lengths = np.diff(ends, prepend=-1)
    if (count := int(np.bincount(lengths).argmax())) not in (2, 3):
        return None
    fields = np.full(alike.size, count, np.int8)
    fields[ends[lengths == count, None] - np.arange(count)] = np.arange(count)[::-1]
    unknown = np.flatnonzero(fields == count)
    for order in (unknown, unknown[::-1].copy(), unknown):
        join_strongest(*rows, order, np.empty(count + 1), fields)
    return fields
