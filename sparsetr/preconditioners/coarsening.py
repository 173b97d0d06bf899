"""Interpolation between multigrid levels."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector, with_short_indices
from sparsetr.kernels.coarsening import aggregate, strong_connections, within_fields
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.galerkin import coarse_matrix, smoothed_aggregates
from sparsetr.preconditioners.graphs import is_meshless, is_solid

# A level this small is solved by a dense factorisation.
COARSEST = 100
# The thresholds for a strong connection: Ruge and Stüben's, and one that lets aggregates ignore mild anisotropy.
STRENGTH, AGGREGATE_STRENGTH = 0.25, 0.03
# A level that keeps more than this share of its unknowns is not worth its cost.
LEAST_COARSENING = 0.85
# Plain aggregates overstate the energy of a smooth vector by about this factor, so their matrix is scaled down.
OVERSTATEMENT = 2.0
# More levels of them than this would make the iterations grow with the mesh.
PLAIN_LEVELS = 2

# The transpose of the interpolation P from the next level, and that level's matrix P'AP.
Levels: TypeAlias = Iterator[tuple[Matrix, Matrix]]


@dataclass(frozen=True)
class Fine:
    """A level's matrix, with its diagonal, and the field of each unknown if there are several."""

    matrix: Matrix
    diagonal: Vector
    fields: Indices | None
    pool: ThreadPool

    def ties(self) -> Matrix:
        """The entries from which P is made. It keeps the fields apart, so that it reproduces each one's constants."""
        if self.fields is None:
            return self.matrix
        return csr_array(_filtered(within_fields, self.matrix, self.fields)[::-1], shape=self.matrix.shape)

    def below(self, matrix: Matrix, kept: Indices) -> "Fine":
        """The next level, whose unknowns stand for those that are `kept`."""
        return Fine(matrix, matrix.diagonal(), None if self.fields is None else self.fields[kept], self.pool)


def classical(fine: Fine) -> Levels:
    """Ruge-Stüben levels, for matrices like those of diffusion."""
    return _levels(fine, aggregated=0, plain=False)


def aggressive(fine: Fine) -> Levels:
    """Classical levels below aggregated ones, which at least halves the cost of set-up and cycle.

    For one field on a 3-D mesh, smoothing the aggregates would cost more set-up than it saves in the whole solve.
    """
    plain = fine.diagonal.size > COARSEST and fine.fields is None and is_solid(fine.matrix)
    return _levels(fine, PLAIN_LEVELS if plain else 1, plain)


def _levels(fine: Fine, aggregated: int, plain: bool) -> Levels:
    while fine.diagonal.size > COARSEST:
        found = _aggregates(fine, smooth=not plain) if aggregated else None
        aggregated, overstated = (0, False) if found is None else (aggregated - 1, plain)
        if (found := found or _classical_interpolation(fine.ties())) is None:
            return
        restriction, matrix = coarse_matrix(fine.matrix, found[0], fine.pool)
        if overstated:
            matrix.data /= OVERSTATEMENT
        fine, found = fine.below(matrix, found[1]), None  # P is the largest thing that can go.
        yield restriction, matrix


def aggregation(fine: Fine) -> Levels:
    """pyamg's smoothed aggregation, which is slower to set up, and copes better with positive couplings."""
    import pyamg

    matrix, fields = fine.matrix, fine.fields
    if matrix.shape[0] <= COARSEST or is_meshless(matrix):
        return
    block = 1
    if fields is not None and np.array_equal(fields, np.arange(fields.size) % (fields.max() + 1)):
        block = int(fields.max()) + 1
    # pyamg changes the matrix that it is given, and only local weighting keeps it off the global generator.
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
        if not upper.P.nnz or coarse.A.shape[0] > LEAST_COARSENING * upper.A.shape[0]:
            return
        yield canonical(upper.R), canonical(coarse.A)


def _classical_interpolation(matrix: Matrix) -> tuple[Matrix, Indices] | None:
    """P, and which unknowns are kept.

    It calls pyamg's compiled routines itself, since its Python drivers spend half of the set-up on copies. They are
    private, so setup.cfg pins pyamg from above, and the arguments go by name.
    """
    from pyamg import amg_core

    n = matrix.shape[0]
    pointers, columns, values = _filtered(strong_connections, matrix, STRENGTH)
    back = with_short_indices(csr_array((np.ones(columns.size, dtype=bool), columns, pointers), shape=(n, n)).tocsc())
    is_coarse, influence = np.empty(n, dtype=np.intc), np.zeros(n, dtype=np.intc)
    graph = {"n_nodes": n, "Sp": pointers, "Sj": columns, "splitting": is_coarse}
    amg_core.rs_cf_splitting(**graph, Tp=back.indptr, Tj=back.indices, influence=influence)
    if not 0 < (size := int(is_coarse.sum())) < LEAST_COARSENING * n:
        return None
    starts = np.empty_like(pointers)
    amg_core.rs_direct_interpolation_pass1(**graph, Pp=starts)
    sources, weights = np.empty(starts[-1], dtype=np.intc), np.empty(starts[-1])
    amg_core.rs_direct_interpolation_pass2(
        **graph, Ap=matrix.indptr, Aj=matrix.indices, Ax=matrix.data, Sx=values, Pp=starts, Pj=sources, Px=weights
    )
    return csr_array((weights, sources, starts), shape=(n, size)), is_coarse > 0


def _aggregates(fine: Fine, smooth: bool) -> tuple[Matrix, Indices] | None:
    """P from constants on aggregates, with or without one Jacobi sweep on them; and the aggregates' centres."""
    n, ties, roots = fine.diagonal.size, fine.ties(), np.sqrt(AGGREGATE_STRENGTH * np.abs(fine.diagonal))
    owners, centres = np.full(n, -1, np.intc), np.empty(n, np.intc)
    if not 0 < (size := aggregate(*rows_of(ties), roots, owners, centres)) < n / 2:
        return None
    if smooth:
        return smoothed_aggregates(ties, roots, owners, size, fine.pool), centres[:size]
    owned = owners >= 0  # The others are left to the smoother.
    starts = np.concatenate([np.zeros(1, np.intc), np.cumsum(owned, dtype=np.intc)])
    return csr_array((np.ones(starts[-1], np.float32), owners[owned], starts), shape=(n, size)), centres[:size]


def _filtered(kernel: Callable[..., None], matrix: Matrix, *inputs: Any) -> tuple[Any, Any, Any]:
    """The CSR arrays of the entries that a kernel keeps. The room that it leaves untouched costs no memory."""
    pointers = np.empty(matrix.shape[0] + 1, dtype=np.intc)
    columns, values = np.empty(matrix.nnz + 1, dtype=np.intc), np.empty(matrix.nnz + 1)
    kernel(*rows_of(matrix), *inputs, pointers, columns, values)
    return pointers, columns[: pointers[-1]], values[: pointers[-1]]


def canonical(matrix: Matrix) -> Matrix:
    """CSR with sorted 32-bit indices, as pyamg needs it. Arrays that are already so are shared."""
    matrix = with_short_indices(copy(matrix) if isinstance(matrix, csr_array) else csr_array(matrix))
    matrix.sort_indices()
    return matrix
