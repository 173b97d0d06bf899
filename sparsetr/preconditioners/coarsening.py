"""The set-up of algebraic multigrid: three ways to choose the coarse levels and the interpolation P from them.

Classical coarsening is that of Ruge and Stüben (1987), and smoothed aggregation that of Vaněk, Mandel and Brezina
(1996). Stüben's appendix to Trottenberg, Oosterlee and Schüller (2001) describes both.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector, with_short_indices
from sparsetr.kernels.coarsening import aggregate, strong_connections, within_components
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.galerkin import coarse_matrix, smoothed_interpolation
from sparsetr.preconditioners.graphs import is_meshless, is_three_dimensional

# A level of at most this many unknowns is not coarsened further.
COARSEST = 100
# The last level is solved by a dense factorisation if it has at most this many.
LARGEST_FACTORISED = 1000
# In Ruge-Stüben coarsening, a_ij is a strong coupling if -a_ij > STRENGTH max_k(-a_ik).
STRENGTH = 0.25
# In aggregation, a_ij is strong if -a_ij > AGGREGATE_STRENGTH sqrt(a_ii a_jj). A small value ignores mild anisotropy.
AGGREGATE_STRENGTH = 0.03
# A coarse level that keeps more than this fraction of the unknowns is not worth its cost.
MOST_COARSE_FRACTION = 0.85
# Piecewise constant interpolation overstates the energy of a smooth vector by about this factor. P'AP is divided by
# it, which lengthens the coarse-grid correction.
OVERCORRECTION = 2.0
# The most levels of plain (unsmoothed) aggregation. With more, the iterations would grow with the mesh.
PLAIN_LEVELS = 2

# For each coarse level in turn: the restriction P', where P interpolates from that level, and its matrix P'AP.
Levels: TypeAlias = Iterator[tuple[Matrix, Matrix]]


@dataclass(frozen=True)
class FineLevel:
    """A level that is about to be coarsened. For a system of PDEs, `components` gives each unknown's component."""

    matrix: Matrix
    diagonal: Vector
    components: Indices | None
    pool: ThreadPool

    def interpolation_couplings(self) -> Matrix:
        """Return the matrix from which P is built, which is A without the couplings between PDE components.

        Each component is thus interpolated from itself alone, and P reproduces a constant in any one of them. This is
        the unknown-based approach to systems.
        """
        if self.components is None:
            return self.matrix
        pointers, columns, values = _filtered(within_components, self.matrix, self.components)
        return csr_array((values, columns, pointers), shape=self.matrix.shape)

    def coarsened(self, matrix: Matrix, kept: Indices) -> "FineLevel":
        """Return the next level, with this matrix. Its unknowns inherit the components of the `kept` fine ones."""
        components = None if self.components is None else self.components[kept]
        return FineLevel(matrix, matrix.diagonal(), components, self.pool)


def classical(fine: FineLevel) -> Levels:
    """Generate Ruge-Stüben levels, which suit matrices that are close to M-matrices, such as those of diffusion."""
    return _levels(fine, aggregated=0, plain=False)


def aggressive(fine: FineLevel) -> Levels:
    """Coarsen first by aggregation and then classically, which at least halves the cost of set-up and cycle.

    The first coarse level comes from smoothed aggregation. For a scalar PDE on a 3-D mesh, smoothing would cost more
    set-up than it saves in the whole solve, so `PLAIN_LEVELS` levels of plain aggregation take its place.
    """
    plain = fine.diagonal.size > COARSEST and fine.components is None and is_three_dimensional(fine.matrix)
    return _levels(fine, PLAIN_LEVELS if plain else 1, plain)


def _levels(fine: FineLevel, aggregated: int, plain: bool) -> Levels:
    """Generate up to `aggregated` levels by aggregation, unsmoothed if `plain`, and then classical ones."""
    while fine.diagonal.size > COARSEST:
        found = _aggregate_interpolation(fine, smooth=not plain) if aggregated else None
        piecewise_constant = plain and found is not None
        if found is None:
            aggregated = 0
            found = _classical_interpolation(fine.interpolation_couplings())
        else:
            aggregated -= 1
        if found is None:
            return
        interpolation, kept = found
        restriction, matrix = coarse_matrix(fine.matrix, interpolation, fine.pool)
        if piecewise_constant:
            matrix.data /= OVERCORRECTION
        fine = fine.coarsened(matrix, kept)
        del found, interpolation, kept  # Free P before the caller stores the level, which lowers the peak of memory.
        yield restriction, matrix


