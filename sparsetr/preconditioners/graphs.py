"""Heuristics that estimate, from the graph of a sparse matrix, how hard it is to coarsen or to factorise.

A ball of radius r is the set of unknowns within r edges of a centre. On a mesh in d dimensions it grows like r^d.
"""

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sparsetr.arrays import Indices, Matrix, ranges
from sparsetr.kernels.sparse import scattered_rows

# A row with this many times the mean number of entries is a hub, such as a global parameter, and no part of a mesh.
HUB = 10


def is_three_dimensional(matrix: Matrix) -> bool:
    """Return whether balls grow as on a 3-D mesh: about 6.5 times from radius 4 to 8, against 3.5 times in 2-D."""
    sizes = _ball_sizes(matrix, 8)
    return len(sizes) < 8 or sizes[7] > 4.5 * sizes[3]


def is_meshless(matrix: Matrix) -> bool:
    """Return whether balls grow faster than on any 3-D mesh, as they do in a random graph.

    On a 3-D mesh they grow at most 8 times from radius 1 to 2, and 3.4 times from 2 to 3, and the test allows 12 and 4.
    Beyond that, coarse levels would be dense, and the graph has no long distances for them to bridge.
    """
    sizes = _ball_sizes(matrix, 3)
    return any(outer > most * inner for most, inner, outer in zip((12, 4), sizes, sizes[1:], strict=False))


def patch(matrix: Matrix, size: int) -> Indices:
    """Return a ball of about `size` unknowns around one with many neighbours, ordered by distance from it."""
    rows = scattered_rows(matrix, 5)
    found = shell = rows[[np.argmax(matrix.indptr[rows + 1] - matrix.indptr[rows])]]
    for _ in range(int(size**0.5)):  # That many shells fill it on any mesh but a narrow strip.
        if found.size >= size:
            break
        shell = np.setdiff1d(_with_neighbours(matrix, shell), found, assume_unique=True)
        found = np.concatenate([found, shell[: 2 * size]])
    return found


def _ball_sizes(matrix: Matrix, radius: int) -> list[int]:
    """Count the unknowns within 1, 2, ..., `radius` edges of five scattered ones, and stop once there are 50,000."""
    ball = scattered_rows(matrix, 5)
    sizes: list[int] = []
    while len(sizes) < radius and ball.size < 50_000:
        ball = _with_neighbours(matrix, ball)
        sizes.append(ball.size)
    return sizes


def _with_neighbours(matrix: Matrix, rows: Indices) -> Indices:
    """Return these unknowns and their neighbours, sorted. The edges that leave a hub are not followed."""
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    lengths[lengths > HUB * matrix.nnz / matrix.shape[0]] = 0
    reached = np.sort(np.concatenate([rows, matrix.indices[ranges(matrix.indptr[rows], lengths)]]))
    return reached[np.diff(reached, prepend=-1) > 0]


def separator_size(matrix: Matrix) -> float:
    """Return the mean bandwidth in reverse Cuthill-McKee order, which on a mesh is about the size of a separator."""
    n = matrix.shape[0]
    if not matrix.nnz:
        return 0.0
    filled = np.flatnonzero(np.diff(matrix.indptr))
    place = np.empty(n, dtype=matrix.indices.dtype)
    place[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[filled])
    return np.maximum(place[filled] - first, 0).sum() / n
