"""What the pattern of a sparse matrix says about the cost of inverting it."""

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sparsetr.arrays import Matrix

# On a mesh in d dimensions, twice as many links reach about 2^d times as many nodes. No mesh comes near this factor.
MESHLESS = 14
# A row with this many times the mean number of entries is a hub, such as a global parameter, and no part of a mesh.
HUB = 10


def is_meshless(matrix: Matrix) -> bool:
    """Whether neighbourhoods grow too fast for a mesh, as in a random graph.

    The coarse levels of multigrid then fill in, and it has no long distances to bridge.
    """
    n, starts = matrix.shape[0], matrix.indptr
    most = HUB * matrix.nnz / n

    def explodes(row: int) -> bool:
        reached, sizes = np.array([row]), [1]
        for links in range(1, 5):
            rows = reached[starts[reached + 1] - starts[reached] <= most]
            reached = np.union1d(reached, matrix[rows].indices)
            sizes.append(reached.size)
            if links % 2 == 0 and reached.size > MESHLESS * sizes[links // 2]:
                return True
        return False

    seeds = np.random.default_rng(0).integers(n, size=5)
    return sum(map(explodes, seeds)) > seeds.size / 2


def mean_bandwidth(matrix: Matrix, reorder: bool) -> float:
    """The mean distance from a row's first entry to the diagonal. On a mesh it is about a separator's size."""
    n = matrix.shape[0]
    if not reorder or not matrix.nnz:
        rows = np.arange(0, n, 1 + n // 1000)
        filled = rows[matrix.indptr[rows + 1] > matrix.indptr[rows]]
        return np.maximum(filled - matrix.indices[matrix.indptr[filled]], 0).sum() / rows.size
    filled = np.flatnonzero(np.diff(matrix.indptr))
    place = np.empty(n, dtype=matrix.indices.dtype)
    place[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[filled])
    return np.maximum(place[filled] - first, 0).sum() / n