def aggregation(fine: FineLevel) -> Levels:
    """Generate pyamg's smoothed-aggregation levels, which are slower to set up but cope with positive couplings."""
    import pyamg

    matrix, components = fine.matrix, fine.components
    if matrix.shape[0] <= COARSEST or is_meshless(matrix):
        return
    block = 1
    if components is not None and np.array_equal(components, np.arange(components.size) % (components.max() + 1)):
        block = int(components.max()) + 1
    # pyamg overwrites its matrix, and any weighting but the local one draws on NumPy's global random generator.
    own = matrix.tobsr(blocksize=(block, block), copy=True) if block > 1 else matrix.copy()
    levels = pyamg.smoothed_aggregation_solver(
        own,
        smooth=("jacobi", {"weighting": "local"}),
        presmoother=None,
        postsmoother=None,
        max_coarse=COARSEST // block,
        max_levels=30,
    ).levels
    for upper, coarse in pairwise(levels):
        if not upper.P.nnz or coarse.A.shape[0] > MOST_COARSE_FRACTION * upper.A.shape[0]:
            return
        yield canonical(upper.R), canonical(coarse.A)


def _classical_interpolation(matrix: Matrix) -> tuple[Matrix, Indices] | None:
    """Return Ruge and Stüben's direct interpolation P and a mask of the C-points, or None if coarsening stalls.

    It calls pyamg's compiled routines itself, since its Python drivers spend half of the set-up on copies. They are
    private, so setup.cfg pins pyamg from above, and the arguments go by name.
    """
    from pyamg import amg_core

    n = matrix.shape[0]
    pointers, columns, values = _filtered(strong_connections, matrix, STRENGTH)
    strong = csr_array((np.ones(columns.size, dtype=bool), columns, pointers), shape=(n, n))
    transposed = with_short_indices(strong.tocsc())
    del strong
    is_coarse, influence = np.empty(n, dtype=np.intc), np.zeros(n, dtype=np.intc)
    graph = {"n_nodes": n, "Sp": pointers, "Sj": columns, "splitting": is_coarse}
    amg_core.rs_cf_splitting(**graph, Tp=transposed.indptr, Tj=transposed.indices, influence=influence)
    size = int(is_coarse.sum())
    if not 0 < size < MOST_COARSE_FRACTION * n:
        return None
    starts = np.empty_like(pointers)
    amg_core.rs_direct_interpolation_pass1(**graph, Pp=starts)
    sources, weights = np.empty(starts[-1], dtype=np.intc), np.empty(starts[-1])
    amg_core.rs_direct_interpolation_pass2(
        **graph, Ap=matrix.indptr, Aj=matrix.indices, Ax=matrix.data, Sx=values, Pp=starts, Pj=sources, Px=weights
    )
    return csr_array((weights, sources, starts), shape=(n, size)), is_coarse > 0


def _aggregate_interpolation(fine: FineLevel, smooth: bool) -> tuple[Matrix, Indices] | None:
    """Return P and the root of each aggregate, or None if aggregation fails to halve the number of unknowns.

    Column k of P is the indicator vector of aggregate k, after one damped Jacobi sweep if `smooth`.
    """
    n = fine.diagonal.size
    couplings = fine.interpolation_couplings()
    thresholds = np.sqrt(AGGREGATE_STRENGTH * np.abs(fine.diagonal))
    owners, centres = np.full(n, -1, np.intc), np.empty(n, np.intc)
    pointers, columns, values = rows_of(couplings)
    size = aggregate(pointers, columns, values, thresholds, owners, centres)
    if not 0 < size < n / 2:
        return None
    if smooth:
        return smoothed_interpolation(couplings, thresholds, owners, size, fine.pool), centres[:size]
    owned = owners >= 0  # An unknown in no aggregate has no strong coupling, and is left to the smoother.
    starts = np.concatenate([np.zeros(1, np.intc), np.cumsum(owned, dtype=np.intc)])
    return csr_array((np.ones(starts[-1], np.float32), owners[owned], starts), shape=(n, size)), centres[:size]


def _filtered(kernel: Callable[..., None], matrix: Matrix, criterion: float | Indices) -> tuple[Any, Any, Any]:
    """Return the CSR pointers, columns and values of the entries that `kernel` keeps by this criterion.

    The arrays are allocated for all entries, but the pages that are never written take up no memory.
    """
    pointers = np.empty(matrix.shape[0] + 1, dtype=np.intc)
    columns, values = np.empty(matrix.nnz + 1, dtype=np.intc), np.empty(matrix.nnz + 1)
    rows = rows_of(matrix)
    kernel(rows.pointers, rows.columns, rows.values, criterion, pointers, columns, values)
    return pointers, columns[: pointers[-1]], values[: pointers[-1]]


def canonical(matrix: Matrix) -> Matrix:
    """Return the matrix as CSR with sorted 32-bit indices, as pyamg needs it, without copying arrays that are so."""
    matrix = with_short_indices(copy(matrix) if isinstance(matrix, csr_array) else csr_array(matrix))
    matrix.sort_indices()
    return matrix
