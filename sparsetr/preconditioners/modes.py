"""Smoothed aggregation with near-null vectors that the user knows (Vaněk, Mandel and Brezina, 1996).

An aggregate is an unknown with all its neighbours. The unknowns of one mesh node have the same neighbours, so they stay
together in any numbering. Each aggregate has one coarse unknown for each vector.
"""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import bsr_array, csr_array

from sparsetr.arrays import Matrix, Vector, with_short_indices
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.coarsening import LARGEST_FACTORISED, MOST_COARSE_FRACTION, Levels, canonical

# The steps of the power method that estimates the spectral radius of D^-1 A.
POWER_STEPS = 8
# Blocks are looked for in this many rows, which is a multiple of each size of block.
SAMPLED_ROWS = 600


def rigid_body_modes(points: Vector) -> Vector:
    """Return the translations and the rotations of these nodes, as columns. A node's unknowns are together."""
    dimensions = points.shape[1]
    modes = [np.broadcast_to(axis, points.shape) for axis in np.eye(dimensions)]
    for first, second in combinations(range(dimensions), 2):
        modes.append(np.zeros_like(points))
        modes[-1][:, first], modes[-1][:, second] = -points[:, second], points[:, first]
    return np.column_stack([mode.ravel() for mode in modes])


def with_modes(matrix: Matrix, modes: Vector, pool: ThreadPool) -> Levels:
    """Generate levels whose interpolation reproduces the columns of `modes` as far as A annihilates them.

    The last level is large, and is factorised. A slender body has few aggregates across, and coarser ones cannot bend.
    """
    from pyamg.aggregation import fit_candidates, standard_aggregation

    blocks = _in_blocks(matrix)
    while matrix.shape[0] > LARGEST_FACTORISED:
        graph = csr_array((np.ones(blocks.indices.size, bool), blocks.indices, blocks.indptr))
        aggregates, roots = standard_aggregation(graph)
        if not 0 < roots.size * modes.shape[1] < MOST_COARSE_FRACTION * matrix.shape[0]:
            return
        tentative, modes = fit_candidates(aggregates, modes)
        interpolation = _smoothed(matrix, blocks, tentative, pool)
        restriction = interpolation.T
        blocks = _product(restriction, _product(blocks, interpolation, pool), pool)
        blocks.sort_indices()
        restriction.sort_indices()
        matrix = canonical(blocks)
        yield canonical(restriction), matrix


def _in_blocks(matrix: Matrix) -> Any:
    """Return the matrix in blocks of 3 x 3 or 2 x 2 if it nearly fills those, which makes products quicker."""
    sample = matrix[-SAMPLED_ROWS:]
    for size in (3, 2):
        if matrix.shape[0] % size == 0 and sample.tobsr((size, size)).nnz < 1.2 * sample.nnz:
            return matrix.tobsr((size, size))
    return bsr_array((matrix.data.reshape(-1, 1, 1), matrix.indices, matrix.indptr), shape=matrix.shape)


def _smoothed(matrix: Matrix, blocks: Any, tentative: Any, pool: ThreadPool) -> Any:
    """Return P = (I - 4 / (3 rho) D^-1 A) T for the tentative interpolation T, where rho is the radius of D^-1 A."""
    diagonal = matrix.diagonal()
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    vector = np.random.default_rng(0).standard_normal(scale.size)
    for _ in range(POWER_STEPS):
        vector = scale * (matrix @ (scale * vector / np.sqrt(np.einsum("i,i", vector, vector))))
    factors = -4 / 3 / np.sqrt(np.einsum("i,i", vector, vector)) * scale**2
    change = _product(blocks, tentative, pool)
    change.data *= np.repeat(factors.reshape(-1, blocks.blocksize[0], 1), np.diff(change.indptr), axis=0)
    return tentative + change


def _product(left: Any, right: Any, pool: ThreadPool) -> Any:
    """Multiply two matrices that are stored in blocks, with the rows divided among the threads."""
    height, rows = left.blocksize[0], left.indptr.size - 1

    def chunk(start: int, stop: int) -> Any:
        first, last = start * rows // left.nnz, stop * rows // left.nnz
        pointers = left.indptr[first : last + 1]
        own = slice(pointers[0], pointers[-1])
        shape = (last - first) * height, left.shape[1]
        return bsr_array((left.data[own], left.indices[own], pointers - pointers[0]), shape=shape) @ right

    parts = pool.run(chunk, left.nnz)
    if len(parts) == 1:
        return parts[0]
    pointers = np.cumsum(np.concatenate([[0], *(np.diff(part.indptr) for part in parts)]))
    values, columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "indices"))
    return with_short_indices(bsr_array((values, columns, pointers), shape=(left.shape[0], right.shape[1])))
