"""Sparse Cholesky by dense panels. SciPy has only an LU, which takes twice the room and several times as long."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import spilu

from sparsetr.arrays import Indices, Matrix, Vector, with_short_indices
from sparsetr.kernels import supernodes
from sparsetr.kernels.sparse import rows_of

# A panel whose elimination takes more operations than this is worth the calls of LAPACK.
SMALL_PANEL = 50_000


class Elimination:
    """The order of elimination and the pattern of the factor, for every matrix of one symmetric pattern."""

    def __init__(self, matrix: Matrix) -> None:
        n, self._pattern = matrix.shape[0], (matrix.indptr.copy(), matrix.indices.copy())
        ones = csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=(n, n))
        graph = csr_array(ones + ones.T + 2 * n * eye_array(n))
        links, place = (graph.indptr.astype(np.int64), graph.indices.astype(np.int64)), _minimum_degree(graph)
        parent, later = np.full(n, n), np.empty(n + 1, np.int64)
        supernodes.grow_tree(*links, np.argsort(place), place, parent, np.full(n, n))
        supernodes.postorder(parent, np.ones(n + 1, np.int64), later)
        parent[later[:n]], self._place = later[parent], later[place]
        self._order = np.argsort(self._place)
        walk, widths = partial(supernodes.walk_columns, *links, self._order, self._place), np.zeros(n, np.int64)
        walk(np.arange(n), parent, np.full(n, -1), widths, widths[:0])
        opens = np.r_[True, (parent[:-1] != np.arange(1, n)) | (widths[:-1] != widths[1:] + 1)]
        firsts, self._owner, widths = np.r_[np.flatnonzero(opens), n], np.cumsum(opens) - 1, widths[opens]
        heights, starts = np.diff(firsts), np.r_[0, np.cumsum(widths)]
        members, above = np.empty(starts[-1], np.int64), np.r_[self._owner, -1][parent[firsts[1:] - 1]]
        walk(self._owner, above, np.full(widths.size, -1), starts.copy(), members)
        offsets = np.r_[0, np.cumsum(heights * widths)]
        self._panels, self._widest = (firsts, starts, members, offsets), widths.max()
        self._large = np.flatnonzero(heights * widths**2 > SMALL_PANEL)
        self._pivots = (offsets[self._owner] + (np.arange(n) - firsts[self._owner]) * (widths[self._owner] + 1))[
            self._place
        ]

    def fits(self, matrix: Matrix) -> bool:
        return np.array_equal(matrix.indptr, self._pattern[0]) and np.array_equal(matrix.indices, self._pattern[1])

    def factorise(self, matrix: Matrix, shift: Vector) -> tuple[Callable[[Vector], Vector], Vector] | None:
        """The inverse of matrix + diag(shift) and its pivots, or None if that is not positive definite."""
        firsts, _, _, offsets = self._panels
        U, where, update = np.zeros(offsets[-1]), np.empty(shift.size, np.int64), np.empty(SMALL_PANEL)
        supernodes.load(*rows_of(matrix), shift, self._order, self._place, *self._panels, where, U)
        given, done = (self._owner, *self._panels, where, U), 0
        for s in self._large.tolist():
            panel = U[offsets[s] : offsets[s + 1]].reshape(firsts[s + 1] - firsts[s], -1)
            if not supernodes.eliminate(done, s, *given, update) or (square := _dense_panel(panel)) is None:
                return None
            supernodes.hand_on(s, *given, square)
            done = s + 1
        if not supernodes.eliminate(done, firsts.size - 1, *given, update):
            return None
        return partial(self._solve, U), U[self._pivots] ** 2

    def _solve(self, U: Vector, b: Vector) -> Vector:
        x, work = b[self._order], np.empty(self._widest)
        supernodes.forward(*self._panels, U, work, x)
        supernodes.backward(*self._panels, U, work, x)
        return x[self._place]


def _minimum_degree(graph: Matrix) -> Indices:
    """Each unknown's place in SuperLU's order. A factorisation that drops every entry is SciPy's quickest way to it."""
    own = with_short_indices(csc_array((graph.data, graph.indices, graph.indptr), shape=graph.shape))
    dropped = spilu(own, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return dropped.perm_c.astype(np.int64)


def _dense_panel(panel: Vector) -> Vector | None:
    """Finish a panel in place, and return what it takes from the later ones. Its transpose is in LAPACK's order."""
    height = panel.shape[0]
    corner, info = lapack.dpotrf(panel.T[:height], lower=True, clean=False)
    if info:
        return None
    panel.T[:height] = corner
    if panel.shape[1] == height:
        return np.empty(0)
    panel.T[height:] = rest = blas.dtrsm(1.0, corner, panel.T[height:], side=1, lower=True, trans_a=1)
    return blas.dsyrk(1.0, rest, lower=True).ravel(order="F")
