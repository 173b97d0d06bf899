"""What the pattern of a sparse matrix says about the cost of inverting it."""

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sparsetr.arrays import Indices, Matrix, ranges
from sparsetr.kernels.sparse import scattered_rows

# A row with this many times the mean number of entries is a hub, such as a global parameter, and no part of a mesh.
HUB = 10


def is_solid(matrix: Matrix) -> bool:
    """Whether a ball in the graph grows as in 3-D: about 6.5 times from radius 4 to 8, against 3.5 in 2-D."""
    sizes = _ball_growth(matrix, 8)
    return len(sizes) < 8 or sizes[7] > 4.5 * sizes[3]


def is_meshless(matrix: Matrix) -> bool:
    """Whether a ball grows faster than in 3-D, which is 8 times from radius 1 to 2 at most, and 3.4 times from 2 to 3.

    Coarse levels would then be dense, and have no long distances to bridge.
    """
    sizes = _ball_growth(matrix, 3)
    return any(outer > most * inner for most, inner, outer in zip((12, 4), sizes, sizes[1:], strict=False))


def patch(matrix: Matrix, size: int) -> Indices:
    """About so many unknowns, if there are as many, in the order of their distance from a well-connected one."""
    rows = scattered_rows(matrix, 5)
    found = shell = rows[[np.argmax(matrix.indptr[rows + 1] - matrix.indptr[rows])]]
    for _ in range(int(size**0.5)):  # That many shells fill it on any mesh but a narrow strip.
        if found.size >= size:
            break
        shell = np.setdiff1d(_grown(matrix, shell), found, assume_unique=True)
        found = np.concatenate([found, shell[: 2 * size]])
    return found


def _ball_growth(matrix: Matrix, radius: int) -> list[int]:
    """The unknowns within 1, 2, ... steps of a few scattered ones. The list ends early once they are very many."""
    ball = scattered_rows(matrix, 5)
    sizes: list[int] = []
    while len(sizes) < radius and ball.size < 50_000:
        sizes.append((ball := _grown(matrix, ball)).size)
    return sizes


def _grown(matrix: Matrix, rows: Indices) -> Indices:
    """These unknowns and their neighbours, sorted."""
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    lengths[lengths > HUB * matrix.nnz / matrix.shape[0]] = 0
    reached = np.sort(np.concatenate([rows, matrix.indices[ranges(matrix.indptr[rows], lengths)]]))
    return reached[np.diff(reached, prepend=-1) > 0]


def separator_size(matrix: Matrix) -> float:
    """The mean bandwidth after renumbering, which on a mesh is about the size of a separator."""
    n = matrix.shape[0]
    if not matrix.nnz:
        return 0.0
    filled = np.flatnonzero(np.diff(matrix.indptr))
    place = np.empty(n, dtype=matrix.indices.dtype)
    place[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[filled])
    return np.maximum(place[filled] - first, 0).sum() / n
